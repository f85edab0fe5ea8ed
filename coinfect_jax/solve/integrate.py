"""The call to diffrax that every deterministic result goes through."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from ..model.diagram import Diagram
from ..model.expression import Expr
from ..model.model import Model
from . import settings as status
from .controller import Controller
from .crossings import Crossings, Moment, chatter_error, crossings_in
from .field import slopes
from .peaks import PeakTracker
from .settings import STEPS_IN_TIME, Method, Settings, absolute_tolerance, failure
from .steppers import Chord, Piecewise, Saltation
from .timeline import Inputs, Timeline, in_order, timeline

Field = Callable[[Any, Any, Inputs], Any]


class Solution(NamedTuple):
    saved: Any  # the state at each time: compartments, then running integrals
    status: Int[Array, ""]
    steps: Int[Array, ""]
    reached: Float[Array, ""]  # the time at which the solver stopped
    last: Any  # the state there
    peaks: Any = None


def single_field(diagram: Diagram, integrands: tuple[Expr, ...]) -> Field:
    def field(t: Any, y: Any, inputs: Inputs) -> Any:
        return jnp.stack(slopes(diagram, integrands, t, list(y), inputs.at(t)))

    return field


def single_saltation(crossings: Crossings | None) -> Saltation | None:
    if crossings is None:
        return None

    def saltation(t0: Any, t1: Any, y0: Any, y1: Any, inputs: Inputs) -> Any:
        ends = Moment(t0, list(y0), inputs.at(t0)), Moment(t1, list(y1), inputs.at(t1))
        return y1 + jnp.stack(crossings.saltation(*ends))

    return saltation


def integrate(
    diagram: Diagram,
    values: dict[str, Any],
    start: Float[Array, "compartments *groups"],
    times: Float[Array, " times"],
    settings: Settings,
    integrands: tuple[Expr, ...] = (),
) -> Solution:
    """One run from t = 0. If it fails, every saved number and every gradient is NaN."""
    y0 = jnp.concatenate([start, jnp.zeros((len(integrands), *diagram.row_shape))])
    solution = solve(
        single_field(diagram, integrands),
        y0,
        timeline(diagram, values, times[-1], integrands),
        times,
        settings._replace(atol=absolute_tolerance(start, settings)),
        uses_time=diagram.uses_time,
        saltation=single_saltation(crossings_in(diagram, values, integrands)),
    )
    return judged(solution, diagram, values, settings)


def raise_if_failed(model: Model, solution: Solution, settings: Settings) -> None:
    code, chatter = int(solution.status), None
    if code in (status.TOO_MANY_STEPS, status.STALLED):
        chatter = chatter_error(model, solution.reached, solution.last)
    if code != status.OK:
        raise chatter or failure(code, float(solution.reached), settings)


def verdict(
    status_code: Any, lowest: Any, highest: Any, values: dict[str, Any], settings: Settings
) -> Any:
    """The solver's status, or what is wrong with a run whose compartments span this range."""
    slack = jnp.maximum(1e-6, 100 * settings.rtol) * highest + 100 * settings.atol
    code = jnp.where(lowest >= -slack, status.OK, status.NEGATIVE)
    return jnp.where(
        in_order(values), jnp.where(status_code == status.OK, code, status_code), status.UNORDERED
    )


def judged(
    solution: Solution, diagram: Diagram, values: dict[str, Any], settings: Settings
) -> Solution:
    """The solution of one run, marked as failed if it cannot be right."""
    states = stop_gradient(solution.saved[:, : len(diagram.compartments)])
    states = jnp.abs(states) if diagram.signed else states
    code = verdict(solution.status, jnp.min(states), jnp.max(states), values, settings)
    return solution._replace(
        saved=solution.saved * jnp.where(code == status.OK, 1.0, jnp.nan), status=code
    )


def solve(
    field: Field,
    y0: Any,
    schedules: Timeline,
    times: Float[Array, " times"],
    settings: Settings,
    *,
    uses_time: bool,
    lanes: bool = False,
    stepper: Any = None,
    watch: PeakTracker | None = None,
    saltation: Saltation | None = None,
) -> Solution:
    method = settings.method
    end = stop_gradient(times[-1])
    # A smooth pulse in t has no switch times to stop at.
    default_step = end / STEPS_IN_TIME if uses_time else jnp.inf
    default_step = end / 1000 if watch and not all(watch.smooth) else default_step
    controller = Controller(
        rtol=stop_gradient(settings.rtol),
        atol=stop_gradient(settings.atol),
        jump_atol=stop_gradient(_jump_tolerance(y0, settings, lanes)),
        largest=jnp.where(settings.max_step_size > 0, settings.max_step_size, default_step),
        smallest=1e-20 * end,
        stops=schedules.stops(),
        jumps=schedules.jumps(),
        lanes=lanes,
    )
    result = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        Piecewise(
            stepper or _stepper(method),
            method.mode,
            watch,
            None if method.mode == "none" else saltation,
        ),
        t0=0.0,
        t1=end,
        dt0=jnp.where(end > 0, 1e-3 * end, 1.0),
        y0=y0,
        args=schedules,
        saveat=diffrax.SaveAt(
            subs=(diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)),
            solver_state=watch is not None,
        ),
        stepsize_controller=controller,
        adjoint=_adjoint(method),
        max_steps=method.max_steps,
        throw=False,
    )
    code = jnp.where(
        result.result == diffrax.RESULTS.max_steps_reached, status.TOO_MANY_STEPS, status.STALLED
    )
    reached, last = stop_gradient(jax.tree.map(lambda x: x[0], (result.ts[1], result.ys[1])))  # type: ignore[index]
    return Solution(
        result.ys[0],  # type: ignore[index]
        jnp.where(result.result == diffrax.RESULTS.successful, status.OK, code),
        result.stats["num_steps"],
        reached,
        last,
        watch and result.solver_state[1],  # type: ignore[index]
    )


def _jump_tolerance(y0: Any, settings: Settings, lanes: bool) -> Any:
    """A small share of the whole state; or for one that starts empty, a large multiple of `atol`."""
    leaves = [x.reshape(-1, x.shape[-1] if lanes else 1) for x in jax.tree.leaves(y0)]
    size = jnp.abs(jnp.concatenate(leaves)).sum(axis=0)
    return jnp.maximum(settings.rtol * (size if lanes else size[0]), 1e8 * settings.atol)


def _stepper(method: Method) -> Any:
    stages: Any = {"both": "bounded", "reverse": "checkpointed"}.get(method.mode, "lax")
    if method.solver != "kvaerno5":
        return diffrax.Tsit5(scan_kind=stages)
    return diffrax.Kvaerno5(
        scan_kind=stages, root_finder=diffrax.with_stepsize_controller_tols(Chord)()
    )


def _adjoint(method: Method) -> diffrax.AbstractAdjoint:
    if method.mode == "both":
        return diffrax.DirectAdjoint()
    if method.mode == "reverse":
        return diffrax.RecursiveCheckpointAdjoint(checkpoints=min(method.max_steps, 512))
    return diffrax.ForwardMode()
