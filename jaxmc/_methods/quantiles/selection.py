"""Exact order statistics of a run that is never stored, by replaying it.

One pass fills a histogram. Each further pass looks only inside the bin that holds the
wanted rank, until one value is left. Two passes nearly always do.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, Real

from ..._core.counts import Count
from ..._core.status import Status, first_failure, flag
from ..._engine.jobs import Tally
from ..._engine.marks import for_marked, pack
from ..._engine.sums import Totals, scatter_add
from .histograms import Binning, Fine, Grid, even_bin, find
from .ladder import first_ladder, refined
from .replay import Outputs, Replay, count_type

# Each pass narrows the bounds at least 256-fold, which gets through any float64.
_MAX_PASSES = 300
_PILOT_OUTPUTS = 2**14
_WIDTH = 256
# The most weight that may lie beside a value in its last bounds, as a share of its tail.
_BESIDE = 1 / 8


class Bounds(NamedTuple):
    """On each order statistic, with axes for the k components, the pools and the levels."""

    low: Float[Array, "k pools levels"]
    high: Float[Array, "k pools levels"]
    # For each batch: the weight below the bounds before these, and up to their end: equation (2).
    under: Real[Array, "chains batches k levels"]
    up_to: Real[Array, "chains batches k levels"]
    is_loose: Bool[Array, ""]  # Those bounds held too much else to stand for the value.
    ladders: Float[Array, "k 1 levels rungs"] | None  # If pooled.
    passes: Int[Array, ""]


class Survey(NamedTuple):
    """What the first pass finds."""

    grid: Grid
    histograms: Real[Array, "k pools bins"]
    tally: Tally  # Its totals are the weight of each batch.


def select(
    replay: Replay, *, levels: Array, ranks: Array | None, centres: Array, bins: int, fine_bins: int
) -> tuple[Bounds, Survey, Int[Array, ""]]:
    """Bounds that meet at the `ranks` in each pool, or for weighted output at the `levels`.

    The search starts around `centres`, one for each component. The last result is a status.
    """
    dtype = jnp.result_type(float) if ranks is None else count_type()
    survey = _survey(replay, centres, bins, dtype)
    mass = survey.histograms.sum(-1, dtype)[..., None]
    wanted = levels * mass if ranks is None else lax.broadcast(ranks, mass.shape[:2])
    numbers, _ = jax.vmap(jax.vmap(find))(survey.histograms, wanted)
    low, high = jax.vmap(lambda grid, number: grid.bracket(number, bins))(survey.grid, numbers)
    is_empty = flag(jnp.any(mass == 0), Status.TOO_FEW_OBSERVATIONS)
    status = first_failure(survey.tally.failure()[0], is_empty)

    tails, ladders = jnp.minimum(levels, 1 - levels)[None, None], None
    if replay.pooled:
        ladders = jax.vmap(jax.vmap(first_ladder, (None, None, 0)), (0, 0, None))(
            survey.grid, survey.histograms[:, 0], levels
        )[:, None]

    def refine(was: Bounds) -> Bounds:
        fine, (under, up_to) = _look_inside(replay, was, fine_bins, dtype)
        below = under.sum(1, dtype)
        below = jnp.moveaxis(below.sum(0, dtype, keepdims=True) if replay.pooled else below, 0, 1)
        low, high, weight = _each(Fine.narrow)(fine, wanted - below)
        bounds = Bounds(low, high, under, up_to, was.is_loose, was.ladders, was.passes + 1)
        if bounds.ladders is not None:
            masses = jnp.broadcast_to(mass, wanted.shape)
            beside = (fine.weights.sum(-1, dtype) - weight).astype(float) / masses.astype(float)
            is_loose = jnp.any((beside > _BESIDE * tails) & (was.low < was.high))
            ladders = _each(refined)(bounds.ladders, fine, wanted - below, masses)
            bounds = bounds._replace(is_loose=is_loose, ladders=ladders)
        return bounds

    def is_open(bounds: Bounds) -> Array:
        can_go_on = (status == Status.OK) & (bounds.passes < _MAX_PASSES)
        return can_go_on & (bounds.is_loose | jnp.any(bounds.low < bounds.high))

    blank = jnp.zeros((*survey.tally.totals.shape, len(centres), len(levels)), dtype)
    first = Bounds(low, high, blank, blank, jnp.asarray(False), ladders, passes=jnp.int32(1))
    last = lax.while_loop(is_open, refine, first)
    unmet = flag(jnp.any(last.low != last.high), Status.NOT_CONVERGED)
    return last, survey, first_failure(status, unmet)


def _each(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For each component, pool and level."""
    return jax.vmap(jax.vmap(jax.vmap(function)))


