"""Exact gamma, Poisson, binomial and integer draws, for whole arrays of lanes at once.

JAX's own run one lane at a time, or hold all lanes in a loop until the slowest is done. Each
value here depends on its own stream and parameters alone, whatever stands beside it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, UInt32

from ..._core.uniforms import high_word
from ..streams import threefry
from . import inversion, special
from .cpu import Store, any_of, packed, unpacked
from .inversion import Floats
from .special import polynomial

# Inversion is the faster below these means, by the bytes of a float. Rejection is valid from a
# mean of 10, and its series are accurate from 14.
_LARGE_MEAN = {4: 14.0, 8: 128.0}
# No attempt fails with a chance above 0.3, so this is never reached.
_MAX_ATTEMPTS = 100
_COLUMNS, _MOST_FOLDS = 16, 16


class Stream(NamedTuple):
    """Each value's cipher key and counter, in arrays that broadcast together."""

    first: UInt32[Array, "..."]
    second: UInt32[Array, "..."]
    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]

    def words(self, number: Any) -> tuple[Array, Array]:
        cipher = self.first + jnp.asarray(number).astype(jnp.uint32), self.second
        return threefry(cipher, (self.high, self.low))

    def uniform(self, store: Store, number: Any, dtype: Any) -> Floats:
        """In (0, 1], from 62 bits, which keep their digits near 0."""
        return self.signed(store, number, dtype)[1]

    def signed(self, store: Store, number: Any, dtype: Any) -> tuple[Floats, Floats]:
        """A random sign and such a uniform, with the hash in a loop of its own."""
        words = self.words(number)
        if dtype == jnp.float64:
            words = unpacked(store(packed(words)))
            return _sign(dtype, words[0]), _uniform(dtype, *words)
        signed = store(_sign(dtype, words[0]) * _uniform(dtype, *words))
        return jnp.sign(signed), jnp.abs(signed)

    def pair(self, store: Store | None, attempt: Any, dtype: Any) -> tuple[Floats, Floats, Floats]:
        """A random sign and two uniforms: from one hash, or stored from one each."""
        if store is None:
            first, second = self.words(2 * attempt)
            return _sign(dtype, first), _uniform(dtype, first), _uniform(dtype, second)
        return *self.signed(store, 2 * attempt, dtype), self.uniform(store, 2 * attempt + 1, dtype)


def _sign(dtype: Any, word: Array) -> Floats:
    return jnp.where(word & 1 == 1, 1, -1).astype(dtype)


def _uniform(dtype: Any, *words: Array) -> Floats:
    fraction = 0.5
    for word in reversed(words):
        fraction = ((word >> 1).astype(jnp.int32).astype(dtype) + fraction) * 2.0**-31
    return jnp.asarray(fraction)


def gamma(store: Store, stream: Stream, shape: Floats, *, log_space: bool) -> Floats:
    """Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the draw shrunk."""
    given, shape = shape.dtype, shape.astype(jnp.promote_types(shape.dtype, jnp.float32))
    is_usual, is_small = (shape >= 0) & (shape < jnp.inf), shape < 1
    d = jnp.where(is_usual, shape + is_small, 1) - 1 / 3
    draws = _first_accepted(store, _gamma_attempt, stream, (d,), jnp.asarray(True))

    def shrink() -> Array:
        logs = jnp.where(is_small, _log(stream.uniform(store, 0, shape.dtype)) / shape, 0)
        return _log(draws) + logs if log_space else draws * jnp.exp(logs)

    result = lax.cond(any_of(is_small), shrink, lambda: _log(draws) if log_space else draws)
    return jnp.where(is_usual, result, jnp.where(shape > 0, jnp.inf, jnp.nan)).astype(given)


def _gamma_attempt(
    store: Store, sign: Floats, u: Floats, v: Floats, d: Floats
) -> tuple[Floats, Array]:
    erf_inv = special.erf_inv if d.dtype == jnp.float64 else lax.erf_inv
    t = store(sign * erf_inv(1 - u) * special.rsqrt(4.5 * d))
    # Their z**2 / 2 + d - d v + d log v, in a form that does not cancel when d is large.
    return d * (1 + t) ** 3, (t > -1) & (v < jnp.exp(3 * d * _log1p_beyond(t, 3)))


def poisson(store: Store, stream: Stream, mean: Floats, *, dtype: Any) -> Array:
    """By inversion, or Hörmann's PTRS (1993). As in JAX, a negative or NaN mean gives -1."""
    mean = jnp.minimum(mean.astype(float), 2.0**100)
    limit = _LARGE_MEAN[mean.dtype.itemsize]
    is_small, is_large = mean < limit, mean >= limit
    small, large = jnp.where(is_small & (mean > 0), mean, 0), jnp.where(is_large, mean, limit)
    few = _inverted(store, stream, -small, lambda _: small, is_small)
    many = _first_accepted(store, _poisson_attempt, stream, (large,), is_large)
    if mean.dtype == jnp.float64:
        count = jnp.where(is_large, _least(large) + many, jnp.where(mean >= 0, few, -1))
        return special.to_integer(count) if dtype == jnp.int64 else count.astype(dtype)
    # The parts are added as integers, since a float32 cannot count beyond 2**24.
    least, top = _least(large), jnp.iinfo(dtype).max
    many = least.astype(dtype) + jnp.minimum(many.astype(dtype), top - least.astype(dtype))
    return jnp.where(is_large, many, jnp.where(mean >= 0, few, -1).astype(dtype))


