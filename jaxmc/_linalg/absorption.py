"""Where a finite chain ends, and how long it spends in each state on the way."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .edges import Edges, distances, distances_to
from .long_run import flows_out, time_until_exit


class Absorption(NamedTuple):
    """A chain ends in a sink, or in the first state from which it can reach none.

    Attributes:
        time: In each state before that.
        final: The chance of ending in each state.
        is_trap: The states within reach that are no sink, and lead to none.
        of_time: A bound on the sum of the errors of `time`, if they are not all relative,
        of_final: and on those of `final`.
    """

    time: Float[np.ndarray, " states"]
    final: Float[np.ndarray, " states"]
    is_trap: Bool[np.ndarray, " states"]
    of_time: float = 0
    of_final: float = 0


def absorb(edges: Edges, rates: np.ndarray, start: np.ndarray, is_sink: np.ndarray) -> Absorption:
    """A search of the graph leaves a system that is regular. No edge may leave a sink."""
    is_reached = distances(edges, np.flatnonzero(start)) >= 0
    leads_on = distances_to(edges, is_sink) >= 0
    inner = np.flatnonzero(is_reached & leads_on & ~is_sink)
    time, final, is_trap = np.zeros(edges.size), start.copy(), is_reached & ~leads_on
    if not start[inner].any():
        return Absorption(time, final, is_trap)

    edges = edges.among(inner)
    spent, error = time_until_exit(edges, rates, start[inner])
    with np.errstate(over="ignore"):
        time[inner] = np.ldexp(spent.values, spent.exponent)
    flows, targets = flows_out(edges, rates, spent)
    # All that enters must leave, so an end that is certain has a chance of exactly 1.
    ends = np.bincount(targets, flows, len(final))
    final[inner] = 0
    final += ends * (start[inner].sum() / ends.sum())
    if not error:
        return Absorption(time, final, is_trap)
    jumps = float(time[inner][edges.sources] @ rates[edges.events])
    return Absorption(time, final, is_trap, error * time.sum(), error * jumps)
