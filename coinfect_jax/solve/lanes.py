"""Many runs at once: one state with a last axis of lanes, which share each step.

A block of lanes stays in the cache, and XLA vectorises along them.
"""

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.diagram import Diagram
from ..model.expression import Expr
from ..model.hidden import Hidden
from ..model.model import Model
from ..model.schedule import Knots, values_at
from ..model.scope import arrow_rates, state_scope
from ..model.switches import comparisons
from . import settings as status
from .crossings import Moment, crossings_in
from .field import slopes
from .integrate import Solution, integrate, solve, verdict
from .peaks import PeakTracker
from .settings import Settings, absolute_tolerance
from .taylor import Series, Taylor
from .timeline import Inputs, timeline


def _linked(model: Model, varied: Collection[str], field: str) -> set[str]:
    """The schedules whose times or values use a varied parameter."""
    return {
        name
        for name in model.scheduled
        for link in model.values[name].links
        if link.field == field and model.diagram.reads([link.tree]) & set(varied)
    }


def _switch_apart(model: Model, varied: Collection[str], integrands: tuple[Expr, ...]) -> bool:
    """Whether runs that differ in these values switch at different times."""
    timed = comparisons(model.diagram, model.values, integrands).timed
    differing = set(varied) | _linked(model, varied, "values")
    return bool(_linked(model, varied, "times") or model.diagram.reads(timed) & differing)


def can_share_steps(
    model: Model, varied: Collection[str], settings: Settings, integrands: tuple[Expr, ...]
) -> bool:
    """Not if the runs switch at different times, or if each step solves one linear system."""
    return settings.method.solver != "kvaerno5" and not _switch_apart(model, varied, integrands)


def starts_soundly(model: Model, values: dict[str, Any], start: Any) -> Any:
    """The test of `check_values`, for values that only compiled code sees."""
    diagram = model.diagram
    if diagram.signed:
        return jnp.isfinite(start).all()
    mixed = 0.999 * start + 0.001 * start.mean(axis=0, keepdims=True)
    rates = arrow_rates(diagram, state_scope(diagram, values_at(values, 0.0), 0.0, list(mixed)))
    sound = jnp.min(start) >= -1e-14 * jnp.max(start)
    for rate in rates:
        sound &= jnp.all(rate >= -1e-15)
    return sound


def solve_alone(
    model: Model,
    point: dict[str, Any],
    times: Float[Array, " times"],
    settings: Settings,
    integrands: tuple[Expr, ...] = (),
) -> Solution:
    """One run of the model with the values in `point`."""
    model = model.with_values(point)
    values = model.resolved_values()
    start = model.start(values)
    solution = integrate(model.diagram, values, start, times, settings, integrands)
    sound = starts_soundly(model, values, start)
    return solution._replace(
        saved=jnp.where(sound, solution.saved, jnp.nan),
        status=jnp.where(sound, solution.status, status.INVALID),
    )


