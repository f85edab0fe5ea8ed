"""Testing a formula for R0 against the next-generation matrix, at random parameter values."""

import itertools
import json
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ...core import features
from ...core.expression import Expr
from ...core.model import Model
from ...core.parsing import parse
from ...core.schedule import values_at
from ...core.scope import Scope, state_scope
from ...core.topology import is_new_infection
from ...errors import ComputationError, listing, quote
from ...language.checks import check_expression, known_names, use_own_names
from ...support.document import Location
from ..system import System
from .by_disease import r0_by_disease
from .disease_free import tidy_free_state
from .next_generation import Counting, next_generation
from .scans import r0_many
from .threshold import check_model, checked_threshold

TOLERANCE = 1e-7
_DRAWS = 60
_PLACE = Location("the formula")

Point = dict[str, np.ndarray]  # a value for each constant parameter
Numbers = dict[str, np.ndarray]


class Free(NamedTuple):
    """At one point: R0, the disease-free state, and every name's value there."""

    r0: float
    state: np.ndarray
    scope: Scope


class Worst(TypedDict):
    formula: float
    r0: float
    parameters: dict[str, float | list[float]]


@dataclass(frozen=True)
class FormulaCheck:
    """How a formula compares with R0.

    Attributes:
        matches: What it equals at every value tried: `R0`, or a disease alone.
        formula: Its value at the model's own parameters.
        r0: R0 there.
        draws: How many sets of values were tried.
        worst: Where it is furthest from R0.
        elasticities: By parameter, the `formula`'s and `r0`'s, where they differ.
        formula_elasticities: All of its own.
        findings: The verdict, in sentences.
        same_threshold: What it differs from, but is 1 together with.
    """

    matches: list[str]
    formula: float
    r0: float
    draws: int
    worst: Worst
    elasticities: dict[str, dict[str, float]]
    formula_elasticities: dict[str, float]
    findings: list[str]
    same_threshold: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, object]:
        """What `analyse --check-r0 --json` adds."""
        return dict(vars(self))

    def __repr__(self) -> str:
        return " ".join(self.findings)


def constants(model: Model) -> dict[str, np.ndarray]:
    return {k: np.asarray(v) for k, v in model.parameters.items() if k not in model.scheduled}


def random_values(model: Model, count: int, seed: int) -> list[dict[str, np.ndarray]]:
    """The model's own values, then draws from each range; without one, from half to 1.5 times the value."""
    random, own = np.random.default_rng(seed), constants(model)

    def draw(name: str, value: np.ndarray) -> np.ndarray:
        low, high = model.ranges.get(name, (-np.inf, np.inf))
        if np.isfinite(high - low) and not value.ndim:
            return np.asarray(random.uniform(low, high))
        return np.clip(value * random.uniform(0.5, 1.5, value.shape), low, high)

    return [own, *({name: draw(name, value) for name, value in own.items()} for _ in range(count))]


def _columns(points: list[Point], at: float) -> Numbers:
    columns = {name: np.array([point[name] for point in points]) for name in points[0]}
    # With no parameters, the time gives the batch its size.
    return columns or {"t": np.full(len(points), float(at))}


def free_scopes(model: Model, points: list[Point], at: float) -> list[Free]:
    """The first point must be the model's own."""
    numbers, states = r0_many(model, _columns(points, at), at)
    if np.isnan(numbers[0]):
        checked_threshold(model, at)
    diagram, found = model.diagram, []
    for point, number, state in zip(points, numbers, tidy_free_state(diagram, states), strict=True):
        values = values_at(model.with_values(point).resolved_values(), at)
        rows = list(state.reshape(-1, *diagram.row_shape))
        found.append(Free(float(number), state, state_scope(diagram, values, np.float64(at), rows)))
    return found


def at_points(
    model: Model, points: list[Point], results: list[Free], at: float
) -> tuple[System, np.ndarray]:
    """The points as one batch, and their disease-free states."""
    return System(model, at, dict(_columns(points, at))), np.array([free.state for free in results])


