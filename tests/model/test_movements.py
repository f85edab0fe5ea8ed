"""Every analysis reads a movement between groups alike, whether or not it is ageing."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import coinfect_jax as cj
from coinfect_jax.algebra.proofs.equations import Equations
from coinfect_jax.analysis.dynamics import Dynamics
from coinfect_jax.core.expression import name
from coinfect_jax.core.movements import Movement
from coinfect_jax.solve.series import Series

START = np.array([9000.0, 5000, 7000, 0, 0, 0])


@pytest.fixture(scope="module")
def model():
    """People age, and beside that A[third] -> B[first] at the third group's `travel`."""
    ageing = cj.build(
        compartments={"A": START[:3].tolist(), "B": 0},
        parameters={"k": 0.1, "travel": [9.0, 9.0, 0.3]},
        flows={"change": "A -> B: k"},
        groups={"names": ["first", "second", "third"], "ageing": [0.05, 0.02]},
    )
    trip = Movement("trip", "A", "B", origins=range(2, 3), shift=-2, rate=name("travel"))
    movements = (*ageing.diagram.movements, trip)
    return replace(ageing, diagram=replace(ageing.diagram, movements=movements))


@pytest.fixture(scope="module")
def matrix():
    """The same linear equations, written by hand."""
    moves = [(0, 3, 0.1), (1, 4, 0.1), (2, 5, 0.1), (2, 3, 0.3)]
    moves += [(0, 1, 0.05), (1, 2, 0.02), (3, 4, 0.05), (4, 5, 0.02)]
    found = np.zeros((6, 6))
    for source, target, rate in moves:
        found[source, source] -= rate
        found[target, source] += rate
    return found


def test_the_vector_field(model, matrix):
    change = model.vector_field(0.0, START.reshape(2, 3))
    np.testing.assert_allclose(np.ravel(change), matrix @ START)


def test_the_jacobian_of_the_thresholds(model, matrix):
    np.testing.assert_allclose(Dynamics(model, 0.0).jacobian(START), matrix, atol=1e-15)


def test_taylors_series(model, matrix):
    series, values = Series(model.diagram, (), ()), model.resolved_values()
    inputs = [x[..., None] for x in series.inputs(values, {})]
    rows = list(START.reshape(2, 3, 1))
    with jax.numpy_rank_promotion("allow"):
        orders = series.coefficients(0.0, rows, inputs, values, np.array(True), 2)
    np.testing.assert_allclose(np.ravel(orders[2]), matrix @ matrix @ START / 2)


def test_the_fluxes_of_proofs(model, matrix):
    found = np.zeros((6, 6))
    for flux in Equations(model).fluxes:
        (rate,) = flux.amount.values()
        found[flux.source, flux.source] -= float(rate.value)
        found[flux.target, flux.source] += float(rate.value)
    np.testing.assert_allclose(found, matrix)


def test_stochastic_runs(model, matrix):
    runs = cj.simulate_stochastic(model, [0, 4], runs=200, step=0.05)
    mean = runs.states[:, -1].mean(axis=0).ravel()
    np.testing.assert_allclose(mean, expm(4 * matrix) @ START, rtol=0.01)


def test_sbml(model, matrix, tmp_path):
    path = tmp_path / "model.xml"
    path.write_text(cj.to_sbml(model))
    change = cj.load(path).vector_field(0.0, START)
    np.testing.assert_allclose(change, matrix @ START)
