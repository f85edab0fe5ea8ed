"""A slider for each parameter, and the model at the sliders' positions."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import tomli_w

from ..core.about import ParameterInfo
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


def _number_slider(
    key: str, info: ParameterInfo, value: float, support: tuple[float, float] | None
) -> Slider:
    """It spans the parameter's range, or else from 0 to twice its value, within any prior."""
    low, high = sorted((0.0, 2 * value))
    if value == 0:
        high = 1.0
    if info.range:
        lowest, highest = info.range
        if np.isfinite(lowest):
            low = lowest
        if np.isfinite(highest):
            high = highest
    if support is not None:
        low, high = np.clip([low, high], *support).tolist()
    return Slider(key, info.description, value, min(low, value), max(high, value), is_factor=False)


def sliders_of(model: Model, unknowns: Sequence[Unknown] = ()) -> list[Slider]:
    supports = {unknown.name: unknown.prior.support for unknown in unknowns}
    sliders = []
    for key, info in model.about.parameters:
        own = model.parameters[key]
        if isinstance(own, Schedule) or np.ndim(own) > 0:
            slider = Slider(key, info.description, value=1.0, low=0.0, high=2.0, is_factor=True)
        else:
            slider = _number_slider(key, info, float(own), supports.get(key))
        sliders.append(slider)
    return sliders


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
    settings: dict[str, object] = {}
    for slider in sliders_of(model):
        position = positions.get(slider.name, slider.value)
        if position == slider.value:
            continue
        if slider.is_factor:
            settings[slider.name] = _scaled(model, slider.name, position)
        else:
            settings[slider.name] = position
    return settings


def model_at(model: Model, positions: Mapping[str, float]) -> Model:
    """Raises `InputError` for values that the model cannot take."""
    return changed(model, settings_of(model, positions), Location("the sliders"))


def set_table(model: Model, positions: Mapping[str, float], fitted: Collection[str]) -> str:
    """It also has the `fitted` values, which the files do not."""
    kept = {}
    for key in fitted:
        if key in model.parameters:
            kept[key] = _scaled(model, key, 1.0)
        else:
            kept[key] = np.asarray(model.initial_values()[key]).tolist()
    return tomli_w.dumps({"set": kept | settings_of(model, positions)})
