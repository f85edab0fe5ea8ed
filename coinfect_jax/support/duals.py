"""Exact forward derivatives of a batch of points on NumPy: `jax.vmap(jax.jacfwd(f))` with no compiling.

A `Dual` looks like one array of one point. This module has the part of NumPy's interface that models
are evaluated with. Numbers may be complex, for a second derivative by the complex step: comparisons
then read the real part.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

Operand: TypeAlias = "Dual | np.ndarray | float"
Linear = Callable[..., np.ndarray]


class Dual:
    """An array, with its slopes, at each point of a batch.

    Attributes:
        value: Has two more axes, of 1 and of the points. The latter is 1 if they are all alike.
        slopes: Has two more axes, of the directions and of the points. None if all are zero.
    """

    __slots__ = ("slopes", "value")
    __array_ufunc__ = None  # so that an array on the left leaves the arithmetic to this class

    def __init__(self, value: np.ndarray, slopes: np.ndarray | None = None) -> None:
        self.value, self.slopes = value, slopes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape[:-2]

    @property
    def ndim(self) -> int:
        return self.value.ndim - 2

    def _linear(self, function: Linear) -> "Dual":
        if self.slopes is None:
            return Dual(function(self.value))
        slopes = self.slopes
        if slopes.shape[:-2] != self.shape:
            slopes = np.broadcast_to(slopes, self.shape + slopes.shape[-2:])
        return Dual(function(self.value), function(slopes))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Dual"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int | slice | np.ndarray) -> "Dual":
        return self._linear(operator.itemgetter(index))

    def reshape(self, shape: tuple[int, ...]) -> "Dual":
        return self._linear(lambda x: x.reshape(shape + x.shape[-2:]))

    def sum(self) -> "Dual":
        return self._linear(lambda x: x.sum(axis=tuple(range(self.ndim))))

    def __rmatmul__(self, matrix: np.ndarray) -> "Dual":
        return self._linear(lambda x: (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]))

    def __neg__(self) -> "Dual":
        return self._linear(operator.neg)

    def __add__(self, other: Operand) -> "Dual":
        other = asarray(other)
        return Dual(self.value + other.value, _plus(self.slopes, other.slopes))

    def __sub__(self, other: Operand) -> "Dual":
        return self + -other

    def __rsub__(self, other: Operand) -> "Dual":
        return -self + other

    def __mul__(self, other: Operand) -> "Dual":
        other = asarray(other)
        slopes = _plus(_times(self.slopes, other.value), _times(other.slopes, self.value))
        return Dual(self.value * other.value, slopes)

    def __truediv__(self, other: Operand) -> "Dual":
        other = asarray(other)
        ratio = self.value / other.value
        slopes = _plus(self.slopes, _times(other.slopes, -ratio))
        return Dual(ratio, _times(slopes, 1 / other.value))

    def __rtruediv__(self, other: Operand) -> "Dual":
        return asarray(other) / self

    def __pow__(self, exponent: int) -> "Dual":
        slope = exponent * self.value ** (exponent - 1) if exponent else 0 * self.value
        return Dual(self.value**exponent, _times(self.slopes, slope))

    def __gt__(self, other: Operand) -> "Dual":  # type: ignore[misc]
        return Dual(self.value.real > asarray(other).value.real)

    def __lt__(self, other: Operand) -> "Dual":  # type: ignore[misc]
        return Dual(self.value.real < asarray(other).value.real)

    def __ge__(self, other: Operand) -> "Dual":  # type: ignore[misc]
        return Dual(self.value.real >= asarray(other).value.real)

    def __le__(self, other: Operand) -> "Dual":  # type: ignore[misc]
        return Dual(self.value.real <= asarray(other).value.real)

    def __eq__(self, other: Operand) -> "Dual":  # type: ignore[override]
        return Dual(self.value.real == asarray(other).value.real)

    def __and__(self, other: Operand) -> "Dual":
        return Dual(self.value & asarray(other).value)

    __radd__, __rmul__, __rand__ = __add__, __mul__, __and__


def _plus(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """The sum of two slopes, where None stands for zero."""
    if first is None:
        return second
    if second is None:
        return first
    return first + second


def _times(slopes: np.ndarray | None, factor: np.ndarray) -> np.ndarray | None:
    return None if slopes is None else slopes * factor


def asarray(x: Operand, dtype: type | None = None) -> Dual:
    return x if isinstance(x, Dual) else Dual(np.asarray(x, dtype)[..., None, None])


def of_points(values: np.ndarray, slopes: np.ndarray | None = None) -> Dual:
    """From arrays whose first axis is the points. The last of `slopes` is the directions."""
    value = np.ascontiguousarray(np.moveaxis(values, 0, -1))[..., None, :]
    return Dual(value, None if slopes is None else np.moveaxis(slopes, 0, -1))


def by_point(x: Operand, points: int, directions: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and slopes, as `of_points` takes them."""
    x = asarray(x)
    value = np.broadcast_to(x.value[..., 0, :], (*x.shape, points))
    slopes = np.broadcast_to(0.0 if x.slopes is None else x.slopes, (*x.shape, directions, points))
    return np.moveaxis(value, -1, 0), np.moveaxis(slopes, -1, 0)


