"""A model in users' own diffrax and Equinox code. For the SIR model, R0 is beta / gamma."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import sir, sir_by_scipy

import coinfect_jax as cj

STATE = np.array([900.0, 100.0, 0.0])


def growth(model):
    """dI/dt at STATE, which is 90 beta - 100 gamma."""
    return model.vector_field(0.0, STATE)[1]


@pytest.mark.parametrize("args", [None, (), [], {}, (None,), np.array([])])
def test_empty_args_change_nothing(args):
    assert_allclose(sir().vector_field(0.0, STATE, args), [-45, 25, 20])


def test_args_replace_parameters_and_carry_derivatives():
    model = sir()
    assert_allclose(model.vector_field(0.0, STATE, {"beta": 1}), [-90, 70, 20])
    slope = jax.grad(lambda beta: model.vector_field(0.0, STATE, {"beta": beta})[1])(0.3)
    assert slope == pytest.approx(90)
    term, start = diffrax.ODETerm(model.vector_field), model.initial_state()
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 30, 0.1, start, {"beta": 0.3})
    assert_allclose(solution.ys[0], sir_by_scipy([0, 30], beta=0.3)[-1, :3], rtol=1e-7)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ((0.3, 0.2), "expected parameters by name"),
        (0.3, "expected parameters by name"),
        ({"bta": 0.3}, 'Did you mean "beta"'),
        ({"I": 5}, 'unknown parameter "I"'),
    ],
)
def test_other_args_are_refused(args, words):
    with pytest.raises(cj.InputError, match=f"vector_field, args: .*{words}"):
        sir().vector_field(0.0, STATE, args)


def test_stochastic_runs_refuse_to_be_traced_whatever_is_mapped():
    model = sir()
    for run in (
        lambda seed: cj.simulate_stochastic(model, [0, 1], seed=seed),
        lambda end: cj.simulate_stochastic(model, [0, end]),
    ):
        with pytest.raises(cj.NotApplicableError, match="outside jit, grad and vmap"):
            jax.vmap(run)(jnp.arange(2))
    with pytest.raises(cj.NotApplicableError, match="outside jit, grad and vmap"):
        jax.jit(lambda: cj.simulate_stochastic(model, [0, 1]))()


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_submodel_takes_traced_values(transform):
    model = sir(diseases={"cold": ["R"]}, compartments={"R": 500})

    def susceptible(population):
        return cj.submodel(model.set(population=population.sum()), "flu").initial_state()[0]

    # Those who had the other disease join the uninfected.
    assert_allclose(transform(susceptible)(jnp.array([2000.0])), 2000 - 10 + 500)


def test_equinox_transforms_it():
    model = sir()
    assert isinstance(model, eqx.Module)
    assert eqx.filter_jit(growth)(model) == pytest.approx(25)
    slopes = eqx.filter_grad(growth)(model).parameters
    assert [slopes["beta"], slopes["gamma"]] == pytest.approx([90, -100])
    many = eqx.filter_vmap(lambda beta: model.set(beta=beta))(jnp.array([0.5, 1.0]))
    assert_allclose(eqx.filter_vmap(growth)(many), [25, 70])


def test_equinox_takes_it_apart_and_edits_it():
    model = sir()
    frozen = jax.tree.map(lambda _: False, model)
    only_beta = eqx.tree_at(lambda m: m.values["beta"], frozen, True)
    free, fixed = eqx.partition(model, only_beta)
    assert jax.tree.leaves(free) == [0.5]
    assert eqx.tree_equal(eqx.combine(free, fixed), model)
    faster = eqx.tree_at(lambda m: m.parameters["beta"], model, jnp.array(0.8))
    assert cj.r0(faster) == pytest.approx(4)
    assert cj.r0(model) == pytest.approx(2.5)


def test_equinox_saves_it_inside_a_users_module(tmp_path):
    class Holder(eqx.Module):
        model: cj.Model

    def holder(beta):
        return Holder(sir().set(beta=cj.Schedule([0, 10], [beta, 0.1])))

    eqx.tree_serialise_leaves(tmp_path / "leaves.eqx", holder(0.8))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "leaves.eqx", holder(0.3))
    assert cj.r0(loaded.model) == pytest.approx(4)
