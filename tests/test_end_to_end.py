"""The main jobs, whole. They take minutes."""

import json
import runpy

import pytest
from support import ROOT

import coinfect_jax as cj

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::coinfect_jax.errors.CoinfectWarning"),
]


def test_the_reference_study_of_indonesia(shared, coinfect, tmp_path):
    assert coinfect("run", shared / "cases/indonesia/study.toml", "--out", tmp_path).status == 0
    fit = json.loads((tmp_path / "fit.json").read_text())
    assert fit["negative_log_likelihood"] == pytest.approx(2574.99, abs=0.1)
    assert fit["estimates"]["reported"] == pytest.approx(0.01373, rel=0.01)


def test_the_study_of_indonesia_owns_up_to_its_deaths_in_early_2022(shared):
    fit = cj.fit(cj.load_study(ROOT / "experiments/indonesia/study.toml", data=shared / "data"))
    (misfit,) = (
        m for m in fit.misfits if m["series"] == "deaths" and m["start"] < "2022-03-15" < m["end"]
    )
    assert misfit["expected"] > 1.5 * misfit["observed"]
    assert any(f"from {misfit['start']} to {misfit['end']}" in note for note in fit.warnings)


def test_the_demo_recovers_what_made_its_data():
    truth = runpy.run_path(str(ROOT / "data/make_simulated.py"))
    fit = cj.fit(cj.load_study(ROOT / "experiments/indonesia/study.toml", data=ROOT / "data"))
    values = {"dying": truth["TRUTH"]["dying"], **truth["OBSERVATION_TRUTH"]}
    assert (fit.method, fit.converged, fit.warnings) == ("marginal", True, [])
    assert fit.estimates["k_cases"] == pytest.approx(values["k_cases"], rel=0.15)
    for name, value in values.items():
        assert fit.estimates[name] == pytest.approx(value, abs=3 * fit.standard_errors[name]), name
