"""Derivatives of a run by its parameters and initial values, by forward mode through the solver."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import features
from ..core.model import Model
from ..core.schedule import Schedule
from ..core.scope import Values
from ..errors import InputError, unknown
from ..support.arrays import Array, PyTree, jax, jnp, stop_gradient
from ..support.programs import QUICK, Program
from ..support.records import updated
from .crossings import crossings_in, warn_of_short_pulses
from .events import Events, on_rows
from .field import first_state
from .integrate import judged, raise_if_failed, single_field, single_saltation, solve
from .problem import InitialValueProblem, Solution
from .settings import Settings, check_size, read_settings, read_times
from .timeline import Inputs, timeline
from .trough_warnings import warn_of_troughs
from .troughs import Layout, Limits, follower

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


Starter = Callable[[Model], Model]  # a pytree, which works out a model's initial values
_Probed = tuple[Array, Array]  # a state, and the probe beside it
_BESIDE_PROBE = Layout(
    rows_of=lambda state: state[0],
    as_state=lambda rows, other: (rows, jnp.broadcast_to(other, rows.shape)),
)


class _Input(NamedTuple):
    """One number that a run depends on."""

    label: str
    owner: str  # the parameter, or for an initial value, `I(0)`
    key: tuple[str, str]  # the name, and which of its arrays
    position: int  # in that array, flattened
    value: float


def _inputs(model: Model) -> Iterator[_Input]:
    def entries(
        stem: str, key: tuple[str, str], array: Array, axes: list[Sequence[object]]
    ) -> Iterator[_Input]:
        owner = stem if key[1] == "initial" else key[0]
        for i, (index, value) in enumerate(np.ndenumerate(np.asarray(array))):
            marks = "".join(f"[{axis[j]}]" for axis, j in zip(axes, index, strict=False))
            yield _Input(stem + marks, owner, key, i, float(value))

    for name, value in model.parameters.items():
        if not isinstance(value, Schedule):
            yield from entries(name, (name, "value"), value, [model.groups])
            continue
        for field in ("values", "times"):
            array = getattr(value, field)
            linked = np.zeros(array.shape, bool)
            for link in value.links:
                linked[link.position] |= link.field == field
            found = entries(
                f"{name}.{field}", (name, field), array, [range(len(array)), model.groups]
            )
            yield from (entry for entry in found if not linked.flat[entry.position])
    initial = model.initial_values()
    for name in model.diagram.shown:
        yield from entries(f"{name}(0)", (name, "initial"), initial[name], [model.groups])


def _array(model: Model, key: tuple[str, str]) -> Array:
    name, field = key
    if field == "initial":
        return jnp.zeros(() if name in model.diagram.unsplit else model.diagram.row_shape)
    return model.values[name] if field == "value" else getattr(model.values[name], field)


def _solve_with_probe(model: Model, shifts: Values, times: Array, settings: Settings) -> Solution:
    """The run, beside a probe that follows one mixture of all its derivatives.

    The probe only takes part in choosing the steps. Without it, a run that rests at an equilibrium
    would take steps far too long for its derivatives.
    """
    diagram, values = model.diagram, model.resolved_values()
    start = first_state(diagram, jnp.asarray(model.start(values, shifts)))
    field = single_field(diagram, ())

    def both(t: Array, state: _Probed, inputs: Inputs) -> _Probed:
        y, probe = state
        now = stop_gradient(inputs.at(t))
        mixture = {
            name: jax.tree.map(lambda p, i=i: (1.1 + np.sin(i)) * jnp.where(p == 0, 1e-3, p), value)
            for i, (name, value) in enumerate(now.items())
        }
        _, change = jax.jvp(
            lambda y, now: field(stop_gradient(t), y, Inputs(now, {})),
            (stop_gradient(y), now),
            (stop_gradient(probe), mixture),
        )
        damping = 1 + jnp.sum((stop_gradient(probe) * 1e-100) ** 2)  # so that it cannot overflow
        return field(t, y, inputs), change / damping

    jump = single_saltation(crossings_in(diagram, values))

    def saltation(t0: Array, t1: Array, before: _Probed, after: _Probed, inputs: Inputs) -> _Probed:
        return (jump(t0, t1, before[0], after[0], inputs), after[1]) if jump else after

    def beside_probe(work: Callable[..., PyTree], state: _Probed, *others: PyTree) -> PyTree:
        y, more = on_rows(work, state[0], *others)
        return (y, state[1]), more

    events = Events(diagram, (), times[-1], beside_probe) if diagram.events else None
    probe = stop_gradient(start + 1e-3 * start.mean() + (start.max() == 0))
    schedules = timeline(diagram, values, times[-1])
    limits = Limits.of(start, settings)
    problem = InitialValueProblem(
        both,
        (start, probe),
        schedules,
        diagram.uses_time,
        saltation=saltation,
        events=events,
        follower=follower(diagram, limits, settings, _BESIDE_PROBE),
    )
    solution = solve(problem, times, settings._replace(atol=limits.ordinary))
    solution = solution._replace(saved=solution.saved[0], last=solution.last[0])
    return judged(solution, diagram, values, settings)


def _jacobians(
    keys: tuple[tuple[str, str], ...],
    model: Model,
    times: Array,
    settings: Settings,
    starter: Starter | None,
) -> tuple[list[Array], Solution]:
    def run(arrays: list[Array]) -> tuple[Array, Solution]:
        changed, shifts = dict(model.values), {}
        for (name, field), array in zip(keys, arrays, strict=True):
            if field == "initial":
                shifts[model.diagram.entry[name]] = array
            elif field == "value":
                changed[name] = array
            else:
                changed[name] = updated(changed[name], **{field: array})
        moved = model.with_values(changed)
        solution = _solve_with_probe(starter(moved) if starter else moved, shifts, times, settings)
        return solution.saved[:, : len(model.diagram.compartments)], solution

    return jax.jacfwd(run, has_aux=True)([_array(model, key) for key in keys])


_JACOBIANS = Program(_jacobians, 1, options=QUICK)


def sensitivities(
    model: Model,
    times: ArrayLike,
    *,
    parameters: Sequence[str] | None = None,
    elasticity: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    solver: str = "tsit5",
    max_steps: int | None = None,
    max_step_size: float | None = None,
) -> "xr.DataArray":
    """The exact derivative of each compartment by each parameter and initial value.

    Args:
        model: What to solve.
        times: In rising order, and none before 0.
        parameters: Some names, in place of all. An initial value is `I(0)`, and the numbers in a
            schedule are `beta.values[0]`, `beta.times[1]` and so on.
        elasticity: Gives p/y times the derivative, which is NaN where y is 0.
        rtol: The relative tolerance; by default 1e-8.
        atol: The absolute tolerance. Without one, a disease is followed however small it gets.
        solver: `"tsit5"`, or for stiff models the implicit `"kvaerno5"`.
        max_steps: How many steps may be tried; by default 65,536.
        max_step_size: The longest step.

    Returns:
        dy/dp, labelled by `time`, `compartment` and `parameter`.

    Raises:
        InputError: If a name is unknown.
        ComputationError: If the solve fails.
    """
    settings = read_settings(
        dict(rtol=rtol, atol=atol, solver=solver, max_steps=max_steps, max_step_size=max_step_size)
    )
    return derivatives_of(model, times, settings, parameters, elasticity)


def derivatives_of(
    model: Model,
    times: ArrayLike,
    settings: Settings,
    parameters: Sequence[str] | None = None,
    elasticity: bool = False,
    starter: Starter | None = None,
) -> "xr.DataArray":
    features.check(model, features.SENSITIVITIES)
    inputs = _choose(model, list(_inputs(model)), parameters)
    diagram = model.diagram
    columns = diagram.columns(diagram.shown)
    times = read_times(times)
    check_size(len(times), diagram.size * len(inputs))
    keys = tuple(dict.fromkeys(entry.key for entry in inputs))
    jacobians, solution = _JACOBIANS(
        keys, model.bare(), times, settings.in_mode("forward"), starter
    )
    raise_if_failed(model, solution, settings)
    warn_of_short_pulses(model, times[-1], settings)
    warn_of_troughs(model, times, solution, settings)
    by_key = {
        key: diagram.in_columns(
            np.reshape(np.asarray(jacobian), (len(times), diagram.size, -1)), axis=1
        )
        for key, jacobian in zip(keys, jacobians, strict=True)
    }
    result = np.stack([by_key[entry.key][:, :, entry.position] for entry in inputs], axis=-1)
    saved = np.asarray(solution.saved)[:, : len(diagram.compartments)]
    states = diagram.in_columns(saved.reshape(len(times), -1))
    sizes = np.array([entry.value for entry in inputs])
    if elasticity:
        result = result * sizes / np.where(states > 0, states, np.nan)[:, :, None]
    import xarray as xr

    return xr.DataArray(
        result + 0.0,  # no negative zeros
        dims=("time", "compartment", "parameter"),
        coords={
            "time": times,
            "compartment": columns,
            "parameter": [entry.label for entry in inputs],
            "owner": ("parameter", [entry.owner for entry in inputs]),
            "parameter_value": ("parameter", sizes),
            "state": (("time", "compartment"), states),
        },
        attrs={"time_unit": model.time_unit},
        name="elasticity" if elasticity else "derivative",
    )


def _choose(model: Model, inputs: list[_Input], names: Sequence[str] | None) -> list[_Input]:
    if names is None:
        return inputs
    chosen: list[_Input] = []
    for given in [names] if isinstance(names, str) else names:
        name = model.own_name(given)
        found = [e for e in inputs if name in (e.label, e.owner, e.key[0], ".".join(e.key))]
        if not found:
            raise InputError(unknown("parameter", name, dict.fromkeys(e.owner for e in inputs)))
        chosen += [entry for entry in found if entry not in chosen]
    if not chosen:
        raise InputError("parameters: the list is empty. Name one, or leave it out for all.")
    return chosen


def rank_parameters(
    sensitivity: "xr.DataArray",
    groups: Mapping[str, Sequence[str]] | None = None,
    *,
    at: float | None = None,
) -> "pd.DataFrame":
    """Parameters in order of their largest absolute sensitivity, within each named group.

    Args:
        sensitivity: From `sensitivities`.
        groups: Usually `model.parameter_groups`. Without any, all form the group "all".
        at: A saved time. By default the largest is taken over all times, and all compartments.

    Returns:
        The columns `group`, `rank`, `parameter`, `value`, `compartment` and `time`.

    Raises:
        InputError: If a parameter is unknown, or `at` was not saved.
    """
    import pandas as pd

    if at is not None:
        saved = np.isclose(sensitivity["time"].values, at, rtol=1e-12, atol=0)
        if not saved.any():
            raise InputError(f"at: {at:g} is not among the saved times. Add it to them.")
        sensitivity = sensitivity.isel(time=saved)
    labels, owners = sensitivity["parameter"].values, sensitivity["owner"].values
    rows = []
    for group, members in (groups or {"all": list(labels)}).items():
        for member in members:
            if member not in labels and member not in owners:
                raise InputError(unknown("parameter", member, labels))
        ranked = []
        for i in np.flatnonzero(np.isin(labels, members) | np.isin(owners, members)):
            values = sensitivity.isel(parameter=i).transpose("time", "compartment")
            t, c = np.unravel_index(np.nan_to_num(np.abs(values.values)).argmax(), values.shape)
            place = (str(values["compartment"].values[c]), float(values["time"].values[t]))
            ranked.append((str(labels[i]), float(values.values[t, c]), *place))
        ranked.sort(key=lambda row: -np.nan_to_num(abs(row[1])))
        rows += [(group, rank, *row) for rank, row in enumerate(ranked, 1)]
    return pd.DataFrame(
        rows, columns=["group", "rank", "parameter", "value", "compartment", "time"]
    )