def broadcast_to(x: Operand, shape: tuple[int, ...]) -> Dual:
    x = asarray(x)
    return (
        x
        if x.shape == shape
        else Dual(np.broadcast_to(x.value, shape + x.value.shape[-2:]), x.slopes)
    )


def stack(parts: Sequence[Operand]) -> Dual:
    """The parts are broadcast to one shape."""

    def rows(arrays: Sequence[np.ndarray | None]) -> np.ndarray | None:
        given = {i: x for i, x in enumerate(arrays) if x is not None}
        if not given:
            return None
        shape = np.broadcast_shapes(*{x.shape for x in given.values()}, (*own, 1, 1))
        result = np.zeros((len(arrays), *shape), np.result_type(*{x.dtype for x in given.values()}))
        for i, x in given.items():
            result[i] = x
        return result

    lifted = [asarray(part) for part in parts]
    own = np.broadcast_shapes(*{x.shape for x in lifted})
    value = rows([x.value for x in lifted])
    assert value is not None
    return Dual(value, rows([x.slopes for x in lifted]))


def take(x: Operand, index: Operand, axis: int, mode: str) -> Dual:
    """`x[index]`, with an index of its own at each point. It is clipped to the first axis."""
    x = asarray(x)
    places = np.clip(asarray(index).value, 0, len(x) - 1).reshape(*[1] * (x.ndim + 1), -1)
    return x._linear(lambda rows: np.take_along_axis(rows, places, 0)[0])  # noqa: SLF001


def where(condition: Operand, chosen: Operand, otherwise: Operand) -> Dual:
    mask, a, b = asarray(condition).value, asarray(chosen), asarray(otherwise)
    if a.slopes is None and b.slopes is None:
        return Dual(np.where(mask, a.value, b.value))
    slopes = (0.0 if x.slopes is None else x.slopes for x in (a, b))
    return Dual(np.where(mask, a.value, b.value), np.where(mask, *slopes))


def maximum(a: Operand, b: Operand) -> Dual:
    """At a tie the slope is the mean of the two, as in JAX."""
    return where(asarray(a) > b, a, where(asarray(a) < b, b, (asarray(a) + b) * 0.5))


def minimum(a: Operand, b: Operand) -> Dual:
    return -maximum(-a, -b)


def abs(x: Operand) -> Dual:
    return where(asarray(x) < 0, -x, x)


def power(base: Operand, exponent: Operand) -> Dual:
    x, p = asarray(base), asarray(exponent)
    value = x.value**p.value
    by_exponent = _times(p.slopes, value * np.log(np.where(x.value == 0, 1.0, x.value)))
    return Dual(value, _plus(_times(x.slopes, p.value * x.value ** (p.value - 1)), by_exponent))


def chain(function: Linear, slope: Linear, x: Operand) -> Dual:
    """A smooth function of one argument, given its value and slope on NumPy's arrays."""
    x = asarray(x)
    return Dual(function(x.value), None if x.slopes is None else x.slopes * slope(x.value))


def floor(x: Operand) -> Dual:
    return Dual(np.floor(asarray(x).value.real))


def concatenate(parts: Sequence[Operand]) -> Dual:
    return stack([row for part in parts for row in asarray(part)])
