"""Float32 draws whose tails go on far beyond the 23 bits of JAX's own.

They come from a *centred* uniform, between -1/2 and 1/2, which has 64 random bits to spend near 0.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32, PRNGKeyArray, UInt32

# Above it, the centred uniform is nearer to the logarithm of its uniform than float32 computes.
NEAR_ONE = 1 - 2.0**-12


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Strictly between 0 and 1, and resolved to 1e-16 or better near 0."""
    if jnp.result_type(float) == jnp.float32:
        return to_uniform(centred(key, shape))
    return jax.random.uniform(key, shape) + jnp.finfo(float).eps / 2


def unit_exponential(key: PRNGKeyArray) -> Float[Array, ""]:
    if jnp.result_type(float) == jnp.float32:
        near = centred(key, ())
        return -jnp.where((uniform := to_uniform(near)) > NEAR_ONE, near, jnp.log(uniform))
    return -jnp.log(open_uniform(key))


def normal(key: PRNGKeyArray) -> Float[Array, ""]:
    if jnp.result_type(float) == jnp.float32:
        return to_normal(centred(key, ()))
    return jax.random.normal(key)


@jax.jit(static_argnums=1)
def centred(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    return from_words(*jax.random.bits(key, (2, *shape), jnp.uint32))


def high_word(left: UInt32[Array, "..."], right: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Of their product, so that a random word gives a number below `right`.

    On jax 0.10, `lax.mulhi` does not compile for several devices.
    """
    (a, b), (c, d) = ((x >> 16, x & 0xFFFF) for x in (left, right))
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + (b * c + (middle & 0xFFFF) >> 16)


def from_words(high: UInt32[Array, "..."], low: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    high, low = (x.astype(jnp.int32).astype(jnp.float32) for x in (high, low | 1))
    return high * 2.0**-32 + low * 2.0**-64


def to_uniform(centred: Float32[Array, "..."]) -> Float32[Array, "..."]:
    """That of `-centred` is its complement, with as many digits near 0."""
    return jnp.minimum(jnp.where(centred > 0, centred, 1 + centred), 1 - 2.0**-23)


def to_normal(centred: Float32[Array, "..."]) -> Float32[Array, "..."]:
    """The normal quantile of `to_uniform(centred)`, so two draws from one key pair up as in JAX.

    It is 1 - p times a polynomial in w = -log(p (2 - p)), or in 1 / sqrt(w) for the tails.
    """
    p = 2 * jnp.abs(centred)
    w = -jnp.log(p * (2 - p))
    is_central, inverse_root, series = w < 5, lax.rsqrt(jnp.maximum(w, 5)), 0
    t = jnp.where(is_central, 0.4 * w - 1, 6.5 * inverse_root - 1.92)
    for central, tail in _normal_series()[::-1].astype(np.float32):
        series = series * t + jnp.where(is_central, central, tail)
    return jnp.sign(centred) * (p - 1) * jnp.where(is_central, 1, w * inverse_root) * series


@functools.cache
def _normal_series() -> np.ndarray:
    t = np.polynomial.chebyshev.chebpts1(100)
    central, tail = 2.5 * (t + 1), (6.5 / (t + 1.92)) ** 2
    values = np.stack([_erf_inv_quotient(central), _erf_inv_quotient(tail) / np.sqrt(tail)], 1)
    return np.polynomial.polynomial.polyfit(t, np.sqrt(2) * values, 9)


def _erf_inv_quotient(w: np.ndarray) -> np.ndarray:
    """erf_inv(x) / x, where w = -log(1 - x**2)."""
    from scipy import special

    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x
