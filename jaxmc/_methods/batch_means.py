"""Batch means: long stretches of a path are nearly independent and nearly normal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core import chain
from .._core.chain import Chain
from .._core.checks import check_key, is_transformed
from .._core.counts import Count, even_parts
from .._core.estimate import Estimate, with_status
from .._core.status import Status, first_failure, flag, warn
from .._core.types import Devices, Reward, State
from .._engine.compile import call_compiled
from .._engine.devices import Placement
from .._engine.functions import TracedFunction
from .._engine.lanes import run_steps
from ..stats import _diagnostics
from ..stats._ratio import Transform, ratio_estimate
from ..stats._samples import size
from ..stats._tails import heaviest_total, heavy_tails, residuals
from .controls.features import Features
from .controls.fit import Option, fit_controls, pilot_gap, read_controls
from .evidence.evidence import Evidence
from .shared.averaging import Averaging
from .shared.chains import DRIFTING, MAX_DRIFT, Chains, chain_starts
from .shared.failures import checked
from .shared.rewards import trace_transform
from .shared.room import with_room

# Batches are cut into at least this many segments a chain, in which to look for a trend.
_SEGMENTS = 32
# In a shorter run, a trend says more about the run than about the chain.
_STEPS_TO_JUDGE_DRIFT, _STEPS_TO_JUDGE_CHAINS, _STEPS_TO_JUDGE_TAILS = 10_000, 1000, 2**16
# The segments are cut further, into this many pieces in all, whose tails are judged.
_PIECES = 256
_MAX_CORRELATION = 0.6
_MAX_EARLY_BIAS, _CHAINS_TO_JUDGE_BIAS, _QUARTERS = 6.0, 16, 4

_DRIFTING = DRIFTING + "Check the load, or raise warmup and num_steps."


@with_room
def batch_means(
    key: PRNGKeyArray,
    model: Chain,
    reward: Reward,
    *,
    num_steps: int,
    num_chains: int = 1,
    num_batches: int | None = None,
    warmup: int | None = None,
    start: Any = None,
    denominator: Reward | None = None,
    transform: Transform | None = None,
    controls: Option = None,
    devices: Devices = None,
) -> Estimate:
    """Estimate a long-run mean from batches of one long path, or of several.

    It needs no regeneration, but each batch must be long beside the time that the chain
    takes to forget its past. A direct call warns if the batches seem too short.

    >>> model = jaxmc.models.AR1(0.5, mean=3.0)
    >>> mean = jaxmc.batch_means(jax.random.key(0), model, lambda x: x, num_steps=10**6)
    >>> round(float(mean.value), 1)
    3.0

    Args:
        key: A random key, typed or legacy.
        model: The chain.
        reward: As in `regenerative`.
        num_steps: The steps that each chain takes after its warm-up.
        num_chains: The number of independent chains. Many are far faster than one.
        num_batches: The batches in each chain. By default, enough for 32 in all.
        warmup: The steps that each chain discards first. By default, `num_steps // 10`.
        start: The first state, or one for each chain, stacked. By default, the model's
            initial state.
        denominator: A second reward to divide by, in place of time.
        transform: A smooth function of the means, to estimate in their place. It is
            jackknifed, as are all ratios.
        controls: As in `regenerative`.
        devices: A list of devices, or a mesh, to share the chains.

    Returns:
        An `Estimate`. Its diagnostics are `num_batches` over all chains and, for the
        worst component of the reward, `batch_correlation`, `early_bias` and `drift`.
    """
    key = check_key(key)
    model = chain.for_long_run(model)
    chains, steps, batches, discarded = Chains.of(num_steps, num_chains, num_batches, warmup)
    per_batch = max(min(-(-_SEGMENTS // batches), steps // batches), 1)
    pieces = -(-_PIECES // (chains * batches * per_batch)) if steps >= _STEPS_TO_JUDGE_TAILS else 1
    kept = even_parts(steps, batches * per_batch * pieces).reshape(batches, per_batch, pieces)
    walk = Averaging(model, chain_starts(key, model, start, chains), reward, denominator)
    estimate, state, totals = call_compiled(
        _batch_means,
        Placement(devices).for_lanes(chains),
        key=key,
        walk=walk,
        discarded=discarded,
        kept=kept,
        steps=Count.of(chains * steps),
        judge_drift=np.bool_(steps >= _STEPS_TO_JUDGE_DRIFT),
        transform=trace_transform(transform, walk.reward.results),
        features=read_controls(controls, walk),
        gap=pilot_gap(chains * steps),
    )
    estimate = checked(estimate, model, state, {Status.DRIFTING: _DRIFTING})
    if not is_transformed():
        evidence = Evidence(model, state)
        evidence.warn(estimate.num_steps)
        evidence.warn_if_absorbed(estimate.stderr, batches, None if start is None else walk.starts)
        if why := doubt(estimate.diagnostics, totals, chains, steps):
            warn(why)
        elif steps * chains >= _STEPS_TO_JUDGE_TAILS and (k := heaviest_total(*totals)):
            warn(heavy_tails(k, "stretches of the run"))
    return estimate


def _batch_means(
    placement: Placement,
    *,
    key: PRNGKeyArray,
    walk: Averaging,
    discarded: Int[Array, " n"],
    kept: Int[Array, "batches segments pieces"],
    steps: Count,
    judge_drift: Bool[Array, ""],
    transform: TracedFunction | None,
    features: Features | None,
    gap: Int[Array, ""],
) -> tuple[Estimate, State, PyTree]:
    if features is not None:
        controls = fit_controls(placement, key=key, walk=walk, features=features, gap=gap)
        walk = walk.replace(controls=controls)
    chains = walk.num_starts
    tally = run_steps(placement, key, walk, chains, jnp.concatenate([discarded, kept.ravel()]))
    totals = jax.tree.map(lambda x: x[:, len(discarded) :], tally.totals)
    lengths = jnp.broadcast_to(kept.ravel().astype(float), (chains, kept.size))
    pieces = totals.fraction(lengths)
    segments, batches = (
        jax.tree.map(lambda x, n=n: x.reshape(chains, n, -1, *x.shape[2:]).sum(2), pieces)
        for n in (kept[..., 0].size, len(kept))
    )
    is_plain_mean = transform is None and totals.time is None and totals.denominator is None
    numerators, denominators = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), batches)
    figures = {}
    if features is not None:
        numerators, denominators, figures["variance_ratio"] = walk.controls.blend(
            numerators, denominators, steps.to_float()
        )
        # Controls can make an unstable chain look settled, so the plain reward is the one judged.
        pieces, segments, batches = ((x[0], y[0]) for x, y in (pieces, segments, batches))
    estimate = ratio_estimate(
        numerators,
        denominators,
        steps,
        method="delta" if is_plain_mean else "jackknife",
        transform=transform,
    )
    signs = warning_signs(segments, batches)
    status, state = tally.failure()
    drifting = flag(judge_drift & (signs["drift"] > MAX_DRIFT), Status.DRIFTING)
    estimate = with_status(
        estimate,
        first_failure(status, estimate.status, drifting),
        num_batches=jnp.int32(chains * len(kept)),
        **signs,
        **figures,
    )
    return estimate, state, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), pieces)


def segments_to_judge(chains: Chains) -> int:
    """The fewest segments of each batch that would show a drift or an early bias."""
    if chains.number >= _CHAINS_TO_JUDGE_BIAS:
        wanted = _QUARTERS
    else:
        wanted = _SEGMENTS if chains.steps >= _STEPS_TO_JUDGE_DRIFT else 1
    return min(-(-wanted // chains.batches), chains.steps // chains.batches)


def warning_signs(segments: PyTree, batches: PyTree) -> dict[str, Array]:
    """For the worst component of these fractions, whose leading axes are the chain and the time."""

    def means(above: Array, below: Array) -> Array:
        # To first order, since one chain's segment may have few events that count, or none.
        ratio, usual = above.sum((0, 1)) / below.sum((0, 1)), below.mean(0)
        return ratio + (above - ratio * below) / jnp.where(usual != 0, usual, 1)

    segments, batches = (jax.tree.map(means, *x) for x in (segments, batches))
    (chains, length), count = size(segments), size(batches)[1]

    def worst(statistic: Any, means: PyTree, enough: bool) -> Array:
        if not enough:
            return jnp.asarray(jnp.nan, float)
        return jnp.stack([jnp.nan_to_num(statistic(x)).max() for x in jax.tree.leaves(means)]).max()

    has_pairs = chains * (count - 1) >= 24
    has_quarters = chains >= _CHAINS_TO_JUDGE_BIAS and length >= _QUARTERS
    return {
        "batch_correlation": worst(_diagnostics.lag_one_correlation, batches, has_pairs),
        "early_bias": worst(_diagnostics.early_bias, segments, has_quarters),
        "drift": worst(_diagnostics.drift, segments, length >= _SEGMENTS),
    }


def doubt(diagnostics: dict[str, Array], totals: PyTree, chains: int, steps: int) -> str:
    """`totals` are the numerators and denominators of the pieces, chain after chain."""
    if steps >= _STEPS_TO_JUDGE_DRIFT and float(diagnostics["drift"]) > MAX_DRIFT:
        return _DRIFTING
    if (correlation := float(diagnostics["batch_correlation"])) > _MAX_CORRELATION:
        return (
            f"Neighbouring batches have correlation {correlation:.2f}, so the interval is "
            "too narrow. Raise num_steps, and check that the chain is stable."
        )
    if (bias := float(diagnostics["early_bias"])) > _MAX_EARLY_BIAS:
        return (
            f"The first quarter of the chains differs from the rest by {bias:.0f} standard "
            "errors, so the estimate is biased by the start. Raise warmup."
        )
    least = max(_MAX_CORRELATION, 3.5 / chains**0.5)
    if (
        steps >= _STEPS_TO_JUDGE_CHAINS
        and (correlation := _between_halves(residuals(*totals), chains)) > least
    ):
        return (
            f"The chains disagree: the two halves of each have correlation {correlation:.2f}, so "
            "the estimate depends on where they began. Raise num_steps. If it stays, the model has "
            "several wells or closed classes."
        )
    return ""


def _between_halves(terms: PyTree, chains: int) -> float:
    rows = np.concatenate(
        [x.reshape(chains, len(x) // chains, -1) for x in jax.tree.leaves(terms)], 2
    )
    first, second = (x.sum(1) for x in np.array_split(rows, 2, axis=1))
    with np.errstate(all="ignore"):
        return np.nan_to_num(2 * (first * second).sum(0) / (first**2 + second**2).sum(0)).max()
