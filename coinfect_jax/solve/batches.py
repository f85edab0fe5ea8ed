"""Dealing runs into blocks of lanes, and redoing alone those of a block that fails."""

import functools
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core import features
from ..core.expression import Expr, name
from ..core.model import Model
from ..core.schedule import values_at
from ..core.scope import Scope, Values
from ..support import runtime
from ..support.arrays import Array, PyTree, jax, jnp
from ..support.programs import Program
from .field import along
from .lanes import can_share_steps, solve_block
from .peaks import Peak
from .run import look_for_troughs
from .run_names import final_name, integral_name, peak_name, peak_time_name
from .settings import OK, STALLED, TOO_MANY_STEPS, Method, Settings
from .timeline import element
from .trough_warnings import came_back, is_lost
from .troughs import Depths

_MOST_LANES = 64
_BLOCK_STATES = 2560  # of all its lanes, so that a step stays in the cache
_TAYLOR_PAYS = 600_000  # runs, at which a model of plain rates has saved its longer compiling
_RESULT_NUMBERS = 2_000_000  # of one call
_CAME_BACK, _LOST = _MARKS = -1, -2  # in place of OK, for a trough. They never leave this file
Layout = tuple[tuple[str, tuple[int, ...]], ...]  # each varied name, with the shape of a value
Results = tuple[list[Array], Array]  # what is read, and the status


def for_sweep(settings: Settings, model: Model, runs: int) -> Settings:
    """With the method that is quickest for all the runs, compiling included.

    The choice rests on the job alone, and not on the machine or its cache, so results repeat.
    """
    diagram, method = model.diagram, settings.method
    if method.solver == "auto":
        saving = diagram.width * (3 if diagram.uses_time else 1)
        has_root_of_zero = diagram.needs_positive_states and not np.all(model.start())
        if runs * saving < _TAYLOR_PAYS or has_root_of_zero:
            return settings.for_few_runs()
    elif method.solver != "taylor":
        return settings
    order = 6 + 2 * sum(float(settings.rtol) < edge for edge in (5e-5, 5e-8, 5e-11))
    return settings._replace(method=Method("taylor", method.max_steps, order=order))


class Reading(NamedTuple):
    """What is kept of each run. With nothing named, each of `diagram.height` at each time.

    `numbers` may use the parameters, and names such as `peak_name(0)`. A curve may be an
    integral's name, for its total so far.
    """

    numbers: tuple[Expr, ...] = ()
    curves: tuple[Expr, ...] = ()
    integrands: tuple[Expr, ...] = ()
    watched: tuple[Expr, ...] = ()
    finals: tuple[Expr, ...] = ()

    def shapes(self, model: Model, times: int) -> list[tuple[int, ...]]:
        if not any(self):
            return [(times, *model.diagram.row_shape)] * model.diagram.height
        return [()] * len(self.numbers) + [(times,)] * len(self.curves)


def _marked(status: Array, depths: Depths, settings: Settings) -> Array:
    mark = jnp.where(is_lost(depths, settings), _LOST, OK)
    mark = jnp.where(came_back(depths), _CAME_BACK, mark)
    return jnp.where(status == OK, mark, status)


