"""Arithmetic on polynomials agrees with arithmetic on their values."""

import math
from fractions import Fraction

from hypothesis import given, settings
from hypothesis import strategies as st

from coinfect_jax.support.polynomials import CONSTANT, Ring, inverted, multiplied, negative

RING = Ring()
POINT = [Fraction(2), Fraction(-3, 7), Fraction(11, 5)]  # a value for each factor

powers = st.dictionaries(st.integers(0, 2), st.sampled_from([-2, -1, 1, 2]))
monomials = powers.map(lambda by_factor: tuple(sorted(by_factor.items())))
polynomials = st.dictionaries(monomials, st.sampled_from([-2, -1, 1, 2]).map(Fraction), max_size=4)


def value(polynomial):
    total = Fraction(0)
    for monomial, size in polynomial.items():
        total += size * math.prod(POINT[factor] ** power for factor, power in monomial)
    return total


@settings(max_examples=40, derandomize=True, deadline=None)
@given(polynomials, polynomials)
def test_sums_and_products_have_the_right_values(first, second):
    assert value(RING.add(first, second)) == value(first) + value(second)
    assert value(RING.multiply(first, second)) == value(first) * value(second)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(polynomials, polynomials, monomials)
def test_equal_polynomials_are_stored_alike(first, second, monomial):
    assert RING.add(first, negative(first)) == {}
    assert RING.multiply(first, second) == RING.multiply(second, first)
    assert multiplied(monomial, inverted(monomial)) == CONSTANT
