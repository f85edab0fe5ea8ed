"""A parameter that changes with time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.document import Location
from .expression import Expr, constant, parse
from .scope import Scope, is_traced

SHAPES = ("step", "linear")
KEYS = ("times", "values", "shape")


class Link(NamedTuple):
    """An entry that is an expression of parameters. Its slot in the array is not read."""

    field: str
    position: tuple[int, ...]
    tree: Expr


class Schedule(eqx.Module):
    """A step or linear function of time, which holds its first and last value outside its times.

    Entries are numbers, traced values, or expressions of constant parameters. In a model with
    groups, a value may be a list with one entry for each group.
    """

    times: Float[Array, " knots"]
    values: Float[Array, "knots *groups"]
    factor: Float[Array, ""] | None
    shape: str = eqx.field(static=True)
    links: tuple[Link, ...] = eqx.field(static=True)

    def __init__(
        self, times: Any, values: Any, shape: str = "step", *, _place: Location | None = None
    ) -> None:
        place = _place or Location("schedule")
        self.shape = place.key("shape").choice(shape, SHAPES)
        self.times, time_links = _entries("times", times, place.key("times"))
        self.values, value_links = _entries("values", values, place.key("values"))
        self.links = time_links + value_links
        self.factor = None
        if self.times.ndim != 1 or len(self.times) != len(self.values):
            raise place.error(
                f"a schedule needs one value for each time, but has {len(self.times)} times "
                f"and {len(self.values)} values."
            )

    def scaled(self, factor: Any) -> "Schedule":
        """This schedule with every value multiplied by `factor`."""
        factor = factor if self.factor is None else self.factor * factor
        return eqx.tree_at(lambda s: s.factor, self, factor, is_leaf=lambda x: x is None)

    def resolve(self, scope: Scope, xp: Any) -> "Knots":
        arrays = {"times": xp.array(self.times), "values": xp.array(self.values)}
        for link in self.links:
            value, array = scope.evaluate(link.tree), arrays[link.field]
            if link.field == "values" and array.ndim == 1 and np.ndim(value) == 1:
                array = xp.repeat(array[:, None], len(value), axis=1)
            if xp is np:
                array[link.position] = value
            else:
                array = array.at[link.position].set(value)
            arrays[link.field] = array
        values = arrays["values"] if self.factor is None else arrays["values"] * self.factor
        return Knots(arrays["times"], values, self.shape)


class Knots(eqx.Module):
    """A schedule whose entries are all numbers."""

    times: Any
    values: Any
    shape: str = eqx.field(static=True)

    def in_order(self) -> Any:
        gaps = self.times[1:] - self.times[:-1]
        return (gaps >= 0).all() if self.shape == "step" else (gaps > 0).all()

    def at(self, t: Any, xp: Any = jnp) -> Any:
        """The value at one time. A step has its new value at the time of the switch."""
        last = len(self.times) - 1
        times, values = xp.asarray(self.times), xp.asarray(self.values)
        i = xp.clip(xp.sum(times <= t) - 1, 0, last)
        if self.shape == "step" or last == 0:
            return values[i]
        i = xp.minimum(i, last - 1)
        share = (t - times[i]) / (times[i + 1] - times[i])
        share = xp.where(share < 0, 0.0, xp.where(share > 1, 1.0, share))
        return values[i] + share * (values[i + 1] - values[i])


def values_at(values: dict[str, Any], t: Any, xp: Any = jnp) -> dict[str, Any]:
    """`values`, with each schedule replaced by its value at `t`."""
    return {k: v.at(t, xp) if isinstance(v, Knots) else v for k, v in values.items()}


def is_list(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not isinstance(value, Expr)
    return bool(getattr(value, "ndim", 0))


def as_array(value: Any) -> Array:
    """A float64 JAX array that is concrete whenever `value` is, even inside `jax.jit`."""
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float64)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, dtype=np.float64))


def _entries(field: str, entries: Any, place: Location) -> tuple[Array, tuple[Link, ...]]:
    if hasattr(entries, "shape") and is_traced(entries) and entries.ndim in (1, 2):
        return as_array(entries), ()
    if hasattr(entries, "tolist"):
        entries = entries.tolist()
    if isinstance(entries, str) or not isinstance(entries, Sequence) or not entries:
        raise place.error("expected a list with at least one entry, such as [0, 30].")
    links: list[Link] = []

    def entry(item: Any, *position: int) -> Any:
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
    rows = []
    for i, item in enumerate(entries):
        if is_list(item):
            rows.append([entry(cell, i, j) for j, cell in enumerate(item)])
        else:
            rows.append([entry(item, i)] * max(widths) if widths else entry(item, i))
    return as_array(rows), tuple(links)
