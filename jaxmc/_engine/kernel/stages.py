"""Sorts a step's operations into those run once, once a block and once a step."""

from collections.abc import Sequence
from typing import NamedTuple

from .graph import KEY, Node, in_order
from .sharing import consumers

# Draws made ahead are held for a whole block, so wide ones are made when they are needed.
_MAX_AHEAD = 32
_VIEWS = frozenset({"broadcast", "reshape", "slice"})


class Stages(NamedTuple):
    setup: list[Node]  # Depend on parameters alone.
    drawing: list[Node]  # Depend on the counter too.
    looping: list[Node]  # Depend on the carry too.
    draws: list[Node]  # What `drawing` hands to `looping`.


def sort_stages(roots: Sequence[Node]) -> Stages:
    def is_setup(node: Node) -> bool:
        # A view costs nothing where it is used, and a kernel of its own anywhere else.
        return not node.varies and node.op.name not in _VIEWS

    rest = in_order(roots, is_setup)
    ahead: set[Node] = set()
    for node in rest:
        is_plain = node.op.kind in ("input", "move", "pointwise", "sample")
        is_ready = all(x in ahead or not x.varies for x in node.operands)
        if node.level == KEY and is_plain and is_ready and 0 < node.size <= _MAX_AHEAD:
            ahead.add(node)
    ahead = _up_to_forks([x for x in rest if x in ahead], _read(roots, rest, ahead))
    looping = in_order(roots, lambda node: is_setup(node) or node in ahead)
    draws = _read(roots, looping, ahead)
    setup = in_order(filter(is_setup, [*roots, *(x for node in rest for x in node.operands)]))
    return Stages(setup, in_order(draws, is_setup), looping, draws)


def _read(roots: Sequence[Node], nodes: Sequence[Node], ahead: set[Node]) -> list[Node]:
    """What is made ahead and used by the rest."""
    operands = (x for node in nodes if node not in ahead for x in node.operands)
    return [x for x in dict.fromkeys([*operands, *roots]) if x in ahead]


def _up_to_forks(keyed: list[Node], needed: list[Node]) -> set[Node]:
    """The nodes from each hash up to where its value forks or grows.

    XLA computes each stored array from scratch, so storing two arrays that derive from
    one draw would hash twice.
    """
    feeds, kept = consumers(keyed, needed), set()
    for node in keyed:
        sources = [x for x in node.operands if x.varies and x.op.kind != "input"]
        if all(x in kept and feeds[x] == feeds[node] and x.size >= node.size for x in sources):
            kept.add(node)
    return kept
