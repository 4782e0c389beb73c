"""A step as a graph of operations on one lane's arrays.

Asking twice for the same operation gives the same node, and operations on constants are done
at once. A node that nothing reaches costs nothing, so rewrites never have to delete.
"""

import dataclasses
import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, final

import numpy as np
from jax import lax

from ..host.rules import RULES
from . import spans

Shape = tuple[int, ...]

# What a node depends on. Each loop inside the step adds a level above `STATE`.
CONSTANT, PARAMETER, KEY, STATE = range(4)
# Larger results are left to XLA, unless a rewrite asks for their value.
_FOLDED = 4096


@dataclasses.dataclass(frozen=True)
class Op:
    """An operation.

    Attributes:
        kind: Which rules apply to it, such as "pointwise" or "move".
        name: JAX's name for it, if it has one.
        function: Computes it.
        params: What tells it from others of its name.
    """

    kind: str
    name: str
    function: Any = dataclasses.field(default=None, compare=False)
    params: Any = ()


@final
@dataclasses.dataclass(eq=False, repr=False)
class Node:
    op: Op
    operands: tuple["Node", ...]
    shape: Shape
    dtype: Any
    level: int
    span: spans.Span | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def varies(self) -> bool:
        return self.level > PARAMETER

    def is_pointwise(self, *names: str) -> bool:
        """A name alone does not tell: a sum and a write may also be called "add"."""
        return self.op.kind == "pointwise" and self.op.name in names


_NODES: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()

_PLAIN = "add and clamp eq ge gt le lt max min mul ne neg not or rem select_n sub"
_IN_NUMPY = {name: RULES[name] for name in _PLAIN.split()} | {"convert": lambda x: x}
_IN_JAX = {"and": lax.bitwise_and, "not": lax.bitwise_not, "or": lax.bitwise_or}
_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})
_NARROWED = _COMPARISONS | {"add", "clamp", "max", "min", "mul", "rem", "select_n", "sub"}


def unknown(shape: Shape, dtype: Any, level: int) -> Node:
    """An input."""
    return Node(Op("input", "input"), (), tuple(shape), dtype, level, spans.whole(dtype))


def make(op: Op, operands: Iterable[Node], shape: Shape, dtype: Any) -> Node:
    operands, shape = tuple(operands), tuple(shape)
    if (node := _NODES.get(identity := (op, operands, shape, dtype))) is not None:
        return node
    level = max((x.level for x in operands), default=CONSTANT)
    if level == CONSTANT and op.kind != "constant" and not _can_fold(op, operands, dtype):
        level = PARAMETER
    node = Node(op, operands, shape, dtype, level, spans.of(op, operands, dtype))
    if level == CONSTANT and operands and op.name != "broadcast" and node.size <= _FOLDED:
        return constant(value_of(node))
    _NODES[identity] = node
    return node


def _can_fold(op: Op, operands: Sequence[Node], dtype: Any) -> bool:
    if op.name == "convert" and operands[0].dtype.kind not in "biu" and dtype.kind in "iu":
        # NumPy and XLA differ on a float that is out of range.
        values, limits = value_of(operands[0]), np.iinfo(dtype)
        is_real = values.dtype.kind == "f"
        return is_real and bool(np.all((values >= limits.min) & (values < limits.max)))
    return op.kind in ("move", "take", "put") or (op.kind == "pointwise" and op.name in _IN_NUMPY)


def results(op: Op, operands: Sequence[Node], arrays: Sequence[Any]) -> list[Node]:
    """The results, shaped like `arrays`, of an operation that gives a list of them."""
    whole = make(op, operands, (), None)
    return [
        make(Op("result", "result", operator.itemgetter(at), at), [whole], x.shape, x.dtype)
        for at, x in enumerate(arrays)
    ]


def constant(value: Any, dtype: Any = None) -> Node:
    array = np.asarray(value, dtype)
    content = array.tobytes()
    if array.size > 1 and content == content[: array.itemsize] * array.size:
        return broadcast(constant(array.flat[0]), array.shape)
    return make(Op("constant", "constant", lambda: array, content), (), array.shape, array.dtype)


def value_of(node: Node) -> np.ndarray:
    """Of a node whose level is `CONSTANT`."""
    values: dict[Node, np.ndarray] = {}
    for x in in_order([node]):
        function = _IN_NUMPY[x.op.name] if x.op.kind == "pointwise" else x.op.function
        with np.errstate(all="ignore"):
            result = np.asarray(function(*(values[operand] for operand in x.operands)))
            values[x] = np.broadcast_to(result.astype(x.dtype, copy=False), x.shape)
    return values[node]


def holds(node: Node, number: Any) -> bool:
    """Whether it is known to be `number` throughout."""
    scalar = unbroadcast(node)
    return scalar.op.kind == "constant" and scalar.shape == () and scalar.op.function() == number


