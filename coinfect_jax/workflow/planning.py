"""`control`: the values that a study's plan starts from, and then the plan."""

import numpy as np

from ..inference.fit_result import Fit
from ..inference.posterior import Posterior
from ..model.model import Model
from ..optimal_control.optimum import optimise
from ..optimal_control.plan import Plan
from ..study.control_section import ControlSection
from ..study.designs import Design
from ..study.study import Study
from ..support.files import PathLike, spare_earlier
from .draws import Knowledge


def _values(
    study: Study, section: ControlSection, knowledge: Knowledge
) -> tuple[Model, dict[str, np.ndarray], str]:
    if not section.draws:
        return knowledge.model(), {}, "the fit" if study.can_be_fitted else "the model"
    if study.unknowns:
        return study.model, *knowledge.draws(section.draws, section.seed)
    design = Design(study.sweep_with(design="lhs", runs=section.draws, seed=section.seed))
    return study.model, design.points(0, section.draws), "the ranges"


def control(
    study: Study,
    *,
    fit: Fit | None = None,
    posterior: Posterior | None = None,
    out: PathLike | None = None,
    progress: bool = False,
) -> Plan:
    """Minimise the cost in the study's `[control]`, from three starts, for all controls and each strategy.

    A study with data is first fitted or sampled, unless you pass its `fit` or `posterior`. With
    `out`, the result is saved in that folder. A plan that is not optimal warns, and says so in `status`.
    """
    section = study.known_control
    model, draws, source = _values(study, section, Knowledge(study, fit, posterior, out, progress))
    plan = optimise(study, model, draws, source, progress)
    if out is not None:
        plan.save(out if plan.converged else spare_earlier(out, "control.json"))
    return plan
