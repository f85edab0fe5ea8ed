"""The main jobs in small. `make smoke` runs them with the newest Python, JAX and ArviZ."""

import numpy as np
import pytest
from support import assert_near_peak, sir, sir_by_scipy, write

import coinfect_jax as cj

pytestmark = pytest.mark.smoke
DAYS = np.arange(5.0, 61.0, 5.0)
TRUTH = {"beta": 0.4, "gamma": 0.25}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    counts = sir_by_scipy(DAYS, **TRUTH)[:, 1].round()
    rows = [f"{day:.0f},{count:.0f}" for day, count in zip(DAYS, counts, strict=True)]
    file = write(tmp_path_factory.mktemp("smoke") / "ill.csv", "\n".join(["day,ill", *rows]))
    series = dict(file=file, time="day", value="ill", kind="prevalence", mean="I", noise="poisson")
    return cj.build_study(
        model=sir(),
        until=60,
        estimate={"beta": "lognormal(0.5, 0.5)", "gamma": "lognormal(0.2, 0.5)"},
        observe={"ill": series},
    )


@pytest.fixture(scope="module")
def fit(study):
    return cj.fit(study, starts=2)


def test_analyse():
    assert cj.analyse(sir()).r0 == pytest.approx(2.5)


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_simulate(solver):
    run = cj.simulate(sir(), DAYS, solver=solver)
    assert_near_peak(run["I"], sir_by_scipy(DAYS)[:, 1], 1e-4)


def test_sweep():
    sweep = cj.sweep(sir(), {"beta": [0.4, 0.5]}, times=DAYS)
    assert_near_peak(sweep["I"][1], sir_by_scipy(DAYS)[:, 1], 1e-4)


def test_fit(fit):
    assert fit.estimates == pytest.approx(TRUTH, rel=0.02)


def test_sample_and_its_diagnostics(study, fit, tmp_path):
    posterior = cj.sample(study, fit=fit, draws=400, out=tmp_path)
    beta = posterior.parameters["beta"]
    assert beta["mean"] == pytest.approx(TRUTH["beta"], rel=0.02)
    assert beta["ess"] > 400 and beta["r_hat"] < 1.01
    assert np.isfinite(cj.compare({"one": posterior, "same": posterior})["elpd"]).all()
    assert posterior.to_arviz().posterior["beta"].shape == (4, 400)
    assert (cj.load_posterior(tmp_path)["beta"] == posterior["beta"]).all()