def _poisson_attempt(
    store: Store, sign: Floats, u: Floats, v: Floats, mean: Floats
) -> tuple[Floats, Array]:
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    count, excess, slope = _transformed(store, sign, u, mean, 0.02483 * b - 0.059, b, 0.43)
    exponent, factor = _poisson_mass(mean, excess)
    height = v * (1.1239 + 1.1328 / (b - 3.4))
    return count, (count >= 0) & (height <= slope * factor * jnp.exp(store(exponent)))


def binomial(store: Store, stream: Stream, trials: Floats, chance: Floats) -> Floats:
    """By inversion, or Hörmann's BTRS (1993), for whole trials and a chance of at most 1/2.

    JAX's own code around it sees to the larger chances, and to bad parameters.
    """
    work, is_usual = jnp.promote_types(chance.dtype, jnp.float32), (trials > 0) & (trials < jnp.inf)
    n, p = jnp.where(is_usual, trials.astype(work), 0), chance.astype(work)
    limit = _LARGE_MEAN[work.itemsize]
    is_large = n * p >= limit

    small = jnp.where(is_large, 0, p)
    log_none, odds = store(n * (_log1p_beyond(-small, 1) - small)), store(small / (1 - small))
    few = _inverted(store, stream, log_none, lambda k: jnp.maximum(n - k, 0) * odds, ~is_large)
    mean, size = jnp.where(is_large, n * p, limit), jnp.where(is_large, n, 2 * limit)
    many = _first_accepted(store, _binomial_attempt, stream, (size, mean), is_large)
    return jnp.where(is_large, _least(mean) + many, jnp.minimum(few, n)).astype(chance.dtype)


def _binomial_attempt(
    store: Store, sign: Floats, u: Floats, v: Floats, n: Floats, mean: Floats
) -> tuple[Floats, Array]:
    p = mean * _reciprocal(n)
    spread = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * spread
    a = 0.0248 * b + 0.01 * p - 0.0873
    count, excess, slope = _transformed(store, sign, u, mean, a, b, 0.5)

    def mass(excess: Floats, is_near: bool) -> tuple[Floats, Floats]:
        # Up to a constant, that of the successes times that of the failures, as Poisson counts.
        hits = _poisson_mass(mean, excess, is_near)
        misses = _poisson_mass(n - mean, -excess, is_near)
        return hits[0] + misses[0], hits[1] * misses[1]

    fraction = mean - jnp.floor(mean)
    here, mode = mass(excess, False), mass(jnp.floor(fraction + p) - fraction, True)
    height = v * (2.83 + 5.1 / b) * spread * mode[1]
    is_possible = (count >= 0) & (excess < n - mean + 0.5)
    return count, is_possible & (height <= slope * here[1] * jnp.exp(here[0] - mode[0]))


def randint(stream: Stream, low: Array, high: Array, *, dtype: Any) -> Array:
    """The top word of 64 random bits times the span, which is below 2**32."""
    span = jnp.where(high > low, jnp.subtract(high, low), 1).astype(jnp.uint32)
    first, second = stream.words(0)
    middle = first * span
    top = high_word(*jnp.broadcast_arrays(first, span))
    top += middle + high_word(*jnp.broadcast_arrays(second, span)) < middle
    return low.astype(dtype) + top.astype(dtype)


def _least(mean: Floats) -> Floats:
    """Counts are held as their distance above this, which no draw falls below."""
    return jnp.floor(jnp.maximum(mean - 64 * jnp.sqrt(mean), 0))


def _transformed(
    store: Store, sign: Floats, u: Floats, mean: Floats, a: Floats, b: Floats, shift: float
) -> tuple[Floats, Floats, Floats]:
    """Hörmann's candidate, less `_least` and less the mean; and the slope of his transformation."""
    whole, near_edge = jnp.floor(mean), 2 * _reciprocal(u)
    fraction = mean - whole
    offset = store(jnp.floor(sign * (2 * a * near_edge + b) * (0.5 - u / 2) + fraction + shift))
    return whole - _least(mean) + offset, offset - fraction, a * near_edge**2 + b


