"""Breaks small arrays into scalars, and restates the rest in forms that XLA vectorises.

Each scalar becomes one contiguous array over the lanes, and indexing becomes comparing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, final

import numpy as np

from . import graph, indexing, loops, windows
from .graph import CONSTANT, Node, Op, Shape, apply, entry, reshape, where
from .sharing import worth_storing

Parts = np.ndarray  # Of scalar nodes.

_MAX_SIZE = 32
# An array that is put together from pieces stays in them up to this size, since XLA does not
# vectorise across the joins.
_MAX_JOINED = 128
# Beyond this many scalar operations, compiling costs more than unrolling saves.
_BUDGET = 4000
# So it does beyond this many stored values, each a loop of its own, and sooner if they are reads at
# an index, which gain nothing. Small steps are not counted.
_MOST_STORED, _MOST_READS, _SURELY_FEW = 300, 64, 1000
_RADIX = 8
_FEWEST_DRAWN, _MOST_PICKS = 3, 256
# Limits on a matrix product: to be in scalars, and to be a sum of rows.
_MAX_PRODUCTS, _MAX_TERMS, _MAX_SUMMED = 64, 64, 1024

STORED = Op("stored", "stored")


class TooLarge(Exception):
    """The step must keep its arrays whole."""


def is_small(array: Any) -> bool:
    return 0 < array.size <= _MAX_SIZE and hasattr(array.dtype, "kind")


def is_scalar(array: Any) -> bool:
    return array.size == 1 and hasattr(array.dtype, "kind")


def is_written_out(product: Node) -> bool:
    """Whether a `dot` is small enough to be a sum of rows."""
    terms = product.operands[0].shape[0]
    return product.size == 1 or (terms <= _MAX_TERMS and terms * product.size <= _MAX_SUMMED)


def unrolled(
    body: loops.Body, splits: Callable[[Any], bool], given: dict[Node, Node]
) -> loops.Body:
    """`given` has the nodes that others stand for."""
    body = _Unroller(splits, given).body(body)
    if splits is is_small and _is_too_large(body):
        raise TooLarge
    return body


def _is_too_large(body: loops.Body) -> bool:
    nodes = loops.every_node(graph.in_order(body.roots, lambda node: not node.varies))
    if sum(node.op.kind == "pointwise" for node in nodes) > _BUDGET:
        return True
    stored = worth_storing(nodes, body.results) if len(nodes) > _SURELY_FEW else set()
    return len(stored) > _MOST_STORED or sum(x.op.kind == "take" for x in stored) > _MOST_READS


def _gather(scalars: Iterable[Node], shape: Shape) -> Parts:
    return np.fromiter(scalars, object).reshape(shape)


def _each(function: Callable[..., Node], *parts: Any) -> Parts:
    arrays = np.broadcast_arrays(*(np.asarray(x, object) for x in parts))
    return _gather(map(function, *(x.flat for x in arrays)), arrays[0].shape)


def _stored(node: Node) -> Node:
    is_plain = node.varies and node.op.kind in ("pointwise", "move", "take")
    return graph.make(STORED, [node], node.shape, node.dtype) if is_plain else node


def _parts_of(node: Node) -> Parts:
    if node.op.name in ("broadcast", "reshape") and node.operands[0].size <= node.size:
        return node.op.function(_parts_of(node.operands[0]))
    flat = reshape(node, [node.size])
    return _gather((entry(flat, at) for at in range(node.size)), node.shape)


@final
class _Value:
    """An array, held whole or in parts, and converted when the other form is wanted."""

    def __init__(self, content: Node | Parts):
        if isinstance(content, Node):
            self.whole = content
        else:
            self.parts = content
        self.is_joined = not isinstance(content, Node) and len(set(content.flat)) > 1

    @functools.cached_property
    def parts(self) -> Parts:
        return _parts_of(self.whole)

    @functools.cached_property
    def whole(self) -> Node:
        parts = self.parts
        # Along an axis where the parts repeat, broadcast them.
        for axis in range(parts.ndim):
            first = parts.take([0], axis)
            parts = first if np.all(parts == first) else parts
        joined = reshape(graph.stack(list(parts.flat)), parts.shape)
        return graph.broadcast(joined, self.parts.shape)


@final
class _Unroller:
    def __init__(self, splits: Callable[[Any], bool], given: dict[Node, Node]):
        self._splits, self._spent = splits, 0
        self._values = {node: _Value(other) for node, other in given.items()}
        self._wanted_whole: set[Node] = set()
        self._kept_whole: set[Node] = set()
        self._whole_rows: set[Node] = set()

    def body(self, body: loops.Body) -> loops.Body:
        nodes = graph.in_order(body.roots, lambda x: x in self._values or not x.varies)
        self._wanted_whole.update(body.roots)
        self._kept_whole.update(filter(is_small, windows.kept_whole(nodes)))
        self._whole_rows.update(windows.whole_rows(nodes))
        for node in reversed(nodes):
            if not self._may_split(node) or node.op.kind in ("lapack", "loop", "opaque", "sample"):
                self._wanted_whole.update(node.operands)
            elif node.op.kind == "take" and not self._splits(node):
                self._wanted_whole.add(node.operands[1])
        for node in nodes:
            self._values[node] = _Value(self._rewrite(node))
        return body.map(self._whole)

    def _value(self, node: Node) -> _Value:
        if node not in self._values:
            self._values[node] = _Value(node)
        return self._values[node]

    def _whole(self, node: Node) -> Node:
        return self._value(node).whole

    def _parts(self, node: Node) -> Parts:
        self._spent += node.size
        if self._splits is is_small and self._spent > 16 * _BUDGET:
            raise TooLarge
        return self._value(node).parts

    def _fits(self, array: Any) -> bool:
        """Whether it may be in parts, if that is how it comes."""
        return self._splits(array) or (self._splits is is_small and 0 < array.size <= _MAX_JOINED)

    def _may_split(self, node: Node) -> bool:
        return self._splits(node) or (self._fits(node) and node not in self._wanted_whole)

    def _wants_parts(self, node: Node) -> bool:
        arrays = (node, *node.operands)
        if not self._kept_whole.isdisjoint(arrays):
            return False
        if all(map(self._splits, arrays)):
            return True
        if not all(map(self._fits, arrays)) or not self._may_split(node):
            return False
        by_entry = node.op.kind == "accumulate" or node.op.name == "concatenate"
        return by_entry or any(self._value(x).is_joined for x in node.operands)

    def _is_drawn_whole(self, node: Node) -> bool:
        """One loop makes a vector of draws, where a loop for each would be slow to compile."""
        sources = [x for x in node.operands if x.varies and x.op.kind != "input"]
        is_whole = all(x.shape == node.shape and not self._value(x).is_joined for x in sources)
        return node.level == graph.KEY and node.size >= _FEWEST_DRAWN and is_whole

    def _rewrite(self, node: Node) -> Node | Parts:
        if node.op.kind == "input":
            return node
        if node.op.kind == "loop":
            loop = node.op.params
            first = list(map(self._whole, node.operands[: len(loop.body.inputs)]))
            return loops.Loop(self.body(loop.body), loop.once).run(first)
        rule = getattr(self, f"_{node.op.kind}", None)
        result = None if rule is None else rule(node, *node.operands)
        if result is None:
            return graph.make(node.op, map(self._whole, node.operands), node.shape, node.dtype)
        return result

    def _pointwise(self, node: Node, *operands: Node) -> Node | Parts:
        if self._is_drawn_whole(node) or not self._wants_parts(node):
            return graph.pointwise(node.op, list(map(self._whole, operands)), node.dtype)
        return _each(
            lambda *x: graph.pointwise(node.op, x, node.dtype), *map(self._parts, operands)
        )

    def _move(self, node: Node, *operands: Node) -> Node | Parts | None:
        is_joined = self._value(operands[0]).is_joined and node.size <= operands[0].size
        if self._wants_parts(node) or (is_joined and len(operands) == 1):
            return node.op.function(*(self._value(x).parts for x in operands))
        if node.op.name in ("broadcast", "reshape"):
            return indexing.rebuilt(node, [self._whole(operands[0])])
        return None

    def _take(self, node: Node, x: Node, index: Node) -> Node | Parts | None:
        if node in self._kept_whole and windows.is_window(node):
            return _stored(indexing.take(self._whole(x), self._whole(index)))
        if index.level == CONSTANT and self._fits(x) and self._may_split(node):
            return self._parts(x)[graph.value_of(index)]
        # Looking up a table beats comparing with each of its rows.
        is_near = self._value(x).is_joined or self._splits(x)
        is_near &= index.size == 1 or index.size * x.shape[0] <= _MOST_PICKS
        if is_near and self._may_split(node):
            columns = self._parts(x).reshape(x.shape[0], -1).T
            found = (_picked(column, at) for at in self._parts(index).flat for column in columns)
            return _gather(found, node.shape)
        if not index.varies or (node.size > _MAX_SIZE and index.level > graph.STATE):
            return None
        flat, width = reshape(self._whole(x), [x.size]), math.prod(x.shape[1:])
        if self._splits(node):
            starts = [apply("mul", at, width) for at in self._parts(index).flat]
            places = (apply("add", start, k) for start in starts for k in range(width))
            return _gather((indexing.take(flat, place) for place in places), node.shape)
        if node in self._whole_rows:
            return None
        shape = (index.size, width)
        starts = reshape(apply("mul", self._whole(index), width), [index.size])
        places = apply("add", graph.broadcast(starts, shape, [0]), graph.iota(shape, 1))
        return reshape(indexing.take(flat, places), node.shape)

    def _put(self, node: Node, x: Node, index: Node, updates: Node) -> Node | Parts | None:
        def changed(is_here: Node, old: Node, new: Node) -> Node:
            return where(is_here, indexing.combine(node.op.name, old, new), old)

        if self._fits(updates) and (self._splits(x) or self._value(x).is_joined):
            result = self._parts(x).copy()
            rows = self._parts(updates).reshape(index.size, *x.shape[1:])
            for number, at in enumerate(self._parts(index).flat):
                for place in range(len(result)):
                    is_here = apply("eq", at, place)
                    result[place, ...] = _each(changed, is_here, result[place], rows[number])
                self._spent += x.size
            return result
        old, at, new = map(self._whole, (x, index, updates))
        if index.size == 1 and (index.level <= graph.STATE or x.shape[0] <= _MAX_SIZE):
            new = graph.broadcast(reshape(new, x.shape[1:]), x.shape, range(1, len(x.shape)))
            return changed(apply("eq", graph.iota(x.shape), reshape(at, ())), old, new)
        if index.level == CONSTANT:
            padded, places = np.full(x.shape[0] + 1, -1, np.int32), graph.value_of(index)
            padded[places] = np.arange(index.size)
            if np.sum((sources := padded[:-1]) >= 0) == np.sum(places >= 0):
                new = indexing.take(new, graph.constant(np.maximum(sources, 0)))
                return changed(graph.broadcast(graph.constant(sources >= 0), x.shape), old, new)
        return None

    def _reduce(self, node: Node, x: Node) -> Node | Parts:
        if self._wants_parts(node) or self._value(x).is_joined:
            fold = functools.partial(_each, functools.partial(apply, node.op.name))
            return np.asarray(functools.reduce(fold, self._parts(x)), object)
        return _reduced(node.op.name, self._whole(x))

    def _accumulate(self, node: Node, x: Node) -> Parts | None:
        if not self._wants_parts(node):
            return None
        columns = self._parts(x).reshape(x.shape[0], -1).T
        fold = functools.partial(apply, node.op.name)
        totals = (total for column in columns for total in itertools.accumulate(column, fold))
        return _gather(totals, columns.shape).T.reshape(x.shape)

    def _dot(self, node: Node, x: Node, y: Node) -> Node | Parts | None:
        terms = x.shape[0]
        if self._splits(node) and self._fits(x) and terms * node.size <= max(_MAX_PRODUCTS, terms):
            left, right = (self._parts(z).reshape(terms, -1).T for z in (x, y))
            sums = (_dot(*pair) for pair in itertools.product(left, right))
            return _gather(sums, node.shape)
        if node.size == 1:
            left, right = (reshape(self._whole(z), [terms]) for z in (x, y))
            return reshape(_reduced("add", apply("mul", left, right)), node.shape)
        if not is_written_out(node):
            return None

        def rows(z: Node, first: int) -> list[Node]:
            is_joined, axes = self._value(z).is_joined, range(first, first + len(z.shape) - 1)
            found = [
                _Value(self._parts(z)[at, ...]).whole if is_joined else entry(self._whole(z), at)
                for at in range(terms)
            ]
            return [graph.broadcast(row, node.shape, axes) for row in found]

        return _stored(_dot(rows(x, 0), rows(y, len(x.shape) - 1)))


def _dot(left: Iterable[Node], right: Iterable[Node]) -> Node:
    products = map(functools.partial(apply, "mul"), left, right)
    return functools.reduce(functools.partial(apply, "add"), products)


def _picked(column: Parts, index: Node) -> Node:
    """`column[index]`, with one select for each other value than the commonest."""
    places: dict[Node, list[int]] = {}
    for place, scalar in enumerate(column):
        places.setdefault(scalar, []).append(place)
    result = max(places, key=lambda scalar: len(places[scalar]))
    del places[result]
    for scalar, found in places.items():
        if len(found) > 2 and found[-1] < 31:
            mask = graph.constant(sum(1 << place for place in found), np.int32)
            is_here = apply("ne", apply("and", apply("shift_right_logical", mask, index), 1), 0)
        else:
            tests = (apply("eq", index, place) for place in found)
            is_here = functools.reduce(functools.partial(apply, "or"), tests)
        result = where(is_here, scalar, result)
    return result


def _reduced(how: str, x: Node) -> Node:
    """Along the first axis, as sums of slices: XLA's own reduction is several times slower."""
    fold, odd = functools.partial(apply, how), []
    while x.shape[0] > 2 * _RADIX:
        each, count = x.shape[0] // _RADIX, x.shape[0]
        odd += [entry(x, at) for at in range(each * _RADIX, count)]
        slices = (graph.cut(x, 0, at * each, (at + 1) * each) for at in range(_RADIX))
        x = _stored(functools.reduce(fold, slices))
    return functools.reduce(fold, [*(entry(x, at) for at in range(x.shape[0])), *odd])
