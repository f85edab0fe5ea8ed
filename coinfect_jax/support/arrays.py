"""The type of what arithmetic works on, whichever array library evaluates it."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import jax
    import numpy as np

Numeric: TypeAlias = "jax.Array | np.ndarray | float"
