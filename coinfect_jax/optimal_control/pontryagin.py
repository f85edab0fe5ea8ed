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
_REFINED = (
    8  # steps in each of the plan's intervals, so that the trapezoidal rule adds little error
)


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
    if not section.discount:
        return tree
    exponent = Expr("neg", (product(name("#discount"), name("t")),))
    return product(Expr("exp", (exponent,)), tree)


def _running_cost(section: ControlSection) -> Expr:
    """With each limit at its price. The budget is discounted, and ceilings are not."""
    priced = [product(name(f"{PRICE}{k}"), x) for k, (x, _) in enumerate(limited(section))]
    money = [section.cost]
    if section.budget is not None:
        money.append(priced.pop(0))
    return total([discounted(section, total(money)), *priced])


def _scope_at(model: Model, times: np.ndarray, known: dict[str, np.ndarray]) -> Scope:
    """With a value for each time."""
    values = model.resolved_values()
    by_time = [values_at(values, t) for t in times] if model.scheduled else []
    varying = {key: np.array([each[key] for each in by_time]) for key in model.scheduled}
    return Scope(model.diagram, values | varying | known | {"t": times})


def _at_each_time(scope: Scope, tree: Expr, times: np.ndarray) -> np.ndarray:
    """Even if it is a constant."""
    return np.broadcast_to(scope.evaluate(tree), times.shape)


def _adjoints_solved(formulas: "Derivation", scope: Scope, times: np.ndarray) -> np.ndarray:
    """The co-states by time, solved backwards from the end by the trapezoidal rule.

    The equations are linear: dp/dt = A(t) p + b(t). So each implicit step is one linear solve.
    """
    from ..algebra.symbolic.hamiltonian import COSTATE

    keys = [COSTATE + c for c in formulas.adjoints]

    def rates(costates: np.ndarray) -> np.ndarray:
        own = scope.knowing(dict(zip(keys, costates, strict=True)))
        return np.array([_at_each_time(own, x, times) for x in formulas.adjoints.values()]).T

    # b is the rate at p = 0, and each unit vector then gives a column of A.
    identity = np.eye(len(keys))
    b = rates(np.zeros(len(keys)))
    a = np.stack([rates(unit) - b for unit in identity], axis=-1)

    costates = np.empty((len(times), len(keys)))
    costates[-1] = [_at_each_time(scope, x, times)[-1] for x in formulas.final.values()]
    for k in range(len(times) - 1, 0, -1):
        half_step = (times[k] - times[k - 1]) / 2
        known = costates[k] - half_step * (a[k] @ costates[k] + b[k] + b[k - 1])
        costates[k - 1] = np.linalg.solve(identity + half_step * a[k - 1], known)
    return costates


def _root_mean_square(differences: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(differences**2, axis=0))


def _problem_at_fixed_prices(study: Study, constants: dict[str, float]) -> ControlProblem:
    """The problem that the formulas describe: continuous controls, and limits only as priced costs."""
    section = study.known_control
    numbers = {key: number(value) for key, value in constants.items()}
    free = replace(
        section,
        cost=_running_cost(section).substitute(numbers),
        final_cost=discounted(section, section.final_cost).substitute(numbers),
        discount=0.0,  # it is written into those two
        every=None,
        budget=None,
        ceilings={},
    )
    return ControlProblem(study.model, free, {}, study.until, study.settings)


def _costate_gap(solved: np.ndarray, numerical: np.ndarray) -> float:
    """The worst co-state's, as a share of its largest size."""
    sizes = np.abs(numerical).max(axis=0)
    sizes = sizes + 1e-6 * sizes.max() + 1e-300  # one that is always 0 has no size of its own
    return float(np.max(_root_mean_square(solved - numerical) / sizes))


def _size_of_terms(scope: Scope, tree: Expr) -> float:
    """A scale for a sum whose terms cancel, as those of dH/du do at an optimum."""
    terms = tree.args if tree.op == "+" else (tree,)
    return sum(np.abs(scope.evaluate(term)).max() for term in terms) or 1.0


def agreement_of(study: Study, formulas: "Derivation") -> Agreement:
    """At the optimum for the model's own values, with continuous controls and each price at 1."""
    from ..algebra.symbolic.hamiltonian import COSTATE

    section, model = study.known_control, study.model
    constants = {f"{PRICE}{k}": 1.0 for k in range(len(limited(section)))}
    constants["#discount"] = section.discount
    problem = _problem_at_fixed_prices(study, constants)
    middle = np.repeat((problem.low + problem.high) / 2, len(problem.knots), axis=1)
    best = improve(problem, middle, problem.names)
    result = problem.evaluate(best.plan, problem.names, problem.penalty())
    if not result.finite:
        raise ComputationError(f"{study.place}: no plan could be solved, so nothing was checked.")

    # The states and controls of that optimum, on a finer grid.
    grid = problem.grid
    times = np.linspace(0, study.until, _REFINED * (len(grid) - 1) + 1)
    states = interpolate.CubicSpline(grid, result.score.states[..., 0])(times)
    known = dict(zip(model.compartments, states.T, strict=True))
    for key, row in zip(problem.names, best.plan, strict=True):
        known[key] = np.interp(times, grid, row)
    known |= {key: np.array(value) for key, value in constants.items()}
    scope = _scope_at(model, times, known)

    solved = _adjoints_solved(formulas, scope, times)
    costate_gap = _costate_gap(solved[::_REFINED], problem.costates(result.by_inflow))
    scope = scope.knowing(
        {COSTATE + c: x for c, x in zip(model.compartments, solved.T, strict=True)}
    )

    control_gaps = {}
    for k, (key, control) in enumerate(formulas.controls.items()):
        if control.root and best.converged and np.all(scope.evaluate(control.curvature) > 0):
            low, high = section.bounds[key]
            by_formula = np.clip(scope.evaluate(control.root), low, high)
            gaps = (by_formula - known[key]) / (high - low)
        else:  # no formula gives the control itself, so compare dH/du
            by_formula = _at_each_time(scope, control.slope, times)[::_REFINED]
            numerical = result.by_plan[k] / problem.widths
            gaps = (by_formula - numerical) / _size_of_terms(scope, control.slope)
        control_gaps[key] = float(_root_mean_square(gaps))
    return Agreement(costate_gap, control_gaps)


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
