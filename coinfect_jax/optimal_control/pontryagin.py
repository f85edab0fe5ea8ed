"""The optimality system of Pontryagin's principle, checked against the numerical co-states."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import interpolate

from ..core import features
from ..core.expression import Expr, name, number, product, total
from ..core.model import Model
from ..core.schedule import values_at
from ..core.scope import Scope
from ..errors import ComputationError, NotApplicableError, warn
from ..study.control_section import ControlSection
from ..study.study import Study
from ..support.backends import display
from .objective import ControlProblem
from .search import improve

if TYPE_CHECKING:
    from ..algebra.symbolic.hamiltonian import Derivation

PRICE = "#price"  # before the number of a limit: its Lagrange multiplier
_AGREES = 0.02  # the co-states are those of a plan on a grid
_REFINED = 8


class Agreement(NamedTuple):
    """How far the formulas are from the numbers, as a root mean square over time.

    Attributes:
        costates: The worst co-state's, as a share of its largest size.
        controls: Each one's distance from its characterisation, as a share of its range. Without
            an explicit one, that of dH/du as a share of its terms' size.
    """

    costates: float
    controls: dict[str, float]


@dataclass(frozen=True, eq=False)
class OptimalitySystem:
    """The Hamiltonian, adjoint equations, transversality conditions and controls' characterisation.

    Attributes:
        study: The one with the `[control]`.
        formulas: `hamiltonian`, `adjoints` and `final` by compartment, and `controls` by name.
        agreement: With the co-states and controls of the numerical optimum.
    """

    study: Study
    formulas: "Derivation"
    agreement: Agreement

    def to_latex(self) -> str:
        """A whole document, which pdfLaTeX can set."""
        return display.system_as_latex(self)

    def __repr__(self) -> str:
        return f"<OptimalitySystem of {self.study.model.name}>"


def limited(section: ControlSection) -> list[tuple[Expr, float]]:
    """What the budget and each ceiling hold down, with the limit."""
    budget = [] if section.budget is None else [(section.spending, section.budget)]
    return [*budget, *section.ceilings.values()]


def discounted(section: ControlSection, tree: Expr) -> Expr:
    exponent = Expr("neg", (product(name("#discount"), name("t")),))
    return product(Expr("exp", (exponent,)), tree) if section.discount else tree


def _running_cost(section: ControlSection) -> Expr:
    """With each limit at its price. The budget is discounted, and ceilings are not."""
    priced = [product(name(f"{PRICE}{k}"), x) for k, (x, _) in enumerate(limited(section))]
    paid = 0 if section.budget is None else 1
    return total([discounted(section, total([section.cost, *priced[:paid]])), *priced[paid:]])


def _scope_at(model: Model, times: np.ndarray, known: dict[str, np.ndarray]) -> Scope:
    """With a value for each time."""
    values = model.resolved_values()
    by_time = [values_at(values, t) for t in times] if model.scheduled else []
    varying = {key: np.array([each[key] for each in by_time]) for key in model.scheduled}
    return Scope(model.diagram, values | varying | known | {"t": times})


def _adjoints_solved(formulas: "Derivation", scope: Scope, times: np.ndarray) -> np.ndarray:
    """Backwards by the trapezoidal rule. They are linear in the co-states."""
    from ..algebra.symbolic.hamiltonian import COSTATE

    keys = [COSTATE + c for c in formulas.adjoints]

    def rates(costates: np.ndarray) -> np.ndarray:
        own = scope.knowing(dict(zip(keys, costates, strict=True)))
        return np.array([own.evaluate(x) + 0 * times for x in formulas.adjoints.values()]).T

    eye = np.eye(len(keys))
    forcing = rates(0 * eye[0])
    matrices = np.stack([rates(row) - forcing for row in eye], axis=-1)
    found = [np.array([(scope.evaluate(x) + 0 * times)[-1] for x in formulas.final.values()])]
    for k in range(len(times) - 1, 0, -1):
        half = (times[k] - times[k - 1]) / 2
        right = found[-1] - half * (matrices[k] @ found[-1] + forcing[k] + forcing[k - 1])
        found.append(np.linalg.solve(eye + half * matrices[k - 1], right))
    return np.array(found[::-1])


def _spread(differences: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(differences**2, axis=0))


def agreement_of(study: Study, formulas: "Derivation") -> Agreement:
    """At the optimum for the model's own values, with continuous controls and each price at 1."""
    from ..algebra.symbolic.hamiltonian import COSTATE

    section, model = study.known_control, study.model
    constants = {f"{PRICE}{k}": 1.0 for k in range(len(limited(section)))}
    constants["#discount"] = section.discount
    numbers = {key: number(value) for key, value in constants.items()}
    costs = _running_cost(section), discounted(section, section.final_cost)
    cost, final = (tree.substitute(numbers) for tree in costs)
    free = replace(
        section, cost=cost, final_cost=final, discount=0.0, every=None, budget=None, ceilings={}
    )
    problem = ControlProblem(model, free, {}, study.until, study.settings)
    middle = np.repeat((problem.low + problem.high) / 2, len(problem.knots), axis=1)
    best = improve(problem, middle, problem.names)
    result, grid = problem.evaluate(best.plan, problem.names, problem.penalty()), problem.grid
    if not result.finite:
        raise ComputationError(f"{study.place}: no plan could be solved, so nothing was checked.")
    times = np.linspace(0, study.until, _REFINED * (len(grid) - 1) + 1)
    states = interpolate.CubicSpline(grid, result.score.states[..., 0])(times)
    known = dict(zip(model.compartments, states.T, strict=True))
    known |= {u: np.interp(times, grid, x) for u, x in zip(problem.names, best.plan, strict=True)}
    scope = _scope_at(model, times, known | {key: np.array(x) for key, x in constants.items()})
    solved, numerical = _adjoints_solved(formulas, scope, times), problem.costates(result.by_inflow)
    sizes = np.abs(numerical).max(axis=0)
    costates = _spread(solved[::_REFINED] - numerical) / (sizes + 1e-6 * sizes.max() + 1e-300)
    scope = scope.knowing(
        {COSTATE + c: x for c, x in zip(model.compartments, solved.T, strict=True)}
    )
    controls = {}
    for k, (key, (slope, curvature, root)) in enumerate(formulas.controls.items()):
        low, high = section.bounds[key]
        if root and best.converged and np.all(scope.evaluate(curvature) > 0):
            gaps = (np.clip(scope.evaluate(root), low, high) - known[key]) / (high - low)
        else:
            size = sum(
                np.abs(scope.evaluate(x)).max()
                for x in (slope.args if slope.op == "+" else [slope])
            )
            ours = (scope.evaluate(slope) + 0 * times)[::_REFINED]
            gaps = (ours - result.by_plan[k] / problem.widths) / (size or 1.0)
        controls[key] = float(_spread(gaps))
    return Agreement(float(costates.max()), controls)


