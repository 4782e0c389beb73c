"""Prediction for a partly observed chain: E[target(X_t) | observe(X_0) = y], in steady state."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ..._core import states
from ..._core.chain import Chain, for_long_run
from ..._core.checks import INT32_ROOM, check_count, check_key, is_traced, is_transformed
from ..._core.counts import Count
from ..._core.estimate import Estimate, noted, value_alone_differentiable, with_status
from ..._core.status import Status, warn
from ..._core.types import Devices, State
from ..._engine.compile import call_compiled
from ..._engine.deadline import OutOfTime
from ..._engine.derivatives import Varied, with_jacobian
from ..._engine.devices import Placement, size_of
from ..._engine.jobs import Tally, forked
from ..._engine.recorder import block_rows
from ..._engine.streams import MAX_LANES
from ..batch_means import doubt, segments_to_judge, warning_signs
from ..evidence.evidence import Evidence
from ..gradients.exposure import expose
from ..shared.averaging import first_state, one_start
from ..shared.chains import Blocks, Chains, chain_starts, longest_block, warm_up
from ..shared.cycles import find_cycles, share_out, starts_at_random
from ..shared.failures import raise_unless_ok
from ..shared.room import with_room
from ..stopping.cycles import Cycles, Round
from ..stopping.driver import drive, longest_round, no_estimate
from ..stopping.goal import Goal, optional_goal
from ..stopping.pool import Sums, pooled
from .answers import checked_forecast, forecast, fraction, is_uncertain, shaped, too_long_message
from .futures import MOST_LANES
from .main_path import MainPath, gather
from .pilot import best_num_paths
from .questions import Question, ask
from .scored import ScoredQuestion
from .visits import PILOT_PATHS


@with_room
def predict(
    key: PRNGKeyArray,
    model: Chain,
    observe: Callable[[State], PyTree],
    observed: Any,
    *,
    horizon: Any,
    num_cycles: int | None = None,
    num_paths: int = 1,
    target: Callable[[State], PyTree] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    start: Any = None,
    regeneration: Any = None,
    max_cycle_steps: int = 1_000_000,
    num_lanes: int | None = None,
    devices: Devices = None,
) -> Estimate:
    """Forecast a stationary chain of which only `observe(state)` is seen, by regeneration.

    >>> queue, key = jaxmc.models.SlottedQueue(0.4), jax.random.key(0)
    >>> busy = jaxmc.predict(key, queue, lambda x: x > 0, False, horizon=[0, 1], num_cycles=10**6)
    >>> [round(value, 2) for value in busy.value.tolist()]
    [0.0, 0.4]

    Args:
        key: A random key, typed or legacy.
        model: The chain.
        observe: A function from a state to what is seen of it: a number, array or pytree.
        observed: The value seen now, or several along a leading axis.
        horizon: How far ahead, or several horizons: whole steps, or times if the chain
            has holding times.
        num_cycles: The number of regeneration cycles.
        num_paths: The futures averaged at each visit, the main path's included.
        target: What to forecast. By default, `observe`.
        rtol: In place of `num_cycles`, a precision to grow the run to. It is as in
            `steady_state`, as are `atol`, `max_seconds`, `max_steps` and `progress`.
        start: As in `regenerative`, as are the remaining arguments.

    Returns:
        An `Estimate`, with an axis for several observed values, then one for several
        horizons, then the target's. Its diagnostic `seen_in` counts the lanes that saw
        each observed value.
    """
    limits = {"rtol": rtol, "atol": atol, "max_seconds": max_seconds, "max_steps": max_steps}
    goal = optional_goal("predict", ("num_cycles", num_cycles), progress, **limits)
    key, placement = check_key(key), Placement(devices)
    model = for_long_run(model, is_averaged=False)
    if goal is not None:
        # Each round sets its own quotas, and the first must be short.
        num_cycles = MAX_LANES
        num_lanes = placement.default_lanes if num_lanes is None else num_lanes
    asked = {"observe": observe, "observed": observed, "horizon": horizon, "target": target}
    question = ask(model, **asked, num_paths=num_paths, num_lanes=_least(num_lanes, placement))
    placement, quotas = _share_out(question, num_cycles, num_lanes, placement)
    job = _in_cycles(
        key, question, quotas, start=start, regeneration=regeneration, cap=max_cycle_steps
    )
    if goal is not None:
        evidence = Evidence(model, first_state(model, None))
        rounds = _rounds(placement, job, goal, evidence, has_target=target is not None)
        try:
            return drive(key, rounds, goal, placement, evidence.objection)
        except OutOfTime:
            axes = question.axes.observed + question.axes.horizons
            return no_estimate(question.target.results, axes)
    return checked_forecast(*call_compiled(_predict, placement, key=key, job=job), job)


@with_room
def choose_num_paths(
    key: PRNGKeyArray,
    model: Chain,
    observe: Callable[[State], PyTree],
    observed: Any,
    *,
    horizon: Any,
    num_cycles: int,
    target: Callable[[State], PyTree] | None = None,
    start: Any = None,
    regeneration: Any = None,
    max_cycle_steps: int = 1_000_000,
    num_lanes: int | None = None,
    devices: Devices = None,
) -> int:
    """The `num_paths`, up to 1,000, that gives `predict` the least variance times steps.

    It runs a pilot of `num_cycles` cycles, on the host. The arguments are `predict`'s.
    """
    key, placement = check_key(key), Placement(devices)
    model = for_long_run(model, is_averaged=False)
    asked = {"observe": observe, "observed": observed, "horizon": horizon, "target": target}
    least = _least(num_lanes, placement)
    question = ask(model, **asked, num_paths=PILOT_PATHS, num_lanes=least, is_pilot=True)
    placement, quotas = _share_out(question, num_cycles, num_lanes, placement)
    job = _in_cycles(
        key, question, quotas, start=start, regeneration=regeneration, cap=max_cycle_steps
    )
    pilot = checked_forecast(*call_compiled(_pilot, placement, key=key, job=job), job)
    best = pilot.diagnostics["best"]
    if is_traced(best):
        raise TypeError("choose_num_paths returns a Python int, so call it outside jit and vmap.")
    return int(best)


@with_room
def predict_long_run(
    key: PRNGKeyArray,
    model: Chain,
    observe: Callable[[State], PyTree],
    observed: Any,
    *,
    horizon: Any,
    num_steps: int,
    num_paths: int = 1,
    target: Callable[[State], PyTree] | None = None,
    num_chains: int = 1,
    num_batches: int | None = None,
    warmup: int | None = None,
    start: Any = None,
    devices: Devices = None,
) -> Estimate:
    """`predict`'s forecast, from the visits along one long path, with a batch-means interval.

    It needs no regeneration. The arguments from `num_steps` on that `predict` lacks are as
    in `batch_means`, and `seen_in` counts batches.
    """
    key, chains = check_key(key), Chains.of(num_steps, num_chains, num_batches, warmup)
    model = for_long_run(model, is_averaged=False)
    asked = {"observe": observe, "observed": observed, "horizon": horizon, "target": target}
    question = ask(model, **asked, num_paths=num_paths, num_lanes=chains.number)
    starts = chain_starts(key, model, start, chains.number)
    job = MainPath(question, starts, quotas=np.ones(chains.number, np.int32))
    segments = chains.batches * segments_to_judge(chains)
    estimate, state, signs, totals = call_compiled(
        _long_run,
        Placement(devices).for_lanes(chains.number),
        key=key,
        job=job,
        warmup=chains.warmup,
        blocks=Blocks(Count.of(chains.steps), segments),
        batches=chains.batches,
        rows=longest_block(chains._replace(batches=segments), block_rows(chains.number)),
    )
    estimate = checked_forecast(estimate, state, job)
    given = None if start is None else starts
    Evidence(model, state).warn_if_absorbed(estimate.stderr, chains.batches, given)
    if not is_transformed() and (why := doubt(signs, totals, chains.number, chains.steps)):
        warn(why.replace("{state}", states.describe(state)))
    return estimate


def _least(num_lanes: Any, placement: Placement) -> int:
    return placement.default_lanes if num_lanes is None else check_count("num_lanes", num_lanes, 2)


def _share_out(
    question: Question, num_cycles: Any, num_lanes: Any, placement: Placement
) -> tuple[Placement, np.ndarray]:
    """A lane holds its states up to the horizon. More lanes would leave a future fewer steps."""
    cycles = check_count("num_cycles", num_cycles, 2)
    held = size_of(first_state(question.model, None)) * (
        question.reach + 2 * block_rows(MOST_LANES)
    )
    return share_out(
        cycles, num_lanes, placement, lambda at: min(at.lanes_for(cycles, held), MOST_LANES)
    )


def _in_cycles(
    key: PRNGKeyArray,
    question: Question,
    quotas: np.ndarray,
    *,
    start: Any,
    regeneration: Any,
    cap: Any,
) -> MainPath:
    cap = np.int32(check_count("max_cycle_steps", cap, maximum=INT32_ROOM // 2))
    first, ends_cycle, delayed = find_cycles(question.model, start, regeneration)
    starts = one_start(first)
    if question.model._start_law(start) is not None:
        starts, delayed = chain_starts(key, question.model, start, len(quotas)), True
    return MainPath(question, starts, quotas, ends_cycle, delayed, max_cycle_steps=cap)


def _rounds(
    placement: Placement, job: MainPath, goal: Goal, evidence: Evidence, *, has_target: bool
) -> Cycles:
    """The rounds of a run that grows to a goal."""
    question, lanes = job.question, len(job.quotas)

    def run(key: PRNGKeyArray, quotas: np.ndarray) -> Round:
        sized = dataclasses.replace(job, quotas=quotas)
        sums, steps, failure = call_compiled(_sums, placement, key=key, job=sized)
        raise_unless_ok(*failure, question.model, {Status.CYCLE_TOO_LONG: too_long_message(job)})
        evidence.state = failure[1]
        return Round(sums, int(steps.value()))

    def estimate(sums: Sums, steps: float) -> Estimate:
        mean = pooled(sums, steps, None, is_uncertain(question, has_target))
        visits = jax.tree.leaves(sums.below)[0].reshape(lanes, *question.axes.observed, -1)
        seen = jax.device_put(np.sum(visits[..., 0] != 0, axis=0, dtype=np.int32))
        return noted(mean, seen_in=seen)

    # Each visit may start futures, which are slower than the steps of a plain run.
    longest = longest_round(job.starts) / 4
    return Cycles(run, estimate, lanes, longest, 1 if goal.has_budget else math.inf)


def _run_cycles(placement: Placement, key: PRNGKeyArray, job: MainPath) -> Tally:
    return forked(placement, _gathered, job.quotas, key=key, job=job)


def _gathered(placement: Placement, *, key: PRNGKeyArray, job: MainPath, quotas: Array) -> Tally:
    job, keys = dataclasses.replace(job, quotas=quotas), jax.random.split(key)
    return placement.spread(gather, len(quotas), keys=keys, job=job, rows=block_rows(len(quotas)))


def _sums(
    placement: Placement, *, key: PRNGKeyArray, job: MainPath
) -> tuple[Sums, Count, tuple[Array, State]]:
    tally = _run_cycles(placement, key, job)
    above, below, steps = fraction(tally, job.question)
    return Sums(shaped(above, job.question), shaped(below, job.question)), steps, tally.failure()


def _predict(placement: Placement, *, key: PRNGKeyArray, job: MainPath) -> tuple[Estimate, State]:
    def with_futures(tally: Tally, futures: Array | None) -> Tally:
        return tally._replace(totals=tally.totals._replace(futures=futures))

    def plain(question: Question, key: Array, job: MainPath) -> tuple[Array, Tally]:
        tally = _run_cycles(placement, key, dataclasses.replace(job, question=question))
        return tally.totals.futures, with_futures(tally, None)

    def sloped(varied: Varied, question: Question, key: Array, job: MainPath) -> PyTree:
        scored: Any = ScoredQuestion(question, varied, starts_at_random(job.ends_cycle))
        futures, tally = plain(scored, key, job)
        return *scored.separate(futures, tally.totals.visits), tally

    model = expose(job.question.model, job.start(jnp.int32(0)).state, placement.has_threads)
    question = dataclasses.replace(job.question, model=model)
    rest = dataclasses.replace(job, question=None)
    futures, tally = with_jacobian(plain, sloped, question, key, rest)
    estimate, state = forecast(with_futures(tally, futures), question)
    return value_alone_differentiable(estimate), state


def _long_run(
    placement: Placement,
    *,
    key: PRNGKeyArray,
    job: MainPath,
    warmup: Int[Array, " parts"],
    blocks: Blocks,
    batches: int,
    rows: int,
) -> tuple[Estimate, State, dict[str, Array], PyTree]:
    """Equation (1), along each chain after its warm-up. `blocks` cuts each batch into segments."""
    starts, skipped, failure = warm_up(placement, key, job.question.model, job.starts, warmup)
    job = dataclasses.replace(job, starts=starts)
    # The main path keeps the caller's key, so it is the one that `simulate` gives.
    keys = jnp.stack([key, jax.random.split(key, 3)[2]])
    tally = placement.spread(
        gather, len(job.quotas), keys=keys, job=job, rows=rows, blocks=blocks, skipped=skipped
    )
    sums = jax.tree.map(lambda x: x.reshape(len(x), batches, -1, *x.shape[2:]).sum(2), tally.totals)
    batched = tally._replace(totals=sums)
    estimate, state = forecast(batched, job.question)
    segments, whole = (fraction(x, job.question)[:2] for x in (tally, batched))
    status, state = states.select(failure[0] == Status.OK, (estimate.status, state), failure)
    by_chain = jax.tree.map(
        lambda x: x.reshape(len(job.quotas), -1, *x.shape[1:]), (segments, whole)
    )
    return with_status(estimate, status), state, warning_signs(*by_chain), segments


def _pilot(placement: Placement, *, key: PRNGKeyArray, job: MainPath) -> tuple[Estimate, State]:
    tally = _run_cycles(placement, key, job)
    estimate, state = forecast(tally, job.question)
    best = best_num_paths(tally, job.question.model)
    return with_status(estimate, estimate.status, best=best), state
