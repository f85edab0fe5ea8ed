import json
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SIR, sir, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.study.designs import shuffled

PEAK = {"peak": "peak(I)"}


def sir_peak(beta, gamma=0.2):
    threshold = gamma * 1e4 / beta
    return 1e4 - threshold * (1 + np.log(9990 / threshold))


@pytest.mark.parametrize("solver", ["taylor", "tsit5"])
def test_outcomes_are_those_of_the_solution(solver):
    outcomes = {
        "when": "peak_time(I)",
        "end": "final(R) / population",
        "days": "integral(I)",
        "r0": "r0()",
    }
    outcomes |= (
        PEAK | {"cases": "total(infection)", "capped": "peak(min(I, 1000))"}
        if solver == "tsit5"
        else PEAK | {"cases": "total(infection)"}
    )
    study = cj.build_study(
        model=sir(), until=200, outcomes=outcomes, solver={"solver": solver},
        sweep={"design": "grid", "points": 5, "vary": {"beta": [0.4, 2]}},
    )  # fmt: skip
    with (
        pytest.warns(cj.CoinfectWarning, match="same in every run")
        if solver == "tsit5"
        else np.errstate()
    ):
        data = cj.sweep_study(study).data
    beta = np.linspace(0.4, 2, 5)
    assert data["peak"].values == pytest.approx(sir_peak(beta), rel=1e-6)
    assert data["r0"].values == pytest.approx(beta / 0.2)
    times = np.linspace(0, 200, 200_001)
    exact = sir_by_scipy(times, 0.4)
    assert data["when"].values[0] == pytest.approx(times[exact[:, 1].argmax()], abs=1e-3)
    found = [data[key].values[0] for key in ("end", "days", "cases")]
    assert found == pytest.approx([exact[-1, 2] / 1e4, exact[-1, 2] / 0.2, exact[-1, 3]], rel=1e-6)


def test_scenarios_share_their_draws():
    scenarios = {
        "masks": {"set": {"beta": 0.3}},
        "less": {"scale": {"beta": 0.8}},
        "window": {"scale": {"beta": 0.5}, "from": 10, "to": 30},
        "later": {"set": {"beta": 0.1}, "from": 15},
    }
    sweep = {"runs": 70, "vary": {"beta": [0.4, 0.6]}}
    result = cj.sweep_study(cj.build_study(model=sir(), until=40, scenarios=scenarios, sweep=sweep))
    beta = float(result.data["beta"][3])
    rates = [
        beta,
        0.3,
        0.8 * beta,
        lambda t: beta * (0.5 if 10 <= t < 30 else 1),
        lambda t: beta if t < 15 else 0.1,
    ]
    cases = result.data["infections"].values
    assert cases[:, 3] == pytest.approx(
        [sir_by_scipy([40], rate)[0, 3] for rate in rates], rel=1e-5
    )
    assert result.scenarios["less"]["infections"]["averted"]["low"] == np.quantile(
        cases[0] - cases[2], 0.025
    )


def test_a_schedule_can_be_held():
    model = sir().set(beta=cj.Schedule([0, 40], [0.6, 0.2], "linear"))
    study = cj.build_study(model=model, until=40, scenarios={"held": {"hold": "beta", "from": 10}})
    exact = sir_by_scipy([40], lambda t: 0.6 - 0.01 * min(t, 10))[0, 3]
    assert cj.sweep_study(study).scenarios["held"]["infections"]["value"][
        "median"
    ] == pytest.approx(exact, rel=1e-6)


def test_outcomes_of_one_group_and_of_all():
    model = sir(groups={"names": ["a", "b"]}).set(beta=[0.5, 0.8])
    outcomes = {"a": "peak(I[a])", "b": {"value": "peak(I)", "group": "b"}, "all": "final(N)"}
    found = cj.sweep_study(cj.build_study(model=model, until=60, outcomes=outcomes)).outcomes
    assert [found[key]["mean"] for key in outcomes] == pytest.approx(
        [sir_peak(0.5), sir_peak(0.8), 2e4], rel=1e-6
    )


def test_prcc_of_akanni(expected):
    study = cj.build_study(
        model="akanni2024", until=1, outcomes={"R0": "r0()"}, sweep={"runs": 20_000}
    )
    found = cj.sweep_study(study).prcc["R0"]
    wanted = expected["akanni2024"]["r0_prcc"]["prcc"]
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, abs=0.03)


def test_prcc_is_the_correlation_of_rank_residuals_and_failed_runs_are_counted():
    sweep = {
        "runs": 300,
        "vary": {"beta": [-0.05, 0.9], "gamma": "lognormal(0.2, 0.3)"},
        "keep": ["R"],
        "every": 10,
    }
    with pytest.warns(cj.CoinfectWarning, match="of 300 runs failed"):
        result = cj.sweep_study(
            cj.build_study(model=sir(), until=30, outcomes={"end": "final(R)"}, sweep=sweep)
        )
    assert (result.data["failed"] == (result.data["beta"] < 0)).all() and result.failed in (15, 16)
    ranks = result.data[["beta", "gamma", "end"]].to_pandas().dropna().rank()
    left = [
        ranks[k] - np.polyval(np.polyfit(ranks["beta"], ranks[k], 1), ranks["beta"])
        for k in ("gamma", "end")
    ]
    assert result.prcc["end"]["gamma"] == pytest.approx(stats.pearsonr(*left).statistic)
    assert result.prcc_over_time["R"]["prcc"]["gamma"][-1] == pytest.approx(
        result.prcc["end"]["gamma"]
    )


