"""`[control]`: what a plan may change, what it costs, and what it must keep within."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import quote
from ..model.about import DAYS
from ..model.changes import changed, check_only_in_rates, settable
from ..model.checks import read_expression
from ..model.expression import Expr, arithmetic, name, number, total
from ..model.model import Model
from ..model.totals import over_groups
from ..model.values import read_range
from ..support import limits
from ..support.document import Location, flatten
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


def _every(value: Any, model: Model, until: float, place: Location) -> float | None:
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
    value: Any, names: list[str], model: Model, place: Location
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
    sizes = range(1, len(names) + 1) if len(names) <= 4 else (1, len(names))
    subsets = [subset for size in sizes for subset in combinations(names, size)] * place.flag(value)
    return {" and ".join(subset): subset for subset in subsets}


def read_control(table: Any, model: Model, until: float, place: Location) -> ControlSection:
    place.table(table, KEYS, ("controls", "cost"))

    def expression(text: Any, key: str) -> Expr:
        tree = read_expression(model, text, place.key(key))
        return total(
            [
                over_groups(model, term, None, place.key(key))
                for term in (tree.args if tree.op == "+" else [tree])
            ]
        )

    bounds = {}
    for given, ends in flatten(place.key("controls").table(table["controls"])).items():
        here = place.at(f"control {quote(given)}", "controls", given)
        key = settable(model, given, here)
        check_only_in_rates(model, key, here)
        low, high = read_range(ends, here)
        bounds[key] = here.real(low), here.real(high)
        for end in bounds[key]:
            changed(model, {key: end}, here)
    if not bounds:
        raise place.key("controls").error("name at least one, as in controls = { u = [0, 1] }.")
    cost, final = (
        expression(table["cost"], "cost"),
        expression(table.get("final_cost", 0), "final_cost"),
    )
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

    terms = cost.args if cost.op == "+" else (cost,)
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
    return ControlSection(
        bounds,
        cost,
        final,
        float(np.log1p(yearly)) * DAYS[model.time_unit] / DAYS["year"],
        _every(table.get("every", "continuous"), model, until, place.key("every")),
        arithmetic(table["budget"], place.key("budget")) if "budget" in table else None,
        expression(table["spending"], "spending")
        if "spending" in table
        else total(paid or [number(0)]),
        ceilings,
        expression(table.get("effect", harm), "effect"),
        _strategies(table.get("strategies", True), list(bounds), model, place.key("strategies")),
        place.key("draws").count(table.get("draws", 0), 0, 1024),
        place.key("seed").count(table.get("seed", 0), 0),
        place.key("max_iterations").count(table.get("max_iterations", 2000)),
        burden,
        "effect" not in table,
    )
