"""Linear algebra that is safe under `jax.vmap`.

JAX hands a batch of matrices to its thread pool, which deadlocks if two large batches meet there.
These take the matrices of a batch one after another.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

Matrix = Float[Array, "n n"]

# These three have no derivatives.
solve = sequential_vmap(lambda matrix, right: jnp.linalg.solve(matrix, right))
svd = sequential_vmap(lambda matrix: tuple(jnp.linalg.svd(matrix)))
eigenvalues = sequential_vmap(lambda matrix: jnp.linalg.eigvals(matrix))


@jax.custom_jvp
def inverse(matrix: Matrix) -> Matrix:
    return sequential_vmap(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result
