import io

import numpy as np
import pandas as pd
import pytest
from support import SIR, sir, sir_by_scipy, write

import coinfect_jax as cj

TIMES = np.arange(0.0, 61, 10)


@pytest.mark.parametrize("step", [None, 10])
def test_counts_are_never_negative_and_a_closed_total_is_exact(step):
    model = sir(flows={"escape": "I -> S: 2", "jab": "S -> R: 0.3"}, parameters={"population": 50})
    states = cj.simulate_stochastic(model, TIMES, runs=200, step=step).states
    assert states.dtype.kind == "i" and states.min() >= 0
    assert (states.sum(axis=2) == 50).all()


def test_competing_exits_share_by_their_rates():
    model = sir(flows={"death": "I ->: 0.6"}).set(beta=0, I=5000)
    deaths = cj.simulate_stochastic(model, [60], runs=400).flows["death"]
    assert deaths.mean() == pytest.approx(3750, abs=6)
    assert deaths.var() == pytest.approx(5000 * 0.75 * 0.25, rel=0.25)


def test_the_mean_approaches_the_ode_as_the_population_grows():
    errors = []
    for size in (1e3, 1e5, 1e7):
        runs = cj.simulate_stochastic(sir().set(population=size, I=size / 1000), TIMES, runs=200)
        errors.append(np.abs(runs["I"].mean(axis=0) / size - sir_by_scipy(TIMES)[:, 1] / 1e4).max())
    assert errors[0] > 10 * errors[1] and errors[2] < 2e-4


@pytest.mark.parametrize("beta", [0.3, 0.5])
def test_an_outbreak_from_one_case_dies_out_with_probability_one_over_r0(beta):
    runs = cj.simulate_stochastic(sir().set(I=1, beta=beta, population=1e6), [80], runs=6000)
    assert runs.extinction["flu"] == pytest.approx(0.2 / beta, abs=0.02)
    assert runs.early_extinction["flu"] == pytest.approx(0.2 / beta, abs=0.02)


def test_the_command_repeats_from_a_seed(tmp_path, coinfect):
    command = ["simulate", write(tmp_path / "sir.toml", SIR), "--until", 20, "--every", 10]
    command += ["--stochastic", "--runs", 3]
    first = coinfect(*command, "--seed", 1)
    assert first == coinfect(*command, "--seed", 1) != coinfect(*command, "--seed", 2)
    table = pd.read_csv(io.StringIO(first.out))
    assert list(table) == ["run", "time", "S", "I", "R"] and len(table) == 9
    assert "flu: gone" in first.err
    assert coinfect(*command, "--quantiles").out.startswith("quantile,time,")


def test_the_solvers_options_reach_a_stochastic_run(coinfect, tmp_path):
    command = (
        "simulate",
        write(tmp_path / "m.toml", SIR),
        "--until",
        20,
        "--stochastic",
        "--runs",
        2,
    )
    assert "used up its 3 steps" in coinfect(*command, "--max-steps", 3).err
    assert "steps of at most 0.01." in coinfect(*command, "--max-step-size", 0.01).err
    assert "options do nothing" in coinfect(*command, "--step", 1, "--rtol", 1e-3).err
