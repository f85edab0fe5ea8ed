"""What a PEtab problem's conditions set, and where each value lies among the problem's numbers."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...core.model import Model
from ...errors import quote
from ...support.document import Location
from ..sbml.symbols import Setting, model_name
from .files import Row
from .names import Names, is_number


class Conditions:
    """The conditions that are measured.

    Attributes:
        rows: Their rows of the condition table.
        nominal: The values of the parameter table, by id.
        columns: For each id that is set, its cell in each condition: a number, a parameter of the
            table, or an id of the model. An empty cell keeps the model's own value.
    """

    def __init__(self, names: Names, used: Sequence[str], nominal: Mapping[str, float]) -> None:
        self.symbols, self.nominal = names.symbols, nominal
        self.rows = [names.tables.conditions[key] for key in used]
        self.columns: dict[str, list[str]] = {}
        for column in names.columns:
            is_ever_set = any(row.text(column) for row in self.rows)
            if is_ever_set or column not in self.symbols:
                self.columns[column] = [self._cell(row, column) for row in self.rows]
        # A parameter of the table that the model would work out for itself is set like a condition.
        self.columns |= {key: [key] * len(used) for key in nominal if self._is_worked_out(key)}
        self._check_values_exist(names)

    def _cell(self, row: Row, column: str) -> str:
        """A cell that names another column stands for what that column has in the same row."""
        chain = [column]
        while (cell := row.text(chain[-1])) and cell != chain[-1]:
            if cell in chain:
                raise row.place.error(
                    f"{quote(cell)} and {quote(chain[-1])} are set from each other. "
                    "Give one of them a number."
                )
            chain.append(cell)
            if cell not in self.symbols:
                break
        if len(chain) == 1:  # it is empty, or names its own column
            return ""
        return chain[-1]

    def _is_worked_out(self, key: str) -> bool:
        return key in self.symbols and self.symbols[key].kind != "constant"

    def is_copy(self, cell: str) -> bool:
        """Whether a cell names something whose initial value only the model can work out."""
        return cell not in self.nominal and self._is_worked_out(cell)

    def _check_values_exist(self, names: Names) -> None:
        needed: dict[str, set[str]] = {row.text("conditionId"): set() for row in self.rows}
        in_formulas = {key: names.in_formulas(key) for key in names.tables.observables}
        for row in names.tables.measurements:
            needed[row.text("simulationConditionId")].update(
                in_formulas[row.text("observableId")],
                row.entries("observableParameters"),
                row.entries("noiseParameters"),
            )
        for column, cells in self.columns.items():
            for row, cell in zip(self.rows, cells, strict=True):
                if column in self.symbols:
                    is_missing = not self.symbols[column].has_value
                else:
                    is_missing = column in needed[row.text("conditionId")]
                if is_missing and not cell:
                    raise row.place.error(
                        f"{quote(column)} has no value here, nor in the model. Fill in its cell."
                    )

    def settings(self) -> dict[str, Setting]:
        """What the model must let the tables set."""
        settings = {key: Setting(value) for key, value in self.nominal.items()}
        for column, cells in self.columns.items():
            copies = tuple(dict.fromkeys(filter(self.is_copy, cells)))
            if column in self.symbols and not all(cells):  # some condition keeps the model's own
                settings[column] = Setting(None, copies)
            else:
                settings[column] = Setting(self._stand_in(cells[0]), copies)
        return settings

    def _stand_in(self, cell: str) -> float:
        """The value with which the model is checked, before each condition puts in its own."""
        if cell in self.nominal:
            return self.nominal[cell]
        if cell in self.symbols:
            value = self.symbols[cell].value
            if value is None:
                return 1.0
            return value
        return float(cell or 1)


class Numbers:
    """Gives each cell its position among the problem's numbers: the unknowns, then `constants`."""

    def __init__(self, conditions: Conditions, model: Model, estimated: Sequence[str]) -> None:
        self._conditions, self._model = conditions, model
        self._estimated = {key: i for i, key in enumerate(estimated)}
        self.constants: dict[float, int] = {}

    def _of_number(self, value: float) -> int:
        return len(self._estimated) + self.constants.setdefault(float(value), len(self.constants))

    def _of_cell(self, cell: str, place: Location) -> int:
        conditions, key = self._conditions, model_name(cell)
        if key in self._estimated:
            return self._estimated[key]
        if cell in conditions.nominal:
            return self._of_number(conditions.nominal[cell])
        if cell not in conditions.symbols and is_number(cell):
            return self._of_number(float(cell))
        if key in self._model.parameters:
            return self._of_number(self._model.parameters[key])
        if cell in conditions.symbols and (value := conditions.symbols[cell].value) is not None:
            return self._of_number(value)
        raise place.error(
            f"an override must be a number or a parameter, but here it is {quote(cell)}. "
            "Use that in the observable's formula."
        )

    def of_override(self, entry: str, condition: int, place: Location) -> int:
        """An entry of a measurement's overrides, which may name a column of the conditions."""
        if entry in self._conditions.columns:
            entry = self._conditions.columns[entry][condition] or entry
        return self._of_cell(entry, place)

    def by_parameter(self) -> dict[str, np.ndarray]:
        """For each parameter of the model that the conditions set, its position in each of them."""
        found: dict[str, list[int]] = {}
        for column, cells in self._conditions.columns.items():
            key = model_name(column)
            if key in self._model.parameters:
                found[key] = self._of_cells([cell or column for cell in cells])
            else:
                found |= self._of_initial_value(key, cells)
        return {key: np.array(positions) for key, positions in found.items()}

    def _of_cells(self, cells: list[str]) -> list[int]:
        """Given a cell for each condition."""
        rows = self._conditions.rows
        return [self._of_cell(cell, row.place) for cell, row in zip(cells, rows, strict=True)]

    def _of_initial_value(self, key: str, cells: list[str]) -> dict[str, list[int]]:
        """For the parameters through which conditions set it, which `Setting` describes."""
        is_given, values = [], []
        for cell in cells:
            has_value = bool(cell) and not self._conditions.is_copy(cell)
            is_given.append(self._of_number(has_value))
            if has_value:
                values.append(cell)
            else:
                values.append("0")  # it is not read
        found = {f"{key}.given": is_given, f"{key}.value": self._of_cells(values)}
        for other in filter(self._conditions.is_copy, cells):
            found[f"{key}.from.{other}"] = [self._of_number(cell == other) for cell in cells]
        return found
