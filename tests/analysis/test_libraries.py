"""NumPy, traced JAX and compiled Python rates give one answer, in models of any size."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sir

import coinfect_jax as cj

OPEN = {"birth": "-> S: 100 / (1 + N / 8000)", "death": "* ->: mu"}


def with_births(**flows):
    return sir(
        parameters={"mu": 0.01}, flows=OPEN | {"infection": "S -> I: beta * I / 4000"} | flows
    )


def test_elasticities_are_the_gradient_of_the_traced_r0():
    model = with_births()
    slopes = jax.jit(jax.grad(lambda m: jnp.log(cj.r0(m))))(model).parameters
    expected = {name: float(slopes[name] * value) for name, value in model.parameters.items()}
    assert cj.r0_elasticities(model) == pytest.approx(expected, abs=1e-10)
    size = 4000 * (np.sqrt(6) - 1)  # where births equal deaths
    assert cj.r0(model) == pytest.approx(0.5 * size / 4000 / 0.21, rel=1e-12)


def test_a_python_rate_has_the_results_of_its_formula():
    written = with_births(infection=("S -> I", lambda v: v.beta * jnp.abs(v.I) / 4000))
    ours, theirs = cj.analyse(written), cj.analyse(with_births())
    assert ours.r0_elasticities == pytest.approx(theirs.r0_elasticities, abs=1e-10)
    assert [e.state for e in ours.equilibria] == [pytest.approx(e.state) for e in theirs.equilibria]


def test_the_split_of_a_closed_population_moves_with_its_rates():
    model = sir(
        compartments={"V": 0, "W": 0},
        parameters={"a": 0.3, "b": 0.1},
        flows={"v": "S -> V: a", "w": "S -> W: b", "infection": "V -> I: beta * I / N"},
    )
    found = cj.r0_elasticities(model)  # R0 is 2.5 a / (a + b)
    assert (found["a"], found["b"]) == pytest.approx((0.25, -0.25), rel=1e-10)


def test_past_the_limit_r0_comes_and_the_search_says_that_it_is_left_out():
    count = 340
    contacts = np.random.default_rng(0).uniform(0, 2 / count, (count, count))
    model = sir(
        groups={"names": [f"g{i}" for i in range(count)], "contacts": contacts + contacts.T},
        flows={"infection": "S -> I: beta * mix(I / N)"},
    )
    with pytest.warns(cj.CoinfectWarning, match="1,020 states are past the limit of 1,000"):
        found = cj.analyse(model)
    assert found.r0 == pytest.approx(2.5 * np.linalg.eigvalsh(contacts + contacts.T).max())
    assert found.r0_elasticities == pytest.approx(
        {"population": 0, "beta": 1, "gamma": -1}, abs=1e-9
    )
    with pytest.raises(cj.NotApplicableError, match="past the limit"):
        cj.equilibria(model)


def test_a_model_still_acts_as_an_equinox_module():
    model = sir()
    assert isinstance(model, eqx.Module) and isinstance(model.parameters["beta"], jax.Array)
    assert model == sir() != model.set(beta=0.6)
    term = diffrax.ODETerm(model.vector_field)
    assert len(jax.tree.leaves(term)) == len(model.parameters)
    changed = eqx.tree_at(lambda m: m.parameters["beta"], model, jnp.array(0.4))
    assert cj.r0(changed) == pytest.approx(2)
