"""Priors: their densities, their quantiles, and truncation.

They are built on `scipy.special`, since `scipy.stats` takes longer to import than a small fit to run.
"""

import math
from collections.abc import Callable
from dataclasses import field
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import quote
from ..model.expression import arithmetic, constant, number, parse
from ..model.expression_text import format_number
from ..support.arrays import Array, Numeric, library
from ..support.document import Location
from ..support.records import Record, static

_WHOLE_LINE = (-math.inf, math.inf)


class _Standard(NamedTuple):
    """A distribution before it is moved and stretched. Each function also takes the two arguments.

    Attributes:
        support: Where it has weight.
        log_kernel: Its log density, but for `log_constant`. It takes the array library first.
        tail: The weight below a value, or with `upper`, above it. It takes `scipy.special` first.
        inverse: Of `tail`.
    """

    support: tuple[float, float]
    log_kernel: Callable[..., Array]
    log_constant: Callable[[float, float], float]
    tail: Callable[..., np.ndarray]
    inverse: Callable[..., np.ndarray]


def _symmetric(
    log_kernel: Callable[[ModuleType, Array], Array],
    constant: float,
    cdf: Callable[[ModuleType, np.ndarray], np.ndarray],
    quantile: Callable[[ModuleType, np.ndarray], np.ndarray],
) -> _Standard:
    return _Standard(
        _WHOLE_LINE,
        lambda xp, u, a, b: log_kernel(xp, u),
        lambda a, b: math.log(constant),
        lambda s, u, upper, a, b: cdf(s, -u if upper else u),
        lambda s, p, upper, a, b: -quantile(s, p) if upper else quantile(s, p),
    )


def _times_log(xp: ModuleType, power: Numeric, x: Array) -> Array:
    return power * xp.log(xp.where(power == 0, 1.0, x))


_NORMAL = _symmetric(
    lambda xp, u: -(u**2) / 2,
    (2 * math.pi) ** -0.5,
    lambda s, u: s.ndtr(u),
    lambda s, p: s.ndtri(p),
)
_LAPLACE = _symmetric(
    lambda xp, u: -xp.abs(u),
    0.5,
    lambda s, u: np.where(u < 0, np.exp(u) / 2, 1 - np.exp(-u) / 2),
    lambda s, p: np.where(p < 0.5, np.log(2 * p), -np.log(2 - 2 * p)),
)
_CAUCHY = _symmetric(
    lambda xp, u: -xp.log1p(u**2),
    1 / math.pi,
    lambda s, u: np.arctan2(1, -u) / math.pi,
    lambda s, p: -1 / np.tan(math.pi * p),
)
_UNIFORM = _Standard(
    (0.0, 1.0),
    lambda xp, u, a, b: xp.zeros_like(u),
    lambda a, b: 0.0,
    lambda s, u, upper, a, b: 1 - u if upper else u,
    lambda s, p, upper, a, b: 1 - p if upper else p,
)
_GAMMA = _Standard(
    (0.0, math.inf),
    lambda xp, u, a, b: _times_log(xp, a - 1, u) - u,
    lambda a, b: -math.lgamma(a),
    lambda s, u, upper, a, b: (s.gammaincc if upper else s.gammainc)(a, u),
    lambda s, p, upper, a, b: (s.gammainccinv if upper else s.gammaincinv)(a, p),
)
_BETA = _Standard(
    (0.0, 1.0),
    lambda xp, u, a, b: _times_log(xp, a - 1, u) + _times_log(xp, b - 1, 1 - u),
    lambda a, b: math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b),
    lambda s, u, upper, a, b: (s.betaincc if upper else s.betainc)(a, b, u),
    lambda s, p, upper, a, b: (s.betainccinv if upper else s.betaincinv)(a, b, p),
)


class _Family(NamedTuple):
    """A name that starts with `log` is of the log, and one with `half` is cut off at 0."""

    arguments: tuple[str, ...]
    standard: _Standard
    placed: Callable[[float, float], tuple[float, float]]  # its location and scale


_FAMILIES = {
    "uniform": _Family(("low", "high"), _UNIFORM, lambda a, b: (a, b - a)),
    "loguniform": _Family(("low", "high"), _UNIFORM, lambda a, b: (math.log(a), math.log(b / a))),
    "normal": _Family(("mean", "sd"), _NORMAL, lambda a, b: (a, b)),
    "lognormal": _Family(("median", "sd_of_log"), _NORMAL, lambda a, b: (math.log(a), b)),
    "beta": _Family(("a", "b"), _BETA, lambda a, b: (0.0, 1.0)),
    "gamma": _Family(("shape", "rate"), _GAMMA, lambda a, b: (0.0, 1 / b)),
    "laplace": _Family(("mean", "scale"), _LAPLACE, lambda a, b: (a, b)),
    "loglaplace": _Family(("median", "scale_of_log"), _LAPLACE, lambda a, b: (math.log(a), b)),
    "half_normal": _Family(("scale",), _NORMAL, lambda a, b: (0.0, a)),
    "half_cauchy": _Family(("scale",), _CAUCHY, lambda a, b: (0.0, a)),
}


