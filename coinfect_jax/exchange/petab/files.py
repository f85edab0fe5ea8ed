"""The tables of a PEtab problem of version 1, and the unknowns that they state."""

import io
import math
from pathlib import Path
from typing import NamedTuple

from ...errors import need_extra, quote
from ...language.catalogue import relative_path
from ...likelihood.distribution import Distribution
from ...likelihood.prior_families import Laplace, LogLaplace, LogNormal, LogUniform, Normal, Uniform
from ...likelihood.priors import read_prior
from ...likelihood.unknowns import Unknown
from ...support import limits
from ...support.document import Location
from ...support.files import decode, read_bytes
from ..sbml.mathml import refusal


class Row(NamedTuple):
    cells: dict[str, str]
    place: Location

    def text(self, column: str, default: str = "") -> str:
        cell = self.cells.get(column, "").strip()
        if cell.lower() in ("", "nan"):
            return default
        return cell

    def entries(self, column: str) -> list[str]:
        """The parts of a cell that has semicolons between them."""
        return [part.strip() for part in self.text(column).split(";") if part.strip()]

    def number(self, column: str, text: str | None = None) -> float:
        """`text` stands in for the cell, or is one part of it."""
        if text is None:
            text = self.text(column)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.place.error(
                f"expected a number in the column {quote(column)}, got {quote(text)}."
            )
        return value


class Tables(NamedTuple):
    sbml: Path
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]


def _rows(paths: list[Path], required: list[str]) -> list[Row]:
    import pandas as pd

    rows = []
    for path in paths:
        text = decode(read_bytes(path, limits.TABLE_BYTES), path)
        try:
            table = pd.read_csv(
                io.StringIO(text), sep="\t", dtype=str, keep_default_na=False, index_col=False
            )
        except ValueError as error:
            raise Location(str(path)).error(
                f"this is no table with tabs between its cells ({error})."
            ) from None
        table = table.rename(columns=str.strip).fillna("")
        if missing := [column for column in required if column not in table]:
            raise Location(str(path)).error(f"the column {quote(missing[0])} is missing. Add it.")
        rows += [
            Row(cells, Location(f"{path}, row {i}"))
            for i, cells in enumerate(table.to_dict("records"), 2)
            if any(cells.values())
        ]
    return rows


def _by_id(paths: list[Path], required: list[str]) -> dict[str, Row]:
    """The first of the required columns holds the ids."""
    column = required[0]
    found: dict[str, Row] = {}
    for row in _rows(paths, required):
        if found.setdefault(row.text(column), row).cells != row.cells:
            raise row.place.error(f"the id {quote(row.text(column))} is used twice. Remove one.")
    return found


def read_tables(path: Path) -> Tables:
    """The petab library checks the YAML file against the standard's schema, and names the columns."""
    petab, file = need_extra("petab.v1", "exchange", "PEtab"), Location(str(path))
    import jsonschema
    import yaml

    try:
        config = yaml.safe_load(decode(read_bytes(path, limits.TOML_BYTES), path))
        if not str(file.table(config).get("format_version", 1)).startswith("1"):
            raise refusal(file, f"PEtab version {config['format_version']}")
        petab.yaml.validate_yaml_syntax(config)
    except (yaml.YAMLError, jsonschema.ValidationError) as error:
        raise file.error(
            f"this is no PEtab problem file: {str(error).splitlines()[0]}. Correct it."
        ) from None
    problems = config["problems"]
    if len(problems) != 1 or len(problems[0]["sbml_files"]) != 1:
        raise refusal(file, "any other number of models than one")
    problem = problems[0]
    for key in ("extensions", "mapping_files"):
        if config.get(key) or problem.get(key):
            raise refusal(file, quote(key))

    def paths(entry: object) -> list[Path]:
        return [relative_path(one, path.parent) for one in file.strings(entry)]

    names = petab.C
    return Tables(
        paths(problem["sbml_files"])[0],
        _by_id(paths(config["parameter_file"]), [names.PARAMETER_ID, names.ESTIMATE]),
        _by_id(paths(problem["condition_files"]), [names.CONDITION_ID]),
        _by_id(paths(problem.get("observable_files", [])), names.OBSERVABLE_DF_REQUIRED_COLS),
        _rows(paths(problem["measurement_files"]), names.MEASUREMENT_DF_REQUIRED_COLS),
    )


# By PEtab's objectivePriorType. The second table is for a prior that is given of the parameter's log.
_PRIORS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "normal": Normal,
    "laplace": Laplace,
    "lognormal": LogNormal,
    "loglaplace": LogLaplace,
}
_PRIORS_OF_LOG: dict[str, type[Distribution]] = {
    "uniform": LogUniform,
    "normal": LogNormal,
    "laplace": LogLaplace,
}
_LARGEST_LOG = 700  # whose exponential is still finite


def _prior_arguments(
    row: Row, family: type[Distribution], *, is_base_ten: bool
) -> tuple[float, float]:
    """PEtab gives a log family's arguments as logs. Here a median or an end is the value itself."""
    parts = row.text("objectivePriorParameters").split(";")
    if len(parts) != 2:
        raise row.place.error('expected two objectivePriorParameters, as in "0;1".')
    a, b = (row.number("objectivePriorParameters", part) for part in parts)
    if is_base_ten:
        a, b = math.log(10) * a, math.log(10) * b
    if family.on_log_scale:
        a = math.exp(min(a, _LARGEST_LOG))
    if family.on_log_scale and family.is_flat:
        b = math.exp(min(b, _LARGEST_LOG))
    return a, b


def read_unknown(key: str, row: Row) -> Unknown:
    """By default flat on the parameter's scale, so that a fit gives maximum likelihood within the bounds."""
    scale = row.text("parameterScale", "lin")
    scale = row.place.at("parameterScale").choice(scale, ("lin", "log", "log10"))
    bounds = row.number("lowerBound"), row.number("upperBound")
    kind = row.text("objectivePriorType", "parameterScaleUniform")
    given = row.text("objectivePriorParameters")
    written = kind.removeprefix("parameterScale").lower()
    on_scale = kind.startswith("parameterScale") and scale != "lin"
    families = _PRIORS
    if on_scale:
        families = _PRIORS_OF_LOG
    if written not in families:
        raise refusal(row.place, f"the prior {quote(kind)}")
    family = families[written]

    if given or not family.is_flat:
        a, b = _prior_arguments(row, family, is_base_ten=on_scale and scale == "log10")
    else:
        a, b = bounds
    if not math.isfinite(a + b):
        raise row.place.error("a flat prior needs finite bounds. Give them.")
    prior = read_prior(f"{family.name}({a!r}, {b!r})", row.place, bounds)
    return Unknown(key, prior, log_search=scale != "lin", plain_mode=not on_scale)
