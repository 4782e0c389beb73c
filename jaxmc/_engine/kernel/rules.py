"""JAX's primitives on arrays, restated as nodes.

A rule takes the operands and the primitive's parameters. It names each parameter that it
understands, so that a new one raises and cannot be misread.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from . import graph, indexing, rows, sorting
from .graph import Node, Op, Shape, cut, entry, reshape

# The result's nodes, or None for a form that is left to JAX.
Rule = Callable[..., Node | list[Node] | None]

_POINTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    clz cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le le_to lgamma log log1p logistic lt lt_to max min mul mulhi ne neg nextafter not
    or population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor
"""
POINTWISE = frozenset(_POINTWISE.split())
POINTWISE_PARAMETERS = frozenset({"accuracy", "new_dtype", "out_dtype", "rounding_method", "y"})
# These leave a result's values as they are.
HINTS = frozenset({"indices_are_sorted", "out_sharding", "sharding", "unique_indices", "weak_type"})


def _reshape(x: Node, *, new_sizes: Shape, dimensions: Shape | None) -> Node:
    return reshape(x if dimensions is None else graph.transpose(x, dimensions), new_sizes)


def _squeeze(x: Node, *, dimensions: Shape) -> Node:
    return reshape(x, [size for axis, size in enumerate(x.shape) if axis not in dimensions])


def _slice(x: Node, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Node:
    if x.op.kind == "accumulate" and len(x.shape) == 1 == limit_indices[0] - start_indices[0]:
        return reshape(rows.take(x, graph.constant(start_indices[0], np.int32)), [1])
    for axis, (start, stop) in enumerate(zip(start_indices, limit_indices, strict=True)):
        x = cut(x, axis, start, stop, strides[axis] if strides else 1)
    return x


def _split(x: Node, *, sizes: Shape, axis: int) -> list[Node]:
    ends = itertools.pairwise(itertools.accumulate(map(int, sizes), initial=0))
    return [cut(x, axis, start, stop) for start, stop in ends]


def _tile(x: Node, *, reps: Shape) -> Node:
    pairs = list(zip(reps, x.shape, strict=True))
    if all(count == 1 or size == 1 for count, size in pairs):
        return graph.broadcast(x, list(map(math.prod, pairs)))
    tiled = graph.broadcast(x, sum(pairs, ()), range(1, 2 * len(pairs), 2))
    return reshape(tiled, list(map(math.prod, pairs)))


def _pad(x: Node, fill: Node, *, padding_config: Any) -> Node:
    for axis, (before, after, between) in enumerate(padding_config):
        size, is_plain = x.shape[axis], min(before, after) >= 0 and not between
        sizes = (before, after) if is_plain else (0, 1)
        first, last = (
            graph.broadcast(fill, (*x.shape[:axis], n, *x.shape[axis + 1 :])) for n in sizes
        )
        x = graph.concatenate([first, x, last], axis)
        if not is_plain:
            end = (size - 1) * (between + 1) + 1
            places, gaps = np.divmod(np.arange(-before, end + after), between + 1)
            places = np.where((gaps == 0) & (places >= 0) & (places < size), places, size)
            picked = indexing.take(graph.to_front(x, [axis]), graph.constant(places, np.int32))
            x = graph.from_front(picked, axis)
    return x


def _dynamic_slice(x: Node, *starts: Node, slice_sizes: Shape) -> Node:
    return indexing.read_windows(rows.take, x, dict(enumerate(starts)), slice_sizes)


def _dynamic_update_slice(x: Node, window: Node, *starts: Node) -> Node:
    return indexing.write_windows(x, dict(enumerate(starts)), window, (), "set", drops=False)


def _starts(indices: Node, axes: Shape, paired: Shape, pairs: Shape) -> dict[int, Node]:
    """Where each window starts, along `axes` and along those `paired` with axes of the batch."""
    last = len(indices.shape) - 1
    starts = {axis: entry(indices, place, last) for place, axis in enumerate(axes)}
    for axis, of_batch in zip(paired, pairs, strict=True):
        starts[axis] = graph.iota(indices.shape[:-1], of_batch)
    return starts


def _gather(
    x: Node,
    indices: Node,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Node | None:
    if mode not in _MODES:
        return None
    offsets, collapsed, axes, paired, pairs = dimension_numbers
    starts, batch = _starts(indices, axes, paired, pairs), indices.shape[:-1]
    fill = graph.constant(fill_value, x.dtype) if mode == _DROP else None
    found = indexing.read_windows(rows.take, x, starts, slice_sizes, batch, fill)
    kept = [size for axis, size in enumerate(slice_sizes) if axis not in (*collapsed, *paired)]
    places = [axis for axis in range(len(batch) + len(kept)) if axis not in offsets]
    order = np.argsort([*places, *offsets]).tolist()
    return graph.transpose(reshape(found, [*batch, *kept]), order)


def _scatter(
    how: str,
    x: Node,
    indices: Node,
    updates: Node,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    update_consts: Any,
) -> Node | None:
    # `x.at[i].apply(f)` is "set" too, with a function in place of a value.
    if mode not in _MODES or (update_jaxpr if how == "set" else x.dtype == bool):
        return None
    if how == "sub":
        how, updates = "add", graph.apply("sub", 0, updates)
    window, inserted, axes, paired, pairs = dimension_numbers
    starts, batch = _starts(indices, axes, paired, pairs), indices.shape[:-1]
    extents = (updates.shape[axis] for axis in window)
    sizes = [1 if axis in (*inserted, *paired) else next(extents) for axis in range(len(x.shape))]
    updates = graph.to_front(updates, [a for a in range(len(updates.shape)) if a not in window])
    windows = reshape(updates, [*batch, *sizes])
    return indexing.write_windows(x, starts, windows, batch, how, drops=mode != _CLIP)


_CLIP, _DROP = lax.GatherScatterMode.CLIP, lax.GatherScatterMode.FILL_OR_DROP
_MODES = (_CLIP, _DROP, lax.GatherScatterMode.PROMISE_IN_BOUNDS)

# These only move entries about, so they serve for keys as well.
MOVES: dict[str, Rule] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions: graph.broadcast(
        x, shape, broadcast_dimensions
    ),
    "concatenate": lambda *xs, dimension: graph.concatenate(xs, dimension),
    "copy": lambda x: x,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "pad": _pad,
    "random_clone": lambda x: x,
    "reshape": _reshape,
    "rev": lambda x, dimensions: graph.reverse(x, dimensions),
    "scatter": functools.partial(_scatter, "set"),
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": lambda *xs, axis: graph.stack(xs, axis),
    "stop_gradient": lambda x: x,
    "tile": _tile,
    "transpose": lambda x, permutation: graph.transpose(x, permutation),
    "unstack": lambda x, axis: [entry(x, index, axis) for index in range(x.shape[axis])],
}


def merged(x: Node, axes: Sequence[int]) -> Node:
    x = graph.to_front(x, axes)
    return reshape(x, [math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :]])


