"""Closed forms from SymPy, within a time limit. Each is kept only if it agrees with the numbers."""

import contextlib
import io
import os
import pickle
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...analysis.reproduction.by_disease import r0_by_disease, submodel
from ...analysis.reproduction.formula_check import TOLERANCE, at_points
from ...analysis.reproduction.threshold import check_model
from ...core import features
from ...core.model import Model
from ...errors import NotApplicableError
from ...support.arrays import on_host
from ...support.document import Location
from .checks import Checker
from .forms import Answer, ClosedForms, DiseaseForms, FreeState, Job, Matrices, Roots

TIME_LIMIT = 20.0
_PARTS = {"state": "the disease-free state", "matrices": "F and V", "r0": "R0"}
_DISEASE_PARTS = {
    "r0": "the R0 of {}",
    "elasticities": "the elasticities of the R0 of {}",
    "endemic": "the endemic equilibrium of {}",
    "normal_form": "the coefficients a and b of {}",
    "invasion": "the invasion number of {}",
}


def _ask_sympy(job: Job) -> Iterator[Answer]:
    command = [sys.executable, "-P", "-m", f"{__package__}.worker"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        output = subprocess.run(
            command,
            input=pickle.dumps(job),
            capture_output=True,
            timeout=job.seconds,
            env=environment,
        ).stdout
    except subprocess.TimeoutExpired as stopped:
        output = stopped.stdout or b""
    stream = io.BytesIO(output)
    with contextlib.suppress(EOFError, pickle.UnpicklingError):  # the last may be cut short
        while True:
            yield pickle.load(stream)


def _root_names(checker: Checker, roots: Roots) -> list[str]:
    """A root has a disease's plain name only if it is the R0 of that disease alone."""
    if len(roots.formulas) == 1:
        return ["0"]
    alone = r0_by_disease(*at_points(checker.model, checker.points, checker.free, checker.at))
    names = []
    for values, diseases in zip(checker.values(roots.formulas).T, roots.diseases, strict=True):
        own = [d for d in diseases if np.allclose(alone[d], values, rtol=TOLERANCE, atol=0)]
        names.append(own[0] if own else f"{', '.join(diseases)}, part")
    seen = Counter[str]()
    for k, label in enumerate(list(names)):
        seen[label] += 1
        names[k] += f" {seen[label]}" if label.endswith(", part") or seen[label] > 1 else ""
    return names


def _submodels(model: Model, at: float, whole: Checker) -> dict[str, Checker]:
    if len(model.diseases) == 1:
        return dict.fromkeys(model.diseases, whole)
    found = {}
    for disease in model.diseases:
        with contextlib.suppress(NotApplicableError):
            found[disease] = Checker(on_host(submodel(model, disease)), at)
    return found


def closed_forms(
    model: Model, *, at: float = 0.0, time_limit: float = TIME_LIMIT, by_disease: bool = False
) -> ClosedForms:
    """The disease-free equilibrium, F, V and R0; and if asked, each disease's own forms."""
    check_model(model, at)
    diagram, seconds = model.diagram, Location("time_limit").positive(time_limit)
    if refused := features.first_refused(model, features.CLOSED_FORMS):
        return ClosedForms(notes=[f"There are no closed forms for a model with {refused.name}."])
    whole = Checker(model, at)
    alone = _submodels(model, at, whole) if by_disease else {}
    names = (
        *model.parameters,
        *model.compartments,
        *{"N", *diagram.totals} & {*diagram.defined},
        "t",
    )
    values = {key: float(whole.free[0].scope[key]) for key in names}
    submodels = {disease: checker.diagram for disease, checker in alone.items()}
    answers = list(_ask_sympy(Job(diagram, submodels, values, list(model.parameters), seconds)))
    found = {(answer.disease, answer.part): answer.form for answer in answers}
    forms = ClosedForms(abbreviations=answers[-1].abbreviations if answers else {})
    forms.by_disease = {disease: DiseaseForms() for disease in alone}
    wanted = [("", part, words) for part, words in _PARTS.items()]
    wanted += [(d, part, x.format(d)) for d in alone for part, x in _DISEASE_PARTS.items()]
    for disease, part, words in wanted:
        if part == "invasion" and len(alone) == 1:
            continue
        checker = alone[disease] if disease and part != "invasion" else whole
        checker.abbreviations = forms.abbreviations
        form = found.get((disease, part), f"the algebra reached its time limit of {seconds:g} s")
        if isinstance(form, str) or not checker.agrees(form, disease):
            why = form if isinstance(form, str) else "the one found did not agree with the numbers"
            forms.notes.append(f"There is no closed form for {words}: {why}.")
        elif disease:
            setattr(forms.by_disease[disease], part, form)
        elif isinstance(form, FreeState):
            forms.state = form.state
        elif isinstance(form, Matrices):
            forms.new, forms.transitions = form
        elif isinstance(form, Roots):
            forms.roots, forms.root_names = form.formulas, _root_names(whole, form)
    if forms.state or forms.new or forms.roots:
        forms.notes.append(
            "Each closed form agrees with the numerical result at the model's values, and at random "
            "others."
        )
    return forms
