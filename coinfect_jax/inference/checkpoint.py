"""Saving the state of a long job, so that it resumes only as the same job."""

import hashlib
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..model.model import Model
from ..support.files import staged, write_text
from .python_rates import UntraceableRateError, traced_rates

_UNTRACEABLE = "untraceable-"


def fingerprint(*parts: Any) -> str:
    """Changes with any number, the structure or what a Python rate computes, but not with where files lie.

    If a rate cannot be seen into, no two fingerprints are the same.
    """
    leaves, tree = jax.tree.flatten(parts)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(tree)).encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes() if hasattr(leaf, "shape") else repr(leaf).encode())
    nodes = jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Model))
    try:
        for model in (node for node in nodes if isinstance(node, Model)):
            digest.update(b"\0".join(traced_rates(model)))
    except UntraceableRateError:
        return _UNTRACEABLE + uuid.uuid4().hex
    return digest.hexdigest()


def claim(folder: Path, mark: str, restart: bool) -> bool:
    """Make `folder` this job's. True if it holds an unfinished run of the same job."""
    label = folder / "fingerprint"
    if label.exists() and not restart:
        if label.read_text() == mark:
            return True
        reason = (
            "a Python rate calls code outside JAX, in which an edit would go unseen"
            if mark.startswith(_UNTRACEABLE)
            else "the study, its model, its data or the options have changed since"
        )
        raise InputError(
            f"{folder} holds an unfinished run, but {reason}, so it cannot be resumed. "
            "Add --restart to discard it, or choose another folder."
        )
    if label.exists():
        shutil.rmtree(folder)
    write_text(label, mark)
    return False


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with staged(path.parent) as scratch:
        np.savez(scratch / path.name, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """None if the file is missing or damaged. Its work is then done again."""
    try:
        with np.load(path) as stored:
            return dict(stored)
    except Exception:  # NumPy and zipfile raise many kinds
        return None
