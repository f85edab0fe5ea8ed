"""`simulate` and its result."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..errors import quote, warn
from ..model.checks import read_expression
from ..model.diagram import Diagram
from ..model.expression import Expr, name
from ..model.model import Model
from ..model.schedule import values_at
from ..model.scope import flow_sums, fluxes, is_traced, state_scope
from ..support.document import Location
from .crossings import warn_of_short_pulses
from .integrate import integrate, raise_if_failed
from .settings import MODES, OK, Settings, read_settings, read_times

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Run(eqx.Module):
    """One solution. `run["I"]` is a compartment over time, and any expression works as well."""

    model: Model
    times: Float[Array, " times"]
    states: Float[Array, "times compartments *groups"]
    _totals: Float[Array, "times flows *groups"]
    ok: Bool[Array, ""]
    steps: Int[Array, ""]

    def __getitem__(self, expression: str) -> Float[Array, "times *groups"]:
        diagram = self.model.diagram
        if expression in diagram.index:
            return jnp.take(self.states, diagram.index[expression], axis=self._axis)
        tree = read_expression(self.model, expression, Location("run"))
        return along(diagram, self.model.resolved_values(), tree, self.times, self.states)

    @property
    def _axis(self) -> int:
        """Counted from the end, so that a run that `jax.vmap` returns is read correctly too."""
        return -1 - len(self.model.diagram.row_shape)

    @property
    def cumulative(self) -> dict[str, Float[Array, "times *groups"]]:
        """Each flow's total since t = 0."""
        return dict(zip(self.model.flows, jnp.moveaxis(self._totals, self._axis, 0), strict=True))

    @property
    def flows(self) -> dict[str, Float[Array, "times *groups"]]:
        """Each flow's total since the saved time before; for the first, since t = 0."""
        return {k: jnp.diff(v, axis=self._axis, prepend=0.0) for k, v in self.cumulative.items()}

    def to_pandas(self, *, flows: bool = False) -> "pd.DataFrame":
        """A table indexed by time: the compartments, and with `flows`, the flows' totals."""
        import pandas as pd

        names, parts = list(self.model.compartments), [np.asarray(self.states)]
        for key in self.model.about.outputs:
            names.append(key)
            parts.append(
                np.broadcast_to(np.asarray(self[key]).T, parts[0][:, 0].T.shape).T[:, None]
            )
        if flows:
            names += self.model.flows
            parts.append(np.diff(np.asarray(self._totals), axis=0, prepend=0.0))
        return pd.DataFrame(
            np.concatenate(parts, axis=1).reshape(len(self.times), -1),
            index=pd.Index(np.asarray(self.times), name="time"),
            columns=self.model.diagram.columns(names),
        )

    def plot(self, *names: str) -> "Figure":
        """A panel for each of these compartments or expressions; by default, every compartment."""
        from ..display.run_figures import plot_run

        return plot_run(self, *names)

    def _repr_html_(self) -> str:
        return (
            self.to_pandas().to_html(max_rows=10)
            if np.ndim(self.times) == 1
            else f"<p>{np.size(self.ok)} runs</p>"
        )

    def __repr__(self) -> str:
        return f"<Run of {self.model.name}: {np.shape(self.times)[-1]} times>"


def along(diagram: Diagram, values: dict[str, Any], tree: Expr, times: Any, states: Any) -> Array:
    """An expression at each time of a run. A flow's name is its flux at that instant."""

    def at(t: Any, state: Any) -> Any:
        rows = list(state[: len(diagram.compartments)])
        scope = state_scope(diagram, values_at(values, t), t, rows)
        if set(tree.names()) & set(diagram.flows):
            amounts = fluxes(diagram, [scope.evaluate(a.rate) for a in diagram.arrows], rows)
            scope = scope.knowing(flow_sums(diagram.arrows, amounts))
        return jnp.asarray(scope.evaluate(tree))

    return jax.vmap(at)(jnp.asarray(times), states)


_integrate = jax.jit(integrate, static_argnames=("diagram", "integrands"))


def simulate(
    model: Model,
    times: Any,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    solver: str = "tsit5",
    max_steps: int | None = None,
    max_step_size: float | None = None,
    mode: str = "both",
) -> Run:
    """Solve the model from t = 0, and save it at `times`.

    `solver="kvaerno5"` is implicit, for stiff models. `mode` says which derivatives may be taken;
    `"forward"` or `"reverse"` alone compiles and runs faster.

    A failed solve raises `ComputationError`. Under a JAX transformation it cannot, so there the
    numbers and their gradients are NaN, and `run.ok` is false.
    """
    options = dict(
        rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, max_step_size=max_step_size
    )
    return run_model(model, times, read_settings(options), Location("mode").choice(mode, MODES))


def run_model(model: Model, times: Any, settings: Settings, mode: str = "forward") -> Run:
    diagram, values = model.diagram, model.resolved_values()
    count = len(diagram.compartments)
    times = read_times(times, len(diagram.columns(model.compartments + model.flows)))
    if is_traced((model, times, settings)):
        settings = settings.in_mode(mode)
    integrands = tuple(name(flow) for flow in diagram.flows)
    solution = _integrate(diagram, values, model.start(values), times, settings, integrands)
    if is_traced(solution):
        states, totals = solution.saved[:, :count], solution.saved[:, count:]
        return Run(model, jnp.asarray(times), states, totals, solution.status == OK, solution.steps)
    raise_if_failed(model, solution, settings)
    warn_of_short_pulses(model, times[-1], settings)
    saved = np.asarray(solution.saved)
    if not diagram.signed:
        _warn_of_reversed_flows(model, times, saved[:, count:], settings)
    fields = (times, saved[:, :count], saved[:, count:], np.True_, solution.steps)
    return Run(model, *jax.device_put(fields))


def _warn_of_reversed_flows(model: Model, times: Any, totals: Any, settings: Settings) -> None:
    totals = totals.reshape(len(times), len(model.flows), -1)
    slack = max(1e-6, 100 * settings.rtol) * np.abs(totals).max(axis=0) + 100 * settings.atol
    falls = (np.diff(totals, axis=0, prepend=0.0) < -slack - 1e-14 * totals.max()).any(axis=2)
    for i in np.flatnonzero(falls.any(axis=0)):
        warn(
            f"The flow {quote(model.flows[i])} runs backwards before "
            f"t = {times[falls[:, i].argmax()]:g}, so its rate turns negative. Check it."
        )
