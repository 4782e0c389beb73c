"""Arranges a chain's inner states in levels, so that its matrix is block tridiagonal.

The chain leaves the inner states through numbered *exits*. This is done once, on the
host; `blocks` then does the arithmetic for any rates.
"""

import itertools
from typing import Any, NamedTuple, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from . import gth
from .edges import Edges, levels

# Stand-ins for an event: one of rate 1, and one of rate 0.
UNIT, PADDING = -2, -1

# Limits on dense work: multiplications, and stored numbers.
_MAX_WORK = 3e11
_MAX_CELLS = 3e8
# Levels of different widths are padded to a few common ones, each compiled apart. One
# more is used if it saves this many multiplications.
_MAX_SEGMENTS = 4
_WORTH_A_SEGMENT = 3e8
_MAX_HUBS = 32
_DEEPEST_VALLEY = 25  # In the logarithm of a probability.
_HUB_DEGREE = 64


class TooWide(Exception):
    """The levels are too wide for dense blocks. The argument is the widest."""


class Links(NamedTuple):
    """For each level, a padded list of edges, with the places of their ends."""

    events: Int[Array, "levels links"]
    sources: Int[Array, "levels links"]
    targets: Int[Array, "levels links"]


class Segment(NamedTuple):
    """Consecutive levels, padded to one width."""

    states: Int[Array, "levels width"]  # The number of inner states is padding.
    within: Links
    up: Links  # To the next level.
    down: Links  # To the previous level.
    from_below: Links
    from_above: Links
    out: Links  # To an exit, whose number is the target.


@final
class Layout(eqx.Module):
    segments: tuple[Segment, ...]
    level: Int[Array, " states"]
    place: Int[Array, " states"]  # Within the level.
    slot: Int[Array, " states"]  # Within all the segments, flattened.
    num_exits: int = eqx.field(static=True)

    def __init__(self, edges: Edges, num_exits: int, merged: int = 1):
        """Targets from `edges.size` on are the exits. Every state must lead to one.

        Narrow levels are joined, up to `merged` states in each.
        """
        size = edges.size
        edges = edges.where(edges.sources != edges.targets)
        level = levels(edges)
        level //= max(merged // np.bincount(level).max(), 1)
        place, widths = _rank_within(level), np.bincount(level)
        leaves = edges.targets >= size
        start, inner = level[edges.sources], np.minimum(edges.targets, size - 1)
        move = np.where(leaves, 2, level[inner] - start)
        ends = place[edges.sources], np.where(leaves, edges.targets - size, place[inner])

        def links(first: int, last: int, kind: int, offset: int = 0) -> Links:
            owner = start + offset - first
            kept = np.flatnonzero((move == kind) & (owner >= 0) & (owner < last - first))
            columns = [(edges.events, PADDING), (ends[0], 0), (ends[1], 0)]
            return Links(*(_table(owner[kept], x[kept], last - first, fill) for x, fill in columns))

        segments, slot, used = [], np.zeros(size, np.int32), 0
        for first, last, width in _segments(widths):
            members = np.flatnonzero((level >= first) & (level < last))
            states = _table(level[members] - first, members, last - first, size, width)
            slot[members] = used + (level[members] - first) * width + place[members]
            used += states.size
            kinds = [(0, 0), (1, 0), (-1, 0), (1, 1), (-1, -1), (2, 0)]
            segments.append(Segment(states, *(links(first, last, *kind) for kind in kinds)))
        self.segments, self.num_exits = tuple(segments), num_exits
        self.level, self.place, self.slot = (x.astype(np.int32) for x in (level, place, slot))  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def firsts(self) -> list[int]:
        """The number of each segment's first level."""
        return [0, *itertools.accumulate(len(segment.states) for segment in self.segments[:-1])]


