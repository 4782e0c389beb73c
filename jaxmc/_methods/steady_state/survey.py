"""The states near the start, and what they show that a simulation would be slow to."""

from typing import Any, NamedTuple, final

import numpy as np

from ..._core import states
from ..._core.chain import EventChain
from ..._linalg.edges import closed_classes, components, distances, prominences, widest_level
from ..._linalg.explore import Explorer, Graph
from ..._linalg.listable import known_start
from ..cosimla.truncation import MAX_STATES
from ..evidence.evidence import Evidence
from ..exact.distribution import default_cap
from ..exact.growing import without_dead_ends

_NEAR = 10_000
# A chain that may be finite is listed further, up to this many numbers and calls.
_MOST_CELLS, _MOST_BATCHES = 2**25, 2000
_SLOW = 1e-6
# The likeliest paths tell the depth of a well only where there are few paths: along a line, or
# in a plane by moves that can be undone.
_LINE, _NARROW, _DEEP = 8, 400, 15


class Finding(NamedTuple):
    what: str
    numbers: np.ndarray  # Of states that the long run may hinge on.


@final
class Survey:
    """A first listing.

    Attributes:
        near: The numbers of the states listed first.
        chances: Those of the explorer's starts.
        is_whole: Whether the explorer has all the states.
        cap: The most that it looked for.
    """

    def __init__(self, model: EventChain, start: Any, evidence: Evidence, is_forced: bool):
        model, (starts, self.chances) = known_start(model._for_listing(), start, "steady_state")
        self.explorer = explorer = Explorer(model, starts, in_float64=True)
        self.cap = default_cap(model, explorer) if is_forced else _NEAR
        self.is_whole, self.near = explorer.exhaust(self.cap), explorer.expanded
        if self.is_whole or is_forced:
            return
        if not any(evidence.is_unbounded(explorer.states(x)) for x in self.near[[0, -1]]):
            cells = explorer.num_events * explorer.width
            self.cap = max(min(MAX_STATES, _MOST_CELLS // cells), _NEAR)
            self.is_whole = explorer.exhaust(self.cap, _MOST_BATCHES)
            self.cap = min(self.cap, len(explorer.expanded) - 1)

    def finding(self) -> Finding | None:
        graph = self.explorer.graph(self.near)
        roots = np.flatnonzero(np.isin(graph.numbers, self.explorer.starts))
        totals = np.bincount(graph.edges.sources, graph.weights)
        chances = graph.weights / totals[graph.edges.sources]
        if classes := closed_classes(graph.edges):
            return self._at("it can be trapped at", int(graph.numbers[classes[0][0]]))
        if len(roots) > 1 and len(classes := without_dead_ends(graph.edges)[1]) > 1:
            members = graph.numbers[[x[0] for x in classes[:2]]]
            return Finding("its starts seem to lie in several classes", members)
        well = _other_well(graph, chances, roots)
        if _is_stiff(graph, chances, roots):
            numbers = np.array([] if well is None else [well], int)
            return Finding("some of its events are too slow to simulate", numbers)
        return None if well is None else self._at("it may have another well near", well)

    def _at(self, what: str, number: int) -> Finding:
        where = states.describe(self.explorer.states(number))
        return Finding(f"{what} state {where}", np.array([number]))


def _is_stiff(graph: Graph, chances: np.ndarray, roots: np.ndarray) -> bool:
    """Whether some slow event near the start leads where fast ones do not lead back from."""
    if not (is_slow := chances < _SLOW).any():
        return False
    fast, slow = graph.edges.where(~is_slow), graph.edges.where(is_slow)
    slow = slow.where((slow.targets < slow.size) & (distances(fast, roots)[slow.sources] >= 0))
    labels = components(fast, directed=True)
    return bool(np.any(labels[slow.sources] != labels[slow.targets]))


def _other_well(graph: Graph, chances: np.ndarray, roots: np.ndarray) -> int | None:
    """The likeliest way to a state, over that back, is its weight in a birth-death chain."""
    from scipy.sparse import csgraph

    if (widest := widest_level(graph.edges)) > _NARROW:
        return None
    costs = graph.edges.matrix(chances)
    if widest > _LINE:
        costs = costs.multiply(costs.T > 0).tocsr()
        costs.eliminate_zeros()
    costs.data = 1e-9 - np.log(np.minimum(costs.data, 1))
    there, back = (csgraph.dijkstra(x, indices=roots[0]) for x in (costs, costs.T))
    heights = np.where(np.isfinite(there + back), back - np.nan_to_num(there), -np.inf)
    peak = int(heights.argmax())
    depths = prominences(graph.edges, heights, [peak])
    if depths.max() < _DEEP:
        return None
    # Of the two wells, the start is in at most one.
    other = int(depths.argmax())
    return graph.numbers[peak if there[peak] > there[other] else other]
