"""Frozen dataclasses that are JAX pytrees, as Equinox's modules are, but need no import of JAX."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import numpy as np
import wrapt

_Record = TypeVar("_Record", bound="Record")


def static(*, default: object = dataclasses.MISSING) -> Any:
    """A field that is structure and not numbers: compiled code depends on its value."""
    return dataclasses.field(default=default, metadata={"static": True})


def _same(first: object, second: object) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if hasattr(first, "__array__") or hasattr(second, "__array__"):
        return np.array_equal(np.asarray(first), np.asarray(second))
    return first == second


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """The base of such classes. Each field is a subtree, unless it is `static`."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, init="__init__" not in vars(cls))
        wrapt.register_post_import_hook(cls._register, "jax")
        # A model was released as an Equinox module, but inheriting from one would import JAX.
        # Equinox's functions need only a pytree, and this keeps `isinstance` true as well.
        wrapt.register_post_import_hook(
            lambda eqx: abc.ABCMeta.register(eqx.Module, cls), "equinox"
        )

    @classmethod
    def _register(cls, jax: ModuleType) -> None:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in children]

        def flatten(record: Record) -> tuple[list[object], tuple[object, ...]]:
            values = vars(record)
            return [values[name] for name in children], tuple(values[name] for name in fixed)

        def with_keys(record: Record) -> tuple[object, object]:
            values, structure = flatten(record)
            return list(zip(keys, values, strict=True)), structure

        def unflatten(structure: Iterable[object], values: Iterable[object]) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip([*fixed, *children], [*structure, *values], strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _same(vars(self), vars(other))

    def __hash__(self) -> int:
        return hash(tuple(value for _, value in sorted(vars(self).items())))


def updated(record: _Record, **changes: object) -> _Record:
    """`dataclasses.replace` that calls no `__init__`, so checks nothing."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record), **changes)
    return copy


def subtrees(record: Record) -> list[object]:
    fields = dataclasses.fields(record)  # type: ignore[arg-type]
    return [vars(record)[field.name] for field in fields if not field.metadata.get("static")]