def optimality_system(study: Study) -> OptimalitySystem:
    """Derive the necessary conditions of Pontryagin's minimum principle for a study's `[control]`.

    The adjoint equations are then solved along a numerical optimum, and compared with the co-states
    that automatic differentiation gives. It warns if they differ by over 2%.

    Args:
        study: It is not fitted, since the formulas hold for any parameter values.

    Raises:
        InputError: If the study has no `[control]`.
        NotApplicableError: If the model has groups, events or Python rates, or a rate that jumps.
    """
    from ..algebra.symbolic.hamiltonian import derive
    from ..algebra.symbolic.vector_field import NoClosedFormError

    section = study.known_control
    features.check(study.model, features.OPTIMALITY_SYSTEM, study.place)
    final = discounted(section, section.final_cost)
    try:
        formulas = derive(study.model.diagram, _running_cost(section), final, list(section.bounds))
    except NoClosedFormError as reason:
        raise study.place.error(
            f"the optimality system is not written out, since {reason}. Make it smooth, or leave out --latex.",
            NotApplicableError,
        ) from None
    with np.errstate(all="ignore"):
        agreement = agreement_of(study, formulas)
    if not np.max([agreement.costates, *agreement.controls.values()]) <= _AGREES:
        warn(
            f"The formulas differ from the numerical optimum by over {_AGREES:.0%}, so the check does "
            "not confirm them. Rates far faster than the plan's grid can cause that: shorten the study."
        )
    return OptimalitySystem(study, formulas, agreement)