def _value(scope: Scope, tree: Expr) -> float:
    with np.errstate(all="ignore"):
        value = scope.evaluate(tree)
    if np.ndim(value):
        raise _PLACE.error(
            "it differs by group, but R0 is one number. Pick a group, or use sum(...)."
        )
    return float(value)


def _gap(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    ours, theirs = np.array(first, float), np.array(second, float)
    with np.errstate(all="ignore"):
        gaps = np.abs(ours - theirs) / np.maximum(np.minimum(np.abs(ours), np.abs(theirs)), 1e-300)
    return np.where(np.isnan(gaps), np.inf, gaps)


def _targets(model: Model, points: list[Point], results: list[Free], at: float) -> Numbers:
    """At each point, R0 and, if there are several diseases, the R0 of each alone."""
    targets = {"R0": np.array([number for number, *_ in results])}
    if len(model.diseases) > 1:
        alone = r0_by_disease(*at_points(model, points, results, at))
        targets |= {disease: np.asarray(numbers) for disease, numbers in alone.items()}
    return targets


def _where_formula_is_one(
    model: Model, tree: Expr, points: list[Point], slopes: dict[str, float], at: float
) -> Numbers:
    """The targets at points moved, each along one parameter, to where the formula is 1."""
    movers = [name for name, slope in slopes.items() if abs(slope) > 0.05]
    if not movers:
        return {}
    names = [movers[i % len(movers)] for i in range(len(points))]
    slope = np.array([slopes[name] for name in names])
    logs, step, before = np.zeros((3, len(points)))
    for count in range(25):  # the secant method, on the logs of the parameter and the formula
        moved = [p | {k: p[k] * np.exp(x)} for p, k, x in zip(points, names, logs, strict=True)]
        results = free_scopes(model, [points[0], *moved], at)[1:]
        with np.errstate(all="ignore"):
            excess = np.log([_value(scope, tree) for *_, scope in results])
            slope = (
                np.where(np.abs(step) > 1e-9, (excess - before) / step, slope) if count else slope
            )
            step, before = np.clip(np.nan_to_num(-excess / slope), -2, 2), excess
        logs = logs + step
    found = [i for i, (r0, *_) in enumerate(results) if abs(excess[i]) < 1e-10 and np.isfinite(r0)]
    if len(found) < 5:
        return {}
    return _targets(model, [moved[i] for i in found], [results[i] for i in found], at)


def _other_new_infections(
    model: Model, points: list[Point], results: list[Free], values: np.ndarray, at: float
) -> list[str]:
    """Flows that, as the new infections, give an R0 with these values. Empty if none is found."""
    arrows = model.diagram.arrows
    entering = dict.fromkeys(a.flow for a in arrows if model.diagram.carried(a.target))
    usual = {a.flow for a in arrows if is_new_infection(model.diagram, a)}
    for changed in (c for n in (1, 2) for c in itertools.combinations(entering, n)):
        flows = [flow for flow in entering if (flow in usual) != (flow in changed)]
        new = np.array([arrow.flow in flows for arrow in arrows])
        counting = Counting.of(model.diagram)._replace(new=new)
        numbers = next_generation(*at_points(model, points, results, at), counting).if_defined
        if _gap(numbers, values).max() < TOLERANCE:
            return flows
    return []


def _title(target: str) -> str:
    return "R0" if target == "R0" else f"the R0 of {quote(target)} alone"


def check_r0(model: Model, formula: str, *, at: float = 0.0, seed: int = 0) -> FormulaCheck:
    """Compare a formula with R0, and with each disease's R0 alone.

    Args:
        model: Its parameters' ranges say which values are tried.
        formula: It may use parameters and definitions. `N` and the compartments have their
            disease-free values.
        at: The time at which schedules and `t` are held.
        seed: Of the random values.

    Raises:
        InputError: If the formula cannot be read, or the model has no R0.
        ComputationError: If R0 is undefined at most of the random values.
    """
    features.check(model, features.ANALYSIS_OF_R0)
    check_model(model, at)
    tree = use_own_names(model, parse(formula, _PLACE))
    check_expression(model, tree, known_names(model), _PLACE)
    drawn = random_values(model, _DRAWS, seed)
    own = drawn[0]
    nudged = [own | {k: v * np.exp(step)} for k, v in own.items() for step in (-1e-5, 1e-5)]
    results = free_scopes(model, drawn + nudged, at)
    pairs = np.array([(_value(scope, tree), number) for number, _, scope in results])
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(pairs[len(drawn) :])).reshape(-1, 2, 2)
        slopes = dict(zip(own, ((logs[:, 1] - logs[:, 0]) / 2e-5).tolist(), strict=True))
    own_slopes = {name: ours for name, (ours, _) in slopes.items()}
    differing = {
        name: {"formula": round(ours, 5) + 0.0, "r0": round(theirs, 5) + 0.0}
        for name, (ours, theirs) in slopes.items()
        if abs(ours - theirs) > 1e-4
    }

    usable = np.flatnonzero(np.isfinite(pairs[: len(drawn), 1]))
    if len(usable) < 5:
        raise ComputationError(
            "R0 is not defined at most random values. Give the parameters ranges."
        )
    points, results, pairs = [drawn[i] for i in usable], [results[i] for i in usable], pairs[usable]
    values, targets = pairs[:, 0], _targets(model, points, results, at)
    gaps = {name: _gap(values, numbers) for name, numbers in targets.items()}
    matches = [name for name, gap in gaps.items() if gap.max() < TOLERANCE]
    squares = [
        name for name, numbers in targets.items() if _gap(values, numbers**2).max() < TOLERANCE
    ]
    alike = [name for name, numbers in targets.items() if ((values > 1) == (numbers > 1)).all()]
    at_one = (
        {} if matches or not alike else _where_formula_is_one(model, tree, points, own_slopes, at)
    )
    alike = [
        name
        for name in alike
        if not matches and (name in squares or _gap(at_one.get(name, 0), 1).max() < TOLERANCE)
    ]

    tried, furthest = f"{len(points)} sets of parameter values", int(gaps["R0"].argmax())
    findings = [f"The formula equals {_title(name)} at all {tried}." for name in matches]
    for name in alike:
        findings.append(
            f"The formula has the same threshold as {_title(name)}: the two are 1 together, and "
            "on the same side of 1 elsewhere."
        )
    if alike and squares:
        findings.append(
            f"It is the square of {_title(squares[0])}. Ours counts a vector's infection and a "
            "host's as two generations."
        )
    elif flows := alike and _other_new_infections(model, points, results, values, at):
        findings.append(
            "It counts other flows as new infections. It is R0 if the model says "
            f"new_infections = {json.dumps(flows, ensure_ascii=False)}."
        )
    elif alike:
        findings.append(
            "It may count other flows as new infections: see the model's new_infections."
        )
    elif not matches:
        nor = ", nor that of any one disease" if len(targets) > 1 else ""
        findings.append(f"The formula is not R0{nor}.")
    if "R0" not in matches:
        findings.append(
            f"It differs from the whole model's R0 at {(gaps['R0'] >= TOLERANCE).sum()} of {tried}. At "
            f"the model's own it gives {pairs[0, 0]:.6g}, and R0 is {pairs[0, 1]:.6g}. At the worst it "
            f"gives {pairs[furthest, 0]:.6g}, and R0 is {pairs[furthest, 1]:.6g}."
        )
    if differing and not (matches or alike):
        findings.append(f"It responds wrongly to {listing(differing)}.")
    if fixed := [k for k in model.parameters if all(np.all(p.get(k) == own.get(k)) for p in drawn)]:
        findings.append(f"Not varied, being a schedule or 0 with no range: {listing(fixed)}.")
    worst = Worst(
        formula=float(pairs[furthest, 0]),
        r0=float(pairs[furthest, 1]),
        parameters={name: value.tolist() for name, value in points[furthest].items()},
    )
    formula_value, r0 = pairs[0].tolist()
    return FormulaCheck(
        matches, formula_value, r0, len(points), worst, differing, own_slopes, findings, alike
    )
