"""Warning of a rate that was copied whole from an equation, its source included."""

from ..core.diagram import Arrow, Diagram
from ..core.expression import Expr
from ..core.model import Model
from ..core.topology import is_count
from ..errors import quote, warn


def _factors(diagram: Diagram, tree: Expr, known: dict[str, set[str]]) -> set[str]:
    """The compartments that multiply every term."""
    if tree.op == "name":
        return known.get(tree.value, {tree.value} & diagram.index.keys())
    if is_count(tree):
        return set()
    parts = [_factors(diagram, arg, known) for arg in tree.args]
    if tree.op in ("*", "+"):
        return set.union(*parts) if tree.op == "*" else set.intersection(*parts)
    return parts[0] if tree.op in ("/", "neg") else set()


def _divisors(diagram: Diagram, tree: Expr) -> list[Expr]:
    return [node.args[1] for node in diagram.expand([tree]) if node.op == "/"]


def _is_head_count(diagram: Diagram, tree: Expr) -> bool:
    if tree.op == "name" and tree.value in diagram.defined:
        return _is_head_count(diagram, diagram.defined[tree.value])
    if tree.op in ("+", "sum"):
        return all(_is_head_count(diagram, arg) for arg in tree.args)
    return tree.op == "name" and tree.value in diagram.index


def _is_meant(diagram: Diagram, arrow: Arrow, factors: set[str]) -> bool:
    """Two forms have their source as a factor on purpose: a share `S / N`, and crowding `M / K`."""
    divisors = _divisors(diagram, arrow.rate)
    if len(factors) == 1 and any(_is_head_count(diagram, tree) for tree in divisors):
        return not diagram.carried(arrow.target) - diagram.carried(arrow.source)
    births = [other.rate for other in diagram.arrows if other.source is None]
    return arrow.target is None and bool(divisors) and arrow.source in diagram.reads(births)


def check_rates_are_per_person(model: Model) -> None:
    """A signed model is left alone, as are equations: their rates were worked out from whole terms."""
    if model.about.from_equations:
        return
    diagram = model.diagram
    known: dict[str, set[str]] = {}
    for name, tree in diagram.definitions:
        known[name] = set() if name == "N" else _factors(diagram, tree, known)
        if name in diagram.shown:  # the total of some stages
            known[name] = {name}
    suspects = {
        arrow.flow: source
        for arrow in reversed(diagram.arrows)
        if (source := diagram.written(arrow.source or "")) != diagram.written(arrow.target or "")
        for factors in [_factors(diagram, arrow.rate, known)]
        if source in factors and not diagram.signed and not _is_meant(diagram, arrow, factors)
    }
    for flow, source in reversed(suspects.items()):
        warn(
            f"{model.about.place.entry('flow', 'flows', flow)}: its rate has the factor "
            f"{quote(source)}, but a rate is already per person in the source. Take it out; or if "
            f"you mean a flow that grows with the square of {source}, write {source}**1."
        )
