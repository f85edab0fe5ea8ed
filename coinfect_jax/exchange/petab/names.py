"""The names in a PEtab problem's tables: what each stands for, and refusing those that match nothing.

The rules are those of `petab.lint_problem`, which names neither the row nor the remedy.
"""

import re
from collections.abc import Collection, Mapping

from ...core.expression import Expr, name
from ...core.parsing import NAME
from ...errors import InputError, UnknownNameError, quote, unknown
from ...support.document import Location
from ..sbml.symbols import Symbol, model_name
from .files import Row, Tables

_VARIABLE = re.compile(rf"(?<![\w.]){NAME}(?![\w.]|\s*\()")  # not a function, nor the e of 1e3
_FORMULAS = ("observableFormula", "noiseFormula")
_OVERRIDES = ("observableParameters", "noiseParameters")


def is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _unknown(
    kind: str, key: str, known: Collection[str], place: Location, remedy: str
) -> InputError:
    return place.error(f"{unknown(kind, key, known)} {remedy}", UnknownNameError)


class Names:
    """A name is an id of the SBML file, a row of the parameter table or a column of conditions."""

    def __init__(self, tables: Tables, symbols: Mapping[str, Symbol]) -> None:
        self.tables, self.symbols = tables, symbols
        # Each with a row that has it. A tab at the end of each line makes a column with no heading.
        self.columns: dict[str, Row] = {}
        for row in reversed(tables.conditions.values()):
            for column in row.cells:
                is_blank = column.startswith("Unnamed: ") and not row.text(column)
                if column not in ("conditionId", "conditionName") and not is_blank:
                    self.columns[column] = row
        self._known = {key: model_name(key) for key in (*tables.parameters, *self.columns)}
        self._known |= {"time": "t"} | {key: symbol.name for key, symbol in symbols.items()}

    def in_formulas(self, observable: str, columns: Collection[str] = _FORMULAS) -> list[str]:
        """The names that an observable's formulas use, even if we cannot read the formulas."""
        row = self.tables.observables[observable]
        return [key for column in columns for key in _VARIABLE.findall(row.text(column))]

    def observed(self) -> set[str]:
        """The model's names for all that the formulas use."""
        used = [key for each in self.tables.observables for key in self.in_formulas(each)]
        return {self._known[key] for key in used if key in self._known}

    def placeholders(self, observable: str) -> dict[str, list[str]]:
        """For each column of overrides in the measurements, the names that its entries fill."""
        found = {}
        for column, formulas in zip(_OVERRIDES, (_FORMULAS, ["noiseFormula"]), strict=True):
            stem, used = column.removesuffix("s"), set(self.in_formulas(observable, formulas))
            count = 0
            while f"{stem}{count + 1}_{observable}" in used:
                count += 1
            found[column] = [f"{stem}{i + 1}_{observable}" for i in range(count)]
        return found

    def meanings(self, observable: str) -> dict[str, Expr]:
        """What each name that an observable's formulas may use stands for."""
        own = {key: name(key) for keys in self.placeholders(observable).values() for key in keys}
        return {key: name(meaning) for key, meaning in self._known.items()} | own

    def check(self) -> None:
        in_formulas: set[str] = set()
        for observable in self.tables.observables:
            placeholders = self.placeholders(observable).values()
            in_formulas |= set(self.in_formulas(observable)).difference(["time"], *placeholders)
        self._check_formulas()
        in_cells = self._check_overrides() | self._check_conditions(in_formulas)
        self._check_parameters(in_formulas | in_cells)

    def _check_formulas(self) -> None:
        for observable, row in self.tables.observables.items():
            placeholders = self.placeholders(observable)
            known = [*self._known, *placeholders["observableParameters"]]
            in_noise = [observable, *placeholders["noiseParameters"]]
            for column, more in (("observableFormula", []), ("noiseFormula", in_noise)):
                for key in self.in_formulas(observable, [column]):
                    if key in known or key in more:
                        continue
                    remedy = "A new parameter needs a row in the parameter table."
                    if key == "t":
                        remedy = 'The time is called "time".'
                    elif key.startswith(("observableParameter", "noiseParameter")):
                        remedy = f'Placeholders count from 1, and end in "_{observable}".'
                    raise _unknown("name", key, known + more, row.place.at(column), remedy)

    def _check_overrides(self) -> set[str]:
        """Returns the entries that the measurements use."""
        known, used = dict.fromkeys([*self.tables.parameters, *self.columns]), set()
        placeholders = {key: self.placeholders(key) for key in self.tables.observables}
        for row in self.tables.measurements:
            observable = row.text("observableId")
            for column, wanted in placeholders[observable].items():
                entries = row.entries(column)
                if len(entries) < len(wanted):
                    missing = quote(wanted[len(entries)])
                    raise row.place.error(f"{column} has no entry for {missing}. Add one.")
                if len(entries) > len(wanted):
                    placeholder = f"{column.removesuffix('s')}{len(wanted) + 1}_{observable}"
                    raise row.place.error(
                        f"{column} has the entry {quote(entries[len(wanted)])}, but no formula "
                        f"uses {quote(placeholder)}. Use it in one, or remove the entry."
                    )
                for entry in entries:
                    if entry not in known and not is_number(entry):
                        remedy = "An override needs a row in the parameter table."
                        raise _unknown("parameter", entry, known, row.place.at(column), remedy)
                used.update(entries)
        return used

    def _check_conditions(self, in_formulas: set[str]) -> set[str]:
        """Returns the cells that the conditions use."""
        settable = dict.fromkeys([*self.symbols, *sorted(in_formulas)])
        known, used = dict.fromkeys([*self.tables.parameters, *self.symbols]), set()
        overrides = set()
        for row in self.tables.measurements:
            for column in _OVERRIDES:
                overrides.update(row.entries(column))
        for column, row in self.columns.items():
            if column not in settable and column not in overrides:
                remedy = "A column sets an id of the model, or a parameter of an observable."
                raise _unknown("column", column, settable, row.place, remedy)
        for row in self.tables.conditions.values():
            for column in filter(row.text, self.columns):
                self._check_has_no_rule(column, row, "column")
                cell = row.text(column)
                used.add(cell)
                if cell not in known and not is_number(cell):
                    remedy = "A new parameter needs a row in the parameter table."
                    raise _unknown("parameter", cell, known, row.place.at(column), remedy)
        return used

    def _check_parameters(self, used: set[str]) -> None:
        for key, row in self.tables.parameters.items():
            self._check_has_no_rule(key, row, "row")
            if key in self.columns:
                raise row.place.error(
                    f"the condition table also sets {quote(key)}. Remove it from one of the tables."
                )
            if key not in self.symbols and key not in used:
                remedy = "Neither the model nor another table uses it. Correct or remove the row."
                raise _unknown("parameter", key, self.symbols, row.place, remedy)

    def _check_has_no_rule(self, key: str, row: Row, part: str) -> None:
        if key in self.symbols and self.symbols[key].kind == "rule":
            raise row.place.error(
                f"a rule or a kinetic law sets {quote(key)}, so a table cannot. Remove its {part}."
            )
