"""The vector field as the solver integrates it: the compartments, then running integrals."""

from typing import Any

from ..model.diagram import Diagram
from ..model.expression import Expr
from ..model.hidden import Hidden
from ..model.scope import arrow_rates, derivatives, flow_sums, fluxes, state_scope


def slopes(
    diagram: Diagram, integrands: tuple[Expr, ...], t: Any, rows: list[Any], values: dict[str, Any]
) -> list[Any]:
    """d/dt of each compartment, then each integrand. There a flow's name is its current flux."""
    rows = rows[: len(diagram.compartments)]
    scope = state_scope(diagram, values, t, rows)
    amounts = fluxes(diagram, arrow_rates(diagram, scope), rows)
    change = derivatives(diagram, values, amounts, rows)
    if Hidden.INFLOW in values:
        change = [row + push for row, push in zip(change, values[Hidden.INFLOW], strict=True)]
    if integrands:
        scope = scope.knowing(flow_sums(diagram.arrows, amounts))
    return change + [scope.per_group(scope.evaluate(tree)) for tree in integrands]
