"""A chain's graph as a list of edges: closed classes, periods and levels."""

from typing import Any, NamedTuple

import numpy as np

# SciPy's sparse modules are imported late: they are slow to load, and often not needed.
# Up to this many states, a table of all distances does their work.
_FEW = 64


class Edges(NamedTuple):
    """The enabled events among `size` states. Targets from `size` on lie outside."""

    size: int
    sources: np.ndarray
    targets: np.ndarray
    events: np.ndarray  # Where each edge's rate stands in a flat array of rates.

    @staticmethod
    def of_table(targets: np.ndarray) -> "Edges":
        """From the target of each state's events, which is -1 for a disabled one."""
        events = np.flatnonzero(targets >= 0)
        return Edges(len(targets), events // targets.shape[1], targets.ravel()[events], events)

    def where(self, kept: np.ndarray) -> "Edges":
        if kept.dtype == bool and kept.all():
            return self
        return Edges(self.size, self.sources[kept], self.targets[kept], self.events[kept])

    def reversed(self) -> "Edges":
        return self._replace(sources=self.targets, targets=self.sources)

    def plus(self, sources: np.ndarray, targets: np.ndarray, events: Any) -> "Edges":
        added = sources, targets, np.full(len(sources), events)
        return Edges(self.size, *map(np.concatenate, zip(self[1:], added, strict=True)))

    def among(self, states: np.ndarray) -> "Edges":
        """The edges out of `states`, which are renumbered in order.

        Other targets keep their old numbers, plus `len(states)`.
        """
        numbers = np.arange(max(self.size, self.targets.max(initial=0) + 1)) + len(states)
        numbers = numbers.astype(np.int32 if len(numbers) < 2**30 else int)
        numbers[states] = np.arange(len(states))
        edges = Edges(len(states), numbers[self.sources], numbers[self.targets], self.events)
        return edges.where(edges.sources < len(states))

    def exits(self) -> "Edges":
        """After `among`: the edges that lead outside, with their targets' old numbers."""
        edges = self.where(self.targets >= self.size)
        return edges._replace(targets=edges.targets - self.size)

    def matrix(self, rates: np.ndarray | None = None) -> Any:
        """The edges that stay inside, as a SciPy sparse matrix."""
        from scipy import sparse

        _, sources, targets, events = self.where(self.targets < self.size)
        values = np.ones(len(events)) if rates is None else rates[events]
        return sparse.csr_array((values, (sources, targets)), shape=(self.size, self.size))


def _all_distances(edges: Edges, directed: bool) -> np.ndarray:
    """By Floyd and Warshall's recursion."""
    _, sources, targets, _ = edges.where(edges.targets < edges.size)
    steps = np.full((edges.size, edges.size), np.inf)
    steps[sources, targets] = 1
    np.fill_diagonal(steps, 0)
    steps = steps if directed else np.minimum(steps, steps.T)
    for via in range(edges.size):
        steps = np.minimum(steps, steps[:, via, None] + steps[via])
    return steps


def components(edges: Edges, directed: bool) -> np.ndarray:
    """A label for each state, from 0 on, shared by those that reach one another."""
    if edges.size <= _FEW:
        reaches = np.isfinite(_all_distances(edges, directed))
        return np.unique(np.argmax(reaches & reaches.T, 1), return_inverse=True)[1]
    from scipy.sparse import csgraph

    return csgraph.connected_components(edges.matrix(), directed, "strong")[1]


def closed_classes(edges: Edges) -> list[np.ndarray]:
    """The sets of states that communicate and that no edge leaves."""
    labels = components(edges, directed=True)
    origin = labels[edges.sources]
    leaves = np.append(labels, np.int32(-1))[np.minimum(edges.targets, edges.size)] != origin
    members = np.flatnonzero(np.bincount(origin[leaves], minlength=edges.size)[labels] == 0)
    members = members[np.argsort(labels[members], kind="stable")]
    classes = np.split(members, np.flatnonzero(np.diff(labels[members])) + 1)
    return sorted((states for states in classes if len(states)), key=lambda states: states[0])


def distances(edges: Edges, roots: Any, directed: bool = True) -> np.ndarray:
    """The fewest edges from any root to each state, or -1."""
    if edges.size <= _FEW:
        steps = _all_distances(edges, directed)[roots].min(0)
    else:
        from scipy.sparse import csgraph

        steps = csgraph.dijkstra(edges.matrix(), directed, roots, unweighted=True, min_only=True)
    return np.where(np.isfinite(steps), steps, -1).astype(int)


def distances_to(edges: Edges, is_end: np.ndarray) -> np.ndarray:
    """The fewest edges from each state to any end, or -1. No edge may lead outside."""
    if not is_end.any():
        return np.full(edges.size, -1)
    return distances(edges.reversed(), np.flatnonzero(is_end))


def earliest_arrivals(edges: Edges, roots: Any, stays: np.ndarray) -> np.ndarray:
    """The least time from any root to each state, if each state is held for its stay."""
    from scipy.sparse import csgraph

    lengths = edges.matrix()
    lengths.data = np.repeat(stays, np.diff(lengths.indptr))
    return csgraph.dijkstra(lengths, indices=roots, min_only=True)


def periods(edges: Edges, classes: list[np.ndarray]) -> list[int]:
    """For each closed class, the greatest common divisor of its cycles' lengths."""
    depth = distances(edges, [states[0] for states in classes])
    slack = np.zeros(edges.size, int)
    np.gcd.at(slack, edges.sources, depth[edges.sources] + 1 - depth[edges.targets])
    return [max(int(np.gcd.reduce(slack[states])), 1) for states in classes]


def levels(edges: Edges) -> np.ndarray:
    """A level for each state, such that no edge moves by more than one level.

    They count from the first state of each connected part: in sorted order, a corner.
    """
    parts = components(edges, directed=False)
    _, roots = np.unique(parts, return_index=True)
    depth = distances(edges, roots, directed=False)
    # The parts follow one another, which keeps the levels narrow.
    heights = np.zeros(len(roots), int)
    np.maximum.at(heights, parts, depth + 1)
    return depth + (np.cumsum(heights) - heights)[parts]


def widest_level(edges: Edges) -> int:
    return int(np.bincount(levels(edges)).max())


def prominences(edges: Edges, heights: np.ndarray, peaks: list[int]) -> np.ndarray:
    """How far each state stands above the lowest point of its highest path to one of the peaks.

    The paths ignore direction, and lie on a maximum spanning tree. A height may be -inf.
    """
    from scipy import sparse
    from scipy.sparse import csgraph

    is_known, root = np.isfinite(heights), edges.size
    if not is_known.any():
        return np.zeros(edges.size)
    heights = np.where(is_known, heights, heights[is_known].min())
    heights = np.append(heights, heights.max())
    edges = edges.where(edges.targets < root).plus(np.array(peaks), np.full(len(peaks), root), 0)
    pairs = edges._replace(size=root + 1).matrix().tocoo()
    depths = heights[root] + 1 - np.minimum(heights[pairs.row], heights[pairs.col])
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((depths, pairs.coords), pairs.shape))
    parents = csgraph.breadth_first_order(tree, root, directed=False)[1]
    parents, lowest = np.where(parents < 0, np.arange(root + 1), parents), heights
    for _ in range(root.bit_length()):
        lowest, parents = np.minimum(lowest, lowest[parents]), parents[parents]
    return (heights - lowest)[:root]
