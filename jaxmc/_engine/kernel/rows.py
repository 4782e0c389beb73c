"""Computes the chosen row of a table without the other rows.

`transitions` lists every next state, and a step wants one. The choice is moved back through
the operations that built the list, until it meets the state, or a table that can be looked up.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import final

import numpy as np

from . import graph, indexing, tables
from .graph import CONSTANT, Node, apply, constant, entry, reshape

# A table this small is cheaper to build than to take apart.
_SMALL = 32
_LARGEST_CONSTANT = 2**24
_HALF_WORD = 16


def take(x: Node, index: Node) -> Node:
    """`indexing.take`, for less work if it is of one row."""
    if x.op.kind == "accumulate" and not index.shape and (sums := tables.as_row(x)):
        return sums.entry(index)
    if index.shape or not index.varies or len(x.shape) < 2 or x.size <= _SMALL:
        return indexing.take(x, index)
    tables.note(row := _Choice().row(x, 0, index), x, index)
    return row


def one_of(cases: Sequence[Node], index: Node) -> Node:
    """`cases[index]`."""
    if len(cases) == 2:
        return indexing.select(apply("ne", index, 0), cases[1], cases[0])
    return _Choice().one_of(tuple(cases), index)


@final
class _Choice:
    def __init__(self):
        self._rows: dict[tuple, Node] = {}

    def row(self, x: Node, axis: int, index: Node) -> Node:
        """The entry of `x` at `index` along `axis`."""
        if (x, axis, index) not in self._rows:
            found = entry(x, 0, axis) if x.shape[axis] == 1 else self._through(x, axis, index)
            if found is None:
                found = look_up(graph.to_front(x, [axis]), index)
            self._rows[x, axis, index] = found
        return self._rows[x, axis, index]

    def _through(self, x: Node, axis: int, index: Node) -> Node | None:
        name, shape = x.op.name, x.shape[:axis] + x.shape[axis + 1 :]
        if name == "broadcast":
            (inner,), (axes,) = x.operands, x.op.params
            inner = self.row(inner, axes.index(axis), index) if axis in axes else inner
            return graph.broadcast(inner, shape, (a - (a > axis) for a in axes if a != axis))
        if not x.varies and (x.level != CONSTANT or x.size <= _LARGEST_CONSTANT):
            return None
        if x.op.kind == "pointwise":
            operands = [self.row(y, axis, index) if y.shape else y for y in x.operands]
            return indexing.pointwise(x.op, operands, x.dtype)
        if name == "transpose":
            (order,) = x.op.params
            inner = self.row(x.operands[0], gone := order[axis], index)
            return graph.transpose(inner, [a - (a > gone) for a in order if a != gone])
        if name == "concatenate":
            return self._of_pieces(x, axis, index)
        if name == "reshape" and x.operands[0].op.kind == "put" and axis == 0:
            return self._of_writes(x.operands[0], x.shape, index)
        return self._of_merged_axes(x, axis, index) if name == "reshape" else None

    def _of_merged_axes(self, x: Node, axis: int, index: Node) -> Node | None:
        inner, before = x.operands[0], math.prod(x.shape[:axis])
        products = [math.prod(inner.shape[:a]) for a in range(len(inner.shape) + 1)]
        if before not in products or before * x.shape[axis] not in products:
            return None
        first, end = products.index(before), products.index(before * x.shape[axis])
        for merged in range(end - 1, first, -1):
            size = inner.shape[merged]
            inner = self.row(inner, merged, apply("rem", index, size))
            index = apply("div", index, size)
        return reshape(self.row(inner, first, index), x.shape[:axis] + x.shape[axis + 1 :])

    def _of_pieces(self, x: Node, axis: int, index: Node) -> Node:
        (joined,) = x.op.params
        if joined != axis:
            rows = [self.row(piece, axis, index) for piece in x.operands]
            return graph.concatenate(rows, joined - (joined > axis))
        cases = []
        for piece in x.operands:
            count = piece.shape[axis]
            within = apply("clamp", 0, apply("sub", index, len(cases)), count - 1)
            cases += [self.row(piece, axis, within)] * count
        return self.one_of(tuple(cases), index)

    def _of_writes(self, flat: Node, shape: tuple[int, ...], index: Node) -> Node | None:
        """A row of a table into whose rows single entries were written, as `vmap` has it."""
        base, places, updates = flat.operands
        known, width = flat.op.params, math.prod(shape[1:])
        if known is None or len(flat.shape) > 1 or known.total % shape[0]:
            return None
        owners = graph.value_of(known.rows) // (known.total // shape[0])
        slots = _slots(owners, shape[0])
        if slots is None:
            return None
        row = reshape(self.row(reshape(base, shape), 0, index), [width])
        for slot in slots.T:
            some = constant(np.maximum(slot, 0), np.int32)
            row_start = constant(owners[slot] * width, np.int32)
            place = apply("sub", indexing.take(places, some), row_start)
            place = graph.where(constant(slot >= 0), apply("max", place, -1), -1)
            place, update = (self.row(y, 0, index) for y in (place, indexing.take(updates, some)))
            row = indexing.put(row, place, update, flat.op.name)
        return reshape(row, shape[1:])

    def one_of(self, cases: tuple[Node | None, ...], index: Node) -> Node:
        """`cases[index]`, where None is never chosen. Cases made alike are made only once."""
        if (cases, index) not in self._rows:
            self._rows[cases, index] = self._merge(cases, index)
        return self._rows[cases, index]

    def _merge(self, cases: tuple[Node | None, ...], index: Node) -> Node:
        distinct = list(dict.fromkeys(filter(None, cases)))
        if len(distinct) == 1:
            return distinct[0]
        if not distinct[0].shape or not any(x.varies for x in distinct):
            return look_up(graph.stack([x or distinct[0] for x in cases]), index)
        families = defaultdict(list)
        for x in distinct:
            is_plain = x.op.kind in ("pointwise", "move", "put") and x.varies
            forms = tuple((y.shape, y.dtype) for y in x.operands)
            families[(x.op, forms) if is_plain else x.varies and x].append(x)
        result = None
        for family in map(set, families.values()):
            members = tuple(x if x in family else None for x in cases)
            merged = model = next(filter(None, members))
            if not model.varies:
                merged = self.one_of(members, index)
            elif len(family) > 1:
                operands = [
                    self.one_of(tuple(x and x.operands[at] for x in members), index)
                    for at in range(len(model.operands))
                ]
                merged = indexing.rebuilt(model, operands)
            chosen = indexing.take(constant([x is not None for x in members]), index)
            result = merged if result is None else indexing.select(chosen, merged, result)
        return result or distinct[0]


def look_up(table: Node, index: Node) -> Node:
    """A row of a table. If it is constant and mostly 0, as writes of the other entries."""
    if table.level != CONSTANT or len(table.shape) < 2 or table.size > _LARGEST_CONSTANT:
        return indexing.take(table, index)
    values = graph.value_of(table).reshape(table.shape[0], -1)
    rows, columns = np.nonzero(values)
    slots = _slots(rows, len(values))
    if slots is None or 2 * slots.shape[1] > values.shape[1]:
        return indexing.take(table, index)
    row = graph.broadcast(constant(0, table.dtype), values.shape[1:])
    for slot in slots.T:
        places, entries = np.where(slot < 0, -1, columns[slot]), values[rows[slot], columns[slot]]
        place, value = _both(places, entries, index)
        row = indexing.put(row, place, value, "set" if table.dtype == bool else "add")
    return reshape(row, table.shape[1:])


def _both(places: np.ndarray, entries: np.ndarray, index: Node) -> tuple[Node, Node]:
    """`places[index]` and `entries[index]`, in one look-up if both fit in half a word."""
    largest = max(places.max(), np.abs(entries.astype(np.complex128)).max())
    if entries.dtype.kind not in "biu" or largest >= 2 ** (_HALF_WORD - 1):
        tables = constant(places, np.int32), constant(entries)
        return indexing.take(tables[0], index), indexing.take(tables[1], index)
    words = constant((entries.astype(int) << _HALF_WORD) + places + 1, np.int32)
    word = indexing.take(words, index)
    value = graph.convert(apply("shift_right_arithmetic", word, _HALF_WORD), entries.dtype)
    return apply("sub", apply("and", word, 2**_HALF_WORD - 1), 1), value


def _slots(owners: np.ndarray, count: int) -> np.ndarray | None:
    """For each of `count` rows, where `owners` names it, padded with -1. None if too often."""
    sizes = np.bincount(owners, minlength=count)
    if sizes.max() > indexing.MAX_WRITES:
        return None
    slots, order = np.full((count, sizes.max()), -1), np.argsort(owners, kind="stable")
    slots[np.arange(sizes.max()) < sizes[:, None]] = order
    return slots
