"""Lowering one of our programs so that a failed check inside diffrax gives NaN, and not an exception.

diffrax and lineax check their arguments with Equinox's `error_if`, which calls back into Python to
raise. Code with a callback cannot be stored, and one bad step would end a whole fit, where we want a
status for that solve. `EQX_ON_ERROR=nan` removes the callbacks, but from the user's own code too.
Patching Equinox while we trace would leak in the same way, through JAX's caches of traces. So the
callbacks are replaced at the last stage, in our program alone.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Array, jax, jnp

if TYPE_CHECKING:
    from jax.stages import Lowered, Traced


class _OtherCallbackError(Exception):
    """A callback that computes something, and so must stay."""


def _spoilt(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """What Equinox itself returns from a failed check under `EQX_ON_ERROR=nan`."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return jnp.full(shape, jnp.nan, dtype)
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.full(shape, jnp.iinfo(dtype).max, dtype)
    return jnp.ones(shape, dtype)


def _in_place_of_callback(
    *_: Array, callback: Any, result_avals: Sequence[Any], **__: object
) -> list[Array]:
    if not callback.callback_func.__module__.startswith("equinox."):
        raise _OtherCallbackError
    return [_spoilt(result.shape, result.dtype) for result in result_avals]


@functools.cache
def _parameters() -> Any:
    from jax.interpreters import mlir

    # JAX has no public name for the primitive, so it is read from a trace.
    example = jax.make_jaxpr(lambda x: jax.pure_callback(abs, x, x))(np.zeros(()))
    rule = mlir.lower_fun(_in_place_of_callback, multiple_results=True)
    return mlir.LoweringParameters(override_lowering_rules=((example.eqns[-1].primitive, rule),))


def lower_without_checks(traced: "Traced") -> "Lowered":
    """`traced.lower()`, with NaN in place of the exception of each of Equinox's checks."""
    try:
        return traced.lower(_private_parameters=_parameters())
    except (_OtherCallbackError, AttributeError, TypeError):
        # The last two mean that a later JAX has moved these hooks. The code is then right, but not kept.
        return traced.lower()