class Prior(Record):
    """A distribution, cut off at `range`. Its numbers are leaves, so new ones compile nothing.

    Attributes:
        support: Where it has weight, within the range.
        mass: How much of the whole distribution lies there.
    """

    family: str = static()
    arguments: tuple[float, ...]
    range: tuple[float, float] = _WHOLE_LINE
    support: tuple[float, float] = field(init=False, repr=False)
    mass: float = field(init=False, repr=False)
    _placed: tuple[float, float, float] = field(init=False, repr=False)  # and the log constant

    def __post_init__(self) -> None:
        _, standard, placed = _FAMILIES[self.family]
        location, scale = placed(*self._pair)
        log_constant = standard.log_constant(*self._pair) - math.log(scale)
        is_half = self.family.startswith("half")
        whole = (0.0, math.inf) if is_half or self.on_log_scale else standard.support
        whole = self._pair if standard is _UNIFORM else whole
        support = max(whole[0], self.range[0]), min(whole[1], self.range[1])
        vars(self).update(support=support, _placed=(location, scale, log_constant))
        mass = 0.5 if is_half else 1.0
        if support != whole:  # taken in the nearer tail, for precision
            below, above = (self._tail(np.array(support), upper) for upper in (False, True))
            mass = float(max(below[1] - below[0], above[0] - above[1]))
        vars(self).update(mass=mass)

    @property
    def _pair(self) -> tuple[float, float]:
        return self.arguments[0], self.arguments[-1]

    @property
    def on_log_scale(self) -> bool:
        return self.family.startswith("log")

    def _tail(self, x: np.ndarray, upper: bool) -> np.ndarray:
        from scipy import special

        standard, (location, scale, _) = _FAMILIES[self.family].standard, self._placed
        with np.errstate(all="ignore"):
            u = ((np.log(x) if self.on_log_scale else x) - location) / scale
            return standard.tail(special, np.clip(u, *standard.support), upper, *self._pair)

    def log_density(self, x: Array) -> Array:
        """For `x` within the support."""
        xp, (location, scale, log_constant) = library(self, x), self._placed
        log_kernel = _FAMILIES[self.family].standard.log_kernel
        with np.errstate(all="ignore"):
            value = xp.log(x) if self.on_log_scale else x
            density = log_kernel(xp, (value - location) / scale, *self._pair) + log_constant
            return density - xp.log(self.mass) - (value if self.on_log_scale else 0.0)

    def quantile(self, share: ArrayLike) -> np.ndarray:
        from scipy import special

        low, weight = np.array(self.support[0]), np.asarray(share) * self.mass
        upper = bool(self._tail(low, False) > 0.5)
        tail = self._tail(low, upper) + (-weight if upper else weight)
        with np.errstate(all="ignore"):
            u = _FAMILIES[self.family].standard.inverse(special, tail, upper, *self._pair)
            value = self._placed[0] + self._placed[1] * u
            return np.clip(np.exp(value) if self.on_log_scale else value, *self.support)

    def __str__(self) -> str:
        text = f"{self.family}({', '.join(map(format_number, self.arguments))})"
        low, high = self.range
        return text if self.range == _WHOLE_LINE else f"{text} within [{low:g}, {high:g}]"


def read_prior(text: object, place: Location, limits: tuple[float, float] = _WHOLE_LINE) -> Prior:
    counts = {name: len(family.arguments) for name, family in _FAMILIES.items()}
    tree = parse(text, place, {**counts, "log": 1, "exp": 1, "sqrt": 1})
    tree = tree._replace(
        args=tuple(
            number(arithmetic(arg, place)) if arg.names() == ("pi",) else arg for arg in tree.args
        )
    )
    arguments = [value for arg in tree.args if (value := constant(arg)) is not None]
    if tree.op not in _FAMILIES or len(arguments) != len(tree.args):
        raise place.error(
            f'expected a prior with numbers in it, such as "lognormal(0.2, 0.3)", got {quote(text)}.'
        )
    names = _FAMILIES[tree.op].arguments
    for name, value in zip(names, arguments, strict=True):
        if value <= 0 and name != "mean" and tree.op != "uniform":
            raise place.error(
                f"in {tree.op}({', '.join(names)}), {name} must be above 0, but is {value:g}."
            )
    if names == ("low", "high") and arguments[0] >= arguments[1]:
        raise place.error(f"in {tree.op}(low, high), low must be below high. Swap them.")
    prior = Prior(tree.op, tuple(arguments), limits)
    if prior.support[0] >= prior.support[1] or not prior.mass > 0:
        raise place.error(
            f"{prior} has no weight in that range. Widen the range or move the prior."
        )
    return prior
