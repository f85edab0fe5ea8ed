"""Taylor's method as a diffrax solver."""

import functools
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from ..support.arrays import PyTree
from .problem import Expansion


class _Polynomial(diffrax.AbstractLocalInterpolation):
    t0: PyTree  # type: ignore[misc]
    t1: PyTree  # type: ignore[misc]
    orders: list[PyTree]

    def evaluate(self, t0: PyTree, t1: PyTree = None, left: bool = True) -> PyTree:
        def horner(*terms: PyTree) -> PyTree:
            return functools.reduce(lambda value, term: value * (t0 - self.t0) + term, terms[::-1])

        return jax.tree.map(horner, *self.orders)


class Taylor(diffrax.AbstractAdaptiveSolver):
    """The last terms of the series are the error estimate."""

    expand: Expansion
    degree: int = eqx.field(static=True)
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Polynomial
    scan_kind: ClassVar = "lax"

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self.degree

    def func(self, terms: diffrax.AbstractTerm, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple[PyTree, ...]:
        orders, length = self.expand(t0, y0, args, t1 >= t0), t1 - t0
        # The first term left out is about a third of the last one. The last but one counts a
        # little, in case the last happens to pass through zero.
        error = jax.tree.map(
            lambda before, last: (
                (0.002 * jnp.abs(before) + 0.33 * length * jnp.abs(last))
                * length ** (self.degree - 1)
            ),
            *orders[-2:],
        )
        y1 = _Polynomial(t0, t1, orders).evaluate(t1)
        return y1, error, {"orders": orders}, None, diffrax.RESULTS.successful
