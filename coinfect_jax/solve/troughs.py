"""Following a disease through a trough, however deep.

Between two waves there may be 1e-40 infected people, and the time of the next wave depends on that
number's logarithm. Under an absolute tolerance it would wander at the level of the solver's error,
and the next wave would grow from that. So the compartments of each `Lineage` are held to the
relative tolerance alone.

That cannot be asked of a compartment that is filling from empty. The k-th of a chain of stages
rises as t**k, and beyond the method's order no step is short enough to get that right. Nor need it
be right, since what arrives next swamps it. Such a compartment gets an allowance, in proportion to
its lineage, which fades within a few steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.diagram import Diagram
from ..core.lineages import lineages
from ..errors import quote
from ..support.arrays import Array, Numeric, PyTree, jnp, library, stop_gradient
from .settings import NEGATIVE, STALLED, TOO_MANY_STEPS, Settings, absolute_tolerance

SMALLEST_ERROR = 1e-306  # just above the smallest float, under which XLA rounds to zero
UNDERFLOW = 1e-297  # under this, a term such as I / N may round to zero
_COSTLY_DEPTH = 1e-50  # following a lineage down to here takes about a thousand steps

_AS_GOOD_AS_EMPTY = 1e-6  # of what a compartment holds one step later
_FIRST_ALLOWANCE = 1e-3  # of the lineage: a compartment under this share is then not followed
_FADING = 0.1  # of the allowance in each step, far quicker than a followed compartment falls

_LARGEST_SHARES = 101.0  # a population up to this is in shares or in percent, and not in people
_SMALLEST_SHARE = 1e-10  # about one person in the world
_NEAR_ATOL = 100  # times atol: under this, a step's error may be 1% of the lineage
_CLEAR_OF_ATOL = 1e4  # times atol, where a rise cannot be the solver's error


class Depths(NamedTuple):
    """How low each lineage has been. The first axis is the lineages, and any other the lanes."""

    highest: Array
    lowest: Array  # since it fell to half of `highest`; infinite until then
    trough: Array  # the lowest from which it has come back; infinite if there is none
    trough_time: Array  # of the bottom of the first such trough


class Following(NamedTuple):
    """What is carried from one step to the next."""

    allowance: Array  # for each number in the state, as a share of its lineage
    depths: Depths


class Layout(NamedTuple):
    """Where the model's rows lie in the solver's state."""

    rows_of: Callable[[PyTree], Array]
    # From an array shaped as the rows, and a number for all else, to a pytree shaped as the state.
    as_state: Callable[[Array, Numeric], PyTree]


ONE_ARRAY = Layout(lambda state: state, lambda rows, _: rows)
ROWS_APART = Layout(lambda rows: jnp.stack(rows), lambda rows, _: tuple(rows))


def one_person(population: Array) -> Array:
    """The size of one person, in a model whose compartments add up to `population`."""
    is_in_people = population > _LARGEST_SHARES
    return library(population).where(is_in_people, 1.0, _SMALLEST_SHARE * population)


def comeback_level(population: Array, settings: Settings) -> Array:
    """A lineage that rises to this has come back."""
    xp = library(population, settings.atol)
    return xp.maximum(one_person(population), _CLEAR_OF_ATOL * settings.atol)


def lowest_followed(settings: Settings) -> Array:
    """The level under which the solver has lost track of a lineage."""
    return library(settings.atol).maximum(_NEAR_ATOL * settings.atol, UNDERFLOW)


class Limits(NamedTuple):
    """The sizes against which one run is judged; or with an axis of lanes, several."""

    ordinary: Array  # the absolute tolerance of a compartment in no lineage
    followed: Array  # and of one in a lineage
    comeback: Array

    @staticmethod
    def of(start: Array, settings: Settings) -> "Limits":
        return Limits(
            ordinary=absolute_tolerance(start, settings),
            followed=jnp.where(settings.atol > 0, settings.atol, SMALLEST_ERROR),
            comeback=comeback_level(jnp.abs(start).sum(), settings),
        )


class Follower(NamedTuple):
    """Gives each step its absolute tolerances, and notes the troughs. Nothing here has a gradient."""

    diagram: Diagram
    limits: Limits
    rtol: Numeric
    layout: Layout = ONE_ARRAY

    def begin(self, state: PyTree) -> Following:
        rows = self._sizes(state)
        levels = self._levels(rows)
        never = jnp.full_like(levels, jnp.inf)
        return Following(jnp.zeros_like(rows), Depths(levels, never, never, never))

    def after_events(self, following: Following, before: PyTree, after: PyTree) -> Following:
        """A lineage that an event has seeded anew does not grow from its trough."""
        is_seeded = self._levels(self._sizes(after)) > 2 * self._levels(self._sizes(before))
        depths = following.depths._replace(
            highest=jnp.where(is_seeded, 0.0, following.depths.highest),
            lowest=jnp.where(is_seeded, jnp.inf, following.depths.lowest),
        )
        return following._replace(depths=depths)

    def after_step(
        self, following: Following, time: Numeric, before: PyTree, after: PyTree
    ) -> tuple[PyTree, Following]:
        """The absolute tolerance of each number in this step, and what the next step needs."""
        old, new = self._sizes(before), self._sizes(after)
        levels = self._levels(new)

        was_empty = old < _AS_GOOD_AS_EMPTY * new
        allowance = jnp.where(was_empty, _FIRST_ALLOWANCE, _FADING * following.allowance)
        limits, rtol = self._tolerances_for(new)
        allowed = rtol * allowance * self._level_of_each_row(levels, new)
        followed = jnp.clip(allowed, limits.followed, limits.ordinary)
        tolerances = jnp.where(self._is_followed(new), followed, limits.ordinary)

        depths = _deepened(following.depths, stop_gradient(time), levels, self.limits)
        return self.layout.as_state(tolerances, limits.ordinary), Following(allowance, depths)

    def units(self, state: PyTree) -> PyTree:
        """A unit for each number, in which the ordinary tolerance is as strict as its own."""
        rows = self._sizes(state)
        limits, rtol = self._tolerances_for(rows)
        units = jnp.minimum((limits.followed + rtol * rows) / limits.ordinary, 1.0)
        # A power of two, so that changing units rounds nothing.
        units = jnp.ldexp(1.0, jnp.frexp(jnp.maximum(units, SMALLEST_ERROR))[1] - 1)
        return self.layout.as_state(
            jnp.where(self._is_followed(rows) & (rows > 0), units, 1.0), 1.0
        )

    def _tolerances_for(self, rows: Array) -> tuple[Limits, Numeric]:
        limits, rtol = stop_gradient((self.limits, self.rtol))
        return Limits(*(_for_all(rows, limit) for limit in limits)), rtol

    def _sizes(self, state: PyTree) -> Array:
        return jnp.abs(stop_gradient(self.layout.rows_of(state)))

    def _levels(self, rows: Array) -> Array:
        """Each lineage's total, over its compartments and the groups."""
        totals = []
        for lineage in lineages(self.diagram):
            total = sum(rows[self.diagram.index[name]] for name in lineage.compartments)
            totals.append(jnp.sum(total, axis=0) if self.diagram.groups else total)
        return jnp.stack(totals)

    def _level_of_each_row(self, levels: Array, rows: Array) -> Array:
        """The total of the smallest lineage that a row belongs to."""
        smallest = jnp.ones_like(rows) * np.finfo(float).max
        for level, lineage in zip(levels, lineages(self.diagram), strict=True):
            is_member = self._marked(lineage.compartments, rows)
            smallest = jnp.where(is_member, jnp.minimum(smallest, _for_all(rows, level)), smallest)
        return smallest

    def _is_followed(self, rows: Array) -> np.ndarray:
        names = [name for lineage in lineages(self.diagram) for name in lineage.compartments]
        return self._marked(tuple(names), rows)

    def _marked(self, names: tuple[str, ...], rows: Array) -> np.ndarray:
        """True in these compartments' rows, in a shape that broadcasts against `rows`."""
        marks = np.zeros(len(rows), bool)
        marks[[self.diagram.index[name] for name in names]] = True
        return marks.reshape(-1, *[1] * (rows.ndim - 1))


