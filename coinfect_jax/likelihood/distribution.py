"""What a prior needs of a distribution. The named ones are in `prior_families.py`."""

import abc
import dataclasses
import math
from typing import ClassVar

import numpy as np

from ..core.expression_text import format_number
from ..support.arrays import Array
from ..support.records import Record

Interval = tuple[float, float]
WHOLE_LINE = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)


class Distribution(Record, abc.ABC):
    """Of one number. A named family's fields are its arguments.

    Both tails and both inverses are given, since each stays accurate where the other rounds to 1.
    They are in NumPy. Only `log_kernel` is ever traced by JAX.

    Attributes:
        name: As a study writes it.
        signed: The arguments that need not be above 0.
    """

    name: ClassVar[str]
    signed: ClassVar[tuple[str, ...]] = ()
    on_log_scale: ClassVar[bool] = False  # then a fit searches, and takes its mode, on that scale
    is_flat: ClassVar[bool] = False  # between two ends, which a sweep's grid then includes

    @classmethod
    def argument_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @property
    def arguments(self) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in self.argument_names())

    @property
    def identity(self) -> tuple[str, tuple[float, ...]]:
        """Words and numbers by which a stored result knows whether its prior has changed."""
        return self.name, self.arguments

    @property
    def support(self) -> Interval:
        """Where it has weight."""
        return WHOLE_LINE

    @abc.abstractmethod
    def log_kernel(self, x: Array) -> Array:
        """The log density within the support, but for `log_constant`."""

    @abc.abstractmethod
    def log_constant(self) -> float: ...

    @abc.abstractmethod
    def below(self, x: np.ndarray) -> np.ndarray:
        """The weight below `x`, which is within the support."""

    @abc.abstractmethod
    def above(self, x: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def with_below(self, weight: np.ndarray) -> np.ndarray:
        """The value that has this weight below it."""

    @abc.abstractmethod
    def with_above(self, weight: np.ndarray) -> np.ndarray: ...

    def weight_within(self, interval: Interval) -> float:
        below_low, below_high = self.below(np.array(interval))
        above_low, above_high = self.above(np.array(interval))
        # The two are equal, unless one is a difference of numbers that have rounded to 1.
        return float(max(below_high - below_low, above_low - above_high))

    def quantile_within(self, interval: Interval, share: np.ndarray) -> np.ndarray:
        """Of the part that lies in `interval`."""
        low, weight = np.array(interval[0]), share * self.weight_within(interval)
        if self.below(low) > 0.5:
            return self.with_above(self.above(low) - weight)
        return self.with_below(self.below(low) + weight)

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(format_number, self.arguments))})"
