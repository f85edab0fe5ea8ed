"""`[control]`: what a plan may change, what it costs, and what it must keep within."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..core.about import DAYS
from ..core.expression import Expr, name, number, total
from ..core.model import Model
from ..core.parsing import arithmetic
from ..core.totals import over_groups
from ..errors import quote
from ..language.changes import changed, check_only_in_rates, settable
from ..language.checks import read_expression
from ..language.values import read_range
from ..support import limits
from ..support.document import Location, Table, flatten
from .outcomes import infections

KEYS = (
    "controls", "cost", "final_cost", "discount", "every", "budget", "spending", "ceilings", "effect",
    "strategies", "draws", "seed", "max_iterations",
)  # fmt: skip
_PERIODS = {"daily": "day", "weekly": "week", "monthly": "month", "yearly": "year"}


@dataclass(frozen=True)
class ControlSection:
    bounds: dict[str, tuple[float, float]]
    cost: Expr
    final_cost: Expr
    discount: float  # the continuous rate, per unit of the model's time
    every: float | None  # None: continuous in effect
    budget: float | None  # of `spending`
    spending: Expr
    ceilings: dict[str, tuple[Expr, float]]
    effect: Expr  # what a strategy is meant to avert, as a rate
    strategies: dict[str, tuple[str, ...]]
    draws: int
    seed: int
    max_iterations: int
    burden: Expr  # the terms of `cost` that use no control
    effect_is_default: bool


def _every(value: object, model: Model, until: float, place: Location) -> float | None:
    if isinstance(value, str) and value.strip().isalpha():
        word = place.choice(value, ("continuous", *_PERIODS, *DAYS))
        if word == "continuous":
            return None
        value = DAYS[_PERIODS.get(word, word)] / DAYS[model.time_unit]
    every = place.positive(arithmetic(value, place))
    if until / every > limits.UNKNOWNS:
        raise place.error(
            f"the plan is past the limit of {limits.UNKNOWNS:,} changes. Change it less often."
        )
    return every


def _strategies(
    value: object, names: list[str], model: Model, place: Location
) -> dict[str, tuple[str, ...]]:
    if isinstance(value, list):
        value = {" and ".join(place.strings(members)): members for members in value}
    if isinstance(value, Mapping):
        found = {
            key: tuple(map(model.own_name, place.key(key).strings(entry)))
            for key, entry in value.items()
        }
        for key, members in found.items():
            place.key(key).table(dict.fromkeys(members), names)
        return {key: members for key, members in found.items() if members}
    if not place.flag(value):
        return {}
    sizes = range(1, len(names) + 1) if len(names) <= 4 else (1, len(names))
    subsets = [subset for size in sizes for subset in combinations(names, size)]
    return {" and ".join(subset): subset for subset in subsets}


def _terms(tree: Expr) -> tuple[Expr, ...]:
    return tree.args if tree.op == "+" else (tree,)


def _bounds(controls: object, model: Model, place: Location) -> dict[str, tuple[float, float]]:
    bounds = {}
    for given, ends in flatten(place.key("controls").table(controls)).items():
        here = place.at(f"control {quote(given)}", "controls", given)
        key = settable(model, given, here)
        check_only_in_rates(model, key, here)
        low, high = read_range(ends, here)
        bounds[key] = here.real(low), here.real(high)
        for end in bounds[key]:
            changed(model, {key: end}, here)
    if not bounds:
        raise place.key("controls").error("name at least one, as in controls = { u = [0, 1] }.")
    return bounds


def read_control(table: Table, model: Model, until: float, place: Location) -> ControlSection:
    place.table(table, KEYS, ("controls", "cost"))

    def expression(text: object, key: str) -> Expr:
        tree = read_expression(model, text, place.key(key))
        return total([over_groups(model, term, None, place.key(key)) for term in _terms(tree)])

    bounds = _bounds(table["controls"], model, place)
    cost = expression(table["cost"], "cost")
    final = expression(table.get("final_cost", 0), "final_cost")
    ceilings = {
        text: (expression(text, "ceilings"), arithmetic(limit, place.key("ceilings")))
        for text, limit in flatten(place.key("ceilings").table(table.get("ceilings", {}))).items()
    }
    used = model.diagram.reads([cost, final, *(arrow.rate for arrow in model.diagram.arrows)])
    for key in bounds:
        if key not in used and not model.diagram.functions:
            raise place.key("controls").error(
                f"{quote(key)} does not affect the cost: no rate or cost uses it. Remove it."
            )

    terms = _terms(cost)
    paid = [term for term in terms if model.diagram.reads([term]) & set(bounds)]
    if "budget" in table and "spending" not in table and not paid:
        raise place.key("budget").error(
            'say what is spent per unit of time, as in spending = "u + v".'
        )
    burden = total([term for term in terms if term not in paid])
    harm = total([*map(name, infections(model))] or [burden])
    yearly = arithmetic(table.get("discount", 0), place.key("discount"))
    if not 0 <= yearly <= 10:
        raise place.key("discount").error("expected a rate per year, such as 0.03.")
    spending = total(paid or [number(0)])
    strategies = table.get("strategies", True)
    return ControlSection(
        bounds=bounds,
        cost=cost,
        final_cost=final,
        discount=float(np.log1p(yearly)) * DAYS[model.time_unit] / DAYS["year"],
        every=_every(table.get("every", "continuous"), model, until, place.key("every")),
        budget=arithmetic(table["budget"], place.key("budget")) if "budget" in table else None,
        spending=expression(table["spending"], "spending") if "spending" in table else spending,
        ceilings=ceilings,
        effect=expression(table.get("effect", harm), "effect"),
        strategies=_strategies(strategies, list(bounds), model, place.key("strategies")),
        draws=place.key("draws").count(table.get("draws", 0), 0, 1024),
        seed=place.key("seed").count(table.get("seed", 0), 0),
        max_iterations=place.key("max_iterations").count(table.get("max_iterations", 2000)),
        burden=burden,
        effect_is_default="effect" not in table,
    )
