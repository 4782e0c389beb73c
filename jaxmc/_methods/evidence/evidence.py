"""Asks, after a run or a round, whether it can have shown the long run."""

import functools
from typing import Any, final

import jax
import numpy as np

from ..._core import states
from ..._core.chain import Chain
from ..._core.checks import is_traced
from ..._core.status import warn
from ..._core.types import State
from ..._linalg.coding import encode_stacked
from . import rare, traps
from .probe import Rows, probe_of

_FAR_OFF = "The interval may be far off: {}. steady_state may be able to solve it."


@final
class Evidence:
    """It finds nothing in a model without `transitions`, or in one too large to look into.

    Args:
        solved: Stacked states whose events the run does not sample, but solves for.
        is_slight: Whether an event that those have too matters little in the other states.

    Attributes:
        state: One that the run has reached lately.
    """

    def __init__(
        self, model: Chain, state: State, solved: State | None = None, is_slight: bool = False
    ):
        self.state, self._probe, self._all_fire = state, probe_of(model, state), False
        self._solved, self._is_slight = solved, is_slight

    def objection(self, steps: float) -> str:
        """Why a run of so many steps has not shown the long run, if it has not."""
        if self._probe is None or is_traced(self.state):
            return ""
        here = self._probe.row(self.state)
        if not self._probe.table(here[None]).weights.any():
            return ""
        if self.trap is not None:
            return (
                f"the chain can be absorbed at state {states.describe(self.trap)}, which the run "
                "has not reached. The estimate is at best the quasi-stationary mean, given no "
                "absorption; to have that, give the state a way out"
            )
        found = "" if self._all_fire else rare.unfired(self._probe, here, steps, self._sampled)
        self._all_fire = not found
        return found

    def warn(self, steps: Any, of_slopes: bool = False) -> None:
        """`of_slopes` is for derivatives in the model's parameters."""
        if self._probe is None or is_traced(self.state):
            return
        if why := self.objection(steps := max(float(steps), 1)):
            warn(_FAR_OFF.format(why))
        elif of_slopes and (why := rare.unfelt(self._probe, self._probe.row(self.state), steps)):
            warn(
                f"The interval of a derivative may be far off: {why}. Run for many times that "
                "long, or pass truncation and num_paths in place of num_cycles."
            )

    def warn_if_absorbed(self, stderr: Any, batches: int, starts: State | None) -> None:
        """For chains of so many batches each, from stacked starts or else the model's own."""
        if self._probe is None or is_traced((self.state, stderr)):
            return
        # If each chain is one batch and they differ, the error bar counts where they end.
        if batches == 1 and any(map(np.any, jax.device_get(jax.tree.leaves(stderr)))):
            return
        if why := traps.other_end(self._probe, self._probe.row(self.state), starts):
            warn(_FAR_OFF.format(why))

    @functools.cached_property
    def trap(self) -> State | None:
        """An absorbing state, if one is found."""
        return None if self._probe is None else traps.absorbing_state(self._probe, self.state)

    def is_unbounded(self, state: State) -> bool:
        return self._probe is not None and traps.runs_off(self._probe, state)

    def _sampled(self, rows: Rows, events: rare.Mask) -> rare.Mask:
        if self._solved is None:
            return events
        solved = set(map(tuple, encode_stacked(jax.device_get(self._solved)).tolist()))
        is_solved = np.array([tuple(x) in solved for x in rows.tolist()])
        return events & ~is_solved[:, None] & ~(self._is_slight & events[is_solved].any(0))
