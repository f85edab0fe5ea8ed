"""Linear algebra and loops on batches, on NumPy or under a JAX transformation.

The first axis of every array is the batch. JAX hands a batch of matrices to its thread pool, which
deadlocks if two large batches meet there, so under `jax.vmap` they are taken one after another.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from ..support.arrays import Array, PyTree, is_traced, jax, jnp, library

Matrices = Float[Array, "batch n n"]
Vectors = Float[Array, "batch n"]
_State = TypeVar("_State")
_Rows = TypeVar("_Rows", bound=PyTree)


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices @ vectors[..., None])[..., 0]


def identity_like(matrices: Matrices) -> np.ndarray:
    return np.eye(matrices.shape[-1])[None]


def _one_by_one(function: Callable[[Array], PyTree], matrices: Matrices) -> PyTree:
    return jax.vmap(jax.custom_batching.sequential_vmap(lambda x: function(x)))(matrices)


def _finite(matrices: Matrices) -> Matrices:
    xp = library(matrices)
    return xp.where(xp.isfinite(matrices), matrices, 0.0)


def svd(matrices: Matrices) -> tuple[Matrices, Vectors, Matrices]:
    """It has no derivatives."""
    if is_traced(matrices):
        return _one_by_one(lambda x: tuple(jnp.linalg.svd(x)), _finite(matrices))
    return np.linalg.svd(_finite(matrices))


def eigenvalues(matrices: Matrices) -> Vectors:
    """They have no derivatives."""
    if is_traced(matrices):
        return _one_by_one(jnp.linalg.eigvals, _finite(matrices))
    return np.linalg.eigvals(_finite(matrices))


@functools.cache
def _traced_inverse() -> Callable[[Matrices], Matrices]:
    invert = jax.custom_jvp(functools.partial(_one_by_one, jnp.linalg.inv))

    @invert.defjvp
    def _(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Matrices, Matrices]:
        result = invert(*primals)
        return result, -result @ tangents[0] @ result

    return invert


def inverse(matrices: Matrices) -> Matrices:
    """Not finite where a matrix is singular."""
    if is_traced(matrices):
        return _traced_inverse()(matrices)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        is_singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        regular = np.where(is_singular, identity_like(matrices), _finite(matrices))
        return np.where(is_singular, np.nan, np.linalg.inv(regular))


def least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For one matrix. Conserved totals make some equations redundant, so it may be tall."""
    from scipy.linalg import lstsq

    return lstsq(matrix, right, 1e-14, check_finite=False, lapack_driver="gelsy")[0]


def strong_components(links: np.ndarray) -> list[np.ndarray]:
    """Masks of the sets in which each member can reach each other along `links`."""
    from scipy.sparse import csgraph

    count, labels = csgraph.connected_components(links, connection="strong")
    return [labels == k for k in range(count)]


def eigenvalues_by_block(matrix: np.ndarray) -> np.ndarray:
    """Of one matrix. They are found sooner, and more exactly, in its irreducible blocks."""
    if len(matrix) < 2:
        return np.linalg.eigvals(matrix)
    blocks = strong_components(matrix != 0)
    return np.concatenate([np.linalg.eigvals(matrix[np.ix_(b, b)]) for b in blocks])


def repeat_while(
    goes_on: Callable[[_State], Array],
    step: Callable[[_State], _State],
    state: _State,
    traced: bool,
) -> _State:
    if traced:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def newton(
    correction: Callable[[_Rows], _Rows],
    x: _Rows,
    iterations: int,
    *,
    traced: bool = False,
    longest_step: float = np.inf,
    tolerance: float = 0.0,
) -> tuple[_Rows, _Rows]:
    """Newton's method, or a variant: `x` less its `correction`, again and again.

    Args:
        correction: Of each row of its argument.
        x: The guesses.
        iterations: How many steps at most.
        traced: Whether `correction` reads traced values. Derivatives then pass through the steps.
        longest_step: In any one entry.
        tolerance: With one, a row is set aside once its correction is smaller, or is NaN.

    Returns:
        Where each row ended, and its last correction.
    """
    if traced:

        def step(x: _Rows, _: None) -> tuple[_Rows, _Rows]:
            move = correction(x)
            return x - move, move

        x, moves = jax.lax.scan(step, x, length=iterations)
        return x, moves[-1]
    x, moves = x.copy(), x.copy()
    rows = np.arange(len(x))  # those that are still moving
    for _ in range(iterations):
        moves[rows] = correction(x[rows])
        sizes = np.abs(moves[rows]).max(axis=1)
        shortening = np.maximum(1, sizes / longest_step)
        x[rows] -= moves[rows] / shortening[:, None]
        if tolerance:
            rows = rows[sizes >= tolerance]
        if not len(rows):
            break
    return x, moves