def _for_all(rows: Array, of_each_run: Array) -> Array:
    return jnp.broadcast_to(of_each_run, rows.shape)


def _deepened(depths: Depths, time: Numeric, levels: Array, limits: Limits) -> Depths:
    comeback = _for_all(levels, stop_gradient(limits.comeback))
    # A seed that dips a little while it passes through its stages has not fallen.
    has_fallen = levels < depths.highest / 2
    lowest = jnp.where(has_fallen, jnp.minimum(depths.lowest, levels), depths.lowest)
    is_back = (levels >= comeback) & (lowest < comeback)
    is_first_descent = (lowest < depths.lowest) & (depths.trough == jnp.inf)
    return Depths(
        highest=jnp.maximum(depths.highest, levels),
        lowest=lowest,
        trough=jnp.where(is_back, jnp.minimum(depths.trough, lowest), depths.trough),
        trough_time=jnp.where(is_first_descent, time, depths.trough_time),
    )


def follower(
    diagram: Diagram, limits: Limits, settings: Settings, layout: Layout = ONE_ARRAY
) -> Follower | None:
    """None for a model in which nothing multiplies."""
    if not lineages(diagram):
        return None
    return Follower(diagram, limits, settings.rtol, layout)


def trough_hint(diagram: Diagram, depths: Depths | None, status: int, settings: Settings) -> str:
    """What a trough may have to do with a solve that failed."""
    if depths is None:
        return ""
    lowest = np.asarray(depths.lowest)
    deepest = quote(lineages(diagram)[lowest.argmin()].name)

    if status in (STALLED, NEGATIVE) and lowest.min() < lowest_followed(settings):
        remedy = (
            "Leave atol out." if settings.atol > 0 else "Add imports to its force of infection."
        )
        return (
            f"Before that, {deepest} fell too low to be followed, and from there it may have "
            f"grown negative. {remedy}"
        )
    if status == TOO_MANY_STEPS and lowest.min() < _COSTLY_DEPTH:
        return (
            f"Many steps went on following {deepest} far below one person. Imports would keep it "
            "higher; if it never comes back, setting atol (--atol) saves those steps."
        )
    return ""
