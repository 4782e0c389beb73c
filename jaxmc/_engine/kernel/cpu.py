"""Ways around slow spots of XLA's CPU backend. None changes a result beyond rounding."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Float64, PyTree

from .rules import ELEMENTWISE, MOVES

_BEFORE_0_12 = jax.__version_info__ < (0, 12)
_SIMPLE = ELEMENTWISE | MOVES.keys() | {"dynamic_slice", "gather"}


def store(value: Any, never: Bool[Array, ""]) -> Any:
    """`value`, behind a wall that fusion cannot cross. `never` is false at run time."""
    if _BEFORE_0_12:
        # These compilers drop a barrier before they fuse, but respect a loop.
        return lax.while_loop(lambda _: never, lambda x: x * x, value)
    return lax.optimization_barrier(value)


def fits_one_kernel(equations: Sequence[JaxprEqn]) -> bool:
    """Whether `as_one_kernel` is needed, and can take a loop of these operations."""
    return _BEFORE_0_12 and all(equation.primitive.name in _SIMPLE for equation in equations)


def as_one_kernel(loop: Callable[[], PyTree]) -> PyTree:
    """Compile a whole loop to one function, where XLA would schedule each operation.

    XLA marks the loops that it finds small in just this way. Until jax 0.12 its limit
    is too low for most steps.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call  # pyright: ignore

    return xla_metadata_call(xla_cpu_small_call="true", inlineable="false")(loop)()


def replacement(equation: JaxprEqn) -> Any:
    """A faster jaxpr for the equation, or None.

    XLA calls the C library for a float64 logarithm, one lane at a time, and then
    vectorises nothing that was fused with it.
    """
    function = {"log": log, "log1p": log1p}.get(equation.primitive.name)
    array: Any = equation.invars[0].aval if function else None
    if function is None or array.dtype != np.float64:
        return None
    return jax.make_jaxpr(function)(jax.ShapeDtypeStruct(array.shape, array.dtype))


def log(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    """With x = m 2**e and m near 1, the series of 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, 2 / 21
    for odd in range(19, 0, -2):
        series = series * square + 2 / odd
    result = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + ratio * series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), result, special)


def log1p(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    rounded = 1 + x
    # `abs` stops XLA from simplifying (1 + x) - 1, the very error to be corrected.
    correction = (x - (jnp.abs(rounded) - 1)) / rounded
    return log(rounded) + jnp.where(jnp.isfinite(correction), correction, 0)