def test_sobol_indices_of_ishigami():
    model = sir(parameters={"x": 0, "y": 0, "z": 0})
    outcomes = {"f": "sin(x) + 7 * sin(y)**2 + 0.1 * z**4 * sin(x)"}
    sweep = {"design": "sobol", "runs": 8192, "vary": {name: [-np.pi, np.pi] for name in "xyz"}}
    with pytest.warns(cj.CoinfectWarning, match='not monotone in "x" and "y"'):
        result = cj.sweep_study(
            cj.build_study(model=model, until=1, outcomes=outcomes, sweep=sweep)
        )
    found, values = result.sobol["f"], result.data["f"].values.reshape(-1, 5).T
    assert list(found["first"].values()) == pytest.approx([0.3139, 0.4424, 0], abs=0.01)
    assert list(found["total"].values()) == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.01)
    theirs = stats.sobol_indices(
        func={"f_A": values[:1].copy(), "f_B": values[1:2].copy(), "f_AB": values[2:, None].copy()},
        n=8192,
    )
    assert list(found["total"].values()) == pytest.approx(theirs.total_order)
    assert list(found["first"].values()) == pytest.approx(theirs.first_order, abs=1e-6)


@given(st.integers(1, 70_000), st.integers(0, 99))
def test_a_hypercube_uses_each_stratum_once(count, seed):
    assert (
        np.sort(shuffled(np.arange(count), count, np.random.default_rng(seed))) == np.arange(count)
    ).all()


STUDY = """\
model = "sir.toml"
until = 100
[outcomes]
peak = "peak(I)"
[sweep]
runs = 400_000
vary = { beta = [0.4, 1], gamma = [0.1, 0.2] }
"""


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    write(folder / "sir.toml", SIR)
    result = cj.sweep_study(cj.load_study(write(folder / "study.toml", STUDY)))
    assert abs(np.corrcoef(result.data["beta"], result.data["gamma"])[0, 1]) < 0.006
    return folder / "study.toml", result


def wait_for_a_chunk(out, alive):
    while not (out / "unfinished-sweep" / "done").exists():
        assert alive()
        time.sleep(0.005)


def test_a_killed_sweep_resumes(whole, coinfect, tmp_path):
    command = [sys.executable, "-m", "coinfect_jax", "sweep", whole[0], "--out", tmp_path]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    wait_for_a_chunk(tmp_path, lambda: process.poll() is None)
    process.kill()
    process.wait()
    assert "--restart" in coinfect(*command[3:], "--seed", 1).err
    assert "Resuming" in coinfect(*command[3:]).err
    assert xr.open_zarr(tmp_path / "sweep.zarr").load().equals(whole[1].data)
    assert json.loads((tmp_path / "sweep.json").read_text())["prcc"] == whole[1].prcc


def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(whole, coinfect, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, processes=True
    ) as cluster:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--no-nanny",
        ]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
        workers = [
            subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path) for _ in range(2)
        ]
        try:
            cluster.wait_for_workers(2, timeout=60)
            killer = threading.Thread(
                target=lambda: (wait_for_a_chunk(tmp_path, lambda: True), workers[0].kill()),
                daemon=True,
            )
            killer.start()
            assert (
                coinfect(
                    "sweep", whole[0], "--out", tmp_path, "--scheduler", cluster.scheduler_address
                ).status
                == 0
            )
            assert workers[0].poll() is not None
        finally:
            for worker in workers:
                worker.kill()
    assert cj.load_sweep(tmp_path).data.equals(whole[1].data)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"outcomes": {"x": "I"}}, r"as in peak\(I\)"),
        ({"outcomes": {"x": "total(I)"}}, "counts a flow"),
        ({"outcomes": {"x": "peak(final(I))"}}, "cannot hold"),
        ({"outcomes": {"../x": "peak(I)"}}, "choose a name"),
        ({"sweep": {}}, "nothing to vary"),
        ({"sweep": {"vary": {"bta": [0, 1]}}}, 'Did you mean "beta"'),
        ({"sweep": {"design": "grid", "runs": 9}}, "takes `points`"),
        ({"scenarios": {"x": {"set": {"I": 5}, "from": 3}}}, "initial value"),
        ({"scenarios": {"x": {"set": {"beta": -1}}}}, "negative"),
        ({"scenarios": {"x": {"scale": {"beta": 1}, "from": 99}}}, "within the study"),
    ],
)
def test_bad_sections_are_refused_on_loading(sections, message):
    with pytest.raises(cj.InputError, match=message):
        cj.build_study(model=sir(), until=50, **sections)
