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


def test_the_demo_recovers_what_made_its_data():
    truth = runpy.run_path(str(ROOT / "data/make_simulated.py"))
    fit = cj.fit(cj.load_study(ROOT / "experiments/indonesia/study.toml", data=ROOT / "data"))
    values = {"dying": truth["TRUTH"]["dying"], **truth["OBSERVATION_TRUTH"]}
    # At the mode, the 80 knots absorb some of the cases' noise: see docs/inference.md.
    assert fit.estimates["k_cases"] > values.pop("k_cases")
    for name, value in values.items():
        assert fit.estimates[name] == pytest.approx(value, abs=3 * fit.standard_errors[name]), name