def read_block(
    model: Model, block: Values, times: Array, settings: Settings, reading: Reading
) -> Results:
    """The reading's arrays and the status, with lanes last."""
    diagram, count = model.diagram, model.diagram.height
    if any(reading[1:]) or not reading.numbers:
        solution = solve_block(model, block, times, settings, reading.integrands, reading.watched)
        saved, peaks, status = solution.saved, solution.peaks, solution.status
        if solution.depths:
            status = _marked(status, solution.depths, settings)
    else:
        lanes = max([1, *(v.shape[-1] for v in block.values())])
        saved, peaks, status = (), [], jnp.zeros(lanes, int)
    if not any(reading):
        return list(saved), status

    def lane(point: Values, saved: tuple[Array, ...], peaks: list[Peak], _: Array) -> list[Array]:
        values = model.with_values(point).resolved_values()
        states = jnp.stack(saved[:count], axis=1) if saved else jnp.zeros(0)
        known = {integral_name(i): row[-1].ravel()[0] for i, row in enumerate(saved[count:])}
        for i, peak in enumerate(peaks):
            known |= {peak_name(i): peak.value, peak_time_name(i): peak.time}
        for i, tree in enumerate(reading.finals):
            known[final_name(i)] = along(diagram, values, tree, times[-1:], states[-1:])[0]
        scope = Scope(diagram, values_at(values, 0.0) | known)
        numbers = [jnp.asarray(scope.evaluate(tree), float) for tree in reading.numbers]
        so_far = {
            name(integral_name(i)): row.reshape(len(times), -1)[:, 0]
            for i, row in enumerate(saved[count:])
        }
        return numbers + [
            so_far[tree] if tree in so_far else along(diagram, values, tree, times, states)
            for tree in reading.curves
        ]

    return jax.vmap(lane, -1, -1)(block, saved, peaks, status), status


def _solve_blocks(
    reading: Reading,
    layout: Layout,
    model: Model,
    times: Array,
    settings: Settings,
    packed: Float[Array, "blocks numbers lanes"],
    count: Array,
    results: Results,
) -> Results:
    """The first `count` blocks, into the memory of `results`."""
    ends, lanes = np.cumsum([math.prod(shape) for _, shape in layout]), packed.shape[-1]

    def add(i: Array, results: Results) -> Results:
        parts = zip(layout, jnp.split(element(packed, i), ends[:-1]), strict=False)
        run, block = model, {key: x.reshape(*shape, lanes) for (key, shape), x in parts}
        if lanes == 1:  # on its own, a run may switch at its own times
            run, block = model.with_values({k: v[..., 0] for k, v in block.items()}), {}
        return jax.tree.map(
            lambda a, x: jax.lax.dynamic_update_index_in_dim(a, x.astype(a.dtype), i, 0),
            results,
            read_block(run, block, times, settings, reading),
        )

    return jax.lax.fori_loop(0, count, add, results)


_BLOCKS = Program(_solve_blocks, 2, donates_last=True, options={"xla_cpu_prefer_vector_width": 512})


def _touch(numbers: np.ndarray) -> None:
    numbers[::512] = 0


