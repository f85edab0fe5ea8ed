"""`[scenarios]`: what is changed from the baseline, and when."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core import schedule
from ..core.diagram import Arrow, Event
from ..core.event_rules import changed_names
from ..core.expression import Expr, name, number, product
from ..core.model import Model
from ..core.parsing import arithmetic
from ..core.schedule import Schedule, values_at
from ..errors import InputError, quote, warn
from ..language.catalogue import relative_path
from ..language.changes import (
    blend,
    changed,
    check_only_in_rates,
    rewired,
    settable,
    with_parameters,
)
from ..language.checks import check_shares
from ..language.events import with_events
from ..language.idle_events import warn_of_idle_events
from ..language.schedule_files import from_file
from ..language.values import read_value
from ..support.arrays import Array, as_array
from ..support.document import Location, Table, flatten
from ..support.files import read_csv
from .calendar import Calendar, as_date
from .outcomes import check_label

KEYS = ("set", "scale", "hold", "plan", "from", "to", "description", "events")
BASELINE = "baseline"


def undated(values: Table, calendar: Calendar, folder: Path, place: Location) -> Table:
    """With schedules read from their files, and their dates turned into the model's time."""
    found = dict(values)
    for key, value in values.items():
        found[key] = from_file(value, folder, calendar.start, calendar.unit, place.key(key))
        if isinstance(value, Mapping) and isinstance(value.get("times"), list):
            times = [calendar.undated(t, place.key(key)) for t in value["times"]]
            found[key] = {**value, "times": times}
    return found


_IS_ON = "#scenario"  # the parameter that is 1 while a scenario holds
_WINDOW = "#window"  # the event that stands for its `from` and `to`


def _meanwhile(parameter: str) -> str:
    """The name of the parameter's value, or its factor, while a scenario holds."""
    return f"#scenario.{parameter}"


class Variant(NamedTuple):
    """A scenario's model and points. `formulas` replace names in whatever is read off its runs."""

    model: Model
    points: dict[str, np.ndarray]
    formulas: dict[str, Expr]


