"""A PEtab problem as a study."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.expression import Expr, number, product
from ...core.model import Model
from ...core.parsing import FUNCTIONS, arithmetic, parse
from ...core.topology import mask
from ...data.surveillance.series import Series
from ...errors import quote, unknown
from ...language.changes import changed
from ...likelihood.noise import Noise
from ...likelihood.noise_families import Laplace, LogLaplace, LogNormal, Normal
from ...likelihood.observation import Observation
from ...likelihood.problem import Point, Rows
from ...solve.settings import Settings
from ...study.calendar import Calendar
from ...study.options import FitOptions
from ...support.arrays import as_array, on_device
from ...support.document import Location, Table
from ..sbml.mathml import DERIVED, refusal
from ..sbml.read import read_sbml, read_symbols
from ..sbml.symbols import RESERVED, model_name
from .conditions import Conditions, Numbers
from .files import Row, Tables, read_tables, read_unknown
from .names import Names
from .problem import Observable, PetabProblem, PetabStudy, Preequilibration

STARTS = 32  # published problems have wide bounds and many modes
_BEFORE = "preequilibrationConditionId"
_FUNCTIONS = {**FUNCTIONS, **dict.fromkeys(DERIVED, 1), "pow": 2}


def _formula(row: Row, column: str, meanings: Mapping[str, Expr]) -> Expr:
    """`meanings` has what each name of the tables stands for in the model."""

    def plain(node: Expr) -> Expr:
        args = tuple(map(plain, node.args))
        return (
            DERIVED[node.op](*args)
            if node.op in DERIVED
            else Expr("**" if node.op == "pow" else node.op, args, node.value)
        )

    tree = plain(parse(row.text(column), row.place.at(column), _FUNCTIONS))
    for node in tree.walk():
        if node.op == "pick":
            raise row.place.at(column).error("a formula has no square brackets. Remove them.")
        if node.op == "name" and node.value not in meanings:
            raise row.place.at(column).error(unknown("name", node.value, meanings))
    return tree.substitute(meanings)


def _check_measurements(tables: Tables, file: Location) -> None:
    if not tables.measurements:
        raise file.error("there are no measurements. Add some.")
    for row in tables.measurements:
        if math.isinf(row.number("time")):
            raise refusal(row.place, "a steady-state measurement (time inf)")
        if row.number("time") < 0 or math.isinf(row.number("measurement")):
            raise row.place.error("a time is 0 or later, and a measurement is finite. Correct it.")
        for column, known in (
            ("observableId", tables.observables),
            ("simulationConditionId", tables.conditions),
        ):
            if row.text(column) not in known:
                raise row.place.error(unknown(column, row.text(column), known))
        if (before := row.text(_BEFORE)) and before not in tables.conditions:
            raise row.place.error(unknown(_BEFORE, before, tables.conditions))


def _run_of(row: Row) -> tuple[str, str]:
    """The condition that a measurement's run is in, and any that it is first at rest in."""
    return row.text("simulationConditionId"), row.text(_BEFORE)


def _preequilibration(
    runs: list[tuple[str, str]], names: list[str], tables: Tables, model: Model, file: Location
) -> Preequilibration | None:
    if not names:
        return None
    if model.diagram.uses_time:
        raise refusal(file, "preequilibration of a model whose rates use the time")
    kept = []
    for condition, before in runs:
        row = tables.conditions[condition]
        reset = {model_name(column) for column in row.cells if row.text(column)}
        kept.append(~mask(model.diagram, reset) & bool(before))
    order = [names.index(before) if before else -1 for _, before in runs]
    return Preequilibration(tuple(names), np.array(order), np.array(kept))


# By PEtab's noiseDistribution, then by its observableTransformation.
_NOISES: dict[str, dict[str, type[Noise]]] = {
    "normal": {"lin": Normal, "log": LogNormal, "log10": LogNormal},
    "laplace": {"lin": Laplace, "log": LogLaplace, "log10": LogLaplace},
}