def arrange(
    edges: Edges, num_exits: int, classes: list[np.ndarray], merged: int = 1, logs: Any = None
) -> tuple[Layout, np.ndarray]:
    """The layout of a chain with these closed classes, and the states that it returns to.

    After the real exits come some that lead straight back, one to each of those states.
    Such a detour takes no time, so it leaves the long-run law alone. It gives each closed
    class the way out that elimination needs, from its last level; or, given the `logs` of the
    law, from a likely state. Times are found per visit to that state, and if it is rare their
    slopes are huge, and cancel when they are normalised.
    """
    hubs = np.zeros(0, int)
    if len(classes) <= 1:
        edges, hubs = _bypass_hubs(edges, num_exits)
    level = levels(edges)
    anchors = np.array([_anchor(states, level, logs) for states in classes], int)
    exits = edges.size + num_exits + len(hubs) + np.arange(len(anchors))
    returns = np.concatenate([hubs, anchors]).astype(np.int32)
    return Layout(edges.plus(anchors, exits, UNIT), num_exits + len(returns), merged), returns


def _anchor(states: np.ndarray, level: np.ndarray, logs: Any) -> int:
    if logs is None:
        return states[np.argmax(level[states])]
    states = states[np.lexsort((-logs[states], -level[states]))]
    tops = states[np.diff(level[states], prepend=-1) != 0]
    # From the last level inward, but not across a valley: the time to cross it would overflow.
    is_cut_off = np.cumsum(logs[tops] < np.maximum.accumulate(logs[tops]) - _DEEPEST_VALLEY) > 0
    return tops[np.argmax(logs[tops[~is_cut_off]])]


def _bypass_hubs(edges: Edges, num_exits: int) -> tuple[Edges, np.ndarray]:
    """Send the edges into each hub on a detour. Returns the new edges and the hubs.

    A state that most others lead to, as after a catastrophe, would put them all in one level.
    """
    arriving = np.bincount(edges.targets, minlength=edges.size)[: edges.size]
    hubs = np.argsort(-arriving, kind="stable")[:_MAX_HUBS]
    hubs = hubs[arriving[hubs] > max(_HUB_DEGREE, 8 * np.median(arriving))]
    renamed = np.arange(edges.size + num_exits)
    renamed[hubs] = edges.size + num_exits + np.arange(len(hubs))
    return edges._replace(targets=renamed[edges.targets]), hubs


def _rank_within(groups: np.ndarray) -> np.ndarray:
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks


def _table(rows: np.ndarray, values: np.ndarray, height: int, fill: int, width: int = 0) -> Any:
    ranks = _rank_within(rows)
    table = np.full((height, max(width, ranks.max(initial=0) + 1)), fill, np.int32)
    table[rows, ranks] = values
    return table


def _segments(widths: np.ndarray) -> list[tuple[int, int, int]]:
    """Cut the levels where that saves most work: (first, last, width) for each piece."""
    # A level's block also holds its neighbours' results.
    padded = np.pad(widths, 1)
    needed = np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]])
    sizes, inverse = np.unique(needed, return_inverse=True)
    needed = np.array([gth.padded_size(int(size)) for size in sizes], float)[inverse]

    def pieces(cuts: tuple[int, ...]) -> list[tuple[int, int, int]]:
        bounds = itertools.pairwise((0, *cuts, len(widths)))
        return [(first, last, int(needed[first:last].max())) for first, last in bounds]

    def cost(cuts: tuple[int, ...]) -> float:
        # Moving a number costs about as much as 200 multiplications.
        work = sum((last - first) * (w + 200.0) * w**2 for first, last, w in pieces(cuts))
        return work + _WORTH_A_SEGMENT * len(cuts)

    changes = np.flatnonzero(np.diff(needed)) + 1
    candidates = changes[:: len(changes) // 24 + 1].tolist() if cost(()) > _WORTH_A_SEGMENT else []
    options = (itertools.combinations(candidates, count) for count in range(_MAX_SEGMENTS))
    best = min(itertools.chain.from_iterable(options), key=cost)
    cells = sum((last - first) * width**2 for first, last, width in pieces(best))
    if cost(best) > _MAX_WORK or cells > _MAX_CELLS:
        raise TooWide(int(widths.max()))
    return pieces(best)
