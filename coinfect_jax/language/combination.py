"""Crossing single-disease models into one, as the tables of an ordinary model file.

The people's compartments become cells, one for each choice of a compartment from every part, such as
`I_S`. A part's own name for a compartment becomes the sum of its cells, so its rates read as they did.
The combined file may then replace or add entries, and multiply flows by `[interactions]`.
"""

import datetime as dt
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..core import features
from ..core.expression import Expr, name, total
from ..core.model import Model
from ..core.parsing import parse
from ..core.schedule import KEYS as SCHEDULE_KEYS
from ..core.schedule import is_list
from ..errors import quote, unknown
from ..support import limits
from ..support.document import Location, Table, flatten
from .build import PARAMETER_KEYS, from_tables
from .crossed_flows import CrossedFlows
from .interactions import Cell, Factor, Weigher, cell_name, read_factors
from .part_tables import (
    crossed_stages,
    crossed_start,
    function_name,
    part_starts,
    parts_diseases,
    parts_new_infections,
    uncrossed_compartments,
    uncrossed_populations,
    with_named_functions,
)
from .parts import Part, Renamed, name_parts
from .stages import progress_flow
from .write import Tables, groups_table, parameter_table, python_function

KEYS = (
    "format", "name", "description", "citation", "time_unit", "combine", "groups", "compartments",
    "parameters", "parameter_groups", "define", "interactions", "infectiousness", "flows",
    "new_infections", "events", "period",
)  # fmt: skip


def combined(
    models: Sequence[Model], tables: Table, file: Location, folder: Path, start: dt.date | None
) -> Model:
    for model in models:
        features.check(model, features.COMBINING)
    count = math.prod(len(model.diagram.people) for model in models)
    if count > limits.COMPARTMENTS:
        raise file.key("combine").error(
            f"the combination has {count:,} compartments, past the limit of {limits.COMPARTMENTS:,}."
        )
    crossing = _Crossing(models, tables, file)
    totals = tuple(f"{part.label}.initial_total" for part in crossing.parts)
    return from_tables(
        crossing.tables(),
        file,
        folder,
        start,
        parts=tuple(tuple(map(p.names.get, p.model.compartments)) for p in crossing.parts),
        aliases=tuple(crossing.aliases.items()),
        totals=totals,
        from_equations=any(model.about.from_equations for model in models),
        columns=len(set(map(models[-1].diagram.written, models[-1].diagram.people))),
    )


