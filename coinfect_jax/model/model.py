"""The model: a diagram, its values, and what the file says about them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.document import Location
from .about import About
from .changes import changed
from .diagram import Diagram
from .expression import Expr, number, product
from .hidden import Hidden
from .schedule import Schedule, values_at
from .scope import Scope, arrow_rates, derivatives, fluxes, state_scope, with_library
from .switches import signs_over_time
from .write import to_toml

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model(eqx.Module):
    """A compartment model: an immutable pytree whose leaves are the parameter values.

    Make one with `load` or `build`.
    """

    values: dict[str, Any]  # parameters, contacts, ageing and the arrays of Python rates
    initial_overrides: dict[str, Array]  # the initial values that `set` has replaced
    diagram: Diagram = eqx.field(static=True)
    about: About = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.about.name

    @property
    def description(self) -> str:
        return self.about.description

    @property
    def citation(self) -> str:
        return self.about.citation

    @property
    def time_unit(self) -> str:
        return self.about.time_unit

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.diagram.compartments

    @property
    def groups(self) -> tuple[str, ...]:
        return self.diagram.groups

    @property
    def flows(self) -> tuple[str, ...]:
        return self.diagram.flows

    @property
    def diseases(self) -> dict[str, tuple[str, ...]]:
        return dict(self.diagram.diseases)

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value or `Schedule`, in the file's order."""
        return {name: self.values[name] for name, _ in self.about.parameters}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: info.range for name, info in self.about.parameters if info.range}

    @property
    def parameter_groups(self) -> dict[str, tuple[str, ...]]:
        return dict(self.about.parameter_groups)

    def set(self, changes: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A new model with these parameters or initial values. The values may be traced.

        Names that Python reserves, or that hold a dot, go in a dict: `set({"lambda": 2})`.
        """
        return changed(self, {**(changes or {}), **named}, Location(self.about.place.source))

    def initial_state(self) -> Float[Array, "compartments *groups"]:
        return jnp.asarray(self.start())

    def vector_field(
        self, t: Any, y: Float[Array, "compartments *groups"], args: Any = None
    ) -> Float[Array, "compartments *groups"]:
        """dy/dt, with the signature that `diffrax.ODETerm` expects."""
        diagram, rows = self.diagram, list(y)
        values = values_at(self.resolved_values(), t)
        rates = arrow_rates(diagram, state_scope(diagram, values, t, rows))
        return jnp.stack(derivatives(diagram, values, fluxes(diagram, rates, rows), rows))

    def switch_times(self) -> Float[Array, " times"]:
        """The times at which rates switch, in order: the `jump_ts` for your own diffrax controller.

        They are those of schedules, and of comparisons that are linear in `t`. With neither there
        is one time, infinity, since diffrax refuses an empty list.
        """
        values = self.resolved_values()
        times = [values[name].times for name in self.scheduled]
        for signs in signs_over_time(self.diagram, values).values():
            times.append(jnp.where(signs.times[1:] >= 0, signs.times[1:], jnp.inf))
        return jnp.sort(jnp.concatenate(times or [jnp.array([jnp.inf])]))

    def to_toml(self) -> str:
        """A plain model file that loads as this model, with any combination written out."""
        return to_toml(self)

    def plot(self) -> "Figure":
        """The transmission diagram."""
        from ..display.diagram import draw_diagram

        return draw_diagram(self)

    def _repr_html_(self) -> str:
        from ..display.diagram import model_as_html

        return model_as_html(self)

    def scope_at_start(self) -> Scope:
        """Every name's value at t = 0, in NumPy. The model must not be traced."""
        _, values = with_library(self.resolved_values())
        rows = list(self.start(values))
        return state_scope(self.diagram, values_at(values, 0.0, np), np.float64(0), rows, xp=np)

    def __repr__(self) -> str:
        groups = f" in {len(self.groups)} groups" if self.groups else ""
        return (
            f"<Model {self.name}: {len(self.compartments)} compartments{groups}, "
            f"{len(self.flows)} flows, {len(self.about.parameters)} parameters>"
        )

    @property
    def scheduled(self) -> list[str]:
        return [name for name, value in self.parameters.items() if isinstance(value, Schedule)]

    def own_name(self, name: str) -> str:
        """The model's own spelling of a name that may be qualified, as in `tb.beta_tb`."""
        return dict(self.about.aliases).get(name, name)

    def with_values(self, values: Mapping[str, Any], *, whole: bool = False) -> "Model":
        """`set` without its checks, for compiled code and for names that are known to be right.

        An array for a schedule gives the values at its times, unless `whole` says that it replaces it.
        """
        parameters, initial = dict(self.values), dict(self.initial_overrides)
        for name, value in values.items():
            old = parameters.get(name)
            if isinstance(old, Schedule) and not whole and getattr(value, "ndim", 0) > 0:
                value = eqx.tree_at(lambda schedule: schedule.values, old, value)
            (initial if name in self.diagram.index else parameters)[name] = value
        return replace(self, values=parameters, initial_overrides=initial)

    def with_start_scaled(self, name: str, factor: float) -> "Model":
        """With one initial value multiplied, whether it is a number or a formula."""
        if name in self.initial_overrides:
            return self.with_values({name: self.initial_overrides[name] * factor})
        initial = dict(self.about.initial)
        initial[name] = product(number(factor), initial[name])
        return replace(self, about=replace(self.about, initial=tuple(initial.items())))

    def resolved_values(self) -> dict[str, Any]:
        """The values, with the expressions in schedules worked out."""
        schedules = {name: self.values[name] for name in self.scheduled}
        if not schedules:
            return self.values
        xp, values = with_library(self.values)
        scope = Scope(self.diagram, values, xp=xp)
        with np.errstate(all="ignore"):
            return self.values | {k: v.resolve(scope, xp) for k, v in schedules.items()}

    def start(
        self, resolved: dict[str, Any] | None = None, shifts: Mapping[str, Any] | None = None
    ) -> Any:
        """The initial state. `shifts` are added to initial values before others use them."""
        resolved = self.resolved_values() if resolved is None else resolved
        xp, (values, initial, shifts) = with_library(
            (resolved, self.initial_overrides, shifts or {})
        )
        formulas = dict(self.about.initial)
        known = {**values_at(values, 0.0, xp), "t": np.float64(0)}
        for name, value in initial.items():
            known[Hidden.INITIAL.of(name)] = value
            formulas[name] = Expr("name", (), Hidden.INITIAL.of(name))
        for name, shift in shifts.items():
            known[Hidden.SHIFT.of(name)] = shift
            formulas[name] = Expr("+", (formulas[name], Expr("name", (), Hidden.SHIFT.of(name))))
        scope = _InitialScope(self.diagram, known, formulas, xp=xp)
        with np.errstate(all="ignore"):
            return xp.stack([scope[name] for name in self.compartments])


class _InitialScope(Scope):
    def _define(self, name: str) -> Any:
        value = super()._define(name)
        return self.per_group(value) if name in self._diagram.index else value