def _poisson_mass(mean: Floats, excess: Floats, is_near: bool = False) -> tuple[Floats, Floats]:
    """The chance of `mean + excess` as exp(first) * second, by Loader's saddle point (2000)."""
    count, relative = mean + excess, excess * _reciprocal(mean)
    inverse = _reciprocal(jnp.maximum(count, 1))
    stirling = inverse * polynomial(inverse**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
    for n in (1, 2):  # Stirling's series is too rough for these.
        exact = math.lgamma(n + 1) + n - (n + 0.5) * math.log(n) - math.log(2 * math.pi) / 2
        stirling = jnp.where(jnp.abs(count - n) < 0.5, exact, stirling)
    deviance = excess * relative + count * _log1p_beyond(relative, 1, is_near)
    factor = jnp.sqrt(inverse / (2 * math.pi))
    return jnp.where(count < 0.5, -mean, -deviance - stirling), jnp.where(count < 0.5, 1, factor)


def _log1p_beyond(x: Floats, order: int, is_near: bool = False) -> Floats:
    """log(1 + x) less its Taylor polynomial. If it `is_near`, |x| is at most 1/14."""
    terms = [(-1) ** (power + 1) / power for power in range(1, 12 + order)]
    count = 11 if x.dtype == jnp.float64 else 6 if is_near else 7
    series = x ** (order + 1) * polynomial(x, terms[order : order + count])
    if is_near:
        return series
    reach = 1 / 32 if x.dtype == jnp.float64 else 1 / 8
    return jnp.where(jnp.abs(x) < reach, series, _log(1 + x) - x * polynomial(x, terms[:order]))


def _reciprocal(x: Floats) -> Floats:
    """Of a positive number, by Newton's method from a guess made on its bits.

    XLA would give a quotient that has two uses a loop of its own, and repeat the hash there.
    """
    is_double = x.dtype == jnp.float64
    bits = lax.bitcast_convert_type(x, jnp.int64 if is_double else jnp.int32)
    guess = (0x7FDE623822FC16E6 if is_double else 0x7EF311C7) - bits
    inverse = lax.bitcast_convert_type(guess, x.dtype)
    for _ in range(4 if is_double else 3):
        inverse += inverse * (1 - x * inverse)
    return inverse


def _log(x: Floats) -> Floats:
    return special.log(x) if x.dtype == jnp.float64 else jnp.log(x)


def _blank(stream: Stream, *parameters: Array) -> Floats:
    shape = jnp.broadcast_shapes(*(x.shape for x in (*stream, *parameters)))
    return jnp.zeros(shape, parameters[0].dtype)


def _inverted(
    store: Store, stream: Stream, log_none: Floats, rise: inversion.Rise, wanted: Array
) -> Floats:
    zeros = _blank(stream, log_none, wanted)

    def search() -> Floats:
        u = jnp.broadcast_to(stream.uniform(store, 0, zeros.dtype), zeros.shape)
        return inversion.count(u, log_none, rise)

    return lax.cond(any_of(wanted), search, lambda: zeros)


def _first_accepted(
    store: Store,
    attempt: Callable[..., tuple[Floats, Array]],
    stream: Stream,
    parameters: tuple[Floats, ...],
    wanted: Bool[Array, "..."],
) -> Floats:
    """The first value that `attempt` accepts, where one is `wanted`. Values are not negative.

    After a round on all, the array is folded into a few rows, and each further round retries
    only one value in each column. Until it is accepted, a value holds minus its attempts.
    """
    zeros = _blank(stream, *parameters)
    # A column that did not fill a vector register would cost more than all the others.
    folds = next((n for n in range(_MOST_FOLDS, 1, -1) if not zeros.size % (n * _COLUMNS)), 1)

    # The processor overlaps the turns of a loop only if they are short.
    is_long = zeros.dtype == jnp.float64 or attempt is _gamma_attempt

    @jax.jit
    def try_again(tried: Floats, stream: Stream, parameters: tuple[Floats, ...]) -> Floats:
        number = 1 - tried
        apart = store if is_long else lambda x: x
        whole = apart(number.astype(jnp.int32)) if number.ndim else number
        uniforms = stream.pair(store if is_long else None, whole, zeros.dtype)
        value, is_accepted = attempt(apart, *uniforms, *parameters)
        return jnp.where(is_accepted, value, jnp.where(number < _MAX_ATTEMPTS, -number, jnp.nan))

    def fold(x: Array) -> Array:
        # Stored first, since XLA does not vectorise a broadcast that is fused with a reshape.
        return store(jnp.broadcast_to(x, zeros.shape)).reshape(folds, -1) if x.ndim else x

    def run() -> Floats:
        operands = jax.tree.map(fold, (stream, parameters))

        def retry(values: Floats) -> Floats:
            places = lax.broadcasted_iota(jnp.int32, values.shape, 0)
            row = store(functools.reduce(lax.max, jnp.where(values < 0, places, 0)))

            def chosen(x: Array) -> Array:
                if not x.ndim:
                    return x
                picked, *others = jnp.unstack(x)
                for number, other in enumerate(others, 1):
                    picked = lax.select(row == number, other, picked)
                return picked

            new = store(try_again(*jax.tree.map(chosen, (values, *operands))))
            return jnp.where((places == row[None]) & (values < 0), new[None], values)

        first = jnp.where(fold(wanted), try_again(jnp.zeros((), zeros.dtype), *operands), 0)
        return lax.while_loop(lambda x: any_of(x < 0), retry, first).reshape(zeros.shape)

    return lax.cond(any_of(wanted), run, lambda: zeros)
