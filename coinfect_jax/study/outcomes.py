"""`[outcomes]`: the numbers that sum up one run."""

from collections.abc import Mapping, Sequence

from ..analysis.burden import disease_deaths
from ..analysis.reproduction.threshold import check_model
from ..core.expression import Expr, name, number, product, total
from ..core.model import Model
from ..core.parsing import FUNCTIONS
from ..core.topology import carrying_hosts, gained, hosts, is_new_infection
from ..core.totals import over_groups
from ..errors import listing, quote, unknown
from ..language.checks import read_expression
from ..solve.readings import Reading
from ..solve.run_names import final_name, integral_name, peak_name, peak_time_name
from ..support.document import Location, Table

_OF_RUN = {
    "peak": "watched",
    "peak_time": "watched",
    "final": "finals",
    "integral": "integrands",
    "total": "integrands",
}
_NAME_OF = {
    "peak": peak_name,
    "peak_time": peak_time_name,
    "final": final_name,
    "integral": integral_name,
    "total": integral_name,
}
R0_NAME = "#r0"  # stands for `r0()` in an outcome's formula
_FUNCTIONS = {**FUNCTIONS, **dict.fromkeys(_OF_RUN, 1), "r0": 0}
AXES = ("run", "time", "scenario", "failed", "failure_code", "group")


def read_outcome(model: Model, entry: object, place: Location) -> Expr:
    given = entry if isinstance(entry, Mapping) else {"value": entry}
    table = place.table(given, ("value", "group", "description"), ("value",))
    group = table.get("group")
    if group is not None and group not in model.groups:
        raise place.key("group").error(unknown("group", group, model.groups))

    changing = {*model.compartments, *model.flows, *model.diagram.indicators, "t"}
    countable = {*model.flows, *model.diagram.indicators}

    def pooled(node: Expr) -> Expr:
        if node.op == "r0":
            check_model(model, 0.0)
            return name(R0_NAME)
        if node.op == "pick" and node.args[0].op in _OF_RUN:  # peak(I)[old] means peak(I[old])
            return pooled(Expr(node.args[0].op, (node._replace(args=node.args[0].args),)))
        if node.op not in _OF_RUN:
            if node.op in ("name", "python") and model.diagram.reads([node]) & changing:
                raise place.error(
                    f"{quote(node)} changes during a run. Put it in {listing(_OF_RUN, last='or')}, as in peak({node})."
                )
            return node._replace(args=tuple(map(pooled, node.args)))
        if any(inner.op in (*_OF_RUN, "r0") for inner in node.args[0].walk()):
            raise place.error(
                f"{node.op}(...) cannot hold another number of the whole run. Move that outside."
            )
        if node.op == "total" and not set(node.args[0].names()) & countable:
            raise place.error(
                f"total(...) counts a flow: {listing(model.flows, last='or')}. For a compartment, use integral(...)."
            )
        inner = over_groups(model, node.args[0], group, place)
        return Expr(node.op, (inner,))

    tree = pooled(read_expression(model, table["value"], place, _FUNCTIONS))
    # Each number of the run is now of one group or of all. But parameters may still differ by group.
    arithmetic = reading_of([tree]).numbers[0]
    if over_groups(model, arithmetic, group, place, adds_up=False) is not arithmetic:
        return Expr("pick", (tree,), group)
    return tree


def read_outcomes(model: Model, table: Table, file: Location) -> dict[str, Expr]:
    found = {}
    for key, entry in table.items():
        place = file.entry("outcome", "outcomes", key)
        check_label(key, place)
        found[key] = read_outcome(model, entry, place)
    return found


def outcome_descriptions(table: Table, file: Location) -> dict[str, str]:
    return {
        key: file.entry("outcome", "outcomes", key).key("description").string(entry["description"])
        for key, entry in table.items()
        if isinstance(entry, Mapping) and "description" in entry
    }


def check_label(key: str, place: Location) -> None:
    """It names an array in a folder."""
    if key in AXES or not key[:1].isalnum() or not all(c.isalnum() or c in "_- ." for c in key):
        raise place.error(
            f"choose a name of letters, digits, spaces and _ - . that is none of {listing(AXES)}."
        )


