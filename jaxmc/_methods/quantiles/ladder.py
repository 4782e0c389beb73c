"""The sample quantile function around a level, at shares that close in on it geometrically.

The interval's ends are read from it. Their shares are known only after the last pass, and by then
the histograms that hold them are gone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from .histograms import Fine, Grid, find

# Ends are rounded out to a rung, which widens an interval by 1% on average.
_AN_OCTAVE, _RUNGS = 32, 32 * 36
_DISTANCES = 2.0 ** (-np.arange(_RUNGS) / _AN_OCTAVE)
_OFFSETS = np.concatenate([-_DISTANCES, _DISTANCES])


@jax.jit(inline=True)
def first_ladder(grid: Grid, histogram: Real[Array, " bins"], level: Array) -> Float[Array, " n"]:
    offsets = jnp.asarray(_OFFSETS, level.dtype)
    return grid.inverse(histogram, level + offsets, offsets > 0)


@jax.jit(inline=True)
def refined(ladder: Float[Array, " n"], fine: Fine, rank: Array, mass: Array) -> Float[Array, " n"]:
    """With the rungs that fall in a fine histogram, in which the level has this `rank`."""
    ranks = rank.astype(float) + mass.astype(float) * _OFFSETS.astype(ladder.dtype)
    numbers, _ = find(fine.weights, ranks)
    is_inside = (ranks > 0) & (ranks <= fine.weights.sum().astype(float))
    outer = jnp.where(_OFFSETS > 0, fine.most[numbers], fine.least[numbers])
    return jnp.where(is_inside, outer, ladder)


@jax.jit(inline=True)
def read(ladder: Float[Array, " n"], value: Array, offsets: Array) -> Float[Array, " points"]:
    """The quantiles at these offsets from the level, whose own is `value`."""
    rungs = jnp.floor(-_AN_OCTAVE * jnp.log2(jnp.where(offsets == 0, 1, abs(offsets))))
    rungs = jnp.clip(rungs, 0, _RUNGS - 1).astype(jnp.int32)
    return jnp.where(offsets == 0, value, ladder[jnp.where(offsets > 0, _RUNGS + rungs, rungs)])
