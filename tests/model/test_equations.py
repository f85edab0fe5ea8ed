"""Differential equations as arrows, and the algebra that pairs their terms."""

import math
import operator
import random
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coinfect_jax.core.parsing import parse
from coinfect_jax.language.equations import arrows_of_equations
from coinfect_jax.language.normal_forms import Algebra
from coinfect_jax.support.document import Location


def trees(texts):
    return {key: parse(text, Location("test")) for key, text in texts.items()}


def drawn(equations, **definitions):
    arrows = arrows_of_equations(trees(equations), trees(definitions))
    return [f"{a.source or ''} -> {a.target or ''}: {a.rate}".strip() for a in arrows]


@pytest.mark.parametrize(
    ("first", "second", "equal"),
    [
        ("p*k + (1 - p)*k", "k", True),
        ("b*S*I/N", "(b/(I + S))*I*S", True),
        ("b*N*(S/N)*(I/N)", "b*S*I/N", True),
        ("a/(a + b) + b/(b + a)", "1", True),
        ("S/(1 + a*I) + a*I*S/(1 + I*a)", "S", True),
        ("a/(2*b + 2*c)/d", "0.5*a/(d*(c + b))", True),
        ("a/(b/c)", "a*c*b**-1", True),
        ("0.1*a + 0.2*a", "0.3*a", True),
        ("(a + b)**2", "a*a + 2*a*b + b*b", True),
        ("min(a, b*c)*sqrt(a)", "a**0.5*min(c*b, a)", True),
        ("if_positive(t - 3, k*S, 0)", "S*if_positive(-3 + t, k, 0)", True),
        ("min(I, 10)", "I", False),
        ("abs(a)", "a", False),
        ("a**b", "b**a", False),
        ("1/(1 + exp(60 - t))", "0", False),
        ("1.000000000000001*a", "a", False),
        ("S/N + I/N", "1", False),  # 0 where no one is left
    ],
)
def test_formulas_are_equal_by_algebra_alone(first, second, equal):
    algebra = Algebra(trees({"N": "S + I"}), ["S", "I"])
    first, second = (algebra.normal_form(parse(text, Location("test"))) for text in (first, second))
    assert (first == second) == equal


@pytest.mark.parametrize(
    ("equations", "definitions", "arrows"),
    [
        ({"E": "-p*k*E - (1 - p)*k*E", "I": "k*E"}, {}, ["E -> I: k"]),
        ({"E": "-k*E + p*k*E", "I": "(1 - p)*k*E"}, {}, ["E -> I: (1 - p) * k"]),
        (
            {"E": "-E", "A": "a*E", "B": "b*E", "C": "c*E", "D": "(1 - a - b - c)*E"},
            {},
            ["E -> A: a", "E -> B: b", "E -> C: c", "E -> D: 1 - a - b - c"],
        ),
        ({"S": "-b*S*I - c*S*I", "I": "force*S"}, {"force": "(b + c)*I"}, ["S -> I: force"]),
        ({"I": "-k*I", "R": "g*I"}, {"k": "g + m"}, ["I -> R: g", "I -> : m"]),
        (
            {"S": "dS", "I": "dI"},
            {"dS": "-b*S*I", "dI": "b*S*I - g*I"},
            ["S -> I: b * I", "I -> : g"],
        ),
        (
            {"A": "-g*A", "B": "-g*B", "R": "g*ill"},
            {"ill": "A + B"},
            ["A -> R: g", "B -> R: g"],
        ),
        (
            {"S": "m*N - m*S", "I": "-m*I"},
            {"N": "S + I"},
            ["S -> : m", "I -> : m", "-> S: m * N"],
        ),
        (
            {"cases": "b*S*I", "S": "-b*S*I", "I": "b*S*I"},
            {},
            ["S -> I: b * I", "-> cases: b * S * I"],
        ),
        ({"S": "-S*I", "I": "S*min(I, 10)"}, {}, ["S -> : I", "-> I: S * min(I, 10)"]),
    ],
)
def test_terms_that_cancel_become_arrows(equations, definitions, arrows):
    assert drawn(equations, **definitions) == arrows