def _observable(
    key: str,
    entry: Row,
    by_condition: dict[int, list[Row]],
    times: np.ndarray,
    names: Names,
    numbers: Numbers,
) -> tuple[Observable, list[Observation]]:
    scale = entry.place.at("observableTransformation").choice(
        entry.text("observableTransformation", "lin"), ("lin", "log", "log10")
    )
    family = entry.text("noiseDistribution", "normal")
    if family not in _NOISES:
        raise refusal(entry.place, f"the noise {quote(family)}")
    meanings = names.meanings(key)
    formula = _formula(entry, "observableFormula", meanings)
    spread = _formula(entry, "noiseFormula", {key: formula} | meanings)
    spread = product(number(math.log(10)), spread) if scale == "log10" else spread
    noise, observations = _NOISES[family][scale], []
    for rows in by_condition.values():
        when, values = (
            np.array([row.number(column) for row in rows]) for column in ("time", "measurement")
        )
        if scale != "lin" and values.min() <= 0:
            raise rows[int(values.argmin())].place.error(
                f"a measurement on the {scale} scale must be above 0."
            )
        readings = np.c_[values, np.full((len(rows), 3), np.nan)]
        series = Series(
            rows[0].place.source, "prevalence", "number", when, when, readings, None, {}, False
        )
        run = " after ".join(filter(None, _run_of(rows[0])))
        label = f"{key} in {run}" if len(by_condition) > 1 else key
        observations.append(
            Observation(label, "", series, formula, noise.name, (spread,), when, when, None)
        )
    places = [
        (c, np.searchsorted(times[c], row.number("time")))
        for c, rows in by_condition.items()
        for row in rows
    ]
    condition, moment = np.array(places).T
    overrides: Point = {
        placeholder: np.array(
            [
                numbers.of_override(row.entries(column)[index], c, row.place)
                for c, rows in by_condition.items()
                for row in rows
            ]
        )
        for column, placeholders in names.placeholders(key).items()
        for index, placeholder in enumerate(placeholders)
    }
    return Observable(
        formula, spread, tuple(map(len, by_condition.values())), condition, moment, overrides
    ), observations


def load_petab(path: Path, changes: Table, diseases: Table | None) -> PetabStudy:
    """`changes` replace nominal values, or the model's own."""
    tables, file = read_tables(path), Location(str(path))
    _check_measurements(tables, file)
    names = Names(tables, read_symbols(tables.sbml))
    names.check()
    runs = list(dict.fromkeys(map(_run_of, tables.measurements)))
    at_rest = list(dict.fromkeys(before for _, before in runs if before))
    used = [condition for condition, _ in runs] + at_rest
    unknowns = [
        read_unknown(key, row) for key, row in tables.parameters.items() if row.number("estimate")
    ]
    medians = {u.name: str(float(u.prior.quantile(0.5))) for u in unknowns}
    nominal = {
        key: row.number("nominalValue", row.text("nominalValue", medians.get(key, "")))
        for key, row in tables.parameters.items()
    }
    unknowns = [replace(u, name=model_name(u.name)) for u in unknowns]
    ids = {model_name(key): key for key in RESERVED}
    changes = {ids.get(key, key): value for key, value in changes.items()}
    nominal |= {
        key: arithmetic(value, Location("--set").key(key))
        for key, value in changes.items()
        if key in nominal
    }

    conditions = Conditions(names, used, nominal)
    model = read_sbml(tables.sbml, diseases, conditions.settings(), names.observed())
    if others := {key: value for key, value in changes.items() if key not in nominal}:
        if clash := set(others) & set(conditions.columns):
            raise file.error(f"the condition table sets {quote(min(clash))}. Change it there.")
        model = changed(model, {model_name(k): v for k, v in others.items()}, Location("--set"))

    numbers = Numbers(conditions, model, [u.name for u in unknowns])
    grouped: dict[str, dict[int, list[Row]]] = {}
    moments: list[set[float]] = [set() for _ in runs]
    for row in tables.measurements:
        index = runs.index(_run_of(row))
        grouped.setdefault(row.text("observableId"), {}).setdefault(index, []).append(row)
        moments[index].add(row.number("time"))
    times = np.array(
        [np.pad(sorted(own), (0, max(map(len, moments)) - len(own)), "edge") for own in moments]
    )
    parts = [
        _observable(
            key,
            tables.observables[key],
            {c: sorted(rows, key=lambda r: r.number("time")) for c, rows in by.items()},
            times,
            names,
            numbers,
        )
        for key, by in grouped.items()
    ]
    observations = tuple(o for _, each in parts for o in each)
    rows = tuple(Rows.of(o.name, o.noise, o.series.readings) for o in observations)
    places, settings = numbers.by_parameter(), Settings()
    constants, observables = np.array(list(numbers.constants), float), tuple(o for o, _ in parts)
    first = _preequilibration(runs, at_rest, tables, model, file)
    problem = PetabProblem(
        tuple(unknowns),
        rows,
        model.bare(),
        settings,
        constants,
        dict(places),
        times,
        observables,
        first,
    )
    start = {u.name: as_array(nominal[ids.get(u.name, u.name)]) for u in unknowns}
    return PetabStudy(
        model.name,
        "A PEtab problem."
        + f" The model's own sections show the condition {quote(used[0])}." * (len(used) > 1)
        + " Their sensitivities hold its preequilibrated start fixed." * bool(runs[0][1]),
        on_device(model.with_values(problem.values_in(start, 0))),
        Calendar(None, float(times.max()) or 1.0, model.time_unit),
        tuple(unknowns),
        observations,
        settings,
        file,
        fit_options=FitOptions(starts=STARTS),
        _given=problem,
        _nominal=start,
    )
