"""A PEtab problem's observables and measurements, as series."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...core.expression import Expr, number, product
from ...core.parsing import FUNCTIONS, parse
from ...data.surveillance.series import Series
from ...errors import quote, unknown
from ...likelihood.noise import Noise
from ...likelihood.noise_families import Laplace, LogLaplace, LogNormal, Normal
from ...likelihood.observation import Observation
from ...likelihood.problem import Point
from ...support.document import Location
from ..sbml.mathml import DERIVED, refusal
from .conditions import Numbers
from .files import Row, Tables
from .names import Names
from .problem import Observable

_BEFORE = "preequilibrationConditionId"
_FUNCTIONS = {**FUNCTIONS, **dict.fromkeys(DERIVED, 1), "pow": 2}

# By PEtab's noiseDistribution, then by its observableTransformation.
_NOISES: dict[str, dict[str, type[Noise]]] = {
    "normal": {"lin": Normal, "log": LogNormal, "log10": LogNormal},
    "laplace": {"lin": Laplace, "log": LogLaplace, "log10": LogLaplace},
}
_ByRun = dict[int, list[Row]]  # one observable's rows in order of time, by the number of their run


class Experiment(NamedTuple):
    """One run: the condition that it is in, and any that it is first at rest in."""

    condition: str
    before: str

    @classmethod
    def of(cls, measurement: Row) -> "Experiment":
        return cls(measurement.text("simulationConditionId"), measurement.text(_BEFORE))

    def __str__(self) -> str:
        if self.before:
            return f"{self.condition} after {self.before}"
        return self.condition


class Measured(NamedTuple):
    """What the measurement table gives."""

    times: np.ndarray  # to save, by run
    observables: tuple[Observable, ...]
    observations: tuple[Observation, ...]  # a series for each observable in each run


class _NoiseModel(NamedTuple):
    """What the observable table says of one observable."""

    mean: Expr
    spread: Expr
    family: type[Noise]
    scale: str


def _formula(row: Row, column: str, meanings: Mapping[str, Expr]) -> Expr:
    """`meanings` has what each name of the tables stands for in the model."""

    def plain(node: Expr) -> Expr:
        """In the functions that a model file has."""
        args = tuple(map(plain, node.args))
        if node.op in DERIVED:
            return DERIVED[node.op](*args)
        if node.op == "pow":
            return Expr("**", args)
        return node._replace(args=args)

    tree = plain(parse(row.text(column), row.place.at(column), _FUNCTIONS))
    for node in tree.walk():
        if node.op == "pick":
            raise row.place.at(column).error("a formula has no square brackets. Remove them.")
        if node.op == "name" and node.value not in meanings:
            raise row.place.at(column).error(unknown("name", node.value, meanings))
    return tree.substitute(meanings)


def check_measurements(tables: Tables, file: Location) -> None:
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


def read_measurements(runs: list[Experiment], names: Names, numbers: Numbers) -> Measured:
    by_observable: dict[str, _ByRun] = {}
    moments: list[set[float]] = [set() for _ in runs]
    for row in names.tables.measurements:
        run = runs.index(Experiment.of(row))
        by_run = by_observable.setdefault(row.text("observableId"), {})
        by_run.setdefault(run, []).append(row)
        moments[run].add(row.number("time"))
    # All runs share compiled code, so one with fewer times repeats its last.
    most = max(map(len, moments))
    times = np.array([np.pad(sorted(own), (0, most - len(own)), "edge") for own in moments])

    observables, observations = [], []
    for key, by_run in by_observable.items():
        noise = _noise_model(key, names)
        for run, rows in by_run.items():
            rows.sort(key=lambda row: row.number("time"))
            label = key
            if len(by_run) > 1:
                label = f"{key} in {runs[run]}"
            observations.append(_observation(label, rows, noise))
        observables.append(_observable(noise, by_run, times, names.placeholders(key), numbers))
    return Measured(times, tuple(observables), tuple(observations))


def _noise_model(key: str, names: Names) -> _NoiseModel:
    entry = names.tables.observables[key]
    scale = entry.place.at("observableTransformation").choice(
        entry.text("observableTransformation", "lin"), ("lin", "log", "log10")
    )
    family = entry.text("noiseDistribution", "normal")
    if family not in _NOISES:
        raise refusal(entry.place, f"the noise {quote(family)}")
    meanings = names.meanings(key)
    mean = _formula(entry, "observableFormula", meanings)
    spread = _formula(entry, "noiseFormula", {key: mean} | meanings)
    if scale == "log10":  # our families take the spread of the natural log
        spread = product(number(math.log(10)), spread)
    return _NoiseModel(mean, spread, _NOISES[family][scale], scale)


def _observation(label: str, rows: list[Row], noise: _NoiseModel) -> Observation:
    times = np.array([row.number("time") for row in rows])
    values = np.array([row.number("measurement") for row in rows])
    if noise.scale != "lin" and values.min() <= 0:
        lowest = rows[int(values.argmin())]
        raise lowest.place.error(f"a measurement on the {noise.scale} scale must be above 0.")
    # The other three columns are for suppressed counts, which PEtab does not have.
    readings = np.c_[values, np.full((len(rows), 3), np.nan)]
    source = rows[0].place.source
    series = Series(source, "prevalence", "number", times, times, readings, None, {}, False)
    return Observation(
        label, "", series, noise.mean, noise.family.name, (noise.spread,), times, times, None
    )


def _observable(
    noise: _NoiseModel,
    by_run: _ByRun,
    times: np.ndarray,
    placeholders: Mapping[str, list[str]],
    numbers: Numbers,
) -> Observable:
    """Where each row is read from the runs, and what fills its placeholders."""
    measurements: list[tuple[int, Row]] = []
    for run, rows in by_run.items():
        measurements += [(run, row) for row in rows]

    overrides: Point = {}
    for column, keys in placeholders.items():
        for index, placeholder in enumerate(keys):
            positions = []
            for run, row in measurements:
                positions.append(numbers.of_override(row.entries(column)[index], run, row.place))
            overrides[placeholder] = np.array(positions)

    moments = [np.searchsorted(times[run], row.number("time")) for run, row in measurements]
    return Observable(
        formula=noise.mean,
        noise=noise.spread,
        lengths=tuple(len(rows) for rows in by_run.values()),
        condition=np.array([run for run, _ in measurements]),
        moment=np.array(moments),
        overrides=overrides,
    )
