"""Rounds of whole regeneration cycles."""

from collections.abc import Callable
from typing import NamedTuple, final

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.checks import INT32_ROOM
from ..._core.estimate import Estimate, noted
from .driver import Rounds
from .pool import Sums

_FIRST_QUOTA = 32
# A round may be this many times as long as the steps that lanes lose in waiting for the last.
_OVER_IDLE = 4


class Round(NamedTuple):
    sums: Sums
    steps: int
    idle_steps: float = 0


@final
class Cycles(Rounds):
    """Each lane's number of cycles is set before a round, so none is cut short.

    Args:
        run: From a key and each lane's cycles to what they gave.
        estimate: From the sums and steps of all rounds to the estimate.
    """

    def __init__(
        self,
        run: Callable[[PRNGKeyArray, np.ndarray], Round],
        estimate: Callable[[Sums, float], Estimate],
        num_lanes: int,
        longest: float,
        first_quota: float,
    ):
        self._run, self._estimate, self._num_lanes, self.longest = run, estimate, num_lanes, longest
        self._sums: Sums | None = None
        self._cycles, self._first = 0, min(first_quota, _FIRST_QUOTA)

    def grow(self, key: PRNGKeyArray, steps: float) -> Estimate:
        each = steps * self._cycles / self.work / self._num_lanes if self.work else self._first
        quota = min(max(round(each), 1), INT32_ROOM)
        sums, new_steps, idle = self._run(key, np.full(self._num_lanes, quota, np.int32))
        self.longest = max(self.longest, _OVER_IDLE * idle)
        sums = sums.on_host()
        self._sums = sums = sums if self._sums is None else jax.tree.map(np.add, self._sums, sums)
        self._cycles += quota * self._num_lanes
        self.work += new_steps
        mean_steps = jax.device_put(np.float64(self.work / self._cycles))
        return noted(self._estimate(sums, self.work), mean_cycle_steps=mean_steps)