def infections(model: Model) -> list[str]:
    """The flows that give a disease to someone, and not to a vector."""
    diagram = model.diagram
    flows = [
        arrow.flow
        for arrow in diagram.arrows
        if arrow.target in hosts(diagram)
        and any(is_new_infection(diagram, arrow, disease) for disease in model.diseases)
    ]
    return list(dict.fromkeys(flows))


def recoveries(model: Model) -> Expr:
    """The rate at which people lose a disease and live."""
    diagram, people = model.diagram, hosts(model.diagram)
    fluxes = [
        product(arrow.rate, name(arrow.source))
        for arrow in diagram.arrows
        if arrow.source in people and arrow.target in people and not gained(diagram, arrow)
        if diagram.carried(arrow.source) - diagram.carried(arrow.target)
    ]
    return Expr("sum", (total(fluxes),)) if fluxes else number(0)


def deaths(model: Model) -> list[str]:
    """The flows by which only infected people leave the model."""
    found = {flow for flows in disease_deaths(model.diagram).values() for flow in flows}
    return [flow for flow in model.flows if flow in found]


def avertable(model: Model, outcomes: Mapping[str, Expr]) -> list[str]:
    """The outcomes that count new infections or deaths from disease, or a share of them.

    Only a fall in one of these is called averted. A lower time, peak or R0 is just a change.
    """
    harms = {*infections(model), *deaths(model)}

    def is_weight(node: Expr) -> bool:
        if node.op == "name":
            return node.value in model.parameters
        return node.op in ("number", "*", "/") and all(map(is_weight, node.args))

    def counts(node: Expr) -> bool:
        if node.op == "name":
            return node.value in harms
        if node.op == "*":
            left, right = node.args
            return (counts(left) and is_weight(right)) or (is_weight(left) and counts(right))
        return node.op in ("+", "total", "integral", "sum", "pick") and all(map(counts, node.args))

    return [key for key, tree in outcomes.items() if counts(tree)]


def default_outcomes(model: Model, place: Location) -> dict[str, Expr]:
    """New infections, deaths that only the infected suffer, and each disease's peak."""
    diagram = model.diagram
    sums = {"infections": infections(model), "deaths": deaths(model)}
    trees = {
        key: Expr("total", (total([*map(name, flows)]),)) for key, flows in sums.items() if flows
    }
    for i, (disease, members) in enumerate(carrying_hosts(diagram).items()):
        label = disease if disease.isidentifier() else i
        trees[f"peak_{label}"] = Expr("peak", (total([*map(name, members)]),))
    if not trees:
        raise place.error(
            'there is nothing to measure. Add, say, [outcomes] with peak = "peak(I)".'
        )
    return {key: read_outcome(model, tree, place) for key, tree in trees.items()}


def _undefined_with(value: Expr, other: Expr) -> Expr:
    """`value`, but NaN where `other` is. The tanh keeps an infinite `other` from counting."""
    return total([value, product(number(0), Expr("tanh", (other,)))])


def reading_of(outcomes: Sequence[Expr], curves: Sequence[Expr] = ()) -> Reading:
    """What the solver must follow for these outcomes, and how they are made from that."""
    parts: dict[str, list[Expr]] = {kind: [] for kind in _OF_RUN.values()}

    def named(node: Expr) -> Expr:
        if node.op not in _OF_RUN:
            node = node._replace(args=tuple(map(named, node.args)))
            return _undefined_with(node, node.args[0]) if node.op == "if_positive" else node
        known = parts[_OF_RUN[node.op]]
        if node.args[0] not in known:
            known.append(node.args[0])
        index = known.index(node.args[0])
        value = name(_NAME_OF[node.op](index))
        if node.op == "peak_time":
            return _undefined_with(value, name(peak_name(index)))
        return value

    numbers = tuple(map(named, outcomes))
    curves = [named(tree) if tree.op in ("total", "integral") else tree for tree in curves]
    return Reading(numbers, tuple(curves), **{kind: tuple(trees) for kind, trees in parts.items()})
