"""float64 functions in plain arithmetic, with relative errors under 1e-13.

XLA's CPU backend computes these one lane at a time, and then vectorises
nothing that was fused with them.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float64, Int64

FUNCTIONS = frozenset({"cos", "erf_inv", "log", "log1p", "rsqrt", "sin", "sqrt"})
LARGEST_DIVISOR = 2**20
# The numerator and denominator of erf_inv(x) / x in w = -log(1 - x**2), from the constant term
# up. A least-squares fit in 60 digits, whose relative error is under 1e-14 for w up to 37.
_ERF_INV = (
    (0.8862269254527587, 1.0),
    (0.3373825337580849, 0.11889603463542298),
    (0.09299343483011452, 0.06077290850950518),
    (0.01831863845134651, 0.005845482285859114),
    (0.002759102253234287, 0.00124873320430042),
    (0.00032849625493612555, 9.228440228790065e-05),
    (3.101719991073358e-05, 1.0215647583457629e-05),
    (2.3177252077313997e-06, 5.481408198219282e-07),
    (1.3748237086094608e-07, 3.405493383211931e-08),
    (6.4821906864956505e-09, 1.2150898765309345e-09),
    (2.1953374767297165e-10, 3.5968794694990476e-11),
    (4.178359064807328e-12, 3.202700680714104e-13),
    (1.4160947711232268e-14, 2.7608188184701215e-16),
)
# Their sum is pi. All but the last have 22 bits, so that their whole multiples are exact.
_PI = (3.1415929794311523, -3.2584136988589307e-07, 1.078060505991553e-14, 6.564007085747001e-22)


def polynomial(x: Float[Array, "..."], coefficients: Sequence[Any]) -> Any:
    """By Estrin's scheme, whose products need not wait for each other as Horner's do."""
    while len(coefficients) > 1:
        pairs = [a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
        x, coefficients = x * x, [*pairs, *coefficients[2 * len(pairs) :]]
    return coefficients[0]


@jax.jit
def log(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    """With x = m 2**e and m near 1, the series of 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial(ratio * ratio, [2 / odd for odd in range(1, 21, 2)])
    result = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + ratio * series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), result, special)


@jax.jit
def log1p(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    rounded = 1 + x
    # `abs` stops XLA from simplifying (1 + x) - 1, the very error to be corrected.
    correction = (x - (jnp.abs(rounded) - 1)) / rounded
    return log(rounded) + jnp.where(jnp.isfinite(correction), correction, 0)


@jax.jit
def erf_inv(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    w = -log((1 - x) * (1 + x))
    above, below = (polynomial(w, terms) for terms in zip(*_ERF_INV, strict=True))
    return x * jnp.where(jnp.abs(x) == 1, jnp.inf, above / below)


@jax.jit
def sin(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    turns = jnp.floor(x * (1 / math.pi) + 0.5)
    return _sine_beyond(x, turns, turns)


@jax.jit
def cos(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    turns = jnp.floor(x * (1 / math.pi))
    return _sine_beyond(x, turns + 0.5, turns + 1)


def _sine_beyond(x: Array, turns: Array, flips: Array) -> Array:
    """(-1)**flips sin(x - turns pi), after Cody and Waite.

    Past 10**9, the error is that of moving `x` by a unit in its last place.
    """
    for part in _PI:
        x = x - turns * part
    x = jnp.clip(x, -2, 2)
    series = polynomial(x * x, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)])
    sine = jnp.clip(x + x * (x * x) * series, -1, 1)
    return jnp.where(flips == 2 * jnp.floor(flips / 2), sine, -sine)


def sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The select stops XLA from turning a quotient into its `rsqrt`, which needs AVX-512."""
    return jnp.where(x == 0, x, lax.sqrt(x))


def rsqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return 1 / sqrt(x)


def remainder(x: Int64[Array, "..."], divisor: Int64[Array, "..."]) -> Int64[Array, "..."]:
    """Exactly `lax.rem`, for a divisor from 2 to `LARGEST_DIVISOR`, in operations that vectorise.

    A number below 2**53 with the same residue is made from the two words of `x`.
    """
    low, high, d = (y.astype(jnp.int32).astype(jnp.float64) for y in (x, x >> 32, divisor))
    same = (high + (low < 0)) * (2.0**32 - d * jnp.floor(2.0**32 / d)) + low
    quotient = lax.round(same * (1 / d), lax.RoundingMethod.TO_NEAREST_EVEN)
    left = (same - d * quotient).astype(jnp.int32)
    wraps = jnp.where(x >= 0, left < 0, -(left > 0).astype(jnp.int32))
    return (left + wraps * divisor.astype(jnp.int32)).astype(jnp.int64)


def to_float(x: Int64[Array, "..."]) -> Float64[Array, "..."]:
    """Exactly `astype`. Each word is laid into the mantissa of a large power of two."""
    low = (x & 0xFFFFFFFF) | 0x43300000_00000000
    high = lax.shift_right_logical(x, jnp.int64(32)) ^ 0x45300000_80000000
    low, high = (lax.bitcast_convert_type(y, jnp.float64) for y in (low, high))
    return (high - (2.0**84 + 2.0**63 + 2.0**52)) + low


def to_integer(x: Float64[Array, "..."]) -> Int64[Array, "..."]:
    """Exactly `astype`, which saturates and takes NaN to 0."""
    whole = jnp.floor(jnp.abs(x))
    high = jnp.floor(whole * 2.0**-32)
    words = (high, whole - high * 2.0**32)
    high, low = (lax.bitcast_convert_type(y + 2.0**52, jnp.int64) for y in words)
    size = (high << 32) + (low & 0xFFFFFFFF)
    limit = jnp.where(x > 0, 2**63 - 1, jnp.where(x < 0, -(2**63), 0))
    return jnp.where(whole < 2.0**63, jnp.where(x < 0, -size, size), limit)
