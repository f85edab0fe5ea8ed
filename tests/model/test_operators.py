"""Every entry of the table of operators, in every fold that reads it."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erf
from support import sir, write

import coinfect_jax as cj
from coinfect_jax.algebra.symbolic import symbols
from coinfect_jax.core.expression import Expr, name, number
from coinfect_jax.core.forcing import forcing
from coinfect_jax.core.intervals import Interval
from coinfect_jax.core.operators import OPERATORS, TWO_OR_MORE, constant, range_of
from coinfect_jax.core.parsing import parse
from coinfect_jax.core.scope import Scope
from coinfect_jax.support import duals
from coinfect_jax.support.document import Location

DIAGRAM = sir().diagram
SMOOTH = [op for op, entry in OPERATORS.items() if entry.slope]
RANGED = [op for op, entry in OPERATORS.items() if entry.range]


def value_of(op, *args):
    known = {f"x{i}": x for i, x in enumerate(args)}
    return Scope(DIAGRAM, known).evaluate(Expr(op, tuple(map(name, known))))


def decay(rate, **parameters):
    """X' = -rate X from 1, so -log X is the integral of the rate."""
    return cj.build(compartments={"X": 1}, parameters=parameters, flows={"out": f"X ->: {rate}"})


@pytest.mark.parametrize("op", SMOOTH)
def test_a_slope_is_the_derivative_in_every_library(op):
    x, step = 0.7, 1e-6
    expected = (value_of(op, np.float64(x + step)) - value_of(op, np.float64(x - step))) / 2 / step
    dual = value_of(op, duals.of_points(np.array([x]), np.ones((1, 1))))
    assert duals.by_point(dual, 1, 1)[1].item() == pytest.approx(expected, rel=1e-8)
    assert jax.grad(lambda x: value_of(op, x))(x) == pytest.approx(expected, rel=1e-8)
    assert constant(Expr(op, (number(x),))) == pytest.approx(value_of(op, np.float64(x)))

    table = symbols.Symbols()
    symbol = table.of(name("x"))
    slope = table.write(sympy.diff(symbols.OPERATORS[op](symbol), symbol))
    assert Scope(DIAGRAM, {"x": np.float64(x)}).evaluate(slope) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("op", RANGED)
@settings(max_examples=20)
@given(points=st.lists(st.integers(-40, 40).filter(bool), min_size=3, max_size=3))
def test_a_range_holds_the_value(op, points):
    count = 2 if OPERATORS[op].arguments == TWO_OR_MORE else OPERATORS[op].arguments
    args = [Fraction(point, 8) for point in points[:count]]
    if OPERATORS[op].at_zero is not None:
        args = [abs(x) for x in args]
    low, high = range_of(op, [Interval(x - Fraction(1, 16), x + Fraction(1, 2)) for x in args])
    assert low <= value_of(op, *map(np.float64, args)) <= high


@given(a=st.integers(-50, 50), b=st.integers(-9, 9).filter(bool))
def test_the_remainder_and_floor_are_pythons(a, b):
    assert value_of("%", np.float64(a / 4), np.float64(b)) == (a / 4) % b
    assert constant(parse(f"({a} / 4) % ({b})", Location("test"))) == (a / 4) % b
    assert value_of("floor", np.float64(a / 4)) == math.floor(a / 4)


def test_a_remainder_binds_as_a_product_does():
    tree = parse("2 * t % 7 - a % (b * 2)", Location("test"))
    assert Scope(DIAGRAM, {"t": np.float64(5), "a": 9.0, "b": 2.0}).evaluate(tree) == 2
    assert parse(str(tree), Location("test")) == tree


def test_a_weekly_switch_has_its_derivatives():
    """In 30 days there are four whole weekends, of `week - work` days each."""
    model = decay("if_positive(t % week - work, high, 0.01)", week=7, work=5, high=0.05)
    level = math.exp(-0.01 * 22 - 0.05 * 8)
    found = cj.sensitivities(model, [30]).sel(compartment="X", time=30)
    assert found["state"].item() == pytest.approx(level, rel=1e-6)
    by = found.sel(parameter=["week", "work", "high"]).values
    assert_allclose(by, -level * np.array([4 * 0.04, -4 * 0.04, 8]), rtol=1e-4)


def test_a_short_campaign_is_never_stepped_over():
    model = cj.build(
        compartments={"X": 0},
        parameters={"days": 1},
        flows={"doses": "-> X: if_positive(days - t % 30, 1000, 0)"},
    )
    runs = cj.sweep(model, {"days": [0.01, 0.5, 15]}, times=[3600])
    assert_allclose(runs["X"].values.ravel(), 120_000 * np.array([0.01, 0.5, 15]), rtol=1e-8)
    assert model.switch_times(61.5).tolist()[:5] == pytest.approx([1, 30, 31, 60, 61])
    drawn = cj.simulate_stochastic(model, [3600], runs=2, seed=0)
    assert_allclose(np.ravel(drawn["X"]), 120_000, rtol=0.02)


