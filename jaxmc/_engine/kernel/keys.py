"""`jax.random` inside a step, answered from the counter-based streams."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import is_key
from .. import streams
from . import cpu, graph, samplers
from .graph import Node, Op, Shape

_WORD = np.dtype(np.uint32)
_HASHES = [
    Op("pointwise", "threefry", lambda a, b, c, d, at=at: streams.threefry((a, b), (c, d))[at], at)
    for at in range(2)
]
_PAIR = np.dtype(np.complex64)
_PACKED = Op("pointwise", "bits", lambda a, b, c, d: cpu.packed(streams.threefry((a, b), (c, d))))
_JOINED = Op("pointwise", "joined", lambda pair: streams.joined(cpu.unpacked(pair)))
_RANDINT = Op(
    "pointwise",
    "bits",
    lambda *x: samplers.randint(samplers.Stream(*x[:4]), *x[4:], dtype=np.int32),
    "randint",
)


class Key(NamedTuple):
    """Stands for an array of keys that come from the step's: the words of their cipher keys."""

    first: Node
    second: Node

    def child(self, tag: int, index: Node) -> "Key":
        """`index` has the keys' axes, or more after them."""
        words = [graph.broadcast(x, index.shape) for x in self]
        operands = [*words, graph.constant(tag, _WORD), index]
        return Key(*(graph.pointwise(op, operands, _WORD) for op in _HASHES))

    def split(self, shape: Shape) -> "Key":
        return self.child(streams.SPLIT, self._positions(shape))

    def fold_in(self, data: Node) -> "Key":
        shape = np.broadcast_shapes(self.first.shape, data.shape)
        return self.child(streams.FOLD, graph.broadcast(data, shape))

    def ciphers(self, each: Shape) -> list[Node]:
        """Those of an array of draws of this shape, from each key."""
        own = self.first.shape
        words = self.child(streams.DRAW, graph.broadcast(graph.constant(0, _WORD), own))
        first, second = (graph.broadcast(x, own + each) for x in words)
        return [first, graph.apply("add", second, self._positions(each))]

    def _positions(self, each: Shape) -> Node:
        own, count = self.first.shape, math.prod(each)
        positions = graph.constant(np.arange(count).reshape(each), _WORD)
        return graph.broadcast(positions, own + each, range(len(own), len(own + each)))


Value = Node | Key


class NeedsJaxKey(Exception):
    """The step hands its key to something that only one of JAX's own can serve."""


def has_jax_key(values: Sequence[Value]) -> bool:
    return any(isinstance(x, Node) and is_key(x) for x in values)


def as_nodes(values: Sequence[Value]) -> list[Node]:
    nodes = [x for x in values if isinstance(x, Node)]
    if len(nodes) < len(values):
        raise NeedsJaxKey
    return nodes


def bits(key: Key, counter: Sequence[Node], *, bit_width: int, shape: Shape) -> Node:
    operands, dtype = [*key.ciphers(tuple(shape)), *counter], np.dtype(f"uint{bit_width}")
    if bit_width == 64:
        return graph.pointwise(_JOINED, [graph.pointwise(_PACKED, operands, _PAIR)], dtype)
    op = Op("pointwise", "bits", lambda a, b, c, d: streams.bits((a, b), (c, d)).astype(dtype))
    return graph.pointwise(op, operands, dtype)


def exported(key: Key, counter: Sequence[Node]) -> Node:
    """One of JAX's own keys in its place."""
    op = Op("opaque", "export", lambda a, b, c, d: [streams.jax_key((a, b), (c, d))])
    return graph.results(op, [*key, *counter], [streams.example_key()])[0]


def can_sample(sampler: Any, key: Value, parameters: Sequence[Node]) -> bool:
    if not isinstance(key, Key) or sampler.func is not samplers.randint:
        return isinstance(key, Key)
    dtype = sampler.keywords["dtype"]
    if dtype == np.int32 and all(x.dtype == dtype for x in parameters):
        return True
    is_known = dtype.itemsize >= 4 and all(x.level == graph.CONSTANT for x in parameters)
    least = -(2**31) if dtype.kind == "i" else 0
    values = (graph.value_of(x) for x in parameters)
    return is_known and all(least <= x.min() and x.max() < 2**31 for x in values)


def sample(
    sampler: Any, key: Key, counter: Sequence[Node], parameters: Sequence[Node], result: Any
) -> Node:
    """Draws like `result`. The keys have its first axes, and the parameters its last."""
    shape = result.shape
    parameters = [
        graph.broadcast(x, shape, range(len(shape) - len(x.shape), len(shape))) for x in parameters
    ]
    operands = [*key.ciphers(shape[len(key.first.shape) :]), *counter, *parameters]
    if sampler.func is samplers.randint:
        # It has no loop, so it is arithmetic like any other. Its bounds fit in 32 bits.
        bounds = (graph.convert(x, np.int32) for x in operands[4:])
        drawn = graph.pointwise(_RANDINT, [*operands[:4], *bounds], np.dtype(np.int32))
        return graph.convert(drawn, result.dtype)
    op = Op("sample", sampler.func.__name__, sampler, tuple(sampler.keywords.items()))
    return graph.make(op, map(graph.unbroadcast, operands), shape, result.dtype)
