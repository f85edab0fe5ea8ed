"""Turning an expression that has a value for each group into one number."""

import numpy as np

from ..errors import quote
from ..support.document import Location
from .expression import Expr
from .model import Model
from .schedule import Schedule


def _shapes(model: Model, tree: Expr) -> tuple[bool, float | None]:
    """Whether it differs by group, and its degree in people (None if it has no single one)."""
    found: dict[str, tuple[bool, float | None]] = {"t": (False, 0)}
    for name, value in model.parameters.items():
        if isinstance(value, Schedule):
            found[name] = (np.ndim(model.resolved_values()[name].values) > 1, 0)
        else:
            found[name] = (np.ndim(value) > 0, 0)
    found |= dict.fromkeys(model.diagram.indicators, (False, 0))
    for name in (*model.compartments, *model.flows):
        found[name] = (name not in model.diagram.unsplit, 1)

    def shape(node: Expr) -> tuple[bool, float | None]:
        if node.op in ("name", "python"):
            return found.get(node.value, (node.op == "python", None))
        parts = [shape(arg) for arg in node.args]
        by_group = node.op not in ("sum", "pick") and (node.op == "mix" or any(g for g, _ in parts))
        degrees = [degree for _, degree in parts if degree is not None]
        if len(degrees) < len(parts):
            return by_group, None
        if node.op in ("*", "/"):
            return by_group, degrees[0] + (degrees[1] if node.op == "*" else -degrees[1])
        if not any(degrees):
            return by_group, 0
        keeps = node.op in ("+", "neg", "sum", "pick", "mix", "integral", "abs", "min", "max")
        return by_group, degrees[0] if keeps and len(set(degrees)) == 1 else None

    for name, definition in model.diagram.definitions:
        found[name] = shape(definition)
    return shape(tree)


def over_groups(
    model: Model, tree: Expr, group: str | None, place: Location, *, adds_up: bool = True
) -> Expr:
    """The value in `group`; with none, the sum over all groups, if it is a number of people."""
    if not model.groups:
        return tree
    by_group, degree = _shapes(model, tree)
    if not by_group:
        return tree
    if group is not None:
        return Expr("pick", (tree,), group)
    if not adds_up or degree != 1:
        raise place.error(
            f"{quote(tree)} differs by group, and adding it up would make no sense. Pick a group, "
            f"as in I[{model.groups[0]}], or say how to pool them, as in sum(I) / sum(N)."
        )
    return Expr("sum", (tree,))
