"""Rules that read and write small arrays at a traced index by comparing, not addressing.

Across lanes, a few selects vectorise where a gather or a scatter does not.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..._core.checks import is_traced
from .rules import Parts, Rule, Shape, gather_parts

_DROP = lax.GatherScatterMode.FILL_OR_DROP


def _constant(value: int, like: Any) -> np.ndarray:
    return np.asarray(value, like.dtype)


def _both(left: Any, right: Any) -> Any:
    return right if left is True else left if right is True else lax.bitwise_and(left, right)


def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    if condition is True or if_true is if_false:
        return if_true
    return lax.select(condition, if_true, if_false)


def _placements(index: Any, last: int, clamp: bool) -> list[tuple[int, Any]]:
    """Each position from 0 to `last` that `index` may take, with the test for it."""
    if not is_traced(index):
        position = min(max(int(index), 0), last) if clamp else int(index)
        return [(position, True)] if 0 <= position <= last else []
    last = min(last, np.iinfo(index.dtype).max)
    if clamp:
        index = lax.clamp(_constant(0, index), index, _constant(last, index))
    return [(at, lax.eq(index, _constant(at, index))) for at in range(last + 1)]


def _read(x: Parts, starts: Sequence[Any], sizes: Shape) -> Parts:
    """The window at `starts`, moved inside the array if need be."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        if size == x.shape[axis]:
            continue
        (first, _), *others = _placements(start, x.shape[axis] - size, clamp=True)
        window = x.take(range(first, first + size), axis)
        for position, here in others:
            candidate = x.take(range(position, position + size), axis)
            pick = functools.partial(_choose, here)
            window = gather_parts(map(pick, candidate.flat, window.flat), window.shape)
        x = window
    return x


def _write(
    x: Parts, window: Parts, starts: Sequence[Any], combine: Callable[..., Any], clamp: bool
) -> Parts:
    corners: list[tuple[Shape, Any]] = [((), True)]
    for start, size, extent in zip(starts, window.shape, x.shape, strict=True):
        options = _placements(start, extent - size, clamp)
        corners = [((*c, at), _both(a, b)) for c, a in corners for at, b in options]
    x = x.copy()
    for corner, here in corners:
        for offset in np.ndindex(window.shape):
            cell = tuple(c + o for c, o in zip(corner, offset, strict=True))
            x[cell] = _choose(here, combine(x[cell], window[offset]), x[cell])
    return x


def _replace(_: Any, new: Any) -> Any:
    return new


def _starts(vector: Parts, axes: Shape, ndim: int) -> list[Any]:
    given = dict(zip(axes, vector, strict=True))
    return [given.get(axis, 0) for axis in range(ndim)]


def _dynamic_slice(x: Parts, *starts: Parts, slice_sizes: Shape, **_: Any) -> Parts:
    return _read(x, [start[()] for start in starts], slice_sizes)


def _dynamic_update_slice(x: Parts, window: Parts, *starts: Parts, **_: Any) -> Parts:
    return _write(x, window, [start[()] for start in starts], _replace, clamp=True)


def _gather(
    x: Parts, indices: Parts, *, shape: Shape, slice_sizes: Shape, **params: Any
) -> Parts | None:
    numbers = params["dimension_numbers"]
    if numbers.operand_batching_dims:
        return None
    scalars: list[Any] = []
    for vector in indices.reshape(-1, indices.shape[-1]):
        starts = _starts(vector, numbers.start_index_map, x.ndim)
        window = list(_read(x, starts, slice_sizes).flat)
        if params["mode"] == _DROP:
            inside = True
            for axis in numbers.start_index_map:
                start, last = starts[axis], x.shape[axis] - slice_sizes[axis]
                clamped = lax.clamp(_constant(0, start), start, _constant(last, start))
                inside = _both(inside, lax.eq(clamped, start))
            fill = _constant(params["fill_value"], window[0])
            window = [_choose(inside, scalar, fill) for scalar in window]
        scalars += window
    offsets = numbers.offset_dims
    result = gather_parts(scalars, indices.shape[:-1] + tuple(shape[i] for i in offsets))
    return np.moveaxis(result, range(indices.ndim - 1, result.ndim), offsets)


def _scatter(combine: Any, x: Parts, indices: Parts, updates: Parts, **params: Any) -> Parts | None:
    numbers = params["dimension_numbers"]
    if numbers.operand_batching_dims or (x.flat[0].dtype == np.bool_ and combine is not _replace):
        return None
    window_axes = numbers.update_window_dims
    updates = np.moveaxis(updates, window_axes, range(-len(window_axes), 0))
    clamp = params["mode"] == lax.GatherScatterMode.CLIP
    for batch in np.ndindex(indices.shape[:-1]):
        window = np.expand_dims(updates[(*batch, ...)], numbers.inserted_window_dims)
        starts = _starts(indices[batch], numbers.scatter_dims_to_operand_dims, x.ndim)
        x = _write(x, window, starts, combine, clamp)
    return x


def _set(*operands: Parts, **params: Any) -> Parts | None:
    # `x.at[i].apply(f)` is this primitive too, with a function in place of a value.
    return None if params["update_jaxpr"] else _scatter(_replace, *operands, **params)


INDEXING: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _set,
    "scatter-add": functools.partial(_scatter, lax.add),
    "scatter-max": functools.partial(_scatter, lax.max),
    "scatter-min": functools.partial(_scatter, lax.min),
    "scatter-mul": functools.partial(_scatter, lax.mul),
    "scatter-sub": functools.partial(_scatter, lax.sub),
}
