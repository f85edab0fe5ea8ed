"""A parameter that changes with time."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Float

from ..support.arrays import Array, Numeric, as_array, is_traced, library, on_device, on_host
from ..support.document import Location
from ..support.records import Record, static, updated
from .expression import Expr
from .operators import constant
from .parsing import arithmetic, parse
from .scope import Scope, Values

SHAPES = ("step", "linear")
KEYS = ("times", "values", "shape", "period")


class Link(NamedTuple):
    """An entry that is an expression of parameters. Its slot in the array is not read."""

    field: str
    position: tuple[int, ...]
    tree: Expr


class Schedule(Record):
    """A step or linear function of time, which holds its first and last value outside its times.

    Args:
        times: In rising order. An entry of either list is a number, a traced value, or an
            expression of constant parameters.
        values: One for each time. With groups, each may be a list with an entry for each group.
        shape: `"step"`, which has its new value at the time of the switch, or `"linear"`.
        period: With one, it repeats. A linear one then runs from its last value back to its first.

    Raises:
        InputError: If the lists are empty, or differ in length.

    Examples:
        >>> lockdown = cj.Schedule([0, 30], [0.5, 0.1])
        >>> cj.load("covid").set(beta_covid=lockdown).switch_times().tolist()
        [0.0, 30.0]
    """

    times: Float[Array, " knots"]
    values: Float[Array, "knots *groups"]
    factor: Numeric | None
    shape: str = static()
    links: tuple[Link, ...] = static()
    period: float | None = static()

    def __init__(
        self,
        times: object,
        values: object,
        shape: str = "step",
        period: object = None,
        *,
        _place: Location | None = None,
    ) -> None:
        place = _place or Location("schedule")
        shape = place.key("shape").choice(shape, SHAPES)
        when, time_links = _entries("times", times, place.key("times"))
        levels, value_links = _entries("values", values, place.key("values"))
        if when.ndim != 1 or len(when) != len(levels):
            raise place.error(
                f"a schedule needs one value for each time, but has {len(when)} times "
                f"and {len(levels)} values."
            )
        if _place is None:  # made by a user, who gets JAX's arrays
            when, levels = on_device((when, levels))
        links = time_links + value_links
        if period is not None:
            period = place.key("period").positive(arithmetic(period, place.key("period")))
        vars(self).update(
            times=when, values=levels, factor=None, shape=shape, links=links, period=period
        )

    def scaled(self, factor: Numeric) -> "Schedule":
        """This schedule with every value multiplied by `factor`."""
        if self.factor is not None:
            factor = self.factor * factor
        return updated(self, factor=factor)

    def resolve(self, scope: Scope, xp: ModuleType) -> "Knots":
        """With its expressions worked out in `scope`, as arrays of the library `xp`."""
        arrays = on_host({"times": self.times, "values": self.values})
        for link in self.links:
            value, array = scope.evaluate(link.tree), arrays[link.field]
            if link.field == "values" and array.ndim == 1 and value.ndim == 1:
                array = xp.stack([scope.per_group(entry) for entry in array])
            is_slot = np.zeros(array.shape, bool)
            is_slot[link.position] = True
            if value.ndim:
                value = xp.broadcast_to(value, array.shape)
            arrays[link.field] = xp.where(is_slot, value, array)
        values = arrays["values"]
        if self.factor is not None:
            values = values * on_host(self.factor)
        return Knots(arrays["times"], values, self.shape, self.period)


class Knots(Record):
    """A schedule whose entries are all numbers."""

    times: Float[Array, " knots"]
    values: Float[Array, "knots *groups"]
    shape: str = static()
    period: float | None = static(default=None)

    def in_order(self) -> Array:
        gaps = self.times[1:] - self.times[:-1]
        if self.shape == "step":  # a step of no length does no harm, but a line needs a slope
            rises = (gaps >= 0).all()
        else:
            rises = (gaps > 0).all()
        return rises & (self.times[-1] - self.times[0] <= (self.period or np.inf))

    def one_cycle(self) -> "Knots":
        """From its first time to just past a period later, where it has its first value again."""
        xp, (times, values) = library(self), on_host((self.times, self.values))
        again = times[:1] + (1 + 1e-15) * (self.period or 0.0)
        return Knots(
            xp.concatenate([times, again]), xp.concatenate([values, values[:1]]), self.shape
        )

    def at(self, t: Numeric) -> Array:
        """The value at one time. A step has its new value at the time of the switch."""
        xp, last = library(self, t), len(self.times) - 1
        if self.period:
            cycles = xp.floor((t - on_host(self.times)[0]) / self.period)
            return self.one_cycle().at(t - cycles * self.period)
        times, values, t = on_host((self.times, self.values, t))

        def pick(array: Array, i: Array) -> Array:
            return xp.take(array, i, axis=0, mode="clip")

        before = (xp.asarray(times) <= t).sum() - 1
        if self.shape == "step" or last == 0:
            return pick(values, before)
        begin, end = pick(times[:-1], before), pick(times[1:], before)
        share = (t - begin) / (end - begin)
        share = xp.where(share < 0, 0.0, xp.where(share > 1, 1.0, share))
        first = pick(values[:-1], before)
        return first + share * (pick(values[1:], before) - first)


def values_at(values: Values, t: Numeric) -> Values:
    """`values`, with each schedule replaced by its value at `t`."""
    now = dict(values)
    for name, value in values.items():
        if isinstance(value, Knots):
            now[name] = value.at(t)
    return now


def is_list(value: object) -> TypeGuard[Sequence[Any]]:
    """Or a tuple, or an array with an axis."""
    if isinstance(value, list | tuple):
        return not isinstance(value, Expr)
    return bool(getattr(value, "ndim", 0))


def _entries(field: str, entries: object, place: Location) -> tuple[Array, tuple[Link, ...]]:
    if is_traced(entries) and getattr(entries, "ndim", 0) in (1, 2):
        return as_array(entries), ()
    if hasattr(entries, "tolist"):
        entries = entries.tolist()
    if isinstance(entries, str) or not isinstance(entries, Sequence) or not entries:
        raise place.error("expected a list with at least one entry, such as [0, 30].")
    links: list[Link] = []

    def entry(item: object, *position: int) -> object:
        if is_traced(item):
            return item
        tree = parse(item, place)
        value = constant(tree)
        if value is None:
            links.append(Link(field, position, tree))
        return value or 0.0

    widths = {len(item) for item in entries if is_list(item)}
    if len(widths) > 1:
        raise place.error("its lists differ in length. Give each one entry for each group.")
    rows: list[object] = []
    for i, item in enumerate(entries):
        if is_list(item):
            rows.append([entry(cell, i, j) for j, cell in enumerate(item)])
        elif widths:  # one value for all groups, among others that differ by group
            rows.append([entry(item, i)] * max(widths))
        else:
            rows.append(entry(item, i))
    return as_array(rows), tuple(links)
