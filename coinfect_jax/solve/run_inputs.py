"""The numbers that a run depends on, each with the label under which users ask for it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.model import Model
from ..core.schedule import Schedule
from ..errors import InputError, unknown
from ..support.arrays import Array


class Source(NamedTuple):
    """One array of a model."""

    name: str
    part: str  # "value"; of a schedule, "values" or "times"; of a compartment, "initial"


class Input(NamedTuple):
    """One number that a run depends on."""

    label: str
    owner: str  # the parameter, or for an initial value, `I(0)`
    source: Source
    position: int  # in that array, flattened
    value: float

    def answers_to(self, name: str) -> bool:
        """`beta.values[1]` answers to that, to `beta.values` and to `beta`."""
        return name in (self.label, self.owner, self.source.name, ".".join(self.source))


def inputs_of(model: Model, names: Sequence[str] | None = None) -> list[Input]:
    """Those with these names, or else all."""
    inputs = list(_all_inputs(model))
    if names is None:
        return inputs
    if isinstance(names, str):
        names = [names]

    chosen: list[Input] = []
    for name in map(model.own_name, names):
        found = [entry for entry in inputs if entry.answers_to(name)]
        if not found:
            owners = dict.fromkeys(entry.owner for entry in inputs)
            raise InputError(unknown("parameter", name, owners))
        chosen += [entry for entry in found if entry not in chosen]
    if not chosen:
        raise InputError("parameters: the list is empty. Name one, or leave it out for all.")
    return chosen


def _all_inputs(model: Model) -> Iterator[Input]:
    for name, value in model.parameters.items():
        if isinstance(value, Schedule):
            yield from _of_schedule(name, value, model.groups)
        else:
            yield from _entries(name, name, Source(name, "value"), value, [model.groups])

    initial = model.initial_values()
    for name in model.diagram.shown:
        label = f"{name}(0)"
        yield from _entries(label, label, Source(name, "initial"), initial[name], [model.groups])


def _of_schedule(name: str, schedule: Schedule, groups: Sequence[str]) -> Iterator[Input]:
    """An entry that is a formula of other parameters is no input of its own."""
    for part in ("values", "times"):
        array = getattr(schedule, part)
        is_formula = np.zeros(array.shape, bool)
        for link in schedule.links:
            if link.field == part:
                is_formula[link.position] = True

        axes: list[Sequence[object]] = [range(len(array)), groups]
        for entry in _entries(f"{name}.{part}", name, Source(name, part), array, axes):
            if not is_formula.flat[entry.position]:
                yield entry


def _entries(
    stem: str, owner: str, source: Source, array: Array, axes: Sequence[Sequence[object]]
) -> Iterator[Input]:
    """`axes` has the labels along each axis that the array may have."""
    for position, (index, value) in enumerate(np.ndenumerate(np.asarray(array))):
        marks = "".join(f"[{axis[i]}]" for axis, i in zip(axes, index, strict=False))
        yield Input(stem + marks, owner, source, position, float(value))
