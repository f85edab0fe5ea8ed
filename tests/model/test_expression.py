import operator

import pytest
from hypothesis import given
from hypothesis import strategies as st

import coinfect_jax as cj
from coinfect_jax.core.parsing import arithmetic, parse
from coinfect_jax.support.document import Location

HERE = Location("test")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 / 4", 0.25),
        ("-2**2", -4),
        ("2^3^2", 512),
        ("2 * 3^2", 18),
        ("2**-1", 0.5),
        ("8 / 4 / 2", 1),
        ("8 - 4 - 2", 2),
        ("min(3, 1, 2) + max(1, .5e1)", 6),
        ("exp(log(2)) * sqrt(abs(−4))", 4),
        ("sin(1)**2 + cos(1)**2 - tanh(0)", 1),
    ],
)
def test_arithmetic(text, value):
    assert arithmetic(text, HERE) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "(1).__class__",
        "9**9**9",
        "beta * 9**9**9",
        "1e999",
        "x / 0",
        "log(0)",
        "(-1)**0.5",
        "lambda: 1",
        "[1][0]",
        "2 x",
        "1,5",
        "exp(1, 2)",
        "min(1)",
        "(1",
        "",
        "(" * 500 + "1" + ")" * 500,
        "-" * 500 + "1",
        "x" + " * x" * 500,
        "1" + "+1" * 20_000,
    ],
    ids=lambda text: text[:20],
)
def test_refused(text):
    with pytest.raises(cj.InputError):
        parse(text, HERE)


def test_a_long_sum_is_not_deep():
    assert arithmetic("+".join(["1"] * 3000), HERE) == 3000


@given(st.text(max_size=40) | st.text("01x.e+-*/^(), []min", max_size=25))
def test_any_text_gives_a_tree_or_our_error(text):
    try:
        tree = parse(text, HERE)
    except cj.InputError as error:
        assert str(error).startswith("test: ")
    else:
        assert parse(str(tree), HERE) == tree


def _combine(parts):
    return st.builds(
        lambda a, b, op: (f"({a[0]}) {op[0]} ({b[0]})", op[1](a[1], b[1])),
        parts,
        parts,
        st.sampled_from([("+", operator.add), ("-", operator.sub), ("*", operator.mul)]),
    )


@given(st.recursive(st.integers(-9, 9).map(lambda n: (str(n), n)), _combine, max_leaves=10))
def test_printing_keeps_the_value(case):
    text, value = case
    assert arithmetic(text, HERE) == arithmetic(str(parse(text, HERE)), HERE) == value
