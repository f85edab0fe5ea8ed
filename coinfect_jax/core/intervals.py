"""Intervals that are sure to hold a value. Their ends are exact fractions, or infinite."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

End = Fraction | float  # a float is infinite


class Interval(NamedTuple):
    low: End
    high: End


EVERYTHING, NON_NEGATIVE = Interval(-math.inf, math.inf), Interval(Fraction(0), math.inf)
_ROUNDING = Fraction(1, 10**12)  # far more than that of a library's exp or log


def is_finite(x: Interval) -> bool:
    return -math.inf < x.low and x.high < math.inf


def point(value: Fraction | float) -> Interval:
    return Interval(Fraction(value), Fraction(value))


def plus(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def times(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else Fraction(0) for x in a for y in b]
    return Interval(min(corners), max(corners))


def power(base: Interval, exponent: int) -> Interval:
    if exponent < 0:
        if base.low < 0 or base.high == 0:
            return EVERYTHING
        low = 1 / base.high if base.high < math.inf else Fraction(0)
        return power(Interval(low, 1 / base.low if base.low else math.inf), -exponent)
    ends = base if exponent % 2 else _magnitude(base)
    return Interval(ends.low**exponent, ends.high**exponent)


def _magnitude(x: Interval) -> Interval:
    return Interval(max(x.low, -x.high, Fraction(0)), max(-x.low, x.high))


def _rising(function: Callable[[float], float], x: Interval, exact_at: int) -> Interval:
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


def _exponential(x: Interval) -> Interval:
    low, high = _rising(math.exp, x, 0)
    return Interval(max(low, Fraction(0)), high)


def of_function(op: str, args: Sequence[Interval]) -> Interval:
    """Of one of the expression language's functions."""
    first = args[0]
    match op:
        case "exp":
            return _exponential(first)
        case "tanh":
            return _rising(math.tanh, first, 0)
        case "log" if first.low >= 0:
            return _rising(math.log, first, 1)
        case "sqrt" | "**" if first.low >= 0:
            exponent = args[1] if op == "**" else point(Fraction(1, 2))
            if first.high == 0 and exponent.low > 0:
                return first
            return _exponential(times(exponent, of_function("log", [first])))
        case "sin" | "cos":
            return Interval(Fraction(-1), Fraction(1))
        case "abs":
            return _magnitude(first)
        case "min" | "max":
            choose = min if op == "min" else max
            return Interval(choose(x.low for x in args), choose(x.high for x in args))
        case "if_positive":
            sides = args[1:2] if first.low > 0 else args[2:] if first.high <= 0 else args[1:]
            return Interval(min(x.low for x in sides), max(x.high for x in sides))
    return EVERYTHING
