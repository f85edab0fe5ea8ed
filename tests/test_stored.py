"""What a release stored opens in every later one. Never replace the files in `stored/`."""

import shutil

import numpy as np
import pytest
from support import ROOT, sir_by_scipy

import coinfect_jax as cj

FOLDER = ROOT / "tests/stored/format-1"


@pytest.fixture(scope="module")
def study():
    return cj.load_study(FOLDER / "study.toml")


def test_a_fit(study):
    fit = cj.load_fit(FOLDER, study)
    assert fit.converged and len(fit.estimates["reported"]["values"]) == 3 and len(fit.fitted) == 10
    assert float(fit.model.parameters["beta"]) == pytest.approx(0.5, rel=0.03)
    assert fit.plot().axes and fit.misfits == []
    with pytest.raises(cj.InputError, match="stored without residuals"):
        fit.plot_residuals()


def test_a_posterior(study):
    posterior = cj.load_posterior(FOLDER, study)
    assert posterior["reported"].shape == (2, 20, 3) and len(posterior.predictive()) == 10
    assert posterior["beta"].mean() == pytest.approx(posterior.parameters["beta"]["mean"])
    assert posterior.to_arviz().log_likelihood["cases"].shape == (2, 20, 10)


def test_a_sweep():
    sweep = cj.load_sweep(FOLDER)
    assert (
        sweep.data["scenario"].values.tolist() == ["baseline", "masks"]
        and sweep.prcc["cases"]["beta"] > 0.9
    )
    exact = sir_by_scipy(np.array([50.0]), float(sweep.data["beta"][0]))[0, 3]
    assert float(sweep.data["cases"][0, 0]) == pytest.approx(exact, rel=1e-5)
    assert sweep.changes()["change"].tolist() == pytest.approx([-1787.52107])


def test_a_sweep_whose_folders_had_the_variables_own_names(tmp_path):
    """It is zipped, since Git could not check those folders out on Windows or macOS."""
    shutil.unpack_archive(ROOT / "tests/stored/d58016b/sweep.zip", tmp_path)
    data = cj.load_sweep(tmp_path).data
    exact = sir_by_scipy(np.array([10.0, 20.0]), float(data["beta"][0]))
    assert data["I"].values[0, 1:] == pytest.approx(exact[:, 1], rel=1e-5)
    assert data["0.05 * I"].values == pytest.approx(0.05 * data["I"].values)
    assert float(data["i"][0]) == pytest.approx(exact[1, 3], rel=1e-5)
