"""Forward derivatives on NumPy agree with JAX's, for any expression."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import coinfect_jax as cj
from coinfect_jax.core.parsing import parse
from coinfect_jax.core.scope import Scope
from coinfect_jax.support import duals
from coinfect_jax.support.document import Location

DIAGRAM = cj.build(
    groups={"names": ["a", "b", "c"]}, compartments={"X": 1}, flows={"out": "X ->: 1"}
).diagram
CONTACTS = np.arange(1.0, 10).reshape(3, 3) / 9
ONE = ["exp(-({})**2)", "log(1 + ({})**2)", "sqrt(abs({}))", "sin({})", "cos({})", "tanh({})"]
ONE += ["mix({})", "sum({})", "({})[b]", "-({})", "({})**3"]
TWO = ["{} + {}", "({}) * ({})", "({}) / (2 + ({})**2)", "min({}, {})", "max({}, {})"]
TWO += ["(1 + ({})**2)**tanh({})", "if_positive(X - 1, {}, {})"]
TEXTS = st.recursive(
    st.sampled_from(["X", "p", "t", "0.7"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(ONE), inner)
        | st.builds(str.format, st.sampled_from(TWO), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=30)
@given(TEXTS)
def test_values_and_slopes_are_those_of_jax(text):
    tree = parse(text, Location("test"))

    def value(z):
        scope = Scope(DIAGRAM, {"X": z[:3], "p": z[3], "t": np.float64(2), "#contacts": CONTACTS})
        return scope.per_group(scope.evaluate(tree))

    points = np.random.default_rng(0).uniform(0.2, 2, (5, 4))
    found = duals.by_point(value(duals.of_points(points, np.eye(4)[None])), 5, 4)
    expected = jax.jit(jax.vmap(lambda z: (value(z), jax.jacfwd(value)(z))))(points)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_a_schedule_is_read_at_each_points_own_time():
    knots = cj.Schedule([0, 10, 30], [1, 3, 2], "linear").resolve(None, np)
    times = np.array([-5.0, 0, 4, 10, 25, 30, 99])
    found = duals.by_point(knots.at(duals.of_points(times)), len(times), 0)[0]
    assert_allclose(found, np.interp(times, [0, 10, 30], [1, 3, 2]))
