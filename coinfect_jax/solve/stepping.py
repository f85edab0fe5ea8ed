"""The call to diffrax that every deterministic result goes through."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float

from ..support.arrays import Array, PyTree
from . import settings as status
from .controller import Controller
from .own_solver import OwnSolver, innermost, with_tolerances
from .problem import InitialValueProblem, Solution
from .settings import STEPS_IN_TIME, Method, Settings
from .steppers import Carried, Chord, Piecewise
from .taylor import Taylor

_FIRST_STEP = 1e-3  # of the run. The controller corrects it within a few tries
_SHORTEST_STEP = 1e-20  # of the run, so that a fast start to a long run is still resolved
_STEPS_FOR_A_CORNER = 1000  # the fewest, if a peak has a corner and so can only be sampled
_MOST_CHECKPOINTS = 512  # a run with fewer steps is not solved again for its gradient


def step_through(
    problem: InitialValueProblem, times: Float[Array, " times"], settings: Settings
) -> Solution:
    method, end = settings.method, stop_gradient(times[-1])
    y0, memory = problem.y0, None
    if problem.events:
        y0, memory = problem.events.begin(y0, problem.timeline)

    controller = _controller(problem, end, settings)
    stepper: diffrax.AbstractSolver
    if problem.series:
        stepper = Taylor(problem.series, method.order)
    else:
        stepper = _stepper(method, controller)
    solver = Piecewise(
        stepper,
        method.mode,
        peaks=problem.peaks,
        saltation=None if method.mode == "none" else problem.saltation,
        events=problem.events,
        memory=memory,
        follower=problem.follower,
    )

    at_times, at_end = diffrax.SubSaveAt(ts=jnp.asarray(times)), diffrax.SubSaveAt(t1=True)
    result: PyTree = diffrax.diffeqsolve(
        diffrax.ODETerm(problem.field),
        solver,
        t0=0.0,
        t1=end,
        dt0=jnp.where(end > 0, _FIRST_STEP * end, 1.0),
        y0=y0,
        args=problem.timeline,
        saveat=diffrax.SaveAt(subs=(at_times, at_end), solver_state=True),
        stepsize_controller=controller,
        adjoint=_adjoint(method),
        max_steps=method.max_steps,
        throw=False,
    )
    return _solution(problem, result)


def _controller(problem: InitialValueProblem, end: Array, settings: Settings) -> Controller:
    longest = jnp.where(
        settings.max_step_size > 0, settings.max_step_size, _longest_step(problem, end)
    )
    return Controller(
        rtol=stop_gradient(settings.rtol),
        atol=stop_gradient(settings.atol),
        jump_atol=stop_gradient(_jump_tolerance(problem, settings)),
        largest=longest,
        smallest=_SHORTEST_STEP * end,
        stops=problem.timeline.stops(),
        jumps=problem.timeline.jumps(),
        lanes=problem.lanes,
        event_tolerance=problem.events.tolerance if problem.events else None,
    )


def _longest_step(problem: InitialValueProblem, end: Array) -> Array | float:
    """By default. The error of a step says nothing of what lies wholly between its stages."""
    if problem.peaks and not all(problem.peaks.smooth):
        return end / _STEPS_FOR_A_CORNER
    if problem.uses_time:  # a smooth pulse in t has no switch times to stop at
        return end / STEPS_IN_TIME
    if problem.events and any(event.conditions for event in problem.events.diagram.events):
        return end / STEPS_IN_TIME  # so that a condition cannot come and go unseen
    return jnp.inf


def _jump_tolerance(problem: InitialValueProblem, settings: Settings) -> Array:
    """A small share of the whole state; or for one that starts empty, a large multiple of `atol`."""
    leaves = jax.tree.leaves(problem.y0)
    if problem.lanes:
        numbers = jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in leaves])
    else:
        numbers = jnp.concatenate([x.ravel() for x in leaves])
    return jnp.maximum(settings.rtol * jnp.abs(numbers).sum(axis=0), 1e8 * settings.atol)


def _solution(problem: InitialValueProblem, result: PyTree) -> Solution:
    carried: Carried = result.solver_state
    reached, last = stop_gradient(jax.tree.map(lambda x: x[0], (result.ts[1], result.ys[1])))
    return Solution(
        saved=result.ys[0],
        status=_status(problem, result),
        steps=result.stats["num_steps"],
        reached=reached,
        last=last,
        peaks=carried.peaks or [],
        latest_event=stop_gradient(carried.memory.latest) if carried.memory else None,
        depths=carried.following.depths if carried.following else None,
    )


def _status(problem: InitialValueProblem, result: PyTree) -> Array:
    """Each later verdict here overrules those before it."""
    memory = result.solver_state.memory
    ran_out = result.result == diffrax.RESULTS.max_steps_reached
    code = jnp.where(ran_out, status.TOO_MANY_STEPS, status.STALLED)
    if problem.events and memory:
        is_endless = memory.streak.max() > problem.events.longest_streak
        code = jnp.where(is_endless, status.ENDLESS, code)
    code = jnp.where(result.result == diffrax.RESULTS.successful, status.OK, code)
    if memory:  # in lanes, each has its own verdict
        code = jnp.where(memory.overdrawn, status.OVERDRAWN, code)
    return code


def _stepper(method: Method, controller: Controller) -> diffrax.AbstractSolver:
    solver: PyTree
    if isinstance(method.solver, OwnSolver):
        solver = method.solver.for_one_term()
    elif method.is_implicit:
        solver = diffrax.Kvaerno5()
    else:
        solver = diffrax.Tsit5()

    if isinstance(innermost(solver), diffrax.AbstractRungeKutta):
        # The loop over the stages must allow the same derivatives as the loop over the steps.
        loop = {"both": "bounded", "reverse": "checkpointed"}.get(method.mode, "lax")
        solver = eqx.tree_at(
            lambda s: innermost(s).scan_kind, solver, loop, is_leaf=lambda leaf: leaf is None
        )
    if not method.is_implicit:
        return solver
    if _has_default_root_finder(solver):
        chord = diffrax.with_stepsize_controller_tols(Chord)()
        solver = eqx.tree_at(lambda s: innermost(s).root_finder, solver, chord)
    return with_tolerances(solver, rtol=controller.rtol, atol=controller.atol, norm=controller.norm)


def _has_default_root_finder(solver: diffrax.AbstractSolver) -> bool:
    default = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)()
    return bool(eqx.tree_equal(innermost(solver).root_finder, default))


def _adjoint(method: Method) -> diffrax.AbstractAdjoint:
    if method.mode == "both":
        return diffrax.DirectAdjoint()
    if method.mode == "reverse":
        return diffrax.RecursiveCheckpointAdjoint(
            checkpoints=min(method.max_steps, _MOST_CHECKPOINTS)
        )
    return diffrax.ForwardMode()