def solve_block(
    model: Model,
    block: dict[str, Float[Array, "... lanes"]],
    times: Float[Array, " times"],
    settings: Settings,
    integrands: tuple[Expr, ...] = (),
    watched: tuple[Expr, ...] = (),
) -> Solution:
    """A run for each lane. Lanes are the last axis of `block`, and of the result's arrays.

    `saved` has an array for each compartment and integrand, and `peaks` an entry for each of
    `watched`. Only `status` marks a lane that failed.
    """
    assert not _switch_apart(model, block, integrands), "these lanes switch at different times"
    block = block or {Hidden.NOTHING: jnp.zeros(1)}
    diagram = model.diagram
    own = set(block) - set(model.compartments)
    own |= _linked(model, block, "values")

    def prepare(point: dict[str, Any]) -> tuple[Any, ...]:
        run = model.with_values(point)
        values = run.resolved_values()
        start = jnp.asarray(run.start(values))
        levels = {k: values[k].values if isinstance(values[k], Knots) else values[k] for k in own}
        atol = absolute_tolerance(start, settings)
        return levels, start, atol, starts_soundly(run, values, start)

    levels, start, atol, sound = jax.vmap(prepare, in_axes=-1, out_axes=-1)(block)
    values = model.resolved_values() | levels
    replaced = {name for name, lanes in block.items() if lanes.ndim == 1}
    for name in own & (set(model.scheduled) - replaced):
        knots = model.resolved_values()[name]
        values[name] = Knots(knots.times, levels[name], knots.shape)

    def each_lane(work: Any, y: Any, *tables: dict[str, Any]) -> Any:
        def lane(rows: list[Any], *mine: dict[str, Any]) -> Any:
            return work(rows, *(table | part for table, part in zip(tables, mine, strict=True)))

        return jax.vmap(lane, -1, -1)(
            list(y), *({k: v for k, v in table.items() if k in own} for table in tables)
        )

    sloped = [k for k, v in values.items() if isinstance(v, Knots) and v.shape == "linear"]
    may_expand = settings.method.solver == "auto" and settings.method.mode == "none"
    series = Series.of(diagram, integrands, sloped) if may_expand else None
    together: Any = tuple if series else jnp.stack

    def field(t: Any, y: Any, inputs: Inputs) -> Any:
        return together(
            each_lane(functools.partial(slopes, diagram, integrands, t), y, inputs.at(t))
        )

    def expand(t: Any, y: Any, inputs: Inputs, always: Any) -> Any:
        assert series is not None
        work = functools.partial(series.coefficients, always=always)
        return each_lane(work, y, inputs.at(t), {k: inputs.pieces[k].slope for k in sloped})

    def watch(t: Any, y: Any, inputs: Inputs) -> list[Any]:
        def work(rows: list[Any], now: dict[str, Any]) -> list[Any]:
            return [
                x.ravel()[0]
                for x in slopes(diagram, watched, t, rows, now)[len(diagram.compartments) :]
            ]

        return each_lane(work, y, inputs.at(t))

    crossings = crossings_in(diagram, values, integrands)

    def saltation(t0: Any, t1: Any, y0: Any, y1: Any, inputs: Inputs) -> Any:
        def work(rows: list[Any], before: dict[str, Any], after: dict[str, Any]) -> list[Any]:
            assert crossings is not None
            ends = Moment(t0, rows[: len(y0)], before), Moment(t1, rows[len(y0) :], after)
            return crossings.saltation(*ends)

        return y1 + jnp.stack(each_lane(work, [*y0, *y1], inputs.at(t0), inputs.at(t1)))

    shared = solve(
        field,
        together([*start, *[jnp.zeros(start.shape[1:])] * len(integrands)]),
        timeline(diagram, values, times[-1], integrands),
        times,
        settings._replace(atol=atol),
        uses_time=diagram.uses_time or "t" in diagram.reads((*integrands, *watched)),
        lanes=True,
        saltation=saltation if crossings else None,
        stepper=series and Taylor(expand),
        watch=PeakTracker(watch, tuple(_is_smooth(diagram, tree) for tree in watched))
        if watched
        else None,
    )
    saved = shared.saved if series else tuple(jnp.moveaxis(shared.saved, 1, 0))
    states = jax.lax.stop_gradient(saved[: len(diagram.compartments)])
    states = [jnp.abs(row) for row in states] if diagram.signed else states
    lowest, highest = (
        functools.reduce(pick, states).reshape(-1, len(sound))
        for pick in (jnp.minimum, jnp.maximum)
    )
    code = verdict(
        shared.status, _down(jnp.minimum, lowest), _down(jnp.maximum, highest), values, settings
    )
    return shared._replace(saved=saved, status=jnp.where(sound, code, status.INVALID))


def solve_every_lane(
    model: Model,
    block: dict[str, Any],
    times: Any,
    settings: Settings,
    integrands: tuple[Expr, ...],
) -> tuple[tuple[Any, ...], Any]:
    """The `saved` and `status` of `solve_block`, with the lanes one by one if they cannot share steps."""
    if not block or can_share_steps(model, block, settings, integrands):
        return solve_block(model, block, times, settings, integrands)[:2]
    each = jax.lax.map(
        lambda point: solve_block(model.with_values(point), {}, times, settings, integrands)[:2],
        {key: jnp.moveaxis(values, -1, 0) for key, values in block.items()},
    )
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), each)


def _down(pick: Any, rows: Any) -> Any:
    """A reduction over the first axis that keeps the lanes in vectors."""
    return jax.lax.scan(lambda best, row: (pick(best, row), None), rows[0], rows)[0]


def _is_smooth(diagram: Diagram, tree: Expr) -> bool:
    rates = [arrow.rate for arrow in diagram.arrows if arrow.flow in tree.names()]
    return not any(
        node.op in ("min", "max", "abs", "if_positive", "python")
        for node in diagram.expand([tree, *rates])
    )