def test_an_event_sees_a_short_stretch_of_each_month():
    events = {"dose": {"when": "t % 30 > 29.9", "move": "-> X: 1"}}
    model = cj.build(compartments={"X": 0}, flows={"none": "X ->: 0"}, events=events)
    assert cj.simulate(model, [3610])["X"].item() == pytest.approx(120)


def test_reverse_mode_moves_recurring_switches():
    """Each month has a triangle of height w, whose area is w**2."""
    model = decay("0.01 * max(0, w - abs(t % 30 - 10)) + 0.001 * floor((99 - t) / w / 20)", w=2)

    def integral(w):
        return -jax.numpy.log(cj.simulate(model.set(w=w), [90], mode="reverse")["X"][0])

    # The staircase is 2 until 99 - 40 w, and 1 until 99 - 20 w.
    assert jax.value_and_grad(integral)(2.0) == pytest.approx((0.12 + 0.078, 0.12 - 0.06), rel=1e-6)


def test_a_condition_on_a_remainder_of_the_state_has_its_derivative():
    """A clock that is a compartment, so that no switch is foreseen."""
    model = cj.build(
        compartments={"X": 1, "clock": 0},
        parameters={"week": 7, "work": 5},
        flows={"tick": "-> clock: 1", "out": "X ->: if_positive(clock % week - work, 0.05, 0.01)"},
    )
    found = cj.sensitivities(model, [30], parameters=["week", "work"], max_step_size=0.5)
    level = math.exp(-0.01 * 22 - 0.05 * 8)
    assert_allclose(found.sel(compartment="X")[0], [-0.16 * level, 0.16 * level], rtol=1e-4)


def test_a_staircase_has_its_derivatives():
    """Its steps are at 1, 2 and 3 times the width, so its integral to 35 is 105 - 6 width."""
    model = decay("0.01 * floor(t / width)", width=10)
    found = cj.sensitivities(model, [35], parameters=["width"])
    assert found["state"].item() == pytest.approx(math.exp(-0.45), rel=1e-6)
    assert found.item() == pytest.approx(0.06 * math.exp(-0.45), rel=1e-4)


def test_erf_has_a_taylor_series(monkeypatch):
    monkeypatch.setattr("coinfect_jax.solve.stepping._stepper", None)  # no Tsit5
    runs = cj.sweep(decay("k * (1 + erf(t - 2))", k=1), {"k": [0.3]}, times=[5], solver="taylor")
    integral = quad(lambda t: 1 + erf(t - 2), 0, 5)[0]
    assert runs["X"].item() == pytest.approx(math.exp(-0.3 * integral), rel=1e-5)


def test_thresholds_read_the_new_functions():
    model = sir(flows={"infection": "S -> I: erf(beta * I / N) * floor(2.5 + beta % 0.3)"})
    assert cj.analyse(model).r0 == pytest.approx(2 / math.sqrt(math.pi) * 0.5 * 2 / 0.2)


def test_a_remainder_of_time_is_a_season():
    model = sir(flows={"infection": "S -> I: if_positive(t % 7 - 5, 0.2, 1) * beta * I / N"})
    assert forcing(model).period == 7
    assert cj.periodic_r0(model) == pytest.approx((5 + 2 * 0.2) / 7 * 0.5 / 0.2, rel=1e-5)


def test_sbml_takes_a_function_or_names_it(tmp_path):
    model = decay("t % 7 + floor(t / 2)")
    again = cj.load(write(tmp_path / "model.xml", cj.to_sbml(model)))
    assert again.vector_field(9.5, np.ones(1), None).item() == pytest.approx(-6.5)
    with pytest.raises(cj.NotApplicableError, match='no function "erf"'):
        cj.to_sbml(decay("erf(t)"))


@pytest.mark.parametrize("op", [op for op, entry in OPERATORS.items() if entry.sbml])
def test_what_sbml_is_given_is_read_back(op, tmp_path):
    args = [0.7] if OPERATORS[op].arguments == 1 else [0.7, 0.2]
    model = decay(f"1 + {op}({', '.join(f'{x} * X' for x in args)})")
    again = cj.load(write(tmp_path / "model.xml", cj.to_sbml(model)))
    expected = -1 - value_of(op, *map(np.float64, args))
    assert again.vector_field(0.0, np.ones(1), None).item() == pytest.approx(expected)
