import numpy as np
import pytest
from support import PAPERS, compiles, sir

import coinfect_jax as cj
from coinfect_jax.algebra.symbolic.checks import Checker
from coinfect_jax.algebra.symbolic.closed_form import closed_forms
from coinfect_jax.core.expression import number, product
from coinfect_jax.core.scope import Scope
from coinfect_jax.display.notation import Latex


@pytest.mark.parametrize(
    "paper",
    [PAPERS[2], *(pytest.param(p, marks=pytest.mark.slow) for p in PAPERS if p != PAPERS[2])],
)
def test_the_papers_have_closed_forms_that_compile(paper, coinfect, tmp_path):
    text = coinfect("analyse", paper, "--latex", "--time-limit", 120).out
    assert text.count("no closed form") == text.count("so it is not defined")
    assert r"\mathcal{R}_" in text
    assert compiles(text, tmp_path)


def test_sir_and_the_time_limit():
    model = sir(parameters={"u": 0}, flows={"infection": "S -> I: (1 - u) * beta * I / N"})
    assert [str(root) for root in closed_forms(model).roots] == ["beta * (1 - u) / gamma"]
    assert "time limit" in cj.to_latex(sir(), time_limit=0.01)


def test_users_text_stays_text(tmp_path):
    hostile = "\\input{x} 50% $ & # _ ^ ~ é β 中\n\n[a]"
    model = sir(name=hostile, parameters={"ß_1_é": {"value": 1, "description": hostile}})
    text = cj.to_latex(model, time_limit=0.01)
    assert "\\input" not in text
    assert compiles(text, tmp_path)


def test_a_formula_for_one_disease_is_known_as_that():
    formula = "beta1 * A * (1 - eta) / ((mu + psi) * (mu + alpha2 + zeta2))"
    assert cj.check_r0(cj.load("kaushik2025"), formula).matches == ["covid"]


def test_a_wrong_formula_is_shown_where_it_differs():
    assert cj.check_r0(sir(), "beta * S / (gamma * N)").matches == ["R0"]
    assert "square of R0" in repr(cj.check_r0(sir(), "(beta / gamma)**2"))
    check = cj.check_r0(sir(), "beta / 0.2")  # right at the model's own values only
    assert not check.matches
    assert check.elasticities == {"gamma": pytest.approx({"formula": 0, "r0": -1})}
    with pytest.raises(cj.InputError, match='Did you mean "gamma"'):
        cj.check_r0(sir(), "beta / gama")


def test_the_printed_r0_of_nainggolan_is_caught(coinfect):
    printed = " + ".join(
        f"{beta} * Lambda * (phi + r1 + mu) / (mu * 268e6 * ({exits}) * (mu + r1 + phi) + theta * (r1 + mu))"
        for beta, exits in (("beta1", "t1 + delta + d1 + mu"), ("beta2", "rho + d2 + mu"))
    )
    text = " ".join(coinfect("analyse", "nainggolan2024", "--check-r0", printed).out.split())
    assert "is not R0" in text and "gives 3.82107e-05, and R0 is 1.0953e-06" in text


def value_of(tree, model, forms, **more):
    known = {key: np.float64(x) for key, x in (model.parameters | more).items()}
    return float(Scope(model.diagram, known, forms.abbreviations).evaluate(tree))


def test_a_vector_models_r0_is_one_root_and_its_equilibrium_is_the_numerical_one():
    model = cj.build(
        compartments={"Sh": 990, "Ih": 10, "Sv": 1990, "Iv": 10},
        diseases={"malaria": ["Ih", "Iv"]},
        parameters={"b": 0.1, "c": 0.2, "vartheta": 0.05, "m": 0.1},
        define={"N": "Sh + Ih"},
        flows={
            "birth": ["-> Sh: 1", "-> Sv: 200"],
            "death": ["Sh, Ih ->: 0.001", "Sv, Iv ->: m"],
            "bite": ["Sh -> Ih: b * Iv / N", "Sv -> Iv: c * Ih / N"],
            "clear": "Ih -> Sh: vartheta",
        },
    )
    forms = closed_forms(model, by_disease=True)
    assert [node.op for node in forms.roots[0].walk()].count("sqrt") == 1
    own = forms.by_disease["malaria"]
    assert str(own.elasticities.by_parameter["m"]) == "-1"
    high, low = (value_of(tree, model, forms) for tree in own.endemic.polynomial)
    assert -low / high == pytest.approx(0.1 * cj.equilibria(model)[1].state["Iv"] / 1000)
    assert (Latex().name("Sh"), Latex().name("vartheta")) == ("{S}_{h}", r"{\vartheta}")


def test_each_r_is_named_for_its_disease_and_invasion_is_that_of_analyse():
    model = cj.load("kaushik2025")
    forms, analysis = closed_forms(model, by_disease=True), cj.analyse(model)
    numbers = [value_of(root, model, forms) for root in forms.roots]
    assert dict(zip(forms.root_names, numbers, strict=True)) == pytest.approx(
        analysis.r0_by_disease
    )
    (with_tb,) = (each.state for each in analysis.equilibria if each.diseases == ("tb",))
    (formula,) = forms.by_disease["covid"].invasion.formulas
    assert value_of(formula, model, forms, **with_tb) == pytest.approx(analysis.invasion["covid"])
    assert len(forms.notes) == 1


def test_the_check_rejects_a_wrong_closed_form():
    model = sir(parameters={"mu": 0.01}, flows={"birth": "-> S: 100", "death": "* ->: mu"})
    forms, checker = closed_forms(model, by_disease=True), Checker(model, 0.0)
    checker.abbreviations, own = forms.abbreviations, forms.by_disease["flu"]
    first, *rest = own.endemic.polynomial
    for right, change in (
        (own.endemic, {"polynomial": [product(number(1.001), first), *rest]}),
        (own.normal_form, {"a": product(number(1.001), own.normal_form.a)}),
        (own.elasticities, {"by_parameter": own.elasticities.by_parameter | {"mu": number(0)}}),
    ):
        assert checker.agrees(right) and not checker.agrees(right._replace(**change))
