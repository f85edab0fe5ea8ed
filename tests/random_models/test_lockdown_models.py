"""Random models keep the logarithms of their small compartments through a long lockdown."""

from random import Random

import numpy as np
import pytest
from numpy.testing import assert_allclose
from records import tables
from reference import Reference
from scipy.integrate import solve_ivp
from strategy import random_case
from test_random_models import Written, _free_each_model, seeds, troughs_allowed  # noqa: F401

import coinfect_jax as cj

START, END = 2.0, 70.0  # of the lockdown. Recovery takes about 1
TIMES = np.array([0.0, 1, 10, 40, END, 80, 100])
CUT = 0.01
SPREADING = ("beta_", "b_m", "xi", "g")


def spreads(parameter):
    return parameter in SPREADING or parameter.startswith(SPREADING[0])


def locked_down(case):
    written = tables(case.recipe, case.spelling)
    times = [case.spelling.units["time"] * t for t in (0, START, END)]
    for name, usual in written["parameters"].items():
        if spreads(name):
            values = [usual, np.multiply(usual, CUT).tolist(), usual]
            written["parameters"][name] = {"times": times, "values": values}
    return Written(case.recipe, case.spelling, cj.build(written))


def by_scipy(reference):
    """With an absolute tolerance far under any trough."""
    factors = np.array([CUT if spreads(name) else 1.0 for name, _ in reference.parameters])
    spans = [(0, START, 1.0), (START, END, factors), (END, TIMES[-1], 1.0)]
    y, found = reference.start, [reference.start]
    for begin, end, factor in spans:
        values = reference.values * factor
        solution = solve_ivp(
            lambda _, y, values=values: reference.field(y, values),
            (begin, end),
            y,
            "DOP853",
            dense_output=True,
            rtol=1e-12,
            atol=1e-250,
            first_step=1e-6,
        )
        assert solution.success, solution.message
        y = solution.y[:, -1]
        found += [solution.sol(t) for t in TIMES if begin < t <= end]
    return np.array(found)


def in_lanes(written, solver):
    model = written.model
    name = next(name for name in model.parameters if name.startswith("gamma"))
    usual = np.asarray(model.parameters[name])
    with troughs_allowed():
        runs = cj.sweep(
            model,
            {name: np.array([usual, 0.5 * usual])},
            times=TIMES * written.duration,
            rtol=1e-8,
            solver=solver,
        )
    return {column: np.asarray(runs[column])[0] for column in written.recipe.compartments}


@pytest.mark.parametrize("seed", seeds(range(24), quick=[0]))
def test_a_trough_has_the_logarithms_of_the_reference(seed):
    case = random_case(Random(f"lockdown {seed}"))
    reference, written = Reference(case.recipe), locked_down(case)
    expected = by_scipy(reference)
    infected = reference.carriers(case.recipe.diseases)

    solver = ["tsit5", "kvaerno5", "lanes"][seed % 3]
    if solver != "lanes":
        found = written.states_at(TIMES, solver=solver)
        assert_allclose(found[:, infected], expected[:, infected], rtol=1e-4, atol=1e-230)
        return

    totals = written.totals(expected.T)
    for name, curves in in_lanes(written, "taylor" if seed % 2 else "tsit5").items():
        compartment = case.recipe.compartments[name]
        if compartment.carries:
            wanted = [totals[written.label(name, g)] for g in case.recipe.groups_of(name)]
            found = curves.reshape(len(TIMES), -1).T / case.spelling.units[compartment.population]
            assert_allclose(found, wanted, rtol=1e-4, atol=1e-230, err_msg=name)
