"""Keeps the sum of a wide array of whole numbers up to date, where a step changes few entries.

A lattice's magnetisation then costs a step as little as its flip does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import graph, indexing
from .graph import CONSTANT, Node, apply
from .loops import Body


class Kept(NamedTuple):
    body: Body  # With a further column for each total.
    firsts: list[Node]  # The sums with which those begin.
    given: dict[Node, Node]  # What now stands for each sum of the step.


def with_totals(body: Body) -> Kept:
    inputs, outputs, totals, given = list(body.inputs), list(body.outputs), {}, {}
    written = {body.inputs[write.column]: write.column for write in body.writes}

    def kept(node: Node) -> Node:
        if node in totals:
            return totals[node]
        array, term = _summand(node.operands[0])
        totals[node] = total = graph.unknown((), node.dtype, array.level)
        inputs.append(total)
        for write in [x for x in body.writes if x.column == written[array]]:
            old = indexing.take(array, apply("max", write.place, 0))
            change = apply("sub", term(indexing.combine(write.how, old, write.update)), term(old))
            total = apply("add", total, graph.where(apply("lt", write.place, 0), 0, change))
            array = indexing.put(array, write.place, write.update, write.how)
        outputs.append(total)
        return totals[node]

    for node in graph.in_order(body.roots) if written else ():
        if (node.op.kind, node.op.name, node.shape) != ("reduce", "add", ()):
            continue
        array, _ = _summand(terms := node.operands[0])
        if array not in written or array.dtype.kind not in "biu":
            continue
        if node.dtype.kind in "iu":
            given[node] = kept(node)
        elif node.dtype in (np.float32, np.float64) and (whole := _before_floats(terms)):
            given[node] = kept(node)
            if not _sum_is_exact(whole, node.dtype):
                wrapped = graph.convert(whole, f"int{max(8 * whole.dtype.itemsize, 32)}")
                given[node] = _unwrapped(kept(graph.reduce("add", wrapped)), kept(node))
    return Kept(body._replace(inputs=inputs, outputs=outputs), list(totals), given)


def _before_floats(terms: Node) -> Node | None:
    """The whole numbers of which `terms` is a copy."""
    if terms.op.name == "reshape":
        inner = _before_floats(terms.operands[0])
        return inner and graph.reshape(inner, terms.shape)
    is_copy = terms.is_pointwise("convert") and terms.operands[0].dtype.kind in "biu"
    return terms.operands[0] if is_copy else None


def _sum_is_exact(whole: Node, dtype: Any) -> bool:
    largest = max(-whole.span.low, whole.span.high) if whole.span else np.inf
    return largest * whole.size < 2 ** np.finfo(dtype).nmant


def _unwrapped(wrapped: Node, rough: Node) -> Node:
    """A total of floats drifts, and one of integers wraps. The first says how often."""
    low, period = graph.convert(wrapped, rough.dtype), 2.0 ** (8 * wrapped.dtype.itemsize)
    turns = apply("mul", apply("sub", rough, low), 1 / period)
    return apply("add", low, apply("mul", apply("round", turns), period))


def _summand(node: Node) -> tuple[Node, Callable[[Node], Node]]:
    """An array, and the function of each entry that gives `node`. Its values are whole numbers."""
    arrays = [x for x in node.operands if x.shape or x.level != CONSTANT]
    is_whole = len(arrays) == 1 and (node.op.name == "convert" or node.dtype.kind in "biu")
    if node.op.name == "reshape":
        return _summand(arrays[0])
    if node.op.kind != "pointwise" or not is_whole:
        return node, lambda x: x
    array, inner = _summand(arrays[0])

    def term(x: Node) -> Node:
        operands = [inner(x) if y is arrays[0] else y for y in node.operands]
        return graph.pointwise(node.op, operands, node.dtype)

    return array, term
