"""All reading and writing at an index, restated as `take` and `put` along a first axis.

Single writes to a wide array stay a chain of `put`s, which reads and selects look through.
The loop can then change those entries alone.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from . import graph
from .graph import CONSTANT, Node, Op, Shape, apply, reshape, where

# A write of up to this many entries is made one entry at a time.
MAX_WRITES = 8
_NOWHERE = -1
_IN_NUMPY = {"add": np.add, "max": np.maximum, "min": np.minimum, "mul": np.multiply}


class Owners(NamedTuple):
    """For writes to a table made flat: the constant row of each, among `total` rows."""

    rows: Node
    total: int


def take(x: Node, index: Node) -> Node:
    """`x[index]`, for an int32 index that is in range."""
    shape = index.shape + x.shape[1:]
    if index.shape and index.size == 1:
        return reshape(take(x, reshape(index, ())), shape)
    if x.op.kind == "put" and x.varies and not x.operands[1].shape and not x.shape[1:]:
        base, place, update = x.operands
        old = take(base, index)
        return where(apply("eq", index, place), combine(x.op.name, old, update), old)
    if x.is_pointwise("convert") and x.varies and x.operands[0].dtype.itemsize < x.dtype.itemsize:
        # Reading the narrower array spares a pass over all of it.
        return graph.pointwise(x.op, [take(x.operands[0], index)], x.dtype)
    if x.level == CONSTANT and index.varies and _counts(x):
        return graph.convert(index, x.dtype)
    if x.op.kind == "take" and not index.shape and index.varies and not x.operands[1].shape:
        # An entry of a row, without the rest of that row.
        table, row = x.operands
        rows = reshape(table, [math.prod(table.shape[:2]), *table.shape[2:]])
        return take(rows, apply("add", apply("mul", row, x.shape[0]), index))
    if x.op.name == "slice" and x.varies and index.varies:
        (whole,), (axis, start, stride) = x.operands, x.op.params
        # It would be copied, and often computed a second time.
        if (axis, stride) == (0, 1) and whole.size <= 2 * x.size:
            return take(whole, apply("add", index, start))
    if not index.shape and (index.level == CONSTANT or x.shape[0] == 1):
        return graph.entry(x, int(graph.value_of(index)) if x.shape[0] > 1 else 0)
    return graph.make(Op("take", "take", lambda x, at: x[at]), (x, index), shape, x.dtype)


def _counts(x: Node) -> bool:
    """Whether the constant is an `arange`, as in `jax.random.choice` of a number."""
    is_likely = len(x.shape) == 1 and x.span == (0, x.size - 1)
    return is_likely and np.array_equal(graph.value_of(x), np.arange(x.size))


def put(x: Node, index: Node, updates: Node, how: str, owners: Owners | None = None) -> Node:
    """`x.at[index].set(updates)`, or `add` and so on. An index of -1 writes nothing."""

    def function(x: np.ndarray, index: np.ndarray, updates: np.ndarray) -> np.ndarray:
        padded = np.concatenate([x, x[:1]])
        if how == "set":
            padded[index] = updates
        else:
            _IN_NUMPY[how].at(padded, index, updates)
        return padded[:-1]

    return graph.make(Op("put", how, function, owners), (x, index, updates), x.shape, x.dtype)


def combine(how: str, old: Node, new: Node) -> Node:
    return new if how == "set" else apply(how, old, new)


def single_writes(node: Node) -> tuple[Node, list[Node]]:
    """A flat array, and the `put`s of one entry each that turn it into `node`."""
    base, writes = reshape(node, [node.size]), []
    while base.op.kind == "put" and not base.operands[1].shape:
        writes.append(base)
        base = base.operands[0]
    return base, writes[::-1]


def pointwise(op: Op, operands: Sequence[Node], dtype: Any) -> Node:
    """`graph.pointwise`, keeping a few writes as writes."""
    node = graph.pointwise(op, operands, dtype)
    if not node.is_pointwise("select_n", "add") or not node.shape or not node.varies:
        return node
    *condition, left, right = node.operands
    if left.shape != right.shape or len(condition) > 1:
        return node
    sides = [single_writes(left), single_writes(right)]
    if node.op.name == "add":
        for (zeros, writes), other in zip(sides, (right, left), strict=True):
            if writes and graph.holds(zeros, 0) and all(x.op.name == "add" for x in writes):
                return reshape(_written(reshape(other, [node.size]), writes), node.shape)
    elif sides[0][0] is sides[1][0] and not condition[0].shape:
        (flat, if_false), (_, if_true) = sides
        chosen = graph.convert(condition[0], bool)
        common = [a for a, b in zip(if_false, if_true, strict=False) if a is b]
        flat = _written(common[-1] if common else flat, if_true[len(common) :], chosen)
        return reshape(_written(flat, if_false[len(common) :], apply("not", chosen)), node.shape)
    return node


def rebuilt(node: Node, operands: Sequence[Node]) -> Node:
    """The node's operation on other operands of the same shapes."""
    if node.op.kind == "pointwise":
        return pointwise(node.op, operands, node.dtype)
    if node.op.name == "reshape":
        return reshape(operands[0], node.shape)
    if node.op.name == "broadcast":
        return graph.broadcast(operands[0], node.shape, *node.op.params)
    return graph.make(node.op, operands, node.shape, node.dtype)


