"""What is said of an R0 that may not answer the modeller's question."""

from pathlib import Path

import pytest
from support import sir, write

import coinfect_jax as cj

MODELS = Path(__file__).parent / "models"


def test_a_run_that_starts_far_from_the_disease_free_state_is_remarked_on(coinfect):
    analysis = cj.analyse(cj.load(MODELS / "small_dfe.toml"))
    assert analysis.r0 == pytest.approx(4 * 2e-5 / 0.20005)
    assert f"{50050 * 2e-5 / 0.20005:.4g}" in analysis.start_note
    assert analysis.start_note in analysis.assumptions
    assert coinfect("analyse", MODELS / "small_dfe.toml").out.count("starts far") == 1


def test_a_population_of_another_size_is_no_matter_if_contacts_are_shared_out():
    assert not cj.analyse(sir(flows={"birth": "-> S: 1", "death": "* ->: 0.01"})).start_note


def test_a_condition_that_does_not_spread_gets_advice_that_works(tmp_path):
    path = MODELS / "covid_diab_two.toml"
    advice = '"diabetes" does not spread.*Take it out of'
    with pytest.raises(cj.NotApplicableError, match=advice):
        cj.analyse(cj.load(path))
    with pytest.warns(cj.CoinfectWarning, match=advice):
        cj.analyse(cj.load(path).set(theta=0))

    lines = [line for line in path.read_text().splitlines() if not line.startswith("diabetes")]
    model = cj.load(write(tmp_path / "covid.toml", "\n".join(lines)))
    healthy, diabetic = 6 / 7, 1 / 7  # D / S is lambda_D / (mu + mu_D)
    cases = healthy * 0.2 / 0.20004 / 0.14204 + 1.5 * diabetic * 0.2 / 0.20006 / 0.11006
    assert cj.analyse(model).r0 == pytest.approx(0.4 * cases)
