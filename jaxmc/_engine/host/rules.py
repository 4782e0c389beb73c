"""JAX's operations in NumPy. A random key is an opaque item that holds its words."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..._core.checks import is_key
from ..streams import threefry

# Parameters that do not bear on the value. A result is cast to its type afterwards.
IGNORED = {
    *("sharding", "out_sharding", "accuracy", "precision", "preferred_element_type", "weak_type"),
    *("out_dtype", "index_dtype", "indices_are_sorted", "unique_indices", "is_stable"),
    *("update_jaxpr", "update_consts"),
}


def has_rule(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in ("random_bits", "random_split", "random_fold_in"):
        return str(equation.invars[0].aval.dtype) == "key<fry>"  # pyright: ignore[reportAttributeAccessIssue]
    # `x.at[i].apply` is a scatter with a function of its own.
    if name not in RULES or (name == "scatter" and equation.params["update_jaxpr"] is not None):
        return False
    return all(is_key(x.aval) or x.aval.dtype.kind in "biufc" for x in equation.outvars)  # pyright: ignore[reportAttributeAccessIssue]


def to_host(value: Any, aval: Any) -> np.ndarray:
    return _wrap(jax.random.key_data(value)) if is_key(aval) else np.asarray(value, aval.dtype)


def to_device(value: np.ndarray, aval: Any) -> jax.Array:
    if is_key(aval):
        return jax.random.wrap_key_data(jax.device_put(_unwrap(value)), impl=aval.dtype._impl)
    return jax.device_put(value)


def _wrap(words: Any, impl: Any = None) -> np.ndarray:
    return np.ascontiguousarray(words).view(f"V{4 * words.shape[-1]}")[..., 0]


def _unwrap(keys: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(keys[..., None]).view(np.uint32)


def _hash(keys: np.ndarray, counters: np.ndarray) -> Any:
    """JAX's default generator: Threefry of a counter, under the key."""
    if not jax.config.jax_threefry_partitionable:  # pyright: ignore[reportAttributeAccessIssue]
        raise NotImplementedError
    words = _unwrap(keys)
    return threefry.__wrapped__((words[..., 0], words[..., 1]), (np.uint32(0), counters))  # pyright: ignore


def _hash_each(keys: np.ndarray, shape: tuple[int, ...]) -> Any:
    counters = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return _hash(keys.reshape(keys.shape + (1,) * len(shape)), counters)


def _random_bits(
    keys: np.ndarray, *, bit_width: int, shape: Any, num_streams: int | None = None
) -> Any:
    if num_streams not in (None, 1):
        raise NotImplementedError
    left, right = _hash_each(keys, shape)
    bits = (left.astype(np.uint64) << 32) | right if bit_width == 64 else left ^ right
    return [bits] if num_streams else bits


def _convert(x: np.ndarray, *, new_dtype: np.dtype) -> np.ndarray:
    if x.dtype.kind == "f" and new_dtype.kind in "iu":  # XLA saturates.
        ends, whole = np.iinfo(new_dtype), np.where(x == x, x, 0).astype(new_dtype)
        return np.where(x >= ends.max, ends.max, np.where(x <= ends.min, ends.min, whole))
    return x.astype(new_dtype, copy=False)


def _bitcast(x: np.ndarray, *, new_dtype: np.dtype) -> np.ndarray:
    if x.itemsize != new_dtype.itemsize:
        raise NotImplementedError
    return x.view(new_dtype)


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if x.dtype.kind not in "iu":
        return x / y
    return np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


def _round(x: np.ndarray, *, rounding_method: lax.RoundingMethod) -> np.ndarray:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    part, whole = np.modf(x)
    return whole + np.trunc(2 * part)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    chosen = np.where(which > 0, cases[min(len(cases) - 1, 1)], cases[0])
    for number in range(2, len(cases)):
        chosen = np.where(which >= number, cases[number], chosen)
    return chosen


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _iota(*, dtype: np.dtype, shape: Any, dimension: int) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, value: np.ndarray, *, padding_config: Any) -> np.ndarray:
    if any(low < 0 or high < 0 or between for low, high, between in padding_config):
        raise NotImplementedError
    return np.pad(x, [ends[:2] for ends in padding_config], constant_values=value)


