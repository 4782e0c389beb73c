"""Laws for clocks that have a least time, and perhaps a greatest."""

import math
from typing import final

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.checks import is_traced
from .._core.uniforms import open_uniform, unit_exponential
from . import _parameters as check
from ._clocks import Law, Scalar, ShapeAndScale

# Further than this many standard deviations out, a normal's tail is too thin for float32.
_FURTHEST = 8
# A normal's moments leave out where the logarithm of its density is this far below the peak.
_NEGLIGIBLE, _NODES = 45, 64


@final
class Triangular(Law):
    """Its density rises from `low` to a peak at `mode`, and falls to `high`."""

    low: Scalar
    mode: Scalar
    high: Scalar

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike):
        given = {"low": low, "mode": mode, "high": high}
        self.low, self.mode, self.high = (check.rate(*pair) for pair in given.items())
        check.ascending(**given)

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        rise, fall, level = self.mode - self.low, self.high - self.mode, open_uniform(key)
        width = check.nan_unless((self.low >= 0) & (rise >= 0) & (fall >= 0), rise + fall)
        is_rising = level * width < rise
        offset = jnp.sqrt(width * jnp.where(is_rising, level * rise, (1 - level) * fall))
        return jnp.where(is_rising, self.low + offset, jnp.maximum(self.high - offset, self.low))

    @check.closed_form
    def mean(self) -> Scalar:
        return (self.low + self.mode + self.high) / 3

    @check.closed_form
    def variance(self) -> Scalar:
        rise, fall = self.mode - self.low, self.high - self.mode
        return (rise**2 + rise * fall + fall**2) / 18


@final
class Pareto(ShapeAndScale):
    """At least `scale`, it outlasts t with chance `(scale / t) ** shape`."""

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        power = check.nan_unless(self.shape > 0, 1 / self.shape)
        return self.scale * jnp.exp(power * unit_exponential(key))

    @check.closed_form
    def mean(self) -> Scalar:
        return jnp.where(self.shape > 1, self.scale * self.shape / (self.shape - 1), jnp.inf)

    @check.closed_form
    def variance(self) -> Scalar:
        ratio = self.shape * (self.shape - 2)
        return jnp.where(self.shape > 2, self.mean() ** 2 / ratio, jnp.inf)


@final
class TruncatedNormal(Law):
    """A normal time, drawn on the condition that it lies between `low` and `high`.

    `location` and `scale` are the mean and standard deviation of the normal before it is cut.
    """

    location: Scalar
    scale: Scalar
    low: Scalar
    high: Scalar

    def __init__(
        self,
        location: ArrayLike,
        scale: ArrayLike,
        low: ArrayLike = 0.0,
        high: ArrayLike = math.inf,
    ):
        self.location = check.parameter("location", location)
        self.scale, self.low = check.positive("scale", scale), check.rate("low", low)
        given = {"location": location, "scale": scale, "low": low, "high": high}
        centre, spread, least, most = (check.as_array(*pair) for pair in given.items())
        self.high = check.in_jax(most)
        check.require("high - low", most - least, lambda x: x > 0, "positive")
        if not is_traced(list(given.values())) and (
            max(least - centre, centre - most) > _FURTHEST * spread
        ):
            raise ValueError(
                f"low and high leave only a tail over {_FURTHEST} times scale from location. "
                "Check them, or use an Exponential, which such a tail resembles."
            )

    def __call__(self, key: PRNGKeyArray) -> Scalar:
        ends = (jnp.stack([self.low, self.high]) - self.location) / self.scale
        # The longer tail goes on the left, where probabilities have their digits.
        is_flipped = ends.sum() > 0
        below, above = special.ndtr(jnp.clip(jnp.where(is_flipped, -ends[::-1], ends), -40, 40))
        level = open_uniform(key)
        normal = special.ndtri(below + (above - below) * level)
        time = self.location + jnp.where(is_flipped, -self.scale, self.scale) * normal
        # Across a narrow range the probabilities differ in too few digits.
        width = self.high - self.low
        is_narrow = (width > 0) & (width < 2 * jnp.finfo(time.dtype).eps ** (1 / 3) * self.scale)
        narrow = self._narrow(
            jnp.where(is_flipped, 1 - level, level), jnp.where(is_narrow, width, 0)
        )
        valid = (self.scale > 0) & (self.low >= 0) & ((above > below) | is_narrow & (above > 0))
        time = jnp.where(is_narrow, narrow, time)
        return check.nan_unless(valid, jnp.clip(time, self.low, self.high))

    def _narrow(self, level: Scalar, width: Scalar) -> Scalar:
        """The quantile of a density whose logarithm is straight, to second order in its fall."""
        fall = (self.low + width / 2 - self.location) / self.scale * (width / self.scale)
        bend = fall / 2 * (1 - level) * (1 - fall / 3 * (1 - 2 * level))
        return self.low + width * level * (1 - bend)

    def mean(self) -> Scalar:
        return self._moments()[0]

    def variance(self) -> Scalar:
        return self._moments()[1]

    @check.closed_form
    def _moments(self) -> tuple[Scalar, Scalar]:
        """By quadrature around the mode. The closed forms cancel in a narrow range or a tail."""
        mode = jnp.clip(self.location, self.low, self.high)
        peak = (mode - self.location) / self.scale
        reach = self.scale * (jnp.sqrt(peak**2 + 2 * _NEGLIGIBLE) - jnp.abs(peak))
        left, right = jnp.maximum(self.low - mode, -reach), jnp.minimum(self.high - mode, reach)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        offsets = (left + (right - left) * (nodes + 1) / 2) / self.scale
        weights = weights * jnp.exp(-offsets * (peak + offsets / 2))
        shift = jnp.average(offsets, weights=weights)
        spread = jnp.average((offsets - shift) ** 2, weights=weights)
        return mode + self.scale * shift, self.scale**2 * spread
