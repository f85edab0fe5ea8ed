"""Reading one parameter's value or one initial value, from a file or from Python."""

import re
from collections.abc import Mapping

import numpy as np

from ..core.expression import Expr
from ..core.parsing import FUNCTIONS, Functions, arithmetic, parse
from ..core.schedule import KEYS, Schedule, is_list
from ..errors import quote
from ..support.arrays import Array, as_array, is_traced
from ..support.document import Location


def read_numbers(value: object, groups: tuple[str, ...], place: Location) -> Array:
    """One number, or one for each group."""
    if is_list(value):
        check_width(len(value), groups, place)
    if is_traced(value):
        array = as_array(value)
    elif is_list(value):
        array = as_array([arithmetic(item, place) for item in value])
    else:
        array = as_array(arithmetic(value, place))
    if array.ndim > 1:
        raise place.error(f"expected one number for each group, got the shape {array.shape}.")
    return array


def refuse_pi(value: object, place: Location) -> None:
    """For numbers in a model that has a `pi` of its own, where the name must not mean 3.14159."""
    if isinstance(value, Mapping):  # the entries of a schedule may use names
        refuse_pi([item for key, item in value.items() if key not in KEYS], place)
    elif isinstance(value, list | tuple):
        for item in value:
            refuse_pi(item, place)
    elif isinstance(value, str) and re.search(r"(?<![\w.])pi\b", value):
        raise place.error(
            f'expected a number or arithmetic on numbers, got {quote(value)}, and "pi" is one of '
            "this model's names. A quantity that depends on other names belongs in [define]."
        )


def read_value(value: object, groups: tuple[str, ...], place: Location) -> Array | Schedule:
    """A parameter: numbers or a schedule."""
    if isinstance(value, Mapping):
        value = Schedule(**place.table(value, KEYS, ("times", "values")), _place=place)
    if not isinstance(value, Schedule):
        return read_numbers(value, groups, place)
    if np.ndim(value.values) > 1:
        check_width(value.values.shape[1], groups, place)
    return value


def read_initial(
    value: object, groups: tuple[str, ...], place: Location, functions: Functions = FUNCTIONS
) -> Expr:
    """An initial value: an expression, or one for each group."""
    if not is_list(value):
        return parse(value, place, functions)
    check_width(len(value), groups, place)
    return Expr("list", tuple(parse(item, place, functions) for item in value))


def read_range(value: object, place: Location) -> tuple[float, float]:
    if not is_list(value) or len(value) != 2:
        raise place.error("expected two numbers, [low, high].")
    low, high = (
        arithmetic(end, place) if isinstance(end, str) else place.real(end, finite=False)
        for end in value
    )
    if not low < high:
        raise place.error(f"the low end, {low:g}, must be below the high end, {high:g}.")
    return low, high


def check_width(width: int, groups: tuple[str, ...], place: Location) -> None:
    if not groups:
        raise place.error(
            "expected one number, got a list. A list gives one entry for each group, and needs "
            "[groups]; to try many values, use a sweep."
        )
    if width != len(groups):
        raise place.error(f"expected one entry for each of the {len(groups)} groups, got {width}.")