def _window(x: np.ndarray, starts: Any, sizes: Any) -> tuple[slice, ...]:
    firsts = [min(max(int(i), 0), n - k) for i, n, k in zip(starts, x.shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    x[_window(x, starts, update.shape)] = update
    return x


def _cells(x: np.ndarray, indices: np.ndarray, sizes: Any, numbers: Any) -> tuple[Any, np.ndarray]:
    """What a gather or scatter touches, with axes (*batch, *window), and which windows fit."""
    _, dropped, indexed, own_batch, index_batch = numbers
    batch = indices.shape[:-1]
    kept = [axis for axis in range(x.ndim) if axis not in (*dropped, *own_batch)]
    grid = np.indices((*batch, *(sizes[axis] for axis in kept)), sparse=True)
    cells: list[Any] = [0] * x.ndim
    for axis, place in zip((*kept, *own_batch), (*range(len(batch), len(grid)), *index_batch)):  # noqa: B905
        cells[axis] = grid[place]
    fits = np.ones(batch + (1,) * len(kept), bool)
    for column, axis in enumerate(indexed):
        first = indices[..., column].reshape(fits.shape).astype(np.int64)
        clipped = np.clip(first, 0, x.shape[axis] - sizes[axis])
        cells[axis], fits = cells[axis] + clipped, fits & (first == clipped)
    fits, *cells = np.broadcast_arrays(fits, *cells)
    return tuple(cells), fits


def _gather(
    x: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any
) -> np.ndarray:
    cells, fits = _cells(x, indices, slice_sizes, dimension_numbers)
    found, axes = np.asarray(x[cells]), dimension_numbers.offset_dims
    if mode == lax.GatherScatterMode.FILL_OR_DROP and not fits.all():
        found = np.where(fits, found, np.asarray(fill_value, x.dtype))
    return np.moveaxis(found, range(-len(axes), 0), axes)


def _scatter(
    combine: Any, x: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any
) -> np.ndarray:
    axes, dropped, _, own_batch, _ = dimension_numbers
    window = iter(updates.shape[axis] for axis in axes)
    sizes = [1 if axis in (*dropped, *own_batch) else next(window) for axis in range(x.ndim)]
    cells, fits = _cells(x, indices, sizes, dimension_numbers)
    fits = fits | (mode == lax.GatherScatterMode.CLIP)
    x = np.array(x, _wide(x))
    updates = np.moveaxis(updates, axes, range(-len(axes), 0))[fits].astype(x.dtype)
    combine(x, tuple(cell[fits] for cell in cells), updates)
    return x


def _wide(x: np.ndarray) -> Any:
    """Long sums of floats are formed in float64."""
    return np.float64 if x.dtype.kind == "f" else x.dtype


def _extreme(ufunc: np.ufunc, end: int, x: np.ndarray, *, axes: Any) -> np.ndarray:
    if x.size == 0 and x.dtype.kind != "f":
        raise NotImplementedError
    return ufunc.reduce(x, axes) if x.size else ufunc.reduce(x, axes, initial=end * np.inf)


def _running(ufunc: np.ufunc, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    order = np.s_[..., :: -1 if reverse else 1]
    return ufunc.accumulate(x.swapaxes(axis, -1)[order], -1, _wide(x))[order].swapaxes(axis, -1)


def _sort(*arrays: np.ndarray, dimension: int, num_keys: int) -> list[np.ndarray]:
    if len(arrays) == 1:
        return [np.sort(arrays[0], dimension)]
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in arrays]


def _dot(x: np.ndarray, y: np.ndarray, *, dimension_numbers: Any) -> np.ndarray:
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    shared = dict(zip((*y_summed, *y_batch), (*x_summed, *x_batch), strict=True))
    left, right = range(x.ndim), [shared.get(axis, x.ndim + axis) for axis in range(y.ndim)]
    free = [axis for axis in (*left, *right) if axis not in shared.values()]
    x, y = (z.astype(np.result_type(_wide(z), np.int64)) for z in (x, y))
    return np.einsum(x, list(left), y, right, [*x_batch, *free], optimize=x.size > 4096)


def _fft(x: np.ndarray, *, fft_type: Any, fft_lengths: Any) -> np.ndarray:
    transform = getattr(np.fft, f"{fft_type.name.lower()}n")
    return transform(x, fft_lengths, tuple(range(-len(fft_lengths), 0)))


def _special(name: str, x: np.ndarray) -> np.ndarray:
    from scipy import special

    return getattr(special, name)(x)


_SAME_NAME = "abs sign square sqrt cbrt exp exp2 expm1 log log1p sin cos tan tanh floor ceil add"
_RENAMED = (
    "add_any:add sub:subtract mul:multiply neg:negative max:maximum min:minimum "
    "pow:power is_finite:isfinite and:bitwise_and or:bitwise_or xor:bitwise_xor not:invert "
    "eq:equal ne:not_equal lt:less le:less_equal gt:greater ge:greater_equal real:real imag:imag "
    "conj:conj shift_left:left_shift stop_gradient:asarray copy:asarray random_clone:asarray"
)
_SPECIAL = {"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "lgamma": "gammaln"}
_FOLDS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}

RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{pair.split(":")[0]: getattr(np, pair.split(":")[1]) for pair in _RENAMED.split()},
    **{name: functools.partial(_special, other) for name, other in _SPECIAL.items()},
    **{f"cum{name}": functools.partial(_running, fold) for name, fold in _FOLDS.items()},
    "div": _divide,
    "rem": lambda x, y: np.where((y == 0) & (y.dtype.kind != "f"), x, np.fmod(x, y)),
    "round": _round,
    "integer_pow": lambda x, *, y: x**y,
    "polynomial": lambda x, *terms, unroll: functools.reduce(lambda y, c: y * x + c, terms[::-1]),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "shift_right_logical": lambda x, y: x.view(f"u{x.itemsize}") >> y.view(f"u{x.itemsize}"),
    "shift_right_arithmetic": lambda x, y: x.view(f"i{x.itemsize}") >> y.view(f"i{x.itemsize}"),
    # The order of sorting, in which NaN comes last.
    "lt_to": lambda x, y: (x < y) | ((x == x) & (y != y)),
    "le_to": lambda x, y: (x <= y) | (y != y),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "optimization_barrier": lambda *x: x,
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, *, new_sizes, dimensions: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, np.ndarray.__setitem__),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "reduce_sum": lambda x, *, axes: np.add.reduce(x, axes, _wide(x)),
    "reduce_prod": lambda x, *, axes: np.multiply.reduce(x, axes, _wide(x)),
    "reduce_and": lambda x, *, axes: np.bitwise_and.reduce(x, axes),
    "reduce_or": lambda x, *, axes: np.bitwise_or.reduce(x, axes),
    "reduce_max": functools.partial(_extreme, np.maximum, -1),
    "reduce_min": functools.partial(_extreme, np.minimum, 1),
    "argmax": lambda x, *, axes: x.argmax(*axes),
    "argmin": lambda x, *, axes: x.argmin(*axes),
    "sort": _sort,
    "dot_general": _dot,
    "fft": _fft,
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "random_split": lambda keys, *, shape: _wrap(np.stack(_hash_each(keys, shape), -1)),
    "random_fold_in": lambda keys, data: _wrap(np.stack(_hash(keys, data), -1)),
    "random_bits": _random_bits,
}
