"""Small factorisations, solves and convolutions in plain arithmetic, which runs across the lanes.

XLA would call a library once for each lane. The masks here are constants, so a matrix that is
broken into scalars costs no more than the textbook's loops.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, Int, Num

# Sides of a matrix. Past the first a loop compiles faster, and past the second LAPACK is as fast.
_WRITTEN_OUT, _LARGEST = 8, 16
_MOST_TERMS, _MOST_PRODUCTS = 32, 4096

T = TypeVar("T")
Matrix = Float[Array, "n n"]
Formula = Callable[..., Any]


def restated(equation: JaxprEqn, params: dict[str, Any]) -> Any:
    """A closed jaxpr with the equation's results, or None if it is better left to XLA."""
    arrays: list[Any] = [x.aval for x in equation.invars]
    if not (rule := _RULES.get(equation.primitive.name)):
        return None
    if any(x.dtype.kind not in "iuf" or x.dtype.itemsize < 4 for x in arrays):
        return None
    formula = rule(*arrays, **params)
    return formula and jax.make_jaxpr(formula)(*arrays)


def _for_each_matrix(formula: Formula, matrices: Any) -> Formula | None:
    if not matrices.shape[-2] == matrices.shape[-1] <= _LARGEST:
        return None
    return functools.reduce(lambda inner, _: jax.vmap(inner), matrices.shape[:-2], formula)


def _where(mask: Any, if_true: Any, if_false: Array) -> Array:
    return lax.select(*jnp.broadcast_arrays(mask, if_true, if_false))


def _in_turn(size: int, turn: Callable[[Any, T], T], first: T) -> T:
    if size > _WRITTEN_OUT:
        return lax.fori_loop(np.int32(0), np.int32(size), turn, first)
    return functools.reduce(lambda x, at: turn(at, x), range(size), first)


def _cholesky(a: Matrix) -> Matrix:
    """From the lower triangle. It is NaN throughout unless the matrix is positive definite."""
    rows, columns = np.indices(a.shape, np.int32)

    def eliminate(at: Any, both: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        a, is_definite = both
        column = a[:, at] * lax.rsqrt(a[at, at])
        rest = _where(columns > at, a - column[:, None] * column, a)
        return _where(columns == at, column[:, None], rest), is_definite & (a[at, at] > 0)

    a, is_definite = _in_turn(len(a), eliminate, (a, jnp.asarray(True)))
    return jnp.where(is_definite, jnp.where(rows >= columns, a, 0), jnp.nan)


def _lu(a: Matrix) -> tuple[Matrix, Int[Array, " n"], Int[Array, " n"]]:
    """With partial pivoting: both factors, the row swapped at each turn, and the rows' order."""
    rows, columns = np.indices(a.shape, np.int32)
    places = rows[:, 0]

    def swapped(x: Array, at: Any, pivot: Array) -> Array:
        own = places.reshape(-1, *[1] * (x.ndim - 1))
        is_chosen = (own >= at) & (own == pivot)
        chosen = lax.reduce_sum(_where(is_chosen, x, jnp.zeros_like(x)), (0,))
        return _where(own == at, chosen, _where(is_chosen, x[at], x))

    def eliminate(at: Any, found: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        a, pivots, order = found
        pivot = lax.argmax(jnp.where(places >= at, jnp.abs(a[:, at]), -1), 0, np.int32)
        a, order = swapped(a, at, pivot), swapped(order, at, pivot)
        factors = a[:, at, None] * (1 / jnp.where(a[at, at] == 0, 1, a[at, at]))
        a = _where((rows > at) & (columns > at), a - factors * a[at], a)
        a = _where((rows > at) & (columns == at), factors, a)
        return a, _where(places == at, pivot, pivots), order

    return _in_turn(len(a) - 1, eliminate, (a, jnp.asarray(places), jnp.asarray(places)))


def _triangular_solve(
    matrices: Any,
    _: Any,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Formula | None:
    is_turned = transpose_a == left_side
    rows = np.arange(matrices.shape[-1], dtype=np.int32)[:, None]
    turns = rows if lower != is_turned else rows[::-1]

    def solve(a: Matrix, b: Float[Array, "..."]) -> Float[Array, "..."]:
        def substitute(turn: Any, b: Array) -> Array:
            at = turn if lower != is_turned else len(a) - 1 - turn
            row = b[at] if unit_diagonal else b[at] * (1 / a[at, at])
            column = a[at] if is_turned else a[:, at]
            return _where(turns == turn, row, _where(turns > turn, b - column[:, None] * row, b))

        return _in_turn(len(a), substitute, b) if left_side else _in_turn(len(a), substitute, b.T).T

    return _for_each_matrix(solve, matrices)


def _convolution(
    signal: Any,
    kernel: Any,
    *,
    window_strides: tuple[int, ...],
    padding: Any,
    lhs_dilation: tuple[int, ...],
    rhs_dilation: tuple[int, ...],
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    precision: Any,
    preferred_element_type: Any,
) -> Formula | None:
    is_plain = max(*lhs_dilation, *rhs_dilation, feature_group_count, batch_group_count) == 1
    keeps_type = preferred_element_type in (None, signal.dtype)
    if not is_plain or not keeps_type or kernel.size > _MOST_TERMS:
        return None
    signal_axes, kernel_axes, result_axes = dimension_numbers

    def convolve(signal: Num[Array, "..."], kernel: Num[Array, "..."]) -> Num[Array, "..."]:
        signal, kernel = signal.transpose(signal_axes), kernel.transpose(kernel_axes)
        widths = [(0, 0, 0)] * 2 + [(before, after, 0) for before, after in padding]
        signal, terms = lax.pad(signal, np.zeros((), signal.dtype), widths), []
        spans = np.subtract(signal.shape[2:], kernel.shape[2:]) + 1
        for feature, *corner in np.ndindex(kernel.shape[1:]):
            window = map(slice, corner, corner + spans, window_strides)
            weights = kernel[:, feature, *corner].reshape(-1, *[1] * len(corner))
            terms.append(signal[:, feature, None, *window] * weights[None])
        return functools.reduce(lax.add, terms).transpose(np.argsort(result_axes))

    return convolve


def _products(
    x: Any, y: Any, *, dimension_numbers: Any, precision: Any, preferred_element_type: Any
) -> Formula | None:
    """A batch of them, as `einsum` or `vmap` makes."""
    (x_axes, y_axes), (x_batch, y_batch) = dimension_numbers
    terms, count = (math.prod(x.shape[a] for a in axes) for axes in (x_axes, x_batch))
    if not x_batch or x.size * y.size > terms * count * max(x.size, y.size, _MOST_PRODUCTS):
        return None

    def arranged(z: Array, axes: Any, batch: Any) -> Num[Array, "terms batch rest"]:
        z = jnp.moveaxis(z, (*axes, *batch), range(len(axes) + len(batch)))
        return z.reshape(terms, count, -1).astype(preferred_element_type or z.dtype)

    def multiply(x: Array, y: Array) -> Array:
        like = jax.eval_shape(lambda: lax.dot_general(x, y, dimension_numbers))
        each = arranged(x, x_axes, x_batch)[..., None] * arranged(y, y_axes, y_batch)[:, :, None]
        return lax.reduce_sum(each, (0,)).reshape(like.shape)

    return multiply


_RULES: dict[str, Callable[..., Formula | None]] = {
    "cholesky": lambda a: _for_each_matrix(_cholesky, a),
    "conv_general_dilated": _convolution,
    "dot_general": _products,
    "lu": lambda a: _for_each_matrix(_lu, a),
    "triangular_solve": _triangular_solve,
}
