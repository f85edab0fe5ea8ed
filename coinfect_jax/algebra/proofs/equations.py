"""A model's equations multiplied out exactly, with one for each compartment and group."""

import functools
from collections.abc import Collection, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...core import intervals
from ...core.diagram import Arrow
from ...core.expression import Expr, name, number
from ...core.intervals import Interval
from ...core.model import Model
from ...core.operators import constant
from ...core.schedule import Knots
from ...core.scope import CONTACTS
from ...core.topology import tallies
from ...support.polynomials import negative, single
from ..symbolic.symbols import as_typed
from .exact import ONE, Exact, largest, smallest
from .terms import OutOfReachError, Sum, Terms

_WHOLE_POWERS = {*range(-8, 0), *range(1, 9)}  # which are multiplied out
MOST_STATES = 400


class Entry(NamedTuple):
    compartment: str
    group: int


class Flux(NamedTuple):
    """People per unit of time along one arrow, in one group.

    A movement between groups has no `arrow`.
    """

    source: int | None
    target: int | None
    amount: Sum
    arrow: Arrow | None


class Equations(Terms):
    """Schedules, `t`, and parameters that events change are known only by their ranges.

    Attributes:
        entries: Each equation's compartment and group.
        places: Where each is in a flattened state.
        live: The equations of all but the compartments that only count.
        infected: Those of the compartments that carry a disease.
        instant_arrows: Those of events that move people at once. They are in no equation.
        change: The right side of each.

    Raises:
        OutOfReachError: For a rate in Python, or a model past the limit of size.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.diagram = model, (diagram := model.diagram)
        in_use = diagram.in_use(diagram.compartments)
        self.entries = [Entry(diagram.compartments[row], int(g)) for row, g in np.argwhere(in_use)]
        self.places = np.flatnonzero(in_use)
        if len(self.entries) > MOST_STATES:
            raise OutOfReachError(f"it has over {MOST_STATES} states")
        self.index: dict[tuple[str, int], int] = {entry: i for i, entry in enumerate(self.entries)}
        super().__init__([self._named(c, g, c not in diagram.unsplit) for c, g in self.entries])
        self._values = model.resolved_values()
        self.read = functools.cache(self._read)
        for key in model.parameters:  # so that formulas have them in the file's order
            self._own_value(key, 0)
        self.vanished.clear()
        counters = tallies(diagram)
        self.live = [i for i, (c, _) in enumerate(self.entries) if c not in counters]
        self.instant_arrows = [arrow for arrow in diagram.arrows if arrow.is_instant]
        self.infected = self.carrying(diagram.infected)
        self.fluxes = [*self._arrows(), *self._movements()]
        self.change = [self.net_change([i]) for i in range(self.size)]

    def carrying(self, compartments: Collection[str]) -> list[int]:
        return [i for i, (c, _) in enumerate(self.entries) if c in compartments]

    def acted_on(self, arrow: Arrow) -> list[int]:
        """The equations of its source, or of its target if it comes from outside."""
        return self.carrying([arrow.source or arrow.target or ""])

    def start(self) -> np.ndarray:
        """The initial value for each equation."""
        return np.ravel(self.model.start())[self.places]

    def without_infection(self, terms: Sum) -> Sum:
        """The terms that have no infected compartment as a factor."""
        kept = [monomial for monomial in terms if not self.holds_any(monomial, self.infected)]
        return {monomial: terms[monomial] for monomial in kept}

    def tree(self, i: int) -> Expr:
        return self.factors[i].tree

    def names(self, members: Iterable[int]) -> str:
        """For a sentence. A compartment's groups are named once."""
        return ", ".join(dict.fromkeys(f"`{self.entries[i][0]}`" for i in members))

    def net_change(self, members: Collection[int]) -> Sum:
        """Of their total."""
        crossing = [f for f in self.fluxes if (f.source in members) != (f.target in members)]
        return self.add(
            *(f.amount if f.target in members else negative(f.amount) for f in crossing)
        )

    def unused(self, *names: str) -> Expr:
        """The first of these names that the model does not have."""
        taken = {*self.diagram.entry, *self.diagram.defined, *self.model.parameters}
        return name(next((key for key in names if key not in taken), names[0] * 3))

    def by_name(self, state: Iterable[float]) -> dict[str, float]:
        return {str(self.tree(i)): float(size) for i, size in enumerate(state)}

    def _named(self, key: str, group: int, differs: bool) -> Expr:
        groups = self.diagram.groups
        return Expr("pick", (name(key),), groups[group]) if differs and groups else name(key)

    def _arrows(self) -> Iterable[Flux]:
        for arrow in self.diagram.arrows:
            for compartment, group in () if arrow.is_instant else self.entries:
                if compartment == (arrow.source or arrow.target):
                    source, target = (
                        self.index[end, group] if end else None
                        for end in (arrow.source, arrow.target)
                    )
                    people = {() if source is None else single(source): ONE}
                    amount = self.multiply(self.read(arrow.rate, group), people)
                    yield Flux(source, target, amount, arrow)

    def _movements(self) -> Iterable[Flux]:
        for movement, source_group, target_group, factor in self.model.routes():
            amount = self.read(movement.amount, source_group)
            if movement.factors is not None:
                label = Expr(movement.flow, (name(self.diagram.groups[source_group]),))
                amount = self.multiply(self._constant(label, factor), amount)
            source = self.index[movement.source, source_group]
            target = self.index[movement.target, target_group]
            yield Flux(source, target, amount, None)

    def _constant(self, tree: Expr, value: float) -> Sum:
        if not np.isfinite(value):
            raise OutOfReachError(f"{tree} is not a finite number")
        return self.collect(
            [((), Exact(as_typed(value), self.symbols.of(tree, positive=value > 0)))]
        )

    def _own_value(self, key: str, group: int) -> Sum:
        value = self._values[key]
        if not isinstance(value, Knots):
            tree = self._named(key, group, value.ndim > 0)
            return self._constant(tree, float(value[group] if value.ndim else value))
        differs = value.values.ndim > 1
        levels = value.values[:, group] if differs else value.values
        tree = self._named(key, group, differs)
        if levels.min() == levels.max():
            return self._constant(tree, float(levels[0]))
        span = Interval(as_typed(float(levels.min())), as_typed(float(levels.max())))
        return {single(self.varying(tree, span)): ONE}

    def _parameter(self, key: str, group: int) -> Sum:
        """With the range of all that events can make of it."""
        own = self._own_value(key, group)
        events = [event for event in self.diagram.lasting if key in event.changes]
        span = self.enclose(own)
        for event in events:
            if self.diagram.reads([event.changes[key]]) & {*self.diagram.index, *event.changes}:
                span = intervals.EVERYTHING
                continue
            new = self.enclose(self.read(event.changes[key], group))
            new = intervals.times(span, new) if key in dict(event.scale) else new
            span = Interval(min(span.low, new.low), max(span.high, new.high))
        if not events:
            return own
        tree = Expr("during_events", (self._named(key, group, True),))
        return {single(self.varying(tree, span)): ONE}

    def _name(self, key: str, group: int) -> Sum:
        diagram = self.diagram
        if key in diagram.index:
            return {single(self.index[key, 0 if key in diagram.unsplit else group]): ONE}
        if key in diagram.defined:
            terms = self.read(diagram.defined[key], group)
            label = self._named(key, group, key not in diagram.unsplit)
            self.labels.setdefault(frozenset(terms.items()), label)
            return terms
        if key in self._values:
            return self._parameter(key, group)
        span = intervals.NON_NEGATIVE if key == "t" else Interval(Fraction(0), Fraction(1))
        return {single(self.varying(name(key), span)): ONE}  # time, or whether an event holds

    def _read(self, tree: Expr, group: int) -> Sum:
        op, groups = tree.op, self.diagram.groups
        match op:
            case "number":
                return self.collect([((), Exact.of(as_typed(tree.value)))])
            case "name":
                return self._name(tree.value, group)
            case "python":
                raise OutOfReachError("a rate is written in Python, which algebra cannot read")
            case "pick":
                return self.read(tree.args[0], groups.index(tree.value))
            case "sum":
                return self.add(*(self.read(tree.args[0], g) for g in range(self.diagram.width)))
            case "mix" if CONTACTS in self._values:
                return self.add(
                    *(self._contact(tree.args[0], group, g) for g in range(len(groups)))
                )
        args = [self.read(arg, group) for arg in tree.args]
        match op:
            case "mix" | "instant":
                return args[0]
            case "neg":
                return negative(args[0])
            case "*":
                return self.multiply(*args)
            case "/":
                return self.multiply(args[0], self._reciprocal(args[1])) if args[0] else {}
            case "+":
                terms = self.add(*args)
                is_seasonal = len(terms) > 1 and not self.reads_state(terms)  # as 1 + a * cos(t)
                return {single(self.factor("()", [terms])): ONE} if is_seasonal else terms
            case "**" if (power := constant(tree.args[1]) or 0.0) in _WHOLE_POWERS:
                base = args[0] if power >= 0 else self._reciprocal(args[0])
                return functools.reduce(self.multiply, [base] * abs(int(power)), {(): ONE})
        return self._function(op, args)

    def _contact(self, tree: Expr, group: int, other: int) -> Sum:
        pair = ",".join(self.diagram.groups[g] for g in (group, other))
        entry = float(self._values[CONTACTS][group, other])
        weight = self._constant(Expr("pick", (name("contacts"),), pair), entry)
        return self.multiply(weight, self.read(tree, other))

    def _reciprocal(self, terms: Sum) -> Sum:
        if not terms:
            raise OutOfReachError("a rate divides by 0")
        if len(terms) > 1:
            return {single(self.factor("()", [terms]), -1): ONE}
        ((monomial, size),) = terms.items()
        return {tuple((k, -power) for k, power in monomial): ONE / size}

    def _function(self, op: str, args: list[Sum]) -> Sum:
        if op == "if_positive" and not any(args[0]):  # the condition is constant
            return args[1] if args[0] and args[0][()].value > 0 else args[2]
        if op == "if_positive" and any(map(self.reads_state, args[1:])):
            on, off = {(): ONE}, self.add()
            switches = [self.factor(op, [args[0], *sides]) for sides in ((on, off), (off, on))]
            sides = zip(switches, args[1:], strict=True)
            return self.add(*(self.multiply({single(k): ONE}, side) for k, side in sides))
        if any(any(arg) for arg in args):
            return {single(self.factor(op, args)): ONE}
        sizes = [arg.get((), Exact.of(0)) for arg in args]
        if op in ("min", "max"):
            return self.collect([((), (smallest if op == "min" else largest)(sizes))])
        numbers = tuple(number(float(size.value)) for size in sizes)
        value = constant(Expr(op, numbers))
        return self._constant(
            Expr(op, tuple(map(self.write, args))), np.nan if value is None else value
        )
