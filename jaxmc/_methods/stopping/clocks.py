"""Finds a clock that has run all through a round, and so stands for an event yet to be seen."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.chain import Chain, defines
from ..._core.types import State
from ..._engine.compile import on_host

# It has been seen enough if it ran out, or was set anew, in this share of the chains.
_SEEN = 1 / 8
# The share of the round by which it must have run down. The round's length is only roughly known.
_LONG = 1 / 16


class SlowClock(NamedTuple):
    time: float  # That is left on it, typically.
    steps: float  # Until then.

    def __str__(self) -> str:
        return f"a clock with about {self.time:,.6g} left has yet to run out in most chains"


def slow_clock(model: Chain, before: State, after: State, steps: int) -> SlowClock | None:
    """The slowest, from the chains' states before and after so many steps each.

    A clock that was not yet set counts if it is long.
    """
    if not defines(model, "_clocks_left"):
        return None
    old, new = (np.asarray(on_host(_clocks, model, x), float) for x in (before, after))
    is_running = np.isfinite(new)
    if not is_running.any():
        return None
    new = np.where(is_running, new, 0)
    step_time = np.min(new, 1, where=is_running, initial=np.inf)[is_running.any(1)].mean()
    fall = np.where(is_running, np.where(np.isfinite(old), old - new, new), 0)
    is_slow = np.quantile(fall, _SEEN, axis=0) > _LONG * steps * step_time
    if not (is_slow.any() and step_time):
        return None
    time = float(np.median(new[:, is_slow], 0).max())
    return SlowClock(time, time / step_time)


def _clocks(model: Chain, states: State) -> Float[Array, "chains events"]:
    return jax.vmap(model._clocks_left)(states)
