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


def step_through(
    problem: InitialValueProblem, times: Float[Array, " times"], settings: Settings
) -> Solution:
    method, end, peaks = settings.method, stop_gradient(times[-1]), problem.peaks
    events = problem.events
    y0, memory = events.begin(problem.y0, problem.timeline) if events else (problem.y0, None)
    # A smooth pulse in t has no switch times to stop at.
    default_step = end / STEPS_IN_TIME if problem.uses_time else jnp.inf
    if problem.events and any(event.conditions for event in problem.events.diagram.events):
        default_step = end / STEPS_IN_TIME  # so that a condition cannot come and go unseen
    if peaks and not all(peaks.smooth):
        default_step = end / 1000
    controller = Controller(
        rtol=stop_gradient(settings.rtol),
        atol=stop_gradient(settings.atol),
        jump_atol=stop_gradient(_jump_tolerance(problem.y0, settings, problem.lanes)),
        largest=jnp.where(settings.max_step_size > 0, settings.max_step_size, default_step),
        smallest=1e-20 * end,
        stops=problem.timeline.stops(),
        jumps=problem.timeline.jumps(),
        lanes=problem.lanes,
        event_tolerance=events.tolerance if events else None,
    )
    stepper: diffrax.AbstractSolver
    if problem.series:
        stepper = Taylor(problem.series, method.order)
    else:
        stepper = _stepper(method, controller)
    saltation = None if method.mode == "none" else problem.saltation
    result: PyTree = diffrax.diffeqsolve(
        diffrax.ODETerm(problem.field),
        Piecewise(stepper, method.mode, peaks, saltation, events, memory, problem.follower),
        t0=0.0,
        t1=end,
        dt0=jnp.where(end > 0, 1e-3 * end, 1.0),
        y0=y0,
        args=problem.timeline,
        saveat=diffrax.SaveAt(
            subs=(diffrax.SubSaveAt(ts=jnp.asarray(times)), diffrax.SubSaveAt(t1=True)),
            solver_state=True,
        ),
        stepsize_controller=controller,
        adjoint=_adjoint(method),
        max_steps=method.max_steps,
        throw=False,
    )
    ran_out = result.result == diffrax.RESULTS.max_steps_reached
    code = jnp.where(ran_out, status.TOO_MANY_STEPS, status.STALLED)
    carried: Carried = result.solver_state
    memory = carried.memory
    if events and memory:
        code = jnp.where(memory.streak.max() > events.longest_streak, status.ENDLESS, code)
    code = jnp.where(result.result == diffrax.RESULTS.successful, status.OK, code)
    if memory:  # in lanes, each has its own verdict
        code = jnp.where(memory.overdrawn, status.OVERDRAWN, code)
    reached, last = stop_gradient(jax.tree.map(lambda x: x[0], (result.ts[1], result.ys[1])))
    return Solution(
        result.ys[0],
        code,
        result.stats["num_steps"],
        reached,
        last,
        carried.peaks or [],
        stop_gradient(memory.latest) if memory else None,
        carried.following and carried.following.depths,
    )


def _jump_tolerance(y0: PyTree, settings: Settings, lanes: bool) -> Array:
    """A small share of the whole state; or for one that starts empty, a large multiple of `atol`."""
    leaves = [x.reshape(-1, x.shape[-1] if lanes else 1) for x in jax.tree.leaves(y0)]
    size = jnp.abs(jnp.concatenate(leaves)).sum(axis=0)
    return jnp.maximum(settings.rtol * (size if lanes else size[0]), 1e8 * settings.atol)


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
        return diffrax.RecursiveCheckpointAdjoint(checkpoints=min(method.max_steps, 512))
    return diffrax.ForwardMode()