def test_formulas_too_long_to_multiply_out_still_pair():
    squares = {f"d{i + 1}": f"(d{i} + a{i} + 0.3)**2 / (1 + d{i})" for i in range(12)}
    assert drawn({"A": "-A*d12", "B": "A*d12"}, **squares) == ["A -> B: d12"]


COMPARTMENTS = ("S", "I", "R")
DEFINITIONS = {"N": "S + I + R", "q": "1 - p", "k": "a + b", "force": "a*I/N", "net": "a*S - b*I"}
RATES = [
    *("a", "b", "p", "q", "k", "force", "I", "0.1", "0.2", "0.3", "(1 - p)", "(a + b)", "(-a)"),
    *("(a/k)", "(b/k)", "(I/(I + R))", "(R/(I + R))", "(1/(1 + I))", "(I/(1 + I))", "I**2"),
    *("min(I, 10)", "max(a, 0)", "abs(net)", "if_positive(t - 5, a, 0)", "(1 - I/50)", "net", "N"),
]
EXACT = {
    "+": lambda *terms: sum(terms),
    "neg": operator.neg,
    "*": lambda *factors: math.prod(factors),
    "/": lambda top, bottom: top / bottom if top else top,
    "**": operator.pow,
    "if_positive": lambda test, chosen, otherwise: chosen if test > 0 else otherwise,
    "min": min,
    "max": max,
    "abs": abs,
}


def exactly(tree, values):
    if tree.op == "number":
        return Fraction(str(tree.value))
    if tree.op == "name":
        return values[tree.value]
    return EXACT[tree.op](*(exactly(arg, values) for arg in tree.args))


@st.composite
def systems(draw):
    """Losses with gains that match them, nearly match them, or have nothing to do with them."""
    rates, places = st.sampled_from(RATES), st.sampled_from(COMPARTMENTS)
    shares = st.sampled_from(
        [["1"], ["p", "q"], ["0.3", "0.7"], ["a/k", "b/k"], ["I/(I + R)", "R/(I + R)"], ["p"], []]
    )
    equations = dict.fromkeys(COMPARTMENTS, "0")
    for _ in range(draw(st.integers(1, 5))):
        source, factors = draw(places), draw(st.lists(rates, min_size=1, max_size=2))
        equations[source] += f" - {'*'.join([source, *factors])}"
        for share in draw(shares):
            gained = draw(st.permutations(draw(st.sampled_from([factors] * 3 + [[draw(rates)]]))))
            equations[draw(places)] += f" + {'*'.join([source, *gained])}*({share})"
    equations[draw(places)] += f" {draw(st.sampled_from('+-'))} {draw(rates)}*{draw(rates)}"
    return trees(equations)


@settings(max_examples=200)
@given(systems(), st.integers(0, 1000))
def test_the_arrows_have_exactly_the_field_that_was_typed(equations, seed):
    definitions, chance = trees(DEFINITIONS), random.Random(seed)
    arrows = arrows_of_equations(equations, definitions)
    for empty in ((), (), ("I", "R"), ("S",)):
        values = {key: Fraction(chance.randint(1, 700), 7) for key in (*COMPARTMENTS, *"abpt")}
        values |= dict.fromkeys(empty, Fraction(0))
        for key, tree in definitions.items():
            values[key] = exactly(tree, values)
        field = dict.fromkeys([*COMPARTMENTS, None], 0)
        for arrow in arrows:
            people = values.get(arrow.source, 1)
            flux = people * exactly(arrow.rate, values) if people else 0
            field[arrow.source] -= flux
            field[arrow.target] += flux
        for key, tree in equations.items():
            assert field[key] == exactly(tree, values)
