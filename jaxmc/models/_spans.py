"""Regeneration points for delays, which may be in progress when the process starts afresh.

A point is kept only once every delay that was in progress at the last kept point has ended.
A delay then spans two cycles at most, and the cycles' totals are one-dependent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.states import select
from .._engine.sums import Totals

# A delay that began at the last point is as old as it, up to rounding.
_SLACK = 1e-6


class Span(NamedTuple):
    since: Totals  # The time since the last kept point.
    has_begun: Bool[Array, ""]
    regenerated: Bool[Array, ""]

    @staticmethod
    def start() -> "Span":
        return Span(Totals.start(jnp.zeros(())), jnp.asarray(False), jnp.asarray(False))

    def aged(self, time: Float[Array, ""]) -> "Span":
        return self._replace(since=self.since.plus(time))

    def after(self, afresh: Bool[Array, ""], oldest: Float[Array, ""]) -> "Span":
        """After a transition that leaves no delay older than `oldest` in progress."""
        kept = afresh & (~self.has_begun | (oldest <= self.since.rounded * (1 + _SLACK)))
        # The delays at the first point still remember the start, so it is not reported.
        since = select(kept, Span.start().since, self.since)
        return Span(since, self.has_begun | kept, kept & self.has_begun)
