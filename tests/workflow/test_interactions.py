import numpy as np
import pytest
from support import sir, sir_by_scipy

import coinfect_jax as cj
from coinfect_jax.study.courses import scenario_courses, times_of
from coinfect_jax.study.scenarios import Variant


def crossed(risk, spread):
    """Flu, and a lasting disease that makes it likelier and more infectious."""
    lasting = cj.build(
        name="hiv",
        compartments={"X": 8000, "H": 2000},
        diseases={"hiv": ["H"]},
        flows={"catching": "X -> H: 0.01 * H / N"},
    )
    flu = sir(flows={"dying": "I ->: 0.01"})
    tables = {"interactions": {"infection": {"H": risk}}, "infectiousness": {"flu": {"H": spread}}}
    return cj.combine(flu, lasting, **tables)


def test_each_interaction_causes_what_a_model_without_it_lacks():
    def totals(*factors):
        run = cj.simulate(crossed(*factors), [0, 60])
        return np.array([run.cumulative[flow][-1] for flow in ("infection", "dying")])

    found = cj.interaction_effects(crossed(2, 1.5), until=60)
    caused = found.effects.set_index(["interaction", "outcome"])["caused"]
    for label, without in {
        "infection in H": (1, 1.5),
        "infectiousness of flu in H": (2, 1),
        "all together": (1, 1),
    }.items():
        ours = [caused[label, "flu infections"], caused[label, "flu deaths"]]
        assert ours == pytest.approx(totals(2, 1.5) - totals(*without), rel=1e-3)
    run, table = cj.simulate(crossed(2, 1.5), times_of(found.study)), found.coinfection
    np.testing.assert_allclose(table["coinfected"], run["I_H"], rtol=1e-4)
    np.testing.assert_allclose(table["independent"], run["I * H / N"], rtol=1e-4)


def test_intervals_come_from_the_priors_and_one_disease_is_refused():
    study = cj.build_study(model=crossed(2, 1), until=60, estimate={"beta": "uniform(0.3, 0.6)"})
    effects = cj.interaction_effects(study, draws=40).effects.set_index("interaction")
    row = effects.loc["infection in H"].iloc[0]
    assert 0 < row["low"] < row["caused"] < row["high"]
    assert not effects.loc["infectiousness of flu in H", ["low", "high"]].to_numpy().any()
    with pytest.raises(cj.NotApplicableError, match="two diseases"):
        cj.interaction_effects(sir())


def test_a_scenario_over_time_averts_what_scipy_says():
    outcomes, scenarios = (
        {"cases": "total(infection) + total(0 * recovery)"},
        {"masks": {"set": {"beta": 0.4}}},
    )
    study = cj.build_study(model=sir(), until=80, outcomes=outcomes, scenarios=scenarios)
    course = scenario_courses(study, Variant(study.model, {}, {}), study.outcomes)["cases"]
    usual, masks = (sir_by_scipy(times_of(study), beta) for beta in (0.5, 0.4))
    np.testing.assert_allclose(course.falls["masks"].median, usual[:, 3] - masks[:, 3], atol=0.1)
    rate = 0.4 * masks[:, 0] * masks[:, 1] / 1e4
    np.testing.assert_allclose(course.levels["masks"].median, rate, rtol=1e-4)
