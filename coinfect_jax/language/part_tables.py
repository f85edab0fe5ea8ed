"""What a combination's tables take over from its parts: starts, stages, vectors, Python rates."""

from collections import Counter
from collections.abc import Sequence

from ..core.diagram import Diagram, Population
from ..core.expression import Expr, name, product, total
from .interactions import Cell, cell_name
from .parts import Part
from .write import Tables, initial_values, populations_table


def part_starts(part: Part) -> dict[str, Expr]:
    """Definitions of the initial values that a part gives its people, and of their total."""
    people, initial = part.model.diagram.people, initial_values(part.model)
    # Within an initial value, a compartment's name means its own start.
    starts = {}
    for compartment, rows in part.people.items():
        starts[compartment] = total([name(f"{part.label}.initial.{row}") for row in rows])
    table = {}
    for row in people:
        table[f"{part.label}.initial.{row}"] = part.rename(initial[row].substitute(starts))
    table[f"{part.label}.initial_total"] = total([starts[row] for row in people])
    return table


def uncrossed_compartments(parts: Sequence[Part]) -> Tables:
    """The entries of `[compartments]` for vectors and reservoirs."""
    table = {}
    for part in parts:
        descriptions = dict(part.model.about.compartment_descriptions)
        for compartment, start in initial_values(part.model).items():
            if compartment not in part.people:
                table[part.names[compartment]] = {
                    "value": part.rename(start),
                    "description": descriptions.get(compartment, ""),
                }
    return table


def uncrossed_populations(parts: Sequence[Part]) -> Tables:
    renamed = []
    for part in parts:
        for population in part.model.diagram.populations:
            members = tuple(part.names[c] for c in population.compartments)
            renamed.append(Population(part.names[population.name], members, population.by_group))
    return populations_table(renamed)


def crossed_stages(parts: Sequence[Part], cells: Sequence[Cell]) -> dict[str, list[str]]:
    """`[stages]`. Those of `E_H` are the cells of a stage of `E` and a stage of `H`."""
    table: dict[str, list[str]] = {}
    for cell in cells:
        written = tuple(part.model.diagram.written(c) for part, c in zip(parts, cell, strict=True))
        if written != cell:
            table.setdefault(cell_name(written), []).append(cell_name(cell))
    for part in parts:
        for compartment, stages in part.model.diagram.stages:
            if compartment not in part.people:
                table[part.names[compartment]] = [part.names[stage] for stage in stages]
    return table


def function_name(part: Part, key: str) -> str:
    return f"{part.label}.function_{key.rsplit('.', 1)[1]}"


def with_named_functions(part: Part, tree: Expr) -> Expr:
    """A Python rate becomes one definition, so that all its arrows share one set of weights."""
    if tree.op == "python":
        return name(function_name(part, tree.value))
    return tree._replace(args=tuple(with_named_functions(part, arg) for arg in tree.args))


def _new_infections(diagram: Diagram) -> Sequence[str]:
    """The flows that the file names, or else those from the uninfected to the infected."""
    if diagram.new_infections:
        return diagram.new_infections
    return [
        arrow.flow
        for arrow in diagram.arrows
        if arrow.source and not diagram.carried(arrow.source) and diagram.carried(arrow.target)
    ]


def parts_new_infections(parts: Sequence[Part]) -> Tables:
    """The key `new_infections`, if any part has it."""
    if all(part.model.diagram.new_infections is None for part in parts):
        return {}
    flows = []
    for part in parts:
        flows += [part.names[flow] for flow in _new_infections(part.model.diagram)]
    return {"new_infections": list(dict.fromkeys(flows))}


def parts_diseases(parts: Sequence[Part], cells: Sequence[Cell]) -> dict[str, list[str]]:
    """`[diseases]`. One whose name two parts use is told apart by its part's label."""
    users = Counter(disease for part in parts for disease in part.model.diseases)
    table = {}
    for index, part in enumerate(parts):
        for disease, members in part.model.diseases.items():
            key = disease
            if users[disease] > 1:
                key = f"{part.label}.{disease}"
            people = [cell_name(cell) for cell in cells if cell[index] in members]
            vectors = [part.names[c] for c in members if c not in part.people]
            table[key] = people + vectors
    return table


def crossed_start(parts: Sequence[Part], cell: Cell) -> Tables:
    """Its entry in `[compartments]`.

    The diseases start independent: the first part's count, times each other part's share.
    """
    value = name(f"{parts[0].label}.initial.{cell[0]}")
    for part, compartment in zip(parts[1:], cell[1:], strict=True):
        count = name(f"{part.label}.initial.{compartment}")
        value = product(value, Expr("/", (count, name(f"{part.label}.initial_total"))))
    descriptions = []
    for part, compartment in zip(parts, cell, strict=True):
        if text := dict(part.model.about.compartment_descriptions).get(compartment):
            descriptions.append(text)
    return {"value": value, "description": "; ".join(descriptions)}
