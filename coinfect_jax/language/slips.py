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
    if tree.op == "*":
        return set.union(*parts)
    if tree.op == "+":
        return set.intersection(*parts)
    if tree.op in ("/", "neg"):
        return parts[0]
    return set()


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
    diagram = model.diagram
    if model.about.from_equations or diagram.signed:
        return
    known: dict[str, set[str]] = {}  # the factors of each definition
    for name, tree in diagram.definitions:
        if name in diagram.shown:  # the total of some stages
            known[name] = {name}
        elif name == "N":
            known[name] = set()
        else:
            known[name] = _factors(diagram, tree, known)

    suspects: dict[str, str] = {}  # each flow, with the first source that its rate repeats
    for arrow in diagram.arrows:
        source = diagram.written(arrow.source or "")
        if source == diagram.written(arrow.target or ""):  # from one stage to the next
            continue
        factors = _factors(diagram, arrow.rate, known)
        if source in factors and not _is_meant(diagram, arrow, factors):
            suspects.setdefault(arrow.flow, source)
    for flow, source in suspects.items():
        warn(
            f"{model.about.place.entry('flow', 'flows', flow)}: its rate has the factor "
            f"{quote(source)}, but a rate is already per person in the source. Take it out; or if "
            f"you mean a flow that grows with the square of {source}, write {source}**1."
        )
