"""Crossing single-disease models into one, as the tables of an ordinary model file."""

import datetime as dt
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..core import features
from ..core.expression import Expr, name, product, total
from ..core.model import Model
from ..core.parsing import parse
from ..core.schedule import KEYS as SCHEDULE_KEYS
from ..core.schedule import is_list
from ..errors import quote, unknown
from ..support import limits
from ..support.document import Location, Table, flatten
from .build import PARAMETER_KEYS, from_tables
from .interactions import Cell, Factor, Weigher, apply, read_factors
from .part_tables import (
    crossed_births,
    crossed_stages,
    function_name,
    part_starts,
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
        names = [*map("_".join, self.cells), *uncrossed_compartments(self.parts)]
        if len(set(names)) < len(names):
            raise file.key("combine").error(
                "two pairs of compartments get the same name. Rename one."
            )
        self.stages = crossed_stages(self.parts, self.cells)
        self.aliases: dict[str, str] = {}
        for part in self.parts:
            self.aliases |= {
                alias: part.names[key]
                for alias, key in part.model.about.aliases
                if key in part.names
            }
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
        if (
            key not in known
            and ("." in key or any(k.endswith(f".{key}") for k in known))
            and key != "N"
        ):
            raise place.error(unknown("name", key, known))
        return key

    def tables(self) -> Tables:
        models, weighers = [part.model for part in self.parts], self._weighers()
        flows = self._flows(weighers)
        tables = {
            "name": "_".join(part.label for part in self.parts),
            "time_unit": models[0].time_unit,
            "signed": any(model.diagram.signed for model in models),
            **{
                k: self.own[k]
                for k in ("name", "description", "citation", "parameter_groups")
                if k in self.own
            },
            "compartments": self._compartments(),
            "stages": self.stages,
            "populations": uncrossed_populations(self.parts),
            "diseases": self._diseases(),
            "parameters": self._parameters(),
            "define": self._definitions(weighers),
            "flows": flows,
            "events": self._events(),
        }
        if period := self.own.get("period") or next(
            filter(None, (m.about.period for m in models)), None
        ):
            tables["period"] = period
        # The combined file may turn a parameter into a definition, or the other way round.
        for mine, other in (("define", "parameters"), ("parameters", "define")):
            for key in self._section(mine).keys() - self._section(other).keys():
                if any(
                    self.aliases.get(key, key)
                    in {p.names[k] for k in (*p.definitions, *p.model.parameters)}
                    for p in self.parts
                ):
                    tables[other].pop(self.aliases.get(key, key), None)
        known = {"t", "N", "pi", *tables["compartments"], *tables["parameters"], *tables["define"]}
        known |= {*tables["stages"], *tables["populations"]}
        for factor, place in self.factors:
            for key in set(factor.value.names()) - known:
                raise place.error(unknown("name", key, known))
        if self.own.get("time_unit", models[0].time_unit) != models[0].time_unit:
            raise self.file.key("time_unit").error(
                f"the combined models count in {models[0].time_unit}s. Remove it."
            )
        return tables | self._groups() | self._new_infections()

    def _events(self) -> Tables:
        """The parts' own moves are among their flows."""
        events = {
            part.names[event.name]: event.mapped(part.rename)._replace(name=part.names[event.name])
            for part in self.parts
            for event in part.model.diagram.events
        }
        own = self.file.at("[events]", "events").table(self.own.get("events", {}))
        for key in own.keys() & events.keys():
            raise self.file.entry("event", "events", key).error(
                "the name is used twice. Rename it."
            )
        return {**events, **own}

    def _groups(self) -> Tables:
        stated = [groups_table(part.model) for part in self.parts if part.model.groups]
        if "groups" not in self.own and any(table != stated[0] for table in stated):
            raise self.file.key("combine").error(
                "the models' [groups] differ. State them once, in this file."
            )
        groups = self.own.get("groups", stated[0] if stated else None)
        return {} if groups is None else {"groups": groups}

    def _compartments(self) -> Tables:
        """The diseases start independent: the first part's count, times each other's share."""
        first, *others = (part.label for part in self.parts)
        table: Tables = {}
        for cell in self.cells:
            shares = [
                Expr("/", (name(f"{label}.initial.{c}"), name(f"{label}.initial_total")))
                for label, c in zip(others, cell[1:], strict=True)
            ]
            described = [
                dict(p.model.about.compartment_descriptions).get(c)
                for p, c in zip(self.parts, cell, strict=True)
            ]
            table["_".join(cell)] = {
                "value": product(name(f"{first}.initial.{cell[0]}"), *shares),
                "description": "; ".join(filter(None, described)),
            }
        table |= uncrossed_compartments(self.parts)
        for given, value in self._section("compartments").items():
            place = self.file.entry("compartment", "compartments", given)
            key = self.aliases.get(given, given)
            if (key := self.stages.get(key, [key])[0]) not in table:
                raise place.error(unknown("compartment", given, [*self.stages, *table]))
            table[key]["value"] = self._expression(value, place)
        return table

    def _diseases(self) -> dict[str, list[str]]:
        named = [disease for part in self.parts for disease in part.model.diseases]
        return {
            (disease if named.count(disease) == 1 else f"{part.label}.{disease}"): [
                "_".join(cell) for cell in self.cells if cell[i] in members
            ]
            + [part.names[c] for c in members if c not in part.people]
            for i, part in enumerate(self.parts)
            for disease, members in part.model.diseases.items()
        }

    def _parameters(self) -> Tables:
        def renamed(part: Part, entry: object) -> object:
            if isinstance(entry, list):
                return [renamed(part, item) for item in entry]
            return part.rename(entry) if isinstance(entry, Expr) else entry

        table: Tables = {}
        for part in self.parts:
            for key in part.model.parameters:
                entries = parameter_table(part.model, key).items()
                table.setdefault(part.names[key], {k: renamed(part, v) for k, v in entries})
        for key, value in self._section("parameters").items():
            key = self._new_name(key, self.file.entry("parameter", "parameters", key))
            dropped = ("value", "source", *SCHEDULE_KEYS)
            kept = {k: v for k, v in table.get(key, {}).items() if k not in dropped}
            table[key] = kept | (dict(value) if isinstance(value, Mapping) else {"value": value})
        return table

    def _definitions(self, weighers: list[Weigher]) -> Tables:
        table: Tables = {}
        for i, (part, weigher) in enumerate(zip(self.parts, weighers, strict=True)):
            for c in part.model.diagram.people:
                table[part.names[c]] = total(
                    [name("_".join(cell)) for cell in self.cells if cell[i] == c]
                )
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
        for subject, factors in self._read(
            "infectiousness", "disease or compartment", owners
        ).items():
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

    def _flows(self, weighers: list[Weigher]) -> Tables:
        owners = {
            p.names[f]: None if f in self.shared else i
            for i, p in enumerate(self.parts)
            for f in p.flows
        }
        factors = self._read("interactions", "flow", owners)
        for key, own in list(
            factors.items()
        ):  # the whole wait changes, and not just its last stage
            factors[progress_flow(key)] = factors.get(progress_flow(key), []) + own
        table: Tables = {}
        for i, part in enumerate(self.parts):
            for flow, arrows in part.flows.items():
                key = part.names[flow]
                if key in table:
                    continue
                table[key] = []
                holders = [
                    j
                    for j, p in enumerate(self.parts)
                    if j == i or (flow in self.shared and flow in p.flows)
                ]
                for n, arrow in enumerate(arrows):
                    rate = with_named_functions(part, weighers[i].rate(arrow.rate))
                    if part.population_of(flow):
                        ends = [part.names[end] if end else "" for end in arrow[1:3]]
                        table[key].append((" -> ".join(ends), rate))
                        continue
                    if arrow.source is None:
                        targets = {j: self.parts[j].flows[flow][n].target for j in holders}
                        made = crossed_births(self.parts, self.cells, targets, rate)
                    else:
                        made = [
                            (
                                cell,
                                (*cell[:i], arrow.target, *cell[i + 1 :]) if arrow.target else (),
                                rate,
                            )
                            for cell in self.cells
                            if cell[i] == arrow.source
                        ]
                    table[key] += [
                        (
                            f"{'_'.join(source)} -> {'_'.join(target)}",
                            apply(factors.get(key, ()), source or target, tree),
                        )
                        for source, target, tree in made
                    ]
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
