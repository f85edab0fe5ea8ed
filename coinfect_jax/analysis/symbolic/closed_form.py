"""Closed forms of the disease-free state, F, V and R0, each checked against the numbers."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...model.expression import Expr
from ...model.model import Model
from ...model.scope import Scope
from ...model.topology import is_new_infection, tallies
from ...support.document import Location
from ..dynamics import Dynamics
from ..reproduction.by_disease import generation_matrices
from ..reproduction.formula_check import TOLERANCE, free_scopes, random_values
from ..reproduction.threshold import check_model
from ..system import import_terms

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


def _job(model: Model, scope: Scope) -> dict[str, Any]:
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


def _ask_sympy(job: dict[str, Any], seconds: float) -> tuple[dict[str, Any], str]:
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
    cases = [
        (point, *result)
        for point, result in zip(points, results, strict=True)
        if np.isfinite(result[0])
    ]
    new = [is_new_infection(diagram, arrow) for arrow in diagram.arrows]
    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(_ask_sympy, _job(model, results[0][2]), seconds)
        systems = [Dynamics(model.with_values(point), at) for point, *_ in cases]
        matrices = [
            generation_matrices(dynamics, case[2], dynamics.infected, new)
            for dynamics, case in zip(systems, cases, strict=True)
        ]
        found, reason = asked.result()
    forms = ClosedForms(
        abbreviations={k: _tree(v) for k, v in found.get("abbreviations", {}).items()}
    )
    scopes = [Scope(diagram, case[3].known, forms.abbreviations, xp=np) for case in cases]

    def agrees(part: str, trees: list[Expr], numbers: list[Any], combine: Any = np.array) -> bool:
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
    if agrees("R0", roots, [case[1] for case in cases], np.max):
        forms.roots = roots
    if forms.state or forms.new or forms.roots:
        forms.notes.append(
            f"Each closed form agrees with the numerical result at {len(cases)} sets of parameter values."
        )
    return forms