class _Crossing:
    def __init__(self, models: Sequence[Model], own: Table, file: Location) -> None:
        self.own, self.file = own, file
        replaced = {*self._section("parameters"), *self._section("define")}
        self.parts, self.shared = name_parts(models, replaced, file.key("combine"))
        self.cells: list[Cell] = list(itertools.product(*(m.diagram.people for m in models)))
        names = [*map(cell_name, self.cells), *uncrossed_compartments(self.parts)]
        if len(set(names)) < len(names):
            raise file.key("combine").error(
                "two pairs of compartments get the same name. Rename one."
            )
        self.stages = crossed_stages(self.parts, self.cells)
        self.aliases: dict[str, str] = {}
        for part in self.parts:
            for alias, key in part.model.about.aliases:  # it may be a combination itself
                if key in part.names:
                    self.aliases[alias] = part.names[key]
            self.aliases |= {f"{part.label}.{old}": new for old, new in part.names.items()}
        self.factors: list[tuple[Factor, Location]] = []

    def _section(self, key: str) -> Tables:
        return flatten(self.file.at(f"[{key}]", key).table(self.own.get(key, {})), PARAMETER_KEYS)

    def _expression(self, value: object, place: Location) -> object:
        """An entry of the combined file, which may qualify any name."""
        if callable(value) or isinstance(value, Mapping):
            return value
        if is_list(value):
            return [self._expression(item, place) for item in value]
        return parse(value, place).substitute(
            {alias: name(own) for alias, own in self.aliases.items()}
        )

    def _new_name(self, key: str, place: Location) -> str:
        """For an entry of the combined file, which replaces a part's or else is new."""
        key, known = self.aliases.get(key, key), sorted(set(self.aliases.values()))
        if key in known or key == "N":
            return key
        is_misspelt = "." in key  # since only a part's names have a dot
        is_ambiguous = any(qualified.endswith(f".{key}") for qualified in known)
        if is_misspelt or is_ambiguous:
            raise place.error(unknown("name", key, known))
        return key

    def tables(self) -> Tables:
        models, weighers = [part.model for part in self.parts], self._weighers()
        flows = self._flows(weighers)  # first, since the weighers make definitions as they go
        tables = {
            "name": "_".join(part.label for part in self.parts),
            "time_unit": models[0].time_unit,
            "signed": any(model.diagram.signed for model in models),
            "compartments": self._compartments(),
            "stages": self.stages,
            "populations": uncrossed_populations(self.parts),
            "diseases": parts_diseases(self.parts, self.cells),
            "parameters": self._parameters(),
            "define": self._definitions(weighers),
            "flows": flows,
            "events": self._events(),
        }
        for key in ("name", "description", "citation", "parameter_groups"):
            if key in self.own:
                tables[key] = self.own[key]
        periods = [self.own.get("period"), *(model.about.period for model in models)]
        if stated := list(filter(None, periods)):
            tables["period"] = stated[0]
        self._drop_replaced(tables)
        self._check_factors(tables)
        if self.own.get("time_unit", models[0].time_unit) != models[0].time_unit:
            raise self.file.key("time_unit").error(
                f"the combined models count in {models[0].time_unit}s. Remove it."
            )
        return tables | self._groups() | self._new_infections()

    def _drop_replaced(self, tables: Tables) -> None:
        """The combined file may turn a part's parameter into a definition, or the other way round."""
        of_parts = set()
        for part in self.parts:
            of_parts |= {part.names[key] for key in (*part.definitions, *part.model.parameters)}
        for section, other in (("define", "parameters"), ("parameters", "define")):
            for given in self._section(section).keys() - self._section(other).keys():
                key = self.aliases.get(given, given)
                if key in of_parts:
                    tables[other].pop(key, None)

    def _check_factors(self, tables: Tables) -> None:
        """Here, so that an unknown name is reported where it was typed and not in a crossed flow."""
        known = {"t", "N", "pi"}
        for section in ("compartments", "parameters", "define", "stages", "populations"):
            known.update(tables[section])
        for factor, place in self.factors:
            for key in set(factor.value.names()) - known:
                raise place.error(unknown("name", key, known))

    def _events(self) -> Tables:
        """The parts' own moves are among their flows."""
        events = {}
        for part in self.parts:
            for event in part.model.diagram.events:
                key = part.names[event.name]
                events[key] = event.mapped(part.rename)._replace(name=key)
        own = self.file.at("[events]", "events").table(self.own.get("events", {}))
        for key in own.keys() & events.keys():
            raise self.file.entry("event", "events", key).error(
                "the name is used twice. Rename it."
            )
        return {**events, **own}

    def _groups(self) -> Tables:
        if "groups" in self.own:
            return {"groups": self.own["groups"]}
        stated = [groups_table(part.model) for part in self.parts if part.model.groups]
        if not stated:
            return {}
        if any(table != stated[0] for table in stated):
            raise self.file.key("combine").error(
                "the models' [groups] differ. State them once, in this file."
            )
        return {"groups": stated[0]}

    def _compartments(self) -> Tables:
        table = {cell_name(cell): crossed_start(self.parts, cell) for cell in self.cells}
        table |= uncrossed_compartments(self.parts)
        for given, value in self._section("compartments").items():
            place = self.file.entry("compartment", "compartments", given)
            key = self.aliases.get(given, given)
            if key in self.stages:  # people start in the first stage
                key = self.stages[key][0]
            if key not in table:
                raise place.error(unknown("compartment", given, [*self.stages, *table]))
            table[key]["value"] = self._expression(value, place)
        return table

    def _parameters(self) -> Tables:
        def renamed(part: Part, entry: object) -> object:
            if isinstance(entry, list):
                return [renamed(part, item) for item in entry]
            if isinstance(entry, Expr):
                return part.rename(entry)
            return entry

        table: Tables = {}
        for part in self.parts:
            for key in part.model.parameters:
                entries = parameter_table(part.model, key).items()
                table.setdefault(part.names[key], {k: renamed(part, v) for k, v in entries})
        for key, value in self._section("parameters").items():
            key = self._new_name(key, self.file.entry("parameter", "parameters", key))
            # The part's description and range still hold for the new value.
            dropped = ("value", "source", *SCHEDULE_KEYS)
            kept = {k: v for k, v in table.get(key, {}).items() if k not in dropped}
            if not isinstance(value, Mapping):
                value = {"value": value}
            table[key] = kept | dict(value)
        return table

    def _definitions(self, weighers: list[Weigher]) -> Tables:
        table: Tables = {}
        for i, (part, weigher) in enumerate(zip(self.parts, weighers, strict=True)):
            for compartment in part.model.diagram.people:
                members = [name(cell_name(cell)) for cell in self.cells if cell[i] == compartment]
                table[part.names[compartment]] = total(members)
            table |= {part.names[key]: part.rename(tree) for key, tree in part.definitions.items()}
            table |= weigher.definitions
            names = tuple(part.names.items())
            for key, _ in part.model.diagram.functions:
                table[function_name(part, key)] = Renamed(python_function(part.model, key), names)
            table |= part_starts(part)
            for key in part.definitions:
                table[part.names[key]] = with_named_functions(part, table[part.names[key]])
        for key, value in self._section("define").items():
            place = self.file.entry("definition", "define", key)
            table[self._new_name(key, place)] = self._expression(value, place)
        return table

    def _read(
        self, section: str, kind: str, subjects: Mapping[str, int | None]
    ) -> dict[str, list[Factor]]:
        found: dict[str, list[Factor]] = {}
        for subject, factor, place in read_factors(
            self.own, section, kind, subjects, self.parts, self.aliases, self.file
        ):
            found.setdefault(subject, []).append(factor)
            self.factors.append((factor, place))
        return found

    def _weighers(self) -> list[Weigher]:
        members: dict[str, tuple[int, Sequence[str]]] = {}
        for i, part in enumerate(self.parts):
            members |= {part.names[c]: (i, rows) for c, rows in part.people.items()}
            members |= {disease: (i, carriers) for disease, carriers in part.model.diseases.items()}
        weights: list[dict[str, list[Factor]]] = [{} for _ in self.parts]
        owners = {key: i for key, (i, _) in members.items()}
        stated = self._read("infectiousness", "disease or compartment", owners)
        for subject, factors in stated.items():
            i, compartments = members[subject]
            diagram = self.parts[i].model.diagram
            if diagram.functions:
                raise self.file.error(
                    f"[infectiousness] cannot reach into the Python rates of {quote(subject)}."
                )
            if not (people := [c for c in compartments if c in diagram.people]):
                raise self.file.error(f"[infectiousness]: no people carry {quote(subject)}.")
            for compartment in people:
                weights[i].setdefault(compartment, []).extend(factors)
        return [Weigher(part, weights[i], i, self.cells) for i, part in enumerate(self.parts)]

    def _interactions(self) -> dict[str, list[Factor]]:
        owners: dict[str, int | None] = {}
        for index, part in enumerate(self.parts):
            for flow in part.flows:
                owners[part.names[flow]] = index
                if flow in self.shared:
                    owners[part.names[flow]] = None
        factors = self._read("interactions", "flow", owners)
        # A factor on an exit from stages changes the whole wait, and not just its last stage.
        for flow, own in list(factors.items()):
            factors[progress_flow(flow)] = factors.get(progress_flow(flow), []) + own
        return factors

    def _flows(self, weighers: list[Weigher]) -> Tables:
        crossed = CrossedFlows(self.parts, self.cells, self.shared, self._interactions(), weighers)
        table: Tables = crossed.table()
        for key, value in self._section("flows").items():
            if key in table:
                raise self.file.entry("flow", "flows", key).error(
                    "the name is used twice. Rename it."
                )
            table[key] = value
        return table

    def _new_infections(self) -> Tables:
        if "new_infections" in self.own:
            names = self.file.key("new_infections").strings(self.own["new_infections"])
            return {"new_infections": [self.aliases.get(key, key) for key in names]}
        return parts_new_infections(self.parts)
