"""Intervals that are sure to hold a value. Their ends are exact fractions, or infinite."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

End = Fraction | float  # a float is infinite


class Interval(NamedTuple):
    low: End
    high: End


EVERYTHING, NON_NEGATIVE = Interval(-math.inf, math.inf), Interval(Fraction(0), math.inf)
PLUS_OR_MINUS_ONE = Interval(Fraction(-1), Fraction(1))
_ROUNDING = Fraction(1, 10**12)  # far more than that of a library's exp or log


def is_finite(x: Interval) -> bool:
    return -math.inf < x.low and x.high < math.inf


def point(value: Fraction | float) -> Interval:
    return Interval(Fraction(value), Fraction(value))


def plus(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def _product(x: End, y: End) -> End:
    if x == 0 or y == 0:  # even if the other is infinite, since no value reaches that end
        return Fraction(0)
    return x * y


def times(a: Interval, b: Interval) -> Interval:
    corners = [_product(x, y) for x in a for y in b]
    return Interval(min(corners), max(corners))


def power(base: Interval, exponent: int) -> Interval:
    if exponent < 0:
        if base.low < 0 or base.high == 0:
            return EVERYTHING
        low = 1 / base.high if base.high < math.inf else Fraction(0)
        return power(Interval(low, 1 / base.low if base.low else math.inf), -exponent)
    ends = base if exponent % 2 else magnitude(base)
    return Interval(ends.low**exponent, ends.high**exponent)


def magnitude(x: Interval) -> Interval:
    return Interval(max(x.low, -x.high, Fraction(0)), max(-x.low, x.high))


def rising(function: Callable[[float], float], x: Interval, exact_at: int) -> Interval:
    """Of an increasing function. Its floats are widened by their rounding, but at `exact_at`."""

    def end(argument: End, outward: int) -> End:
        try:
            value = function(float(argument))
        except (OverflowError, ValueError):
            return outward * math.inf
        if math.isinf(value):
            return value
        is_exact = argument == exact_at or math.isinf(argument)
        slack = 0 if is_exact else _ROUNDING * (1 + abs(Fraction(value)))
        return Fraction(value) + outward * slack

    return Interval(end(x.low, -1), end(x.high, 1))


def exponential(x: Interval) -> Interval:
    low, high = rising(math.exp, x, exact_at=0)
    return Interval(max(low, Fraction(0)), high)


def logarithm(x: Interval) -> Interval:
    if x.low < 0:
        return EVERYTHING
    return rising(math.log, x, exact_at=1)


def real_power(base: Interval, exponent: Interval) -> Interval:
    if base.low < 0:
        return EVERYTHING
    if base.high == 0 and exponent.low > 0:
        return base
    return exponential(times(exponent, logarithm(base)))


def smallest(*terms: Interval) -> Interval:
    return Interval(min(x.low for x in terms), min(x.high for x in terms))


def largest(*terms: Interval) -> Interval:
    return Interval(max(x.low for x in terms), max(x.high for x in terms))


def either(test: Interval, then: Interval, otherwise: Interval) -> Interval:
    """Of `if_positive`."""
    if test.low > 0:
        return then
    if test.high <= 0:
        return otherwise
    return Interval(min(then.low, otherwise.low), max(then.high, otherwise.high))


def floor(x: Interval) -> Interval:
    def rounded_down(end: End) -> End:
        return end if isinstance(end, float) else Fraction(math.floor(end))

    return Interval(rounded_down(x.low), rounded_down(x.high))


def between_zero_and(x: Interval) -> Interval:
    return Interval(min(x.low, Fraction(0)), max(x.high, Fraction(0)))
