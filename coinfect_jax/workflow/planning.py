"""`control`: the values that a study's plan starts from, and then the plan."""

from ..inference.fit_result import Fit
from ..inference.posterior import Posterior
from ..optimal_control.optimum import optimise
from ..optimal_control.plan import Plan
from ..study.control_section import ControlSection
from ..study.designs import Design
from ..study.study import Study
from ..support.files import PathLike, spare_earlier
from .draws import Calibration, ParameterSets


def _parameter_sets(
    study: Study, section: ControlSection, calibration: Calibration
) -> ParameterSets:
    if not section.draws:
        return calibration.estimates()
    if study.unknowns:
        return calibration.draws(section.draws, section.seed)
    design = Design(study.sweep_with(design="lhs", runs=section.draws, seed=section.seed))
    return ParameterSets(study.model, design.points(0, section.draws), "the ranges")


def control(
    study: Study,
    *,
    fit: Fit | None = None,
    posterior: Posterior | None = None,
    out: PathLike | None = None,
    progress: bool = False,
) -> Plan:
    """Minimise the cost in the study's `[control]`, from three starts, for all controls and each strategy.

    Args:
        study: One with data is first fitted or sampled, unless you pass `fit` or `posterior`.
        fit: The study's fit, if you have it.
        posterior: The study's posterior, if you have it.
        out: A folder in which to save the result.
        progress: Show progress on standard error.

    Returns:
        The best plan found. One that is not optimal warns, and says so in `status`.

    Raises:
        InputError: If the study has no `[control]`, or a control does not affect the cost.
        ComputationError: If the fit did not converge, or no starting plan can be solved.
    """
    calibration = Calibration(study, fit, posterior, out, progress)
    sets = _parameter_sets(study, study.known_control, calibration)
    plan = optimise(study, sets.model, sets.draws, sets.source, progress)
    if out is not None:
        plan.save(out if plan.converged else spare_earlier(out, "control.json"))
    return plan
