"""Arrays of any library. JAX takes a second or two to import, so it is imported on first use.

`jax` and `jnp` from here stand in for the modules, in the parts that check files or analyse a model
on NumPy. `library(values)` picks the module with which to compute on `values`.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
import wrapt

from ..errors import InputError
from . import duals
from .first_use import OnFirstUse
from .records import Record, subtrees

if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    from jaxtyping import PyTree
    from scipy import special

    Array: TypeAlias = jax.Array | np.ndarray  # a tracer or a `Dual` may stand in for one
else:
    jax, jnp = OnFirstUse("jax"), OnFirstUse("jax.numpy")
    special = OnFirstUse("scipy.special")
    Array, PyTree = np.ndarray, object

__all__ = ["Array", "Numeric", "PyTree", "jax", "jnp", "special"]

Numeric: TypeAlias = Array | float
_Tree = TypeVar("_Tree")
_ON_HOST = {np.ndarray, np.float64, float, duals.Dual}
_imported: list[ModuleType] = []  # JAX, once anyone has imported all of it
wrapt.register_post_import_hook(_imported.append, "jax")


def is_traced(tree: object) -> bool:
    """Whether a JAX transformation is hiding any of these values."""
    if not _imported:
        return False
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def need_float64() -> None:
    """The import turns it on. If it is turned off again, JAX would round every number in silence."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "jax_enable_x64 is off, and float32 is too coarse for these models. Turn it on again: "
            'jax.config.update("jax_enable_x64", True). For your own float32 code, use '
            "`with jax.enable_x64(False):` round that code alone."
        )


def _leaves(tree: object) -> list[object]:
    if isinstance(tree, np.ndarray | duals.Dual):
        return [tree]
    if isinstance(tree, dict | list | tuple):
        parts = tree.values() if isinstance(tree, dict) else tree
        return [leaf for part in parts for leaf in _leaves(part)]
    return _leaves(subtrees(tree)) if isinstance(tree, Record) else [tree]


def library(*values: object) -> ModuleType:
    """`jax.numpy` for traced values, `duals` for those, and otherwise NumPy, which compiles nothing."""
    if is_traced(values):
        need_float64()
        return jnp
    return duals if any(isinstance(x, duals.Dual) for x in _leaves(values)) else np


def on_host(tree: _Tree) -> _Tree:
    """With NumPy's arrays in place of JAX's, unless they are traced."""

    def convert(x: object) -> object:
        if type(x) in _ON_HOST:  # far quicker than JAX's own test
            return x
        is_concrete = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return np.asarray(x) if is_concrete else x

    return jax.tree.map(convert, tree) if _imported else tree


def untraced() -> AbstractContextManager[None]:
    """Within it, concrete values stay concrete under `jax.jit`, such as those that an import makes."""
    return jax.ensure_compile_time_eval()


def on_device(tree: _Tree) -> _Tree:
    """With JAX's arrays, as users get them. They stay concrete, even inside `jax.jit`."""
    need_float64()
    with untraced():
        return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def as_array(value: object) -> Array:
    """A float64 array: NumPy's, unless `value` is traced."""
    if is_traced(value):
        need_float64()
        return jnp.asarray(value, dtype=np.float64)
    return np.asarray(value, dtype=np.float64)


def stop_gradient(tree: _Tree) -> _Tree:
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def for_each(function: Callable[..., Numeric], *batches: Array, by_jax: bool) -> Array:
    """`jax.vmap(function)(*batches)`, on NumPy unless `function` needs JAX or a batch is traced."""
    if by_jax or is_traced(batches):
        need_float64()
        return jnp.asarray(jax.vmap(function)(*batches))
    with np.errstate(all="ignore"):
        result = function(*(duals.of_points(np.asarray(batch)) for batch in batches))
    return duals.by_point(result, len(batches[0]), 0)[0]  # type: ignore[arg-type]
