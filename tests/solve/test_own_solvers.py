"""`solver=` takes a diffrax solver. The references are SciPy's."""

import pickle

import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_near_peak, sir, sir_by_scipy
from test_troughs import DAYS, by_logs, comes_back, lockdown

import coinfect_jax as cj
from coinfect_jax.core.fingerprint import fingerprint
from coinfect_jax.solve.settings import read_settings

TIMES = np.linspace(0, 60, 7)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def name_of(value):
    return type(value).__name__


def settings_of(solver):
    return read_settings({"solver": solver})


def test_each_solver_gets_its_own_code_and_an_equal_one_compiles_nothing(compilations):
    model, steps = sir(), {}
    for kind in (diffrax.Bosh3, diffrax.Dopri5):
        run = cj.simulate(model, TIMES, solver=kind())
        assert_near_peak(run.states, sir_by_scipy(TIMES)[:, :3], 1e-5)
        steps[kind] = int(run.steps)
    assert steps[diffrax.Bosh3] > 5 * steps[diffrax.Dopri5]
    compilations.clear()
    assert int(cj.simulate(model, TIMES, solver=diffrax.Bosh3()).steps) == steps[diffrax.Bosh3]
    assert not compilations


def test_solvers_that_differ_in_one_option_are_told_apart():
    usual = settings_of(diffrax.ImplicitEuler())
    patient = settings_of(diffrax.ImplicitEuler(root_find_max_steps=20))
    travelled = pickle.loads(pickle.dumps(usual))
    assert usual == travelled != patient
    assert fingerprint(usual) == fingerprint(travelled) != fingerprint(patient)
    assert travelled.method.solver.for_one_term() == diffrax.ImplicitEuler()


@comes_back
@pytest.mark.parametrize(
    ("solver", "rtol"),
    [
        (diffrax.KenCarp4(), 1e-4),
        slow(diffrax.Dopri8(), 1e-4),
        slow(diffrax.Kvaerno4(), 1e-4),
        slow(diffrax.HalfSolver(diffrax.Kvaerno3()), 1e-3),
    ],
    ids=name_of,
)
def test_a_trough_is_followed(solver, rtol):
    run = cj.simulate(lockdown(), DAYS, solver=solver)
    assert_allclose(run["I"], by_logs(DAYS)[1], rtol=rtol)


@pytest.mark.parametrize(
    "solver", [diffrax.ReversibleHeun(), slow(diffrax.ImplicitEuler())], ids=name_of
)
def test_a_solver_that_is_not_runge_kutta_follows_an_event(solver):
    model = sir(events={"campaign": {"at": 10, "move": "S -> R: 0.5"}})
    s, i, r, _ = sir_by_scipy([0, 10])[-1]
    expected = sir_by_scipy([0, 10], start=(s / 2, i, r + s / 2))[-1, :3]
    run = cj.simulate(model, [20], solver=solver, rtol=1e-6)
    assert_allclose(run.states[0], expected, rtol=5e-3)


@pytest.mark.slow
def test_derivatives_sweeps_and_studies_take_it():
    model, solver = sir(), diffrax.Dopri5()
    above, below = sir_by_scipy(TIMES, beta=0.50001), sir_by_scipy(TIMES, beta=0.49999)
    slopes = (above - below)[:, :3] / 2e-5
    found = cj.sensitivities(model, TIMES, parameters=["beta"], solver=solver)
    assert_near_peak(found.values[..., 0], slopes, 1e-5)

    def recovered(beta):
        return cj.simulate(model.set(beta=beta), TIMES, solver=solver, mode="reverse")["R"][-1]

    assert jax.grad(recovered)(0.5) == pytest.approx(slopes[-1, 2], rel=1e-5)

    swept = cj.sweep(model, {"beta": [0.3, 0.5]}, times=TIMES, solver=solver)
    assert_allclose(swept["I"][0], sir_by_scipy(TIMES, beta=0.3)[:, 1], rtol=1e-5)

    study = cj.build_study(
        model=model,
        until=60,
        solver={"solver": solver},
        outcomes={"recovered": "final(R)"},
        sweep={"design": "grid", "points": 5, "vary": {"beta": [0.3, 0.5]}},
    )
    assert study.settings.for_few_runs().method.solver == settings_of(solver).method.solver
    outcome = cj.sweep_study(study).data["recovered"].values.ravel()
    assert outcome[-1] == pytest.approx(sir_by_scipy(TIMES)[-1, 2], rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (diffrax.Dopri5, r"this is a class. Call it: Dopri5\(\)"),
        (diffrax.Euler(), "Euler does not estimate its error"),
        (diffrax.SPaRK(), "SPaRK cannot take adaptive steps of an ordinary differential equation"),
        (diffrax.HalfSolver(diffrax.SemiImplicitEuler()), "made for other terms"),
        (range(3), "range is no diffrax solver"),
    ],
    ids=name_of,
)
def test_one_that_cannot_work_is_refused(solver, words):
    with pytest.raises(cj.InputError, match=f'key "solver": .*{words}'):
        cj.simulate(sir(), TIMES, solver=solver)