def _survey(replay: Replay, centres: Array, bins: int, dtype: jnp.dtype) -> Survey:
    """A short pass on a coarse grid chooses a fine one, on which the whole run is counted."""
    steps, width = replay.blocks.steps, len(centres)
    short = jnp.uint32(-(-_PILOT_OUTPUTS // replay.job.num_starts))
    pilot = Count(jnp.uint32(0), jnp.where(steps.high > 0, short, jnp.minimum(steps.low, short)))

    def fold(grid: Grid, totals: Totals, outputs: Outputs) -> tuple[Totals, Array]:
        numbers = jax.vmap(lambda grid, x: grid.locate(x, bins))(grid, outputs.values)
        rows = outputs.pools * width + jnp.arange(width, dtype=jnp.int32)[:, None, None]
        cells, binning = rows * bins + numbers, Binning(totals, outputs.weights)
        sums = jax.tree.map(
            lambda x, terms: scatter_add(x, cells, terms), binning.bins, binning.terms
        )
        return binning.totals(sums), outputs.weights.sum(0, dtype)

    def count(grid: Grid, steps: Count) -> tuple[Grid, Survey]:
        part = dataclasses.replace(replay, blocks=replay.blocks._replace(steps=steps))
        empty = Totals.start(jnp.zeros((width, bins), dtype))
        totals, tally = part.fold(fold, given=grid, empty=empty)
        whole = totals.rounded.sum(0, dtype)
        histograms = whole[:, None] if replay.pooled else jnp.moveaxis(totals.rounded, 0, 1)
        return jax.vmap(Grid.fitted)(grid, whole), Survey(grid, histograms, tally)

    both = jax.tree.map(lambda *x: jnp.stack(x), pilot, steps)
    _, surveys = lax.scan(count, jax.vmap(Grid.widest)(centres), both)
    return jax.tree.map(lambda x: x[1], surveys)


def _look_inside(replay: Replay, bounds: Bounds, bins: int, dtype: Any) -> tuple[Fine, PyTree]:
    """Fine histograms between the bounds, and each batch's weight below and up to them."""
    width, _, count = bounds.low.shape
    # One row for each component and level, over the chains.
    ends = [jnp.moveaxis(x, 1, -1).reshape(width * count, -1) for x in (bounds.low, bounds.high)]
    components = np.arange(width * count) // count

    def fold(ends: PyTree, memory: Fine, outputs: Outputs) -> tuple[Fine, PyTree]:
        values, weights, chains, pools = outputs
        lows, highs = (x[:, jnp.minimum(chains, x.shape[1] - 1)] for x in ends)
        binning = Binning(memory.weights, weights)

        def compare(inside: Array, row: PyTree) -> tuple[Array, PyTree]:
            component, low, high = row
            under, up_to = values[component] < low, values[component] <= high
            sums = [jnp.where(x, weights, 0).sum(0, dtype) for x in (under, up_to)]
            return inside | (up_to & ~under), sums

        def visit(fine: Fine, rows: Array, lanes: Array, _: Array, real: Array) -> Fine:
            x, low, high = values[:, rows, lanes][components], lows[:, lanes], highs[:, lanes]
            cells = (pools[lanes] * len(x) + jnp.arange(len(x), dtype=jnp.int32)[:, None]) * bins
            cells += even_bin(x, low, high, bins)
            cells = jnp.where(real & (x >= low) & (x <= high), cells, len(fine.least))
            terms = [term[rows, lanes] for term in binning.terms]
            sums = jax.tree.map(lambda x, term: scatter_add(x, cells, term), fine.weights, terms)
            return Fine(sums, fine.least.at[cells].min(x), fine.most.at[cells].max(x))

        inside, sums = lax.scan(compare, jnp.zeros(weights.shape, bool), (components, lows, highs))
        flat = Fine(binning.bins, memory.least.ravel(), memory.most.ravel())
        flat = for_marked(pack(inside & (weights > 0)), _WIDTH, visit, flat)
        least, most = (x.reshape(memory.least.shape) for x in (flat.least, flat.most))
        gains = tuple(x.T.reshape(-1, width, count) for x in sums)
        return Fine(binning.totals(flat.weights), least, most), gains

    fine, tally = replay.fold(fold, given=ends, empty=Fine.empty((width, count, bins), dtype))
    fine = fine._replace(weights=fine.weights.rounded)
    fine = fine.merged() if replay.pooled else fine
    return jax.tree.map(lambda x: x.swapaxes(0, 1), fine), tally.totals
