"""Solves an infinite chain on a set of states that grows until the rest no longer matters.

The chain is kept from leaving the set, unless it is still on its way to a closed class. Then
what leaves is *lost*. It suits chains whose excursions are too long to simulate.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..._core.estimate import Estimate
from ..._linalg.edges import Edges, closed_classes, distances, prominences, widest_level
from ..._linalg.explore import Explorer, Graph
from ..._linalg.long_run import long_run
from ..stopping.goal import flat
from .distribution import Distribution, Listing

_MOST_STATES, _WIDEST, _MOST_WORK = 200_000, 1500, 4e10
# The most mass in the states added last, and the most that may be lost.
_NEGLIGIBLE = 1e-9
# A state at the edge that is e to this power likelier than the way to it lies in another well.
_PROMINENT = 10
# The error is taken as this many times the last change, which allows for a power-law tail.
_CHANGES = 4
_LONG_EDGE, _LEAK = 64, 1e-200
_MOST_TRIMS, _DEAD_END = 16, 1 / 64
# The set grows no further where the logarithm of the law is below this.
_UNDERFLOW = -350


class _Part(NamedTuple):
    """The solution on one set."""

    law: Distribution
    probabilities: np.ndarray
    lost: float
    is_closed: bool  # Whether no more than rounding flows out of its closed classes.
    has_well: bool  # Whether the edge cuts through one.
    peaks: np.ndarray  # The numbers of the likeliest states of two wells, if there are two.
    exits: np.ndarray  # The numbers of those worth taking in.
    urgent: np.ndarray  # Those that take most of the flow, or lie in such a well.
    reached: np.ndarray


def grown_mean(
    explorer: Explorer,
    chances: np.ndarray,
    members: np.ndarray,
    seeds: np.ndarray,
    mean: Callable[[Distribution], Estimate],
    can_vary: PyTree,
    is_precise: Callable[[Estimate, PyTree], bool],
    on_wells: Callable[[np.ndarray], None],
) -> Estimate | None:
    """The mean, or None if the set grows too large first.

    Args:
        chances: Of the explorer's starts.
        members: The first set.
        seeds: States that the chain is known to reach, and the set must therefore.
        on_wells: Is told of a state in each of two wells, when it sees two.
    """
    last, added, was_growing = None, members, True
    while True:
        graph = explorer.graph(members)
        size, widest = graph.edges.size, widest_level(graph.edges)
        # In few dimensions, elimination does far less work than a band's.
        work = size * widest**2 * max(explorer.width - 3, 1)
        if size > _MOST_STATES or widest > _WIDEST or work > _MOST_WORK:
            return None
        part = _solve(graph, Listing.of_graph(explorer, graph, chances))
        if not np.isfinite(part.probabilities).all():
            return None
        if len(part.peaks):
            on_wells(part.peaks)
        if len(graph.rows) == size:
            return mean(part.law)
        recent = part.probabilities[np.isin(graph.numbers[:size], added)].sum()
        is_whole = np.isin(seeds, part.reached).all() and not part.has_well
        if last is not None and is_whole and max(recent, part.lost) <= _NEGLIGIBLE:
            estimate = mean(part.law)
            new, old, floor = jax.device_get((estimate.value, mean(last).value, estimate.stderr))
            error = jax.tree.map(lambda x, y: _CHANGES * np.abs(x - y), new, old)
            unseen = jax.tree.map(lambda x, can: (x == 0) & can, floor, can_vary)
            if is_precise(estimate, error) and (part.is_closed or not flat(unseen).any()):
                stderr = jax.device_put(jax.tree.map(np.hypot, floor, error))
                return dataclasses.replace(estimate, stderr=stderr, _floor=stderr)
        added = explorer.search(part.urgent, size // 3, members)
        sources = np.setdiff1d(np.append(part.exits, seeds), members)
        added = np.union1d(added, explorer.search(sources, len(sources) + size // 4, members))
        if not len(added) and not was_growing:
            return None
        last, was_growing = part.law, len(added) > 0
        members = np.union1d(members, added).astype(int)


def _solve(graph: Graph, listing: Listing) -> _Part:
    edges, rates, size = graph.edges, listing.rates, graph.edges.size
    is_cut, classes = without_dead_ends(edges)
    is_recurrent = np.zeros(size, bool)
    is_recurrent[np.concatenate(classes)] = True
    kept = edges._replace(size=size + 1, targets=np.where(is_cut, size, edges.targets))
    kept = kept.where(~(is_cut & is_recurrent[edges.sources]))
    if len(classes) == 1 and np.sum(is_cut) > _LONG_EDGE:
        # Without a way out, the time until the chain reaches the far corners could overflow.
        sources = edges.sources[is_cut & is_recurrent[edges.sources]]
        kept = kept.plus(sources, np.full(len(sources), classes[0][0]), len(rates))
        rates = np.append(rates, _LEAK * rates.min())
    law, _, logs, _ = long_run(
        kept, rates, [*classes, np.array([size])], np.append(listing.start, 0)
    )

    inside, out = edges.where(~is_cut), edges.where(is_cut)
    heights = np.where(is_recurrent, logs[:size], -np.inf)
    peaks = [members[heights[members].argmax()] for members in classes]
    depths = prominences(inside, heights, peaks)
    in_well = depths[out.sources] > _PROMINENT
    matters = in_well | (logs[out.sources] > _UNDERFLOW) | ~is_recurrent[out.sources]
    flows = logs[out.sources] + np.log(rates[out.events])
    is_urgent = in_well | (matters & (flows >= flows.max(initial=-np.inf) - 3))
    is_reached = distances(inside, np.flatnonzero(listing.start)) >= 0
    wells = [heights.argmax(), depths.argmax()] if depths.max() > _PROMINENT else []
    moves = inside.sources, inside.targets, rates[inside.events]
    states, shares = jax.device_put((listing.states, law[:size]))
    return _Part(
        law=Distribution(states, shares, None, None, None, moves),
        probabilities=np.asarray(law[:size]),
        lost=float(law[size]),
        is_closed=not np.any(heights[out.sources] > _UNDERFLOW),
        has_well=bool(in_well.any()),
        peaks=graph.numbers[np.array(wells, int)],
        exits=graph.numbers[np.unique(out.targets[matters | ~is_reached[out.sources]])],
        urgent=graph.numbers[out.targets[is_urgent][np.argsort(-flows[is_urgent], kind="stable")]],
        reached=graph.numbers[:size][distances(edges, np.flatnonzero(listing.start)) >= 0],
    )


def without_dead_ends(edges: Edges) -> tuple[np.ndarray, list[np.ndarray]]:
    """The edges to cut, and the closed classes that then remain.

    They are the exits, and the ways into small classes that only the loss of exits has closed.
    """
    is_cut, is_dead = edges.targets >= edges.size, np.zeros(edges.size, bool)
    for trims in range(_MOST_TRIMS + 1):
        classes = closed_classes(edges.where(~is_cut))
        at_edge = np.isin(np.arange(edges.size), edges.sources[is_cut]) & ~is_dead
        ends = [x for x in classes if len(x) <= _DEAD_END * edges.size and at_edge[x].any()]
        if not ends or trims == _MOST_TRIMS:
            break
        is_dead[np.concatenate(ends)] = True
        is_cut |= is_dead[edges.sources] | is_dead[np.minimum(edges.targets, edges.size - 1)]
    return is_cut, classes  # pyright: ignore[reportPossiblyUnboundVariable]