def in_order(roots: Iterable[Node], stops: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """The nodes behind `roots`, operands first, leaving out those where it `stops`."""
    ordered, seen = [], set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            ordered.append(node)
        elif node not in seen and not stops(node):
            seen.add(node)
            stack += [(node, True), *((operand, False) for operand in reversed(node.operands))]
    return ordered


def pointwise(op: Op, operands: Sequence[Node], dtype: Any) -> Node:
    """Each operand is a scalar, or has the result's number of axes."""
    shape = max((x.shape for x in operands), key=len)
    if shape:
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        operands = [unbroadcast(broadcast(x, shape)) for x in operands]
    if (simpler := _simplified(op.name, operands) or _by_spans(op, operands, dtype)) is not None:
        return broadcast(simpler, shape)
    if shape and not any(x.shape for x in operands):
        return broadcast(make(op, operands, (), dtype), shape)
    return make(op, operands, shape, dtype)


def _simplified(name: str, operands: Sequence[Node]) -> Node | None:
    first, *others = operands
    if name == "select_n" and len(set(others)) == 1:
        return others[0]
    if name == "select_n" and first.level == CONSTANT and not first.shape:
        return others[min(max(int(value_of(first)), 0), len(others) - 1)]
    if name in ("add", "mul", "and", "or") and first.dtype == others[0].dtype:
        kinds, neutral = "b" if name in _IN_JAX else "iu", name in ("mul", "and")
        for x, y in (operands, operands[::-1]):
            if x.dtype.kind in kinds and holds(y, neutral):
                return x
            if x.dtype.kind in kinds and name != "add" and holds(y, not neutral):
                return y
    return None


def _by_spans(op: Op, operands: Sequence[Node], dtype: Any) -> Node | None:
    if not any(x.varies for x in operands) or not all(x.span for x in operands):
        return None
    name, first, span = op.name, operands[0], spans.of(op, operands, dtype)
    if span and span.low == span.high:
        return constant(span.low, dtype)
    if name in ("eq", "ne") and first is operands[1]:
        return constant(name == "eq")
    if name == "convert":
        return convert(source, dtype) if (source := _before_widening(first)) else None
    if same := spans.unchanged(name, operands):
        return same
    # Without AVX-512, vectors of 64-bit integers lack most operations.
    numbers = operands[name == "select_n" :]
    if name not in _NARROWED or numbers[0].dtype != np.int64 or not fits_int32(span):
        return None
    if not all(fits_int32(x.span) and (_before_widening(x) or not x.varies) for x in numbers):
        return None
    narrow = [*operands[: name == "select_n"], *(convert(x, np.int32) for x in numbers)]
    return convert(apply(name, *narrow), dtype)


def fits_int32(span: spans.Span | None) -> bool:
    return span is not None and span.within(spans.INT32)


def _before_widening(x: Node) -> Node | None:
    """The integer or boolean of which `x` is a copy in a type that holds all its values."""
    source = x.operands[0] if x.op.name == "convert" else None
    limits = spans.whole(x.dtype)
    return source if source and source.span and limits and source.span.within(limits) else None


def apply(name: str, *operands: Any) -> Node:
    """A pointwise operation of `lax`. Python numbers take the dtype of the last node."""
    dtype = [x for x in operands if isinstance(x, Node)][-1].dtype
    nodes = [x if isinstance(x, Node) else constant(x, dtype) for x in operands]
    op = Op("pointwise", name, _IN_JAX.get(name) or getattr(lax, name))
    return pointwise(op, nodes, np.dtype(bool) if name in _COMPARISONS else dtype)


def where(condition: Node, if_true: Any, if_false: Any) -> Node:
    return apply("select_n", condition, if_false, if_true)


def convert(x: Node, dtype: Any) -> Node:
    dtype = np.dtype(dtype)
    op = Op("pointwise", "convert", lambda x: lax.convert_element_type(x, dtype))
    return x if x.dtype == dtype else pointwise(op, [x], dtype)


def reduce(how: str, x: Node) -> Node:
    """Along the first axis."""
    name = {"add": "sum", "mul": "prod"}.get(how, how)
    function = functools.partial(getattr(lax, f"reduce_{name}"), axes=(0,))
    return make(Op("reduce", how, function), [x], x.shape[1:], x.dtype)


def unbroadcast(node: Node) -> Node:
    """The scalar that it repeats, if there is one."""
    if node.op.name == "broadcast" and not node.operands[0].shape:
        return node.operands[0]
    return reshape(node, ()) if node.size == 1 else node


# The moves work alike on NumPy's arrays and JAX's, and carry any further axes along.


def move(name: str, function: Any, operands: Sequence[Node], shape: Shape, *params: Any) -> Node:
    return make(Op("move", name, function, params), operands, shape, operands[0].dtype)


def reshape(x: Node, shape: Sequence[int]) -> Node:
    shape = tuple(shape)
    if x.op.name == "reshape":
        x = x.operands[0]
    if shape == x.shape:
        return x
    if x.op.name == "broadcast" and not x.operands[0].shape:
        return broadcast(x.operands[0], shape)
    rank = len(x.shape)

    def function(array: Any) -> Any:
        reshaped = np.reshape if isinstance(array, np.ndarray) else lax.reshape
        return reshaped(array, shape + array.shape[rank:])

    return move("reshape", function, [x], shape)


def broadcast(x: Node, shape: Sequence[int], axes: Iterable[int] | None = None) -> Node:
    """`axes` says where the axes of `x` go: by default, first."""
    shape, axes = tuple(shape), tuple(range(len(x.shape)) if axes is None else axes)
    if axes != tuple(sorted(axes)):
        return broadcast(transpose(x, np.argsort(axes).tolist()), shape, sorted(axes))
    if x.size == math.prod(shape):
        return reshape(x, shape)
    if 1 in x.shape:
        axes = tuple(axis for axis, size in zip(axes, x.shape, strict=True) if size != 1)
        x = reshape(x, [size for size in x.shape if size != 1])
    if x.op.name == "broadcast":
        return broadcast(x.operands[0], shape, (axes[axis] for axis in x.op.params[0]))

    def function(array: Any) -> Any:
        full = shape + array.shape[len(axes) :]
        if isinstance(array, np.ndarray):
            new = [axis for axis in range(len(shape)) if axis not in axes]
            return np.broadcast_to(np.expand_dims(array, new), full)
        return lax.broadcast_in_dim(array, full, (*axes, *range(len(shape), len(full))))

    return move("broadcast", function, [x], shape, axes)


def transpose(x: Node, order: Sequence[int]) -> Node:
    shape, long = tuple(x.shape[axis] for axis in order), [a for a in order if x.shape[a] != 1]
    if long == sorted(long):
        return reshape(x, shape)

    def function(array: Any) -> Any:
        return array.transpose(*order, *range(len(order), array.ndim))

    return move("transpose", function, [x], shape, tuple(order))


def to_front(x: Node, axes: Sequence[int]) -> Node:
    return transpose(x, [*axes, *(axis for axis in range(len(x.shape)) if axis not in axes)])


def from_front(x: Node, axis: int) -> Node:
    return transpose(x, [*range(1, axis + 1), 0, *range(axis + 1, len(x.shape))])


def cut(x: Node, axis: int, start: int, stop: int, stride: int = 1) -> Node:
    """A slice along one axis."""
    length = len(range(start, stop, stride))
    shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
    if shape == x.shape:
        return x
    if x.op.name == "broadcast" and axis not in x.op.params[0]:
        return broadcast(x.operands[0], shape, x.op.params[0])
    if x.op.name == "concatenate" and x.op.params == (axis,) and length:
        first = 0
        for piece in x.operands:
            if first <= start and stop <= first + piece.shape[axis]:
                return cut(piece, axis, start - first, stop - first, stride)
            first += piece.shape[axis]

    def function(array: Any) -> Any:
        if isinstance(array, np.ndarray):
            return array[(*[slice(None)] * axis, slice(start, stop, stride))]
        return lax.slice_in_dim(array, start, stop, stride, axis)

    return move("slice", function, [x], shape, axis, start, stride)


def entry(x: Node, index: int, axis: int = 0) -> Node:
    return reshape(cut(x, axis, index, index + 1), x.shape[:axis] + x.shape[axis + 1 :])


def concatenate(pieces: Sequence[Node], axis: int = 0) -> Node:
    pieces = [x for x in pieces if x.shape[axis]] or pieces[:1]
    if len(pieces) == 1:
        return pieces[0]

    def function(*arrays: Any) -> Any:
        on_host = all(isinstance(array, np.ndarray) for array in arrays)
        return np.concatenate(arrays, axis) if on_host else lax.concatenate(arrays, axis)

    shape = list(pieces[0].shape)
    shape[axis] = sum(x.shape[axis] for x in pieces)
    return move("concatenate", function, pieces, tuple(shape), axis)


def stack(pieces: Sequence[Node], axis: int = 0) -> Node:
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return concatenate([reshape(x, shape) for x in pieces], axis)


def reverse(x: Node, axes: Sequence[int]) -> Node:
    def function(array: Any) -> Any:
        return (np.flip if isinstance(array, np.ndarray) else lax.rev)(array, tuple(axes))

    return move("rev", function, [x], x.shape, tuple(axes)) if axes else x


def iota(shape: Shape, axis: int = 0, dtype: Any = np.int32) -> Node:
    return broadcast(constant(np.arange(shape[axis]), dtype), shape, [axis])
