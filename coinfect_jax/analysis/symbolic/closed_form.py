"""Closed forms of the disease-free state, F, V and R0, each checked against the numbers."""

import json
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model.expression import Expr
from ...model.model import Model
from ...model.scope import Scope
from ...model.topology import is_new_infection, tallies
from ...support.document import Location
from ..imports import import_terms
from ..reproduction.formula_check import TOLERANCE, at_points, free_scopes, random_values
from ..reproduction.next_generation import Counting, next_generation
from ..reproduction.threshold import check_model

TIME_LIMIT = 20.0


@dataclass
class ClosedForms:
    """A part that was not found, or failed its check, is empty, and `notes` says why."""

    state: dict[str, Expr] = field(default_factory=dict)
    abbreviations: dict[str, Expr] = field(default_factory=dict)
    new: list[list[Expr]] = field(default_factory=list)
    transitions: list[list[Expr]] = field(default_factory=list)
    roots: list[Expr] = field(default_factory=list)  # R0 is the largest
    notes: list[str] = field(default_factory=list)


def _tree(node: list[Any]) -> Expr:
    return Expr(node[0], tuple(map(_tree, node[1])), node[2])


def _job(model: Model, scope: Scope) -> dict[str, object]:
    diagram = model.diagram
    names = [*model.parameters, *model.compartments, "t"]
    return {
        "order": names,
        "positive": [name for name in model.parameters if scope[name] > 0],
        "values": {name: float(scope[name]) for name in names},
        "definitions": diagram.defined,
        "infected": diagram.infected,
        "healthy": [
            c for c in model.compartments if c not in (*diagram.infected, *tallies(diagram))
        ],
        "arrows": [
            [a.source, a.target, a.rate, terms, int(is_new_infection(diagram, a))]
            for a, terms in zip(diagram.arrows, import_terms(diagram), strict=True)
        ],
    }


def _ask_sympy(job: dict[str, object], seconds: float) -> tuple[dict[str, Any], str]:
    """What was found, and why the rest was not."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("algebra.py"))]
    try:
        output = subprocess.run(
            command, input=json.dumps(job).encode(), capture_output=True, timeout=seconds
        ).stdout
        reason = "none was found"
    except subprocess.TimeoutExpired as stopped:
        output, reason = (
            stopped.stdout or b"",
            f"the algebra reached its time limit of {seconds:g} s",
        )
    return {k: v for line in output.split(b"\n")[:-1] for k, v in json.loads(line).items()}, reason


def closed_forms(model: Model, *, at: float = 0.0, time_limit: float = TIME_LIMIT) -> ClosedForms:
    check_model(model, at)
    diagram, seconds = model.diagram, Location("time_limit").positive(time_limit)
    if diagram.groups or diagram.functions:
        return ClosedForms(
            notes=["There are no closed forms for a model with groups or Python rates."]
        )
    points = random_values(model, 8, 0)
    results = free_scopes(model, points, at)
    found, reason = _ask_sympy(_job(model, results[0].scope), seconds)
    points = [point for point, free in zip(points, results, strict=True) if np.isfinite(free.r0)]
    results = [free for free in results if np.isfinite(free.r0)]
    generation = next_generation(*at_points(model, points, results, at), Counting.of(diagram))
    matrices = list(np.stack([generation.new, generation.transitions], axis=1))
    forms = ClosedForms(
        abbreviations={k: _tree(v) for k, v in found.get("abbreviations", {}).items()}
    )
    scopes = [Scope(diagram, free.scope.known, forms.abbreviations) for free in results]

    def agrees(
        part: str,
        trees: list[Expr],
        numbers: Sequence[ArrayLike],
        combine: Callable[..., ArrayLike] = np.array,
    ) -> bool:
        with np.errstate(all="ignore"):
            values = [
                combine([scope.evaluate(tree) for tree in trees] or [np.nan]) for scope in scopes
            ]
        sound = bool(trees) and all(
            np.allclose(ours, np.ravel(theirs), rtol=TOLERANCE, atol=1e-12 * np.abs(theirs).max())
            for ours, theirs in zip(values, numbers, strict=True)
        )
        if not sound:
            why = "the one found did not agree with the numbers" if trees else reason
            forms.notes.append(f"There is no closed form for {part}: {why}.")
        return sound

    state = {name: _tree(node) for name, node in found.get("state", {}).items()}
    if agrees(
        "the disease-free state", [*state.values()], [[s[name] for name in state] for s in scopes]
    ):
        forms.state = state
    f, v = ([[_tree(node) for node in row] for row in found.get(key, [])] for key in "FV")
    if agrees("F and V", [tree for row in f + v for tree in row], matrices):
        forms.new, forms.transitions = f, v
    roots = [_tree(node) for node in found.get("roots") or ()]
    if agrees("R0", roots, [free.r0 for free in results], np.max):
        forms.roots = roots
    if forms.state or forms.new or forms.roots:
        forms.notes.append(
            f"Each closed form agrees with the numerical result at {len(results)} sets of parameter values."
        )
    return forms