def select(condition: Node, if_true: Node, if_false: Node) -> Node:
    op = Op("pointwise", "select_n", lax.select_n)
    return pointwise(op, [condition, if_false, if_true], if_true.dtype)


def _written(flat: Node, writes: Sequence[Node], condition: Node | None = None) -> Node:
    for write in writes:
        _, index, update = write.operands
        index = index if condition is None else where(condition, index, _NOWHERE)
        flat = put(flat, index, update, write.op.name)
    return flat


class Windows(NamedTuple):
    """Windows of an array, as rows of that array with its indexed axes merged into the first.

    Attributes:
        order: The array's axes, the indexed ones first.
        rows: The array so arranged.
        places: With the axes of the batch of windows, and then the indexed axes of a window.
        inside: Whether the window lay in the array before it was moved there, for each place.
    """

    order: list[int]
    rows: Node
    places: Node
    inside: Node

    @staticmethod
    def of(x: Node, starts: dict[int, Node], sizes: Sequence[int], batch: Shape) -> "Windows":
        indexed = [axis for axis, size in enumerate(sizes) if size < x.shape[axis]]
        order = indexed + [axis for axis in range(len(sizes)) if axis not in indexed]
        shape = batch + tuple(sizes[axis] for axis in indexed)
        inside, corners = graph.constant(True), {}
        for axis, start in starts.items():
            if start.dtype.itemsize < 4:
                start = graph.convert(start, np.int32)
            corner = apply("clamp", 0, start, x.shape[axis] - sizes[axis])
            inside = apply("and", inside, apply("eq", corner, start))
            corners[axis] = graph.convert(corner, np.int32)

        index = graph.broadcast(graph.constant(0, np.int32), shape)
        for place, axis in enumerate(indexed, len(batch)):
            within = graph.iota(shape, place)
            if axis in corners:
                within = apply("add", within, graph.broadcast(corners[axis], shape))
            index = apply("add", apply("mul", index, x.shape[axis]), within)
        rest = [x.shape[axis] for axis in order[len(indexed) :]]
        rows = reshape(graph.transpose(x, order), [x.size // math.prod(rest), *rest])
        return Windows(order, rows, index, graph.broadcast(inside, shape))


Take = Callable[[Node, Node], Node]


def read_windows(
    take: Take,
    x: Node,
    starts: dict[int, Node],
    sizes: Sequence[int],
    batch: Shape = (),
    fill: Any = None,
) -> Node:
    """With axes (*batch, *sizes). A window that is out of range is filled, or moved inside."""
    order, rows, index, inside = Windows.of(x, starts, sizes, batch)
    shape = index.shape + rows.shape[1:]
    found = reshape(take(rows, reshape(index, ()) if index.size == 1 else index), shape)
    if fill is not None:
        found = where(graph.broadcast(inside, shape), found, fill)
    return graph.transpose(found, [*range(len(batch)), *(len(batch) + np.argsort(order)).tolist()])


def _owners(x: Node, starts: dict[int, Node], sizes: Shape, index: Node) -> Owners | None:
    """Over the leading axes in which each window is one known place."""
    rows, count = graph.constant(0, np.int32), 1
    for axis, length in enumerate(x.shape):
        if axis not in starts or starts[axis].level != CONSTANT or sizes[axis] > 1:
            break
        start = graph.broadcast(graph.convert(starts[axis], np.int32), index.shape)
        rows = apply("add", apply("mul", rows, length), apply("clamp", 0, start, length - 1))
        count *= length
    return Owners(reshape(rows, [index.size]), count) if rows.shape else None


def write_windows(
    x: Node, starts: dict[int, Node], windows: Node, batch: Shape, how: str, drops: bool
) -> Node:
    """`windows` has axes (*batch, *sizes). One that is out of range is dropped, or moved inside."""
    sizes = windows.shape[len(batch) :]
    order, rows, index, inside = Windows.of(x, starts, sizes, batch)
    owners = _owners(x, starts, sizes, index) if index.size > 1 else None
    index = reshape(where(inside, index, _NOWHERE) if drops else index, [index.size])
    updates = graph.transpose(windows, [*range(len(batch)), *(len(batch) + a for a in order)])
    if updates.size > MAX_WRITES or (owners is not None and len(x.shape) > 1):
        rows = put(rows, index, reshape(updates, index.shape + rows.shape[1:]), how, owners)
    else:
        width = math.prod(rows.shape[1:])
        rows, updates = reshape(rows, [x.size]), reshape(updates, [updates.size])
        for number in range(updates.size):
            row = graph.entry(index, number // width)
            place = apply("add", apply("mul", row, width), number % width)
            place = where(apply("lt", row, 0), _NOWHERE, place) if width > 1 else row
            rows = put(rows, place, graph.entry(updates, number), how)
    arranged = reshape(rows, [x.shape[axis] for axis in order])
    return graph.transpose(arranged, np.argsort(order).tolist())
