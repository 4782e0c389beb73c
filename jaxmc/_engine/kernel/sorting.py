"""Sorts short arrays by a fixed network of comparisons, which runs across the lanes.

XLA's own sort takes one lane at a time, and calls a function for each comparison.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jax import lax
from jaxtyping import Array, Int

from . import graph, indexing
from .graph import Node, Op, apply, where

_LONGEST, _MOST_PICKED = 256, 8


def sort(*arrays: Node, dimension: int, is_stable: bool, num_keys: int) -> list[Node] | None:
    """It is stable, whether or not that is asked for. As in JAX, NaN comes last."""
    size = arrays[0].shape[dimension]
    is_real = all(x.dtype.kind in "iuf" for x in arrays[:num_keys])
    if size > _LONGEST or not is_real or not any(x.varies for x in arrays):
        return None
    columns = [graph.to_front(x, [dimension]) for x in arrays]
    if len(columns) > 1 or columns[0].dtype.kind != "f":
        places = [graph.iota(columns[0].shape)] * (num_keys < len(columns))
        ordered = _exchanged(columns, columns[:num_keys] + places, _precedes)
        return [graph.from_front(x, dimension) for x in ordered]
    # With NaN set aside, each exchange is one instruction.
    (x,), shape = columns, columns[0].shape
    clean = where(is_number := apply("eq", x, x), x, np.inf)
    (ordered,) = _exchanged([clean], [clean], lambda a, b: apply("lt", a[0], b[0]))
    count = graph.reduce("add", graph.convert(is_number, np.int32))
    is_number = apply("lt", graph.iota(shape), graph.broadcast(count, shape, range(1, len(shape))))
    return [graph.from_front(where(is_number, ordered, np.nan), dimension)]


def _exchanged(
    columns: list[Node], keys: list[Node], precedes: Callable[[list[Node], list[Node]], Node]
) -> list[Node]:
    shape, now = columns[0].shape, {x: x for x in [*keys, *columns]}
    for partners in _rounds(shape[0]):
        theirs = {x: indexing.take(y, graph.constant(partners)) for x, y in now.items()}
        ours, others = ([side[x] for x in keys] for side in (now, theirs))
        is_first = graph.broadcast(graph.constant(np.arange(shape[0]) < partners), shape)
        swaps = where(is_first, precedes(others, ours), precedes(ours, others))
        now = {x: where(swaps, theirs[x], y) for x, y in now.items()}
    return [now[x] for x in columns]


def top_k(x: Node, *, k: int, axis: int = -1, is_stable: bool = True) -> list[Node] | None:
    """A few, by picking the largest again and again. The first of a tie comes first."""
    if k > _MOST_PICKED or len(x.shape) != 1 or x.dtype.kind not in "if" or x.dtype.itemsize < 4:
        return None
    ranks, places = _ranks(x), graph.iota(x.shape)
    is_left, picks = graph.broadcast(graph.constant(True), x.shape), []

    for _ in range(k):
        best = graph.reduce("max", where(is_left, ranks, np.iinfo(ranks.dtype).min))
        is_best = apply("and", is_left, apply("eq", ranks, best))
        picks.append(graph.reduce("min", where(is_best, places, x.size)))
        is_left = apply("and", is_left, apply("ne", places, picks[-1]))
    return [graph.stack([indexing.take(x, at) for at in picks]), graph.stack(picks)]


def _ranks(x: Node) -> Node:
    """Integers in XLA's total order of floats, where NaN lies beyond the infinity of its sign."""
    if x.dtype.kind != "f":
        return x
    dtype = np.dtype(f"i{x.dtype.itemsize}")

    def rank(y: Array) -> Array:
        bits = lax.bitcast_convert_type(y, dtype)
        return lax.select(bits < 0, bits ^ np.iinfo(dtype).max, bits)

    return graph.pointwise(Op("pointwise", "rank", rank), [x], dtype)


def _precedes(left: list[Node], right: list[Node]) -> Node:
    """Strictly, by the first keys that differ."""
    (x, *later), (y, *others) = left, right
    is_less = apply("lt", x, y)
    if x.dtype.kind == "f":
        is_less = apply("or", is_less, apply("and", apply("ne", y, y), apply("eq", x, x)))
    if not later:
        return is_less
    is_tied = apply("not", _precedes([y], [x]))
    return apply("or", is_less, apply("and", is_tied, _precedes(later, others)))


def _rounds(size: int) -> Iterator[Int[np.ndarray, " size"]]:
    """Whom each place is compared with, in Batcher's merge exchange (Knuth, algorithm 5.2.2M)."""
    places = np.arange(size, dtype=np.int32)
    powers = [2**n for n in reversed(range((size - 1).bit_length()))]
    for bit in powers:
        for distance, parity in [(bit, 0), *((q - bit, bit) for q in powers if q > bit)]:
            first, partners = places[(places & bit == parity) & (places + distance < size)], +places
            partners[first], partners[first + distance] = first + distance, first
            yield partners
