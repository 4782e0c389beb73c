"""Regeneration points for delays, which may be in progress when the process starts afresh.

A point is kept only once every delay that was in progress at the last kept point has ended.
A delay then spans two cycles at most, and the cycles' totals are one-dependent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Span(NamedTuple):
    since: Float[Array, ""]  # The time since the last kept point.
    regenerated: Bool[Array, ""]

    @staticmethod
    def start() -> "Span":
        return Span(jnp.asarray(jnp.inf, float), jnp.asarray(False))

    def aged(self, time: Float[Array, ""]) -> "Span":
        return self._replace(since=self.since + time)

    def after(self, afresh: Bool[Array, ""], oldest: Float[Array, ""]) -> "Span":
        """After a transition that leaves no delay older than `oldest` in progress."""
        kept = afresh & (oldest <= self.since)
        # The delays at the first point still remember the start, so it is not reported.
        return Span(jnp.where(kept, 0, self.since), kept & (self.since < jnp.inf))