class Batches:
    """Solves runs of one model. The same runs in the same order give the same numbers."""

    def __init__(
        self, model: Model, times: Array, settings: Settings, reading: Reading = Reading()
    ) -> None:
        features.check(model, features.SWEEPS)
        self.model, self.settings, self.reading = model, settings, reading
        self.shapes = tuple(reading.shapes(model, len(times)))
        self._lanes = min(
            _MOST_LANES, 2 ** int(max(3, np.log2(_BLOCK_STATES / model.diagram.size)))
        )
        numbers = sum(map(math.prod, self.shapes)) * self._lanes
        self._blocks = 2 ** int(np.clip(np.log2(_RESULT_NUMBERS / numbers), 0, 4))
        self.size = self._lanes * self._blocks
        self._times, self._bare = times, model.bare()
        self._bound: dict[tuple[int, Layout], Callable[..., Results]] = {}
        self._can_share = functools.cache(
            lambda varied: can_share_steps(model, varied, settings, reading.integrands)
        )
        self._spare: dict[tuple[int, int], Results] = {}
        self._first_with = {mark: threading.Lock() for mark in _MARKS}  # each is taken for good

    def _buffers(self, blocks: int, lanes: int) -> Results:
        arrays = [np.zeros((blocks, *shape, lanes)) for shape in self.shapes]
        return jax.device_put((arrays, np.zeros((blocks, lanes), int)), may_alias=False)

    def _call(
        self, points: Mapping[str, np.ndarray], count: int, lanes: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Arrays by block, then their own axes, then lane."""
        blocks = self._blocks if lanes > 1 else self._lanes
        layout = tuple((key, values.shape[1:]) for key, values in points.items())
        columns = np.concatenate(
            [np.zeros((0, count)), *(v.reshape(count, -1).T for v in points.values())]
        )
        if count < blocks * lanes:
            columns = np.pad(columns, ((0, 0), (0, blocks * lanes - count)), mode="edge")
        packed = np.ascontiguousarray(columns.reshape(-1, blocks, lanes).swapaxes(0, 1))
        if (lanes, layout) not in self._bound:
            settings = self.settings if lanes > 1 else self.settings.for_few_runs()
            fixed = (self.reading, layout, self._bare, self._times, settings)
            self._bound[lanes, layout] = _BLOCKS.bind(*fixed)
        compiled = self._bound[lanes, layout]
        # Each thread uses its buffers again, since fresh memory costs as much as the solve.
        key = (threading.get_ident(), lanes)
        buffers = self._spare.pop(key, None) or self._buffers(blocks, lanes)
        arrays, status = self._spare[key] = compiled(packed, -(-count // lanes), buffers)
        status = np.array(status).ravel()[:count]
        if status.any():
            self._tell_of_troughs(points, status)
            status[np.isin(status, _MARKS)] = OK
        return [np.asarray(array) for array in arrays], status

    def _tell_of_troughs(self, points: Mapping[str, np.ndarray], status: np.ndarray) -> None:
        """One run speaks for all, since a look at it costs as much as a thousand lanes."""
        for mark in _MARKS:
            marked = np.flatnonzero(status == mark)
            if len(marked) and self._first_with[mark].acquire(blocking=False):
                point = {key: values[marked[0]] for key, values in points.items()}
                look_for_troughs(
                    self.model.with_values(point), float(self._times[-1]), self.settings
                )

    def solve_into(self, points: Mapping[str, np.ndarray], out: list[np.ndarray]) -> np.ndarray:
        """Up to `size` runs into `out`, whose last axis is the runs. Returns their status."""
        count = out[0].shape[-1]
        status = np.full(count, STALLED)
        if points and self._can_share(frozenset(points)):
            arrays, status = self._call(points, count, self._lanes)
            for target, array in zip(out, arrays, strict=True):
                by_block = np.moveaxis(array, 0, -2)
                if count == self.size:
                    target.reshape(by_block.shape)[...] = by_block
                else:
                    target[...] = by_block.reshape(*target.shape[:-1], -1)[..., :count]
        if status.any():
            again = np.flatnonzero(np.isin(status, (STALLED, TOO_MANY_STEPS)))
            for rows in (again[i : i + self._lanes] for i in range(0, len(again), self._lanes)):
                arrays, status[rows] = self._call(
                    {k: v[rows] for k, v in points.items()}, len(rows), 1
                )
                for target, array in zip(out, arrays, strict=True):
                    target[..., rows] = np.moveaxis(array[: len(rows), ..., 0], 0, -1)
            for target in out:
                target[..., status != OK] = np.nan
        return status

    def solve(
        self, points: Mapping[str, np.ndarray], *, threads: bool = True
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Any number of runs. One that fails is NaN."""
        count = len(next(iter(points.values()))) if points else 1
        # One block of memory, which gets huge pages.
        rows = np.empty((sum(map(math.prod, self.shapes)), count))
        parts = np.split(rows, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        out = [part.reshape(*shape, count) for part, shape in zip(parts, self.shapes, strict=True)]

        def work(first: int) -> np.ndarray:
            rows = slice(first, first + self.size)
            return self.solve_into(
                {k: np.asarray(v[rows], float) for k, v in points.items()},
                [a[..., rows] for a in out],
            )

        each: Callable[..., Iterator[PyTree]] = runtime.in_threads if threads else map
        # The first batch would touch every page, and the other threads would wait for the system.
        list(each(_touch, np.array_split(rows.reshape(-1), runtime.cores())))
        return out, np.concatenate(list(each(work, range(0, count, self.size))))
