"""What a combination's tables take over from its parts: starts, stages, vectors, Python rates."""

from collections.abc import Mapping, Sequence

from ..core.diagram import Population
from ..core.expression import Expr, name, product, total
from .interactions import Cell
from .parts import Part
from .write import Tables, initial_values, populations_table


def part_starts(part: Part) -> dict[str, Expr]:
    """Definitions of the initial values that a part gives its people, and of their total."""
    people, initial = part.model.diagram.people, initial_values(part.model)
    starts = {
        c: total([name(f"{part.label}.initial.{row}") for row in rows])
        for c, rows in part.people.items()
    }
    table = {starts[c].value: part.rename(initial[c].substitute(starts)) for c in people}
    return table | {f"{part.label}.initial_total": total([starts[c] for c in people])}


def uncrossed_compartments(parts: Sequence[Part]) -> Tables:
    """The entries of `[compartments]` for vectors and reservoirs."""
    return {
        part.names[c]: {
            "value": part.rename(tree),
            "description": dict(part.model.about.compartment_descriptions).get(c, ""),
        }
        for part in parts
        for c, tree in initial_values(part.model).items()
        if c not in part.people
    }


def uncrossed_populations(parts: Sequence[Part]) -> Tables:
    return populations_table(
        Population(part.names[key], tuple(part.names[c] for c in members), by_group)
        for part in parts
        for key, members, by_group in part.model.diagram.populations
    )


def crossed_stages(parts: Sequence[Part], cells: Sequence[Cell]) -> dict[str, list[str]]:
    """`[stages]`. Those of `E_H` are the cells of a stage of `E` and a stage of `H`."""
    table: dict[str, list[str]] = {}
    for cell in cells:
        written = tuple(part.model.diagram.written(c) for part, c in zip(parts, cell, strict=True))
        if written != cell:
            table.setdefault("_".join(written), []).append("_".join(cell))
    return table | {
        part.names[key]: [part.names[stage] for stage in stages]
        for part in parts
        for key, stages in part.model.diagram.stages
        if key not in part.people
    }


def function_name(part: Part, key: str) -> str:
    return f"{part.label}.function_{key.rsplit('.', 1)[1]}"


def with_named_functions(part: Part, tree: Expr) -> Expr:
    """A Python rate becomes one definition, so that all its arrows share one set of weights."""
    if tree.op == "python":
        return name(function_name(part, tree.value))
    return tree._replace(args=tuple(with_named_functions(part, arg) for arg in tree.args))


def parts_new_infections(parts: Sequence[Part]) -> Tables:
    """The key `new_infections`, if any part has it."""
    diagrams = [part.model.diagram for part in parts]
    if all(diagram.new_infections is None for diagram in diagrams):
        return {}
    flows = [
        part.names[flow]
        for part, d in zip(parts, diagrams, strict=True)
        for flow in d.new_infections
        or [
            a.flow for a in d.arrows if a.source and not d.carried(a.source) and d.carried(a.target)
        ]
    ]
    return {"new_infections": list(dict.fromkeys(flows))}


def crossed_births(
    parts: Sequence[Part], every: Sequence[Cell], targets: Mapping[int, str | None], rate: Expr
) -> list[tuple[Cell, Cell, Expr]]:
    """Into the parts' targets, and spread over the other parts' compartments by their sizes."""
    cells = [cell for cell in every if all(cell[j] == c for j, c in targets.items())]
    if len(cells) == 1:
        return [((), cells[0], rate)]
    free = [j for j in range(len(parts)) if j not in targets]
    everyone = total([name(parts[free[0]].names[c]) for c in parts[free[0]].model.diagram.people])

    def share(cell: Cell) -> Expr:
        alike = [name("_".join(c)) for c in every if all(c[j] == cell[j] for j in free)]
        size = name(parts[free[0]].names[cell[free[0]]]) if len(free) == 1 else total(alike)
        return Expr("/", (size, everyone))

    return [((), cell, product(rate, share(cell))) for cell in cells]
