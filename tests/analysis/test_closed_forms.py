import pytest
from support import PAPERS, compiles, sir

import coinfect_jax as cj
from coinfect_jax.analysis.symbolic.closed_form import closed_forms


@pytest.mark.parametrize(
    "paper",
    [PAPERS[2], *(pytest.param(p, marks=pytest.mark.slow) for p in PAPERS if p != PAPERS[2])],
)
def test_the_papers_have_closed_forms_that_compile(paper, coinfect, tmp_path):
    text = coinfect("analyse", paper, "--latex").out
    assert "no closed form" not in text and r"\mathcal{R}_" in text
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
