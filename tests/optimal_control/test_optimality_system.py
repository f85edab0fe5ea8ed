import numpy as np
import pytest
from support import by_scipy, compiles, sir

import coinfect_jax as cj
from coinfect_jax.core.scope import Scope
from coinfect_jax.optimal_control import pontryagin

FLOWS = {"infection": "S -> I: (1 - u) * beta * I / N", "recovery": "I -> R: gamma + v"}


def study_of(model=None, **control):
    model = model or sir(parameters={"u": 0, "v": 0}, flows=FLOWS)
    table = {"controls": {"u": [0, 0.9], "v": [0, 0.3]}, "cost": "I + 900 * u**2 + 4000 * v**2"}
    return cj.build_study(model=model, until=40, control=table | control)


def test_the_formulas_are_those_derived_by_hand(tmp_path):
    study = study_of()
    system = cj.optimality_system(study)
    assert system.agreement.costates < 2e-3 and max(system.agreement.controls.values()) < 2e-3
    s, i, r, p, q, w, u, v = 60.0, 30.0, 10.0, 2.0, 7.0, 0.5, 0.2, 0.1
    known = dict(S=s, I=i, R=r, u=u, v=v, beta=0.5, gamma=0.2)
    known |= {"#costate.S": p, "#costate.I": q, "#costate.R": w}
    scope = Scope(study.model.diagram, {key: np.float64(x) for key, x in known.items()})
    adjoint = -1 + (p - q) * (1 - u) * 0.5 * s * (s + r) / 100**2 + (q - w) * (0.2 + v)
    assert scope.evaluate(system.formulas.adjoints["I"]) == pytest.approx(adjoint)
    roots = [scope.evaluate(control.root) for control in system.formulas.controls.values()]
    assert roots == pytest.approx([(q - p) * 0.5 * s * i / 100 / 1800, (q - w) * i / 8000])
    assert compiles(system.to_latex(), tmp_path)

    # The check sees a misprint like that of Inayaturohmat and others: one co-state for another.
    adjoints = system.formulas.adjoints
    swapped = adjoints["I"].substitute({"#costate.R": pontryagin.name("#costate.S")})
    wrong = system.formulas._replace(adjoints=adjoints | {"I": swapped})
    assert pontryagin.agreement_of(study, wrong).costates > 0.02


@pytest.mark.slow
def test_discount_limits_a_final_cost_and_a_linear_control_enter_it(tmp_path):
    rate = {"times": [0, 20], "values": [0.5, 0.3], "shape": "linear"}
    study = study_of(
        sir(parameters={"u": 0, "v": 0, "beta": rate}, flows=FLOWS),
        cost="3 * infection + 900 * u**2 + 2000 * v",
        final_cost="5 * I",
        discount=3,
        budget=9000,
        ceilings={"I": 500},
    )
    system = cj.optimality_system(study)
    assert np.max([system.agreement.costates, *system.agreement.controls.values()]) < 0.01
    assert "bang-bang" in system.to_latex() and compiles(system.to_latex(), tmp_path)


def test_groups_are_refused_by_name():
    model = sir(parameters={"u": 0, "v": 0}, flows=FLOWS, groups={"names": ["a", "b"]})
    with pytest.raises(cj.NotApplicableError, match="with groups"):
        cj.optimality_system(study_of(model))


def test_acer_and_the_infections_averted_ratio():
    plan = cj.control(study_of(strategies=[["u", "v"]]))
    none, both = plan.strategies

    def totals(share):
        def field(t, y):
            u, v = (share * np.interp(t, plan.controls["time"], plan.controls[c]) for c in "uv")
            infection = (1 - u) * 0.5 * y[0] * y[1] / 10000
            return [-infection, infection - (0.2 + v) * y[1], (0.2 + v) * y[1]]

        s, _, r = by_scipy(field, [9990, 10, 0], [0, 40], rtol=1e-9)[-1]
        return 9990 - s, r

    averted = totals(0)[0] - totals(1)[0]
    assert (none["acer"], none["iar"]) == (None, None)
    assert both["acer"] == pytest.approx(both["cost"] / averted, rel=1e-4)
    assert both["iar"] == pytest.approx(averted / totals(1)[1], rel=1e-4)