@dataclass(frozen=True)
class Scenario:
    set: Table
    scale: Mapping[str, float]
    hold: tuple[str, ...]
    begin: float
    end: float
    description: str
    events: tuple[Event, ...] = ()
    moves: tuple[Arrow, ...] = ()  # of those events

    def in_words(self, calendar: Calendar) -> str:
        """What it changes, and when."""
        changes = []
        for key, value in self.set.items():
            if isinstance(value, str | int | float):
                changes.append(f"{key} is set to {value}")
            else:
                changes.append(f"{key} is set to other values")
        changes += [f"{key} is multiplied by {factor:g}" for key, factor in self.scale.items()]
        changes += [f"{key} is held" for key in self.hold]

        clauses = []
        if changes:
            if self.begin > 0:
                changes.append(f"from {calendar.moment(self.begin)}")
            if self.end < math.inf:
                changes.append(f"until {calendar.moment(self.end)}")
            clauses.append(", ".join(changes))
        clauses += [f"the event {event.name} is added" for event in self.events]
        return "; ".join(clauses)

    @property
    def is_timed(self) -> bool:
        """Whether it changes parameters during a run, and not the values that a run starts from."""
        return bool(self.begin or self.hold or math.isfinite(self.end))

    def _with_own_events(self, model: Model) -> Model:
        diagram = model.diagram
        arrows, events = diagram.arrows + self.moves, diagram.events + self.events
        return replace(model, diagram=replace(diagram, arrows=arrows, events=events))

    def check_events(
        self, model: Model, free: Collection[str], end: float, place: Location
    ) -> None:
        """Its events act, and its factors leave every share sound.

        What depends on the `free` parameters, which are estimated or varied, is judged run by run.
        """
        model = self._with_own_events(model)
        diagram = model.diagram
        fixed_in_time = [e for e in self.events if diagram.reads(e.timing).isdisjoint(free)]
        warn_of_idle_events(model, fixed_in_time, place, end)
        if self.is_timed or not diagram.events:
            return
        model = changed(model, self.set, place)
        for key, factor in self.scale.items():
            model = model.with_scaled(key, factor)
            for event in diagram.setters(key):
                if key not in diagram.reads([event.changes[key]]):
                    warn(
                        f"{place}: the event {quote(event.name)} sets {quote(key)}, and this "
                        "factor does not apply meanwhile. To scale that value too, give the scenario "
                        f"an event instead: {{ at = 0, scale = {{ {key} = {factor:g} }} }}."
                    )
        for event in diagram.events:
            shares = [arrow.rate for arrow in diagram.arrows if arrow.flow == event.name]
            if diagram.reads(shares).isdisjoint(free):
                check_shares(model, event, place, f" in the event {quote(event.name)}")

    def apply(self, model: Model, points: Mapping[str, np.ndarray]) -> Variant:
        model = self._with_own_events(model)
        if self.is_timed:
            return self._for_a_time(model, dict(points))
        model = changed(model, self.set, Location("scenario"))
        kept = {key: values for key, values in points.items() if key not in self.set}
        for key, factor in self.scale.items():
            if key in kept:
                kept[key] = kept[key] * factor
            else:
                model = model.with_scaled(key, factor)
        return Variant(model, kept, {})

    def _for_a_time(self, model: Model, points: dict[str, np.ndarray]) -> Variant:
        """Each parameter gets a second value, and a switch that is on from `begin` to `end`."""
        if math.isfinite(self.end):
            switch = Schedule([-1.0, self.begin, self.end], [0, 1, 0])
        else:
            switch = Schedule([-1.0, self.begin], [0, 1])
        added: dict[str, Schedule | Array] = {_IS_ON: switch}
        added |= {
            _meanwhile(k): read_value(v, model.groups, Location("scenario"))
            for k, v in self.set.items()
        }
        added |= {_meanwhile(k): as_array(factor) for k, factor in self.scale.items()}
        resolved = model.resolved_values()
        # What an event changes may be known only once a run gets there, so the window holds that.
        held_in_advance = [key for key in self.hold if key not in changed_names(model.diagram)]
        for key in held_in_advance:
            added[_meanwhile(key)] = as_array(values_at(resolved, self.begin)[key])
            if key in points and key in model.scheduled and points[key].ndim > 1:
                knots = replace(resolved[key], values=points[key].T)
                points[_meanwhile(key)] = np.asarray(knots.at(self.begin))
            elif key in points:
                points[_meanwhile(key)] = points[key]
        formulas = {}
        for key in (*self.set, *self.scale, *held_in_advance):
            during = name(_meanwhile(key))
            if key in self.scale:
                during = product(during, name(key))
            formulas[key] = blend(_IS_ON, name(key), during)
        model = rewired(with_parameters(self._over_events(model), added), formulas)
        return Variant(model, points, dict(model.diagram.renamed))

    def _over_events(self, model: Model) -> Model:
        """The model, with this scenario's changes reaching the parameters that events change too."""
        diagram = model.diagram
        events = [self._with_factors(model, event) for event in diagram.events]

        hold = tuple(key for key in self.hold if key in changed_names(diagram))
        # A `set` from t = 0 only replaces the usual value. A later one is a rival of the events'.
        rival_sets = []
        for key in self.set:
            if self.begin and diagram.setters(key):
                rival_sets.append((key, name(_meanwhile(key))))
        if hold or rival_sets:
            window = Event(_WINDOW, (number(self.begin),), set=tuple(rival_sets), hold=hold)
            if math.isfinite(self.end):
                window = window._replace(lasts=number(self.end - self.begin))
            events.append(window)
        return replace(model, diagram=replace(diagram, events=tuple(events)))

    def _with_factors(self, model: Model, event: Event) -> Event:
        """The event, with what it sets multiplied by this scenario's factors while those apply."""
        values = []
        for key, value in event.set:
            # A value such as "beta / 2" has the factor already, in beta.
            if key in self.scale and key not in model.diagram.reads([value]):
                factor = blend(_IS_ON, number(1), name(_meanwhile(key)))
                value = product(factor, value)
            values.append((key, value))
        return event._replace(set=tuple(values))