def reduce(how: str, x: Node, *, axes: Shape) -> Node:
    return graph.reduce(how, merged(x, axes))


def _accumulate(how: str, x: Node, *, axis: int, reverse: bool) -> Node:
    name, flipped = {"add": "sum", "mul": "prod"}.get(how, how), [0] if reverse else []
    x = graph.reverse(graph.to_front(x, [axis]), flipped)
    totals = graph.make(Op("accumulate", how, getattr(lax, f"cum{name}")), [x], x.shape, x.dtype)
    return graph.from_front(graph.reverse(totals, flipped), axis)


def _first_extreme(how: str, x: Node, *, axes: Shape, index_dtype: Any) -> Node:
    """As in `lax.argmin`, the first NaN wins, and then the first of a tie."""
    x = merged(x, axes)
    best = graph.broadcast(reduce(how, x, axes=(0,)), x.shape, range(1, len(x.shape)))
    wins = graph.apply("eq", x, best)
    if x.dtype.kind not in "biu":
        wins = graph.apply("or", wins, graph.apply("ne", x, x))
    places = graph.where(wins, graph.iota(x.shape), x.shape[0])
    return graph.convert(reduce("min", places, axes=(0,)), index_dtype)


RULES: dict[str, Rule] = {
    **MOVES,
    **{f"scatter-{x}": functools.partial(_scatter, x) for x in ("add", "max", "min", "mul", "sub")},
    **{f"reduce_{x}": functools.partial(reduce, x) for x in ("and", "max", "min", "or")},
    **{f"cum{x}": functools.partial(_accumulate, x) for x in ("max", "min")},
    **{f"arg{x}": functools.partial(_first_extreme, x) for x in ("max", "min")},
    "convert_element_type": lambda x, new_dtype: graph.convert(x, new_dtype),
    "cumprod": functools.partial(_accumulate, "mul"),
    "cumsum": functools.partial(_accumulate, "add"),
    "iota": lambda dtype, shape, dimension: graph.iota(shape, dimension, dtype),
    "reduce_prod": functools.partial(reduce, "mul"),
    "reduce_sum": functools.partial(reduce, "add"),
    "sort": sorting.sort,
    "top_k": sorting.top_k,
}
