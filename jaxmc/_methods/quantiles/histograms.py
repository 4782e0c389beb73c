"""Histograms that narrow in on an order statistic. Their leading axis is the pool."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real

from ..._engine.sums import IN_ORDER, Totals
from ..._linalg.scaled import Scaled

_OCTAVE_BITS = 4
# A block's whole weight in units, which an int32 holds with room for rounding.
_UNITS = 2.0**30


class Grid(NamedTuple):
    """Bins that are even within `1 / zoom` of `centre`, and double in width each octave."""

    centre: Float[Array, ""]
    zoom: Float[Array, ""]  # A power of two, so that scaling by it is exact.
    octave_bits: Int[Array, ""]  # Each side covers 2**octave_bits octaves.

    @staticmethod
    def widest(centre: Array) -> "Grid":
        """Coarse, but for data of nearly any scale."""
        octaves = jnp.finfo(centre.dtype).maxexp
        zoom = jnp.asarray(2.0 ** (octaves // 2), centre.dtype)
        return Grid(centre, zoom, jnp.int32(octaves.bit_length() - 1))

    @jax.jit(inline=True)
    def fitted(self, histogram: Real[Array, " bins"]) -> "Grid":
        """A fine grid around the bulk of a histogram on this one."""
        shares = jnp.array([0.25, 0.5, 0.75, 1e-4, 1 - 1e-4])
        low, centre, high, bottom, top = self.inverse(histogram, shares)
        finest = self.edge(jnp.int32(len(histogram) // 2 + 2), len(histogram)) - self.centre
        # If the middle half is one value, the tails set the scale.
        scale = jnp.maximum(high - low, (top - bottom) / 2**10)
        scale = jnp.where(jnp.isfinite(scale) & (scale > finest), scale, 1)
        zoom = Scaled(jnp.ones(()), jnp.int32(0)).at_scale(Scaled(scale, jnp.int32(0)).magnitude())
        return Grid(jnp.where(jnp.isfinite(centre), centre, 0), zoom, jnp.int32(_OCTAVE_BITS))

    def locate(self, x: Array, bins: int) -> Int[Array, "..."]:
        offset = (x - self.centre) * self.zoom
        steps = (_bits(jnp.abs(offset) + 1) - _bits(jnp.ones(()))) >> self._shift(bins)
        steps = jnp.clip(steps, 0, bins // 2 - 1).astype(jnp.int32)
        return bins // 2 + jnp.where(offset < 0, -1 - steps, steps)

    def edge(self, number: Array, bins: int) -> Float[Array, "..."]:
        """The lower edge of a bin, up to rounding."""
        one, steps = _bits(jnp.ones(())), jnp.abs(number - bins // 2)
        bits = one + (steps.astype(one.dtype) << self._shift(bins))
        size = lax.bitcast_convert_type(bits, self.zoom.dtype) - 1
        offset = jnp.where(steps == bins // 2, jnp.inf, size / self.zoom)
        return self.centre + jnp.where(number < bins // 2, -offset, offset)

    def bracket(self, number: Array, bins: int) -> tuple[Array, Array]:
        """Bounds that are sure to hold all of a bin."""

        def beyond(edge: Array, sign: int) -> Array:
            size = jnp.abs(edge) + jnp.abs(self.centre) + 1 / self.zoom
            return edge + sign * 4 * jnp.finfo(edge.dtype).eps * size

        return beyond(self.edge(number, bins), -1), beyond(self.edge(number + 1, bins), 1)

    def inverse(self, histogram: Array, shares: Array, upward: Array | None = None) -> Array:
        """Approximate quantiles. A bin that holds an atom gives its outer edge."""
        weights, bins = histogram.astype(float), len(histogram)
        number, before = find(histogram, jnp.clip(shares, 1e-30, 1) * weights.sum())
        inside = jnp.clip((shares * weights.sum() - before) / weights[number], 0, 1)
        low, high = self.bracket(number, bins)
        if upward is None:
            return low + inside * (high - low)
        around = jnp.pad(weights, 1)
        is_atom = weights[number] > 2 * (around[number] + around[number + 2])
        outer = jnp.where(upward, high, low)
        return jnp.where(is_atom | ~jnp.isfinite(high - low), outer, low + inside * (high - low))

    def _shift(self, bins: int) -> Array:
        shift = jnp.finfo(self.zoom.dtype).nmant + self.octave_bits - (bins.bit_length() - 2)
        return shift.astype(_bits(self.zoom).dtype)


class Fine(NamedTuple):
    """Even bins between two bounds, each with its weight and its extreme values."""

    weights: Any  # An array, but `Totals` or a `Binning`'s bins while they are added up.
    least: Float[Array, "... bins"]
    most: Float[Array, "... bins"]

    @staticmethod
    def empty(shape: tuple[int, ...], dtype: np.dtype) -> "Fine":
        weights = Totals.start(jnp.zeros(shape, dtype))
        return Fine(weights, jnp.full(shape, jnp.inf), jnp.full(shape, -jnp.inf))

    def merged(self) -> "Fine":
        """Along the leading axis."""
        weights = self.weights.sum(0, self.weights.dtype, keepdims=True)
        return Fine(weights, self.least.min(0, keepdims=True), self.most.max(0, keepdims=True))

    def narrow(self, rank: Array) -> tuple[Array, Array, Array]:
        """For one row: tighter bounds on the value at `rank`, and the weight in its bin."""
        number, before = find(self.weights, rank)
        low, high, weight = self.least[number], self.most[number], self.weights[number]
        if jnp.issubdtype(weight.dtype, jnp.integer):
            is_first, is_last = rank == before + 1, rank == before + weight
            low, high = jnp.where(is_last, high, low), jnp.where(is_first, low, high)
        return low, high, weight


@final
class Binning:
    """Adds a block's weights to the bins of `totals`, which may get millions of them each.

    A float32 sum of so many drifts. So each weight is split into `terms`: whole units, whose
    sums are exact, and a small remainder. Add each term to its array of `bins`.
    """

    def __init__(self, totals: Totals, weights: Real[Array, "rows lanes"]):
        self._totals, self._is_count = totals, jnp.issubdtype(weights.dtype, jnp.integer)
        self.terms, self._unit = [weights], None
        if weights.dtype == jnp.float32:
            self._unit = jnp.maximum(weights.sum() / _UNITS, jnp.finfo(weights.dtype).tiny)
            units = jnp.round(weights / self._unit)
            self.terms = [weights - units * self._unit, units.astype(jnp.int32)]
        empty = [jnp.zeros(totals.rounded.size, x.dtype) for x in self.terms]
        self.bins = [totals.rounded.ravel()] if self._is_count else empty

    def totals(self, bins: list[Array]) -> Totals:
        sums = bins[0] if self._unit is None else bins[0] + bins[1] * self._unit
        sums = sums.reshape(self._totals.rounded.shape)
        return self._totals._replace(rounded=sums) if self._is_count else self._totals.plus(sums)


def even_bin(x: Array, low: Array, high: Array, bins: int) -> Int[Array, "..."]:
    """Monotone in x. The bounds fall in different bins, so narrowing always gains."""
    return jnp.clip(jnp.nan_to_num((x - low) / (high - low) * bins), 0, bins - 1).astype(jnp.int32)


@jax.jit(inline=True)
def find(weights: Real[Array, " bins"], rank: Array) -> tuple[Int[Array, "..."], Array]:
    """The first occupied bin at which the running weight reaches `rank`, and the weight before."""
    running, least = jnp.cumsum(weights, dtype=weights.dtype), 1
    if jnp.issubdtype(weights.dtype, jnp.floating):
        # Rounding may take the rank past either end, or into an empty bin.
        running = lax.cummax(jnp.where(weights > 0, running, 0))
        least = running[jnp.argmax(weights > 0)]
    running = running.astype(rank.dtype)
    rank = jnp.minimum(jnp.maximum(rank, least), running[-1])
    # On an accelerator, a bisection is a loop with several launches.
    method = "compare_all" if IN_ORDER.value else "scan"
    number = jnp.searchsorted(running, rank, method=method).astype(jnp.int32)
    return number, jnp.where(number > 0, running[number - 1], 0)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
