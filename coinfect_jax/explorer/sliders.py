"""A slider for each parameter, and the model at the sliders' positions."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import tomli_w

from ..core.model import Model
from ..core.schedule import Schedule
from ..language.changes import changed
from ..likelihood.unknowns import Unknown
from ..support.document import Location


class Slider(NamedTuple):
    """A schedule, or a value for each group, `is_factor`: its slider multiplies all of it."""

    name: str
    description: str
    value: float
    low: float
    high: float
    is_factor: bool


def sliders_of(model: Model, unknowns: Sequence[Unknown] = ()) -> list[Slider]:
    """Each spans the parameter's range, or else from 0 to twice its value, within any prior."""
    found, supports = [], {unknown.name: unknown.prior.support for unknown in unknowns}
    for key, info in model.about.parameters:
        own = model.parameters[key]
        is_factor = isinstance(own, Schedule) or np.ndim(own) > 0
        value = 1.0 if is_factor else float(own)
        low, high = sorted((0.0, 2 * value or 1.0))
        if info.range and not is_factor:
            low, high = (
                x if np.isfinite(x) else y for x, y in zip(info.range, (low, high), strict=True)
            )
        if key in supports and not is_factor:
            low, high = np.clip([low, high], *supports[key]).tolist()
        found.append(
            Slider(key, info.description, value, min(low, value), max(high, value), is_factor)
        )
    return found


def _scaled(model: Model, key: str, factor: float) -> object:
    """As a model file would have it."""
    value = model.resolved_values()[key]
    if key not in model.scheduled:
        return (factor * value).tolist()
    period = {"period": value.period} if value.period else {}
    return {
        "times": value.times.tolist(),
        "values": (factor * value.values).tolist(),
        "shape": value.shape,
        **period,
    }


def settings_of(model: Model, positions: Mapping[str, float]) -> dict[str, object]:
    """The entries of a `[set]` table, for the sliders that have moved."""
    return {
        slider.name: _scaled(model, slider.name, position) if slider.is_factor else position
        for slider in sliders_of(model)
        if (position := positions.get(slider.name, slider.value)) != slider.value
    }


def model_at(model: Model, positions: Mapping[str, float]) -> Model:
    """Raises `InputError` for values that the model cannot take."""
    return changed(model, settings_of(model, positions), Location("the sliders"))


def set_table(model: Model, positions: Mapping[str, float], fitted: Collection[str]) -> str:
    """It also has the `fitted` values, which the files do not."""
    starts = model.initial_values() if fitted else {}
    kept = {
        key: _scaled(model, key, 1.0)
        if key in model.parameters
        else np.asarray(starts[key]).tolist()
        for key in fitted
    }
    return tomli_w.dumps({"set": kept | settings_of(model, positions)})
