"""Eigenvalues without the zeros of conserved totals, and the Routh-Hurwitz conditions."""

from fractions import Fraction
from typing import NamedTuple, TypedDict

import numpy as np

from ..dynamics import Dynamics
from ..linalg import eigenvalues_by_block
from .subspaces import Subspace

LARGEST_POLYNOMIAL = 30  # the exact fractions of Routh's table grow quickly with the degree
_LARGEST_FLOAT = Fraction(10**308)


class HurwitzMinor(TypedDict):
    order: int
    minor: float
    positive: bool


class Spectrum(NamedTuple):
    within: np.ndarray  # the eigenvalues for changes that stay on the subspace
    across: np.ndarray  # and for those that bring in an absent disease or response

    @property
    def eigenvalues(self) -> np.ndarray:
        """The largest real part first."""
        return np.sort_complex(np.r_[self.within, self.across])[::-1]

    @property
    def growth(self) -> float:
        return float(self.eigenvalues[0].real)

    @property
    def rounding(self) -> float:
        return float(1e-13 * np.abs(self.eigenvalues).max())

    @property
    def stable(self) -> bool:
        return self.growth < -self.rounding

    @property
    def resists_invasion(self) -> bool:
        """Whether all that is absent dies out again. Some runs from positive states then end here."""
        return bool((self.across.real < -self.rounding).all())


def spectrum(dynamics: Dynamics, subspace: Subspace, jacobian: np.ndarray) -> Spectrum:
    """On a subspace the Jacobian is block triangular. Each conserved total removes one compartment."""
    independent = subspace.members.copy()
    independent[subspace.pivots] = False
    # A pivot is its total less the other members, so they take over its column.
    reduced = jacobian - jacobian[:, subspace.pivots] @ subspace.totals
    absent = dynamics.live & ~subspace.members
    return Spectrum(
        within=eigenvalues_by_block(reduced[np.ix_(independent, independent)]),
        across=eigenvalues_by_block(jacobian[np.ix_(absent, absent)]),
    )


def routh_hurwitz(eigenvalues: np.ndarray) -> tuple[list[float], list[HurwitzMinor]]:
    """The characteristic polynomial, highest power first, and whether each Hurwitz minor is positive.

    The minors are products down Routh's table, in exact fractions, since they can underflow.
    """
    if len(eigenvalues) > LARGEST_POLYNOMIAL:
        return [], []
    coefficients = np.real(np.poly(eigenvalues)).tolist()
    exact = [*map(Fraction, coefficients), Fraction(0)]
    # The table's last two rows. It starts with every other coefficient, padded with zeros.
    upper, lower = exact[0::2], [*exact[1::2], Fraction(0)]
    conditions: list[HurwitzMinor] = []
    minor = Fraction(1)
    for order in range(1, len(coefficients)):
        minor *= lower[0]
        size = float(max(min(minor, _LARGEST_FLOAT), -_LARGEST_FLOAT))
        conditions.append({"order": order, "minor": size, "positive": minor > 0})
        if not minor:
            break
        pairs = zip([*upper[1:], Fraction(0)], [*lower[1:], Fraction(0)], strict=False)
        upper, lower = lower, [a - upper[0] * b / lower[0] for a, b in pairs]
    return coefficients, conditions
