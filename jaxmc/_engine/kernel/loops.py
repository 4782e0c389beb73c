"""Loops in the graph: the one over steps, and those inside a step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from . import graph, indexing
from .graph import Node, Op

# Up to this size, a pass over all of an array is as fast as changing single entries.
_MAX_PASSED_OVER = 32
_MAX_DEFERRED = 16


class Write(NamedTuple):
    """A change to one entry of a column, or to none if the place is -1."""

    column: int
    how: str
    place: Any  # This and the update are nodes, or while pending their values in each lane.
    update: Any


class Body(NamedTuple):
    """One turn of a loop.

    Attributes:
        inputs: The columns of the carry.
        outputs: Their next values, but for `writes`.
        writes: These are made as the next turn begins. Nothing has read the array by then, so
            XLA changes it in place, where it would otherwise copy it.
        effects: What must run although no output needs it.
    """

    inputs: list[Node]
    outputs: list[Node]
    writes: list[Write]
    effects: list[Node]

    @staticmethod
    def of(inputs: list[Node], outputs: list[Node], effects: list[Node]) -> "Body":
        outputs, writes = list(outputs), []
        for column, (old, new) in enumerate(zip(inputs, outputs, strict=True)):
            if len(old.shape) == 1 and old.size > _MAX_PASSED_OVER:
                base, puts = indexing.single_writes(new)
                if base is old and len(puts) <= _MAX_DEFERRED:
                    outputs[column] = old
                    writes += [Write(column, x.op.name, *x.operands[1:]) for x in puts]
        return Body(inputs, outputs, writes, effects)

    @property
    def results(self) -> list[Node]:
        return [*self.outputs, *(x for write in self.writes for x in write[2:])]

    @property
    def roots(self) -> list[Node]:
        return [*self.effects, *self.results]

    def map(self, change: Callable[[Node], Node]) -> "Body":
        writes = [Write(*write[:2], *map(change, write[2:])) for write in self.writes]
        outputs, effects = (list(map(change, nodes)) for nodes in (self.outputs, self.effects))
        return Body(self.inputs, outputs, writes, effects)


class Loop:
    """Runs while the first column is true in some lane, or only `once`.

    Attributes:
        nodes: The body's own. The others do not change from turn to turn, and stay outside.
        outside: Those that the body reads.
    """

    def __init__(self, body: Body, once: bool):
        self.body, self.once, level = body, once, body.inputs[0].level
        self.nodes = graph.in_order(body.roots, lambda node: node.level < level)
        read = [*body.roots, *(x for node in self.nodes for x in node.operands)]
        self.outside = [x for x in dict.fromkeys(read) if x.level < level]

    def run(self, first: Sequence[Node]) -> Node:
        return graph.make(Op("loop", "loop", None, self), [*first, *self.outside], (), None)


def every_node(nodes: Sequence[Node]) -> list[Node]:
    """With those inside loops."""
    inner = (every_node(node.op.params.nodes) for node in nodes if node.op.kind == "loop")
    return [*nodes, *(node for group in inner for node in group)]


def columns_of(nodes: Sequence[Node], splits: Callable[[Any], bool]) -> list[Node]:
    """How a loop carries arrays: each as scalars, or flat. JAX's own keys keep their shape."""
    columns = []
    for node in nodes:
        flat = graph.reshape(node, [node.size]) if hasattr(node.dtype, "kind") else node
        columns += [graph.entry(flat, at) for at in range(node.size)] if splits(node) else [flat]
    return columns


def from_columns(
    columns: Sequence[Node], arrays: Sequence[Any], splits: Callable[[Any], bool]
) -> list[Node]:
    remaining, nodes = iter(columns), []
    for array in arrays:
        scalars = [next(remaining) for _ in range(array.size)] if splits(array) else None
        flat = graph.stack(scalars) if scalars else next(remaining)
        nodes.append(graph.reshape(flat, array.shape))
    return nodes
