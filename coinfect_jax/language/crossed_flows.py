"""The flows of a combination: each arrow of a part, once for every state of the other diseases."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..core.diagram import Arrow
from ..core.expression import Expr, name, product, total
from .interactions import Cell, Factor, Weigher, apply, cell_name
from .part_tables import with_named_functions
from .parts import Part

Entry = tuple[str, Expr]  # of `[flows]`: an arrow's ends as text, and its rate


class _CellArrow(NamedTuple):
    """An end that is outside the model is the empty cell."""

    source: Cell
    target: Cell
    rate: Expr


@dataclass(frozen=True)
class CrossedFlows:
    """All that the flows are made from.

    Attributes:
        shared: The births and background deaths that happen once for all the parts that have them.
        interactions: The factors on each flow, by its name in the combination.
        weighers: For each part, what rewrites its rates for `[infectiousness]`.
    """

    parts: Sequence[Part]
    cells: Sequence[Cell]
    shared: Collection[str]
    interactions: Mapping[str, Sequence[Factor]]
    weighers: Sequence[Weigher]

    def table(self) -> dict[str, list[Entry]]:
        table = {}
        for owner, part in enumerate(self.parts):
            for flow in part.flows:
                if part.names[flow] not in table:  # a shared flow is taken from its first owner
                    table[part.names[flow]] = self._entries(owner, flow)
        return table

    def _entries(self, owner: int, flow: str) -> list[Entry]:
        part = self.parts[owner]
        factors = self.interactions.get(part.names[flow], ())
        entries = []
        for position, arrow in enumerate(part.flows[flow]):
            rate = with_named_functions(part, self.weighers[owner].rate(arrow.rate))
            if part.population_of(flow):  # vectors and water have no other diseases
                source = part.names.get(arrow.source or "", "")
                target = part.names.get(arrow.target or "", "")
                entries.append((f"{source} -> {target}", rate))
                continue
            if arrow.source is None:
                copies = self._births(self._birthplaces(owner, flow, position), rate)
            else:
                copies = self._moves(owner, arrow, rate)
            for copy in copies:
                ends = f"{cell_name(copy.source)} -> {cell_name(copy.target)}"
                entries.append((ends, apply(factors, copy.source or copy.target, copy.rate)))
        return entries

    def _moves(self, owner: int, arrow: Arrow, rate: Expr) -> list[_CellArrow]:
        """People change in the owner's disease, and stay as they are in the others."""
        copies = []
        for source in self.cells:
            if source[owner] != arrow.source:
                continue
            target: Cell = ()
            if arrow.target:
                target = (*source[:owner], arrow.target, *source[owner + 1 :])
            copies.append(_CellArrow(source, target, rate))
        return copies

    def _birthplaces(self, owner: int, flow: str, position: int) -> dict[int, str | None]:
        """Where one arrow of a birth leads, in each part that has the flow."""
        targets = {}
        for index, part in enumerate(self.parts):
            if index == owner or (flow in self.shared and flow in part.flows):
                targets[index] = part.flows[flow][position].target
        return targets

    def _births(self, targets: Mapping[int, str | None], rate: Expr) -> list[_CellArrow]:
        """Into the parts' targets, and spread over the other parts' compartments by their sizes."""
        cells = self._cells_with(targets)
        if len(cells) == 1:
            return [_CellArrow((), cells[0], rate)]
        others = [index for index in range(len(self.parts)) if index not in targets]
        first = self.parts[others[0]]
        everyone = total([name(first.names[c]) for c in first.model.diagram.people])
        births = []
        for cell in cells:
            if len(others) == 1:
                size = name(first.names[cell[others[0]]])
            else:
                alike = self._cells_with({index: cell[index] for index in others})
                size = total([name(cell_name(each)) for each in alike])
            births.append(_CellArrow((), cell, product(rate, Expr("/", (size, everyone)))))
        return births

    def _cells_with(self, compartments: Mapping[int, str | None]) -> list[Cell]:
        """Those that have these compartments, each by the position of its part."""
        wanted = compartments.items()
        return [cell for cell in self.cells if all(cell[index] == c for index, c in wanted)]