def read_plan(path: Path) -> dict[str, object]:
    """The schedules in a `controls.csv`. They are steps if the `control.json` beside it says so."""
    try:
        table = read_csv(path).astype(float)
        beside = path.with_name("control.json")
        shape = "linear"
        if beside.exists():
            shape = json.loads(beside.read_bytes())["shape"]
        times = table.pop("time").tolist()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path}: expected a column time, then a column of numbers for each control."
        ) from None
    return {
        key: {"times": times, "values": column.tolist(), "shape": shape}
        for key, column in table.items()
    }


def read_scenario(
    key: str, entry: object, model: Model, calendar: Calendar, folder: Path, place: Location
) -> Scenario:
    table = place.table(entry, KEYS)
    check_label(key, place)
    if key == BASELINE and set(table) - {"description"}:
        raise place.error('"baseline" is the run without changes. Choose another name.')

    values = _read_set(table, model, calendar, folder, place)
    scale = {}
    for given, factor in flatten(place.key("scale").table(table.get("scale", {}))).items():
        scale[settable(model, given, place)] = arithmetic(factor, place.key("scale"))
    held = place.key("hold").strings(table.get("hold", []))
    hold = tuple(settable(model, given, place) for given in held)
    names = [*values, *scale, *hold]
    for changing in names:
        if names.count(changing) > 1:
            raise place.error(f"{quote(changing)} is changed in two ways. Keep one.")
    _check_factors(scale, model, place)

    begin, end = _read_window(table, calendar, place)
    has_window = bool(begin) or "to" in table
    changed(model, values, place)  # refuses a value that the model cannot take
    if has_window or hold:
        for changing in names:
            check_only_in_rates(model, changing, place)
    for parameter in hold:
        if getattr(model.parameters[parameter], "links", ()):
            raise place.key("hold").error(
                f"the schedule {quote(parameter)} uses other parameters. Use set instead."
            )
    description = place.key("description").string(table.get("description", ""))

    extended = with_events(model, table.get("events", {}), place, calendar.undated).diagram
    events = extended.events[len(model.diagram.events) :]
    moves = extended.arrows[len(model.diagram.arrows) :]
    if table.get("events") and has_window:
        problem = "`from` and `to` do not limit events, which keep their own times."
        if not names:
            raise place.key("events").error(f"{problem} Remove them, and use `at` and `until`.")
        warn(f"{place}: {problem}")
    return Scenario(values, scale, hold, begin, end, description, events, moves)


def _read_set(
    table: Table, model: Model, calendar: Calendar, folder: Path, place: Location
) -> Table:
    """The values of `set`, and those of a `plan` that it does not replace."""
    given = flatten(place.key("set").table(table.get("set", {})), (*schedule.KEYS, "file"))
    if "plan" in table:
        path = relative_path(place.key("plan").string(table["plan"]), folder)
        given = read_plan(path) | given
    values = undated(given, calendar, folder, place)
    return {settable(model, key, place): value for key, value in values.items()}


def _check_factors(scale: Mapping[str, float], model: Model, place: Location) -> None:
    if min(scale.values(), default=0) < 0:
        raise place.key("scale").error("a factor is negative. Correct it.")
    for key in scale:
        is_constant = key in model.parameters and key not in model.scheduled
        if is_constant and not np.any(model.parameters[key]):
            warn(
                f"{place}: {quote(key)} is 0, so scaling it changes nothing unless it is varied. Use set."
            )


def _read_window(table: Table, calendar: Calendar, place: Location) -> tuple[float, float]:
    """`from` and `to`, as times of the model."""
    begin = calendar.time(table.get("from", 0), place.key("from"))
    end = math.inf
    if "to" in table:
        end = calendar.time(table["to"], place.key("to"))
        if as_date(table["to"]):
            end += calendar.day  # the last day is included
    if not 0 <= begin < min(end, calendar.until):
        raise place.key("from").error("it must lie within the study, and before `to`.")
    return begin, end
