"""Quantiles of the long-run law, from several chains."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain, states
from ..._core.chain import Chain
from ..._core.checks import check_choice, check_count, check_key, is_traced
from ..._core.counts import Count
from ..._core.estimate import Estimate, with_status
from ..._core.states import one_like
from ..._core.status import Status, first_failure, flag
from ..._core.types import Devices, Reward, State
from ..._engine.compile import call_compiled
from ..._engine.deadline import OutOfTime
from ..._engine.derivatives import refuse_derivatives
from ..._engine.devices import Placement, power_below, size_of
from ..._engine.functions import TracedFunction
from ..._engine.recorder import block_rows
from ...stats._quantiles import (
    average_estimate,
    check_levels,
    inverted_errors,
    pooled_estimate,
    ranks_of,
)
from ..evidence.evidence import Evidence
from ..shared import rewards
from ..shared.averaging import Averaging, Walk, diagnose_path, first_state
from ..shared.chains import LONGEST_CHAIN, Blocks, Chains, chain_starts, longest_block, warm_up
from ..shared.failures import checked
from ..shared.rewards import always, flatten, unflatten
from ..shared.room import with_room
from ..stopping.chains import LongChains
from ..stopping.driver import drive, no_estimate
from ..stopping.goal import optional_goal
from . import ladder
from .replay import Replay, count_type
from .rounds import Reruns
from .selection import Bounds, Survey, select

_MAX_CELLS, _MAX_BINS = 2**20, 2**16
_MIN_BINS, _MIN_POOLED_BINS = 2**8, 2**13
_FIRST_OUTPUTS, _FIRST_STEPS, _MANY_OUTPUTS = 2**19, 2048, 2**24
_CHAINS_TO_DETECT, _MOST_OUTPUTS = 32, 2**31

_MESSAGES = {
    Status.NOT_FINITE: "The output or the state is NaN or infinite, or a weight is negative; a "
    "chain was at state {state}. If the state grows without bound, the chain is unstable.",
    Status.TOO_FEW_OBSERVATIONS: "The weight was 0 all through a run, so there is no quantile. "
    "Check the weight, or run for longer.",
    Status.NOT_CONVERGED: "The outputs are too close to 0 to be told apart. Scale them up.",
}


@with_room
def quantile(
    key: PRNGKeyArray,
    model: Chain,
    output: Reward,
    levels: Any,
    *,
    num_steps: int | None = None,
    num_chains: int | None = None,
    warmup: int | None = None,
    method: str = "pooled",
    num_batches: int | None = None,
    start: Any = None,
    weight: Reward | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    devices: Devices = None,
) -> Estimate:
    """Estimate quantiles of an output's long-run law, which may be discrete.

    No output is stored: the run is replayed from its key, usually once, to narrow in.

    >>> queue, key = jaxmc.models.MM1(1.0, 2.0), jax.random.key(0)
    >>> jaxmc.quantile(key, queue, lambda x: x, [0.6, 0.9], num_steps=10**4, num_chains=32).value
    Array([1., 3.], dtype=float32)

    Args:
        key: A random key, typed or legacy.
        model: The chain.
        output: A function of the state, weighted by the time spent there; or one wrapped
            in `on_transition`, which counts once for each transition.
        levels: One level or several. The value has their shape, then the output's.
        num_steps: The outputs from each chain, after its warm-up.
        num_chains: The number of independent chains: by default 256 on a CPU and 32,768 on an
            accelerator.
        warmup: The steps that each chain discards first. By default, `num_steps // 10`, or
            in a growing run as many as it takes for the output's mean to settle.
        method: "pooled" is order statistic `ceil(level * n)` of all n outputs. "average"
            is the mean of each chain's own, whose bias more chains do not reduce.
        num_batches: The batches in each chain, from which the pooled interval comes. By
            default, enough for 32 in all.
        start: The first state, or one for each chain, stacked.
        weight: A scalar reward that weights each output, in place of time. A boolean one
            picks out the steps that count.
        rtol: In place of `num_steps`, a precision to grow the run to. It is as in
            `steady_state`, as are `atol`, `max_seconds`, `max_steps` and `progress`.
        devices: A list of devices, or a mesh, to share the chains.

    Returns:
        An `Estimate`, whose diagnostic is the number of `passes` over the run.
    """
    limits = {"rtol": rtol, "atol": atol, "max_seconds": max_seconds, "max_steps": max_steps}
    goal = optional_goal("quantile", ("num_steps", num_steps), progress, **limits)
    key = check_key(key)
    model = chain.for_long_run(model, is_averaged=False)
    check_choice("method", method, ("pooled", "average"))
    levels = jnp.asarray(levels, float) if is_traced(levels) else check_levels(levels)
    pooled, placement = method == "pooled", Placement(devices)
    if num_chains is None:
        num_chains = _default_chains(placement, model, num_steps if pooled else None)
    count = check_count("num_chains", num_chains)
    placement = placement.for_lanes(count)
    if not pooled and count == 1:
        raise ValueError('An average needs at least two chains. Use method="pooled" for one.')
    if goal is not None:
        num_steps = max(_FIRST_OUTPUTS // count, _FIRST_STEPS)
    discarded = 0 if goal is not None and warmup is None else warmup
    chains = Chains.of(num_steps, count, num_batches if pooled else 1, discarded)
    starts = chain_starts(key, model, start, count)
    job = _Outputs.of(model, starts, output, weight)

    pools, most = (1 if pooled else count), int(np.iinfo(count_type()).max)
    outputs = chains.steps * count // pools
    if outputs > most:
        raise ValueError(f"Ranking {outputs:,} outputs needs 64-bit counts. Enable jax_enable_x64.")
    # A growing run must keep its shapes, so its bins are those of a long one.
    outputs = outputs if goal is None else _MANY_OUTPUTS // pools
    width = sum(x.size for x in jax.tree.leaves(job.output.results)) * pools

    evidence = Evidence(model, first_state(model, None))

    def run(key: PRNGKeyArray, starts: State, steps: int) -> Estimate:
        estimate, state = call_compiled(
            _quantile,
            placement,
            key=key,
            job=job.replace(starts=starts),
            warmup=chains.warmup if chains.warmup.any() else None,
            blocks=Blocks(Count.of(steps), chains.batches),
            steps=Count.of(steps * count),
            levels=levels,
            ranks=None if job.weight is not None else _ranks(levels, steps * count // pools),
            pooled=pooled,
            rows=longest_block(chains, block_rows(count)),
            bins=_bins(outputs, width, _MIN_POOLED_BINS if pooled else _MIN_BINS),
            fine_bins=_bins(outputs // 64, width * levels.size, _MIN_BINS),
        )
        evidence.state = state
        return checked(estimate, model, state, _MESSAGES)

    if goal is None:
        estimate = run(key, starts, chains.steps)
        evidence.warn(chains.steps * count)
        if chains.batches > 1:
            evidence.warn_if_absorbed(0, chains.batches, None if start is None else starts)
        return estimate
    warming = None
    if count >= _CHAINS_TO_DETECT:
        walk = Averaging(model, starts, _finite(output), None)
        warming = LongChains(placement, walk, max_steps=goal.max_steps)
    elif warmup is None:
        raise ValueError(
            f"Detecting the warm-up takes {_CHAINS_TO_DETECT} chains or more. Raise num_chains, "
            "or give warmup."
        )
    limit = min(most * pools, LONGEST_CHAIN * count)
    rounds = Reruns(run, starts, warming, chains.steps, is_warm=warmup is not None, limit=limit)
    try:
        return drive(key, rounds, goal, placement, evidence.objection)
    except OutOfTime:
        return no_estimate(job.output.results, levels.shape)


def _finite(output: Reward) -> Reward:
    """With 0 for what is not, which may have a quantile, or no weight, but has no mean."""

    def finite(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda *x: jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), function(*x))

    counted = rewards.as_fraction(output, None, "weight")[0]
    return rewards.map_reward("output", counted, finite, lambda f: rewards.OnTransition(finite(f)))


def _default_chains(placement: Placement, model: Chain, num_steps: Any) -> int:
    """An accelerator takes more, as long as their outputs can be counted in 32 bits."""
    if placement.on_cpu or num_steps is None:
        return placement.default_lanes
    most = _MOST_OUTPUTS // check_count("num_steps", num_steps)
    return placement.width_for(most, size_of(first_state(model, None)))


def _ranks(levels: Any, outputs: int) -> Any:
    if not is_traced(levels):
        return ranks_of(levels, outputs).astype(count_type())
    # A level such as 0.07 is a little off in binary, which must not raise a whole rank by 1.
    ranks = jnp.ceil(levels.ravel() * float(outputs) * (1 - jnp.finfo(levels.dtype).eps))
    return ranks.astype(count_type())


def _bins(outputs: int, histograms: int, least: int) -> int:
    wanted = min(outputs, _MAX_BINS, _MAX_CELLS // histograms)
    return max(power_below(wanted), least)


@final
class _Outputs(Walk):
    output: TracedFunction
    weight: TracedFunction | None

    @staticmethod
    def of(model: Chain, starts: State, output: Reward, weight: Reward | None) -> "_Outputs":
        like = one_like(starts)
        output, weight = rewards.as_fraction(output, weight, "weight")
        traced = rewards.trace_reward("output", output, like)
        if weight is None and chain.defines(model, "holding_time"):
            if rewards.is_mixed(output):
                raise ValueError(
                    "Outputs of states are weighted by time, and those of transitions are not. "
                    "Call quantile once for each kind, or pass weight=."
                )
            weight = None if rewards.has_transitions(output) else always
        weigh = None if weight is None else rewards.trace_reward("weight", weight, like)
        if weigh is not None and [x.shape for x in jax.tree.leaves(weigh.results)] != [()]:
            raise ValueError(
                "weight must return one number, as must the given= of an output. Call quantile "
                "once for each weight, or for each delay and station."
            )
        return _Outputs(model, starts, traced, weigh)

    def advance(self, key: PRNGKeyArray, carry: State) -> tuple[State, PyTree, Bool[Array, ""]]:
        following = chain.checked_step(self.model, key, carry)
        time = chain.checked_holding_time(self.model, carry)
        weight = None if self.weight is None else flatten(self.weight(carry, following, time))[0]
        values = flatten(self.output(carry, following, jnp.ones(())))
        return following, (values, weight), jnp.asarray(False)

    def diagnose(self, carry: State, totals: PyTree) -> Int[Array, ""]:
        return diagnose_path(self.model, carry, None)


def _quantile(
    placement: Placement,
    *,
    key: PRNGKeyArray,
    job: _Outputs,
    warmup: Int[Array, " parts"] | None,
    blocks: Blocks,
    steps: Count,
    levels: Float[Array, "..."],
    pooled: bool,
    rows: int,
    **search: Any,
) -> tuple[Estimate, State]:
    """The pooled estimator of equation (3), or the average of (4). `search` goes to `select`."""
    # With no warm-up, there is one loop fewer to compile.
    skipped, failure = Count.of(0), None
    if warmup is not None:
        starts, skipped, failure = warm_up(placement, key, job.model, job.starts, warmup)
        job = job.replace(starts=starts)
    first, flat = job.start(jnp.int32(0)), refuse_derivatives(levels).ravel()
    centres = jnp.nan_to_num(flatten(job.output(first, first, jnp.ones(()))), posinf=0, neginf=0)
    replay = Replay(placement, key, job, skipped, blocks, rows=rows, pooled=pooled)
    bounds, survey, status = select(replay, levels=flat, centres=centres, **search)

    def shaped(x: Array, axis: int = 0) -> PyTree:
        """From axes (components, levels) at `axis` to the levels' shape, then the output's."""
        shape = *x.shape[:axis], *levels.shape, *x.shape[axis + 2 :], -1
        return unflatten(jnp.moveaxis(x, axis, -1).reshape(shape), job.output.results)

    if pooled:
        errors = shaped(_errors(bounds, survey, flat, steps.to_float()))
        errors = jax.tree.map(lambda x: jnp.moveaxis(x, levels.ndim, -1), errors)
        estimate = pooled_estimate(shaped(bounds.low[:, 0]), errors, steps)
    else:
        estimate = average_estimate(shaped(bounds.low.swapaxes(0, 1), axis=1), steps)
    state = survey.tally.failure()[1]
    if failure is not None:
        status, state = states.select(failure[0] == Status.OK, (status, state), failure)
    no_level = flag(~jnp.all((flat > 0) & (flat < 1)), Status.NOT_FINITE)
    status = first_failure(status, no_level, estimate.status)
    return with_status(estimate, status, passes=bounds.passes), state


def _errors(bounds: Bounds, survey: Survey, levels: Array, count: Array) -> Array:
    """The law of each pooled quantile's error, with axes (components, levels, points)."""
    totals = survey.tally.totals.ravel().astype(float)
    # Where few outputs have weight, the groups' totals vary as counts of that many would.
    count = jnp.fmin(count, 1 / jnp.sum((totals / totals.sum() - 1 / len(totals)) ** 2))

    def one(ladders: Array, value: Array, by_batch: Any) -> Array:
        def inverse(shares: Array) -> Array:
            return jax.vmap(ladder.read)(ladders, value, shares - levels[:, None])

        under, up_to = (jax.lax.collapse(x, 0, 2).astype(float) for x in by_batch)
        return inverted_errors(value, levels, under, up_to, totals, count, inverse)

    ladders, values = jax.tree.map(lambda x: x[:, 0], (bounds.ladders, bounds.low))
    return jax.vmap(one, (0, 0, 2))(ladders, values, (bounds.under, bounds.up_to))
