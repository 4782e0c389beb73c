"""Answers from whole paths: a fixed number of them, or as many as a goal takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._core import chain, states
from ..._core.checks import INT32_ROOM, is_traced, is_transformed
from ..._core.counts import Count, even_parts
from ..._core.estimate import Estimate, value_alone_differentiable, with_status
from ..._core.status import Status, first_failure, flag, warn
from ..._core.types import State
from ..._core.uniforms import open_uniform
from ..._engine.compile import call_compiled, on_host
from ..._engine.derivatives import Varied, with_jacobian
from ..._engine.devices import Placement, power_below, size_of
from ..._engine.jobs import Job, Tally, forked
from ..._engine.readings import run_readings
from ...stats._samples import in_float64
from ...stats._tails import heavy_tails
from ..shared.cycles import share_out
from ..shared.failures import raise_unless_ok
from ..stopping.cycles import Cycles, Round
from ..stopping.driver import drive, longest_round, without_error_bar
from ..stopping.goal import Goal
from ..stopping.pool import Sums, epsilon
from .errors import Lenient, as_estimate, pareto_k, summarise, what_is_known
from .paths import Paths, is_lost
from .question import DIVERGES, Question
from .scores import ScoredPaths

_FIRST_QUOTA, _PATHS_TO_JUDGE = 8, 256
# Each lane has a table of readings. More lanes than the fewest are used while all fit in this.
_FEWEST_LANES, _MOST_CELLS = 256, 2**21


class Run(NamedTuple):
    sums: Sums  # The readings and the number of paths, with axes (lanes, readings, columns).
    steps: Count
    status: Int[Array, ""]
    state: State  # Of a lane that shows the status.


def with_num_paths(
    key: PRNGKeyArray, question: Question, placement: Placement, *, num_paths: int, cap: int
) -> Estimate:
    placement, quotas = share_out(
        num_paths, None, placement, lambda at: _lanes(question, at, num_paths)
    )
    estimate, run = _launch(_fixed, key, question, placement, quotas, cap)
    if not is_traced((run.status, run.state, question)):
        _check(question, run._replace(status=estimate.status), cap, estimate)
    if is_transformed():
        return estimate
    if doubtful := without_error_bar(estimate):
        warn(
            f"There is no error bar for {doubtful}: it was the same on all {num_paths:,} paths, so "
            "it may depend on events too rare to have been seen. Raise num_paths, or leave it out."
        )
    elif quotas.min() >= _PATHS_TO_JUDGE and (k := pareto_k(question, run.sums)):
        warn(heavy_tails(k, "paths"))
    return estimate


def to_goal(
    key: PRNGKeyArray, question: Question, placement: Placement, *, goal: Goal, cap: int
) -> Estimate:
    groups = _lanes(question, placement, 0)

    def more(key: PRNGKeyArray, quotas: np.ndarray) -> Round:
        total = int(quotas.sum(dtype=np.int64))
        quotas = even_parts(total, _lanes(question, placement, total))
        run = _launch(_run, key, question, placement, quotas, cap)
        _check(question, run, cap)
        return Round(run.sums.folded(groups), int(run.steps.value()))

    def estimate(sums: Sums, steps: float) -> Estimate:
        summary = in_float64(
            summarise, Sums(*question.fraction(*sums)), sums.below, known, epsilon()
        )
        figures = {"num_paths": sums.below[:, 0].sum(), "pareto_k": pareto_k(question, sums)}
        return jax.device_put(as_estimate(question, summary, Count.of(int(steps)), figures))

    known = on_host(what_is_known, question)
    longest = longest_round(question.starts.states)
    rounds = Cycles(more, estimate, groups, longest, 1 if goal.has_budget else _FIRST_QUOTA)
    return drive(key, rounds, Lenient(*goal), placement, lambda _: "")


def _lanes(question: Question, placement: Placement, num_paths: int) -> int:
    room = _MOST_CELLS // (question.num_readings * question.amounts.results.size)
    held = 2 * size_of(question.starts.states) // len(question.starts.probabilities)
    return min(placement.lanes_for(num_paths, held), power_below(max(room, _FEWEST_LANES)))


def _launch(
    core: Any, key: PRNGKeyArray, question: Question, placement: Placement, quotas: Any, cap: int
) -> Any:
    # Readings are free, and so are the steps that a discrete-time horizon is known to take.
    times, free = question.times, question.num_readings
    if times is not None and not chain.defines(question.model, "holding_time"):
        free += 0 if is_traced(times) else times.ascending[-1]
    placement, most = placement.for_lanes(len(quotas)), np.int32(min(cap + free, INT32_ROOM))
    return call_compiled(core, placement, key=key, question=question, quotas=quotas, cap=most)


def _run(
    placement: Placement, *, key: PRNGKeyArray, question: Question, quotas: Array, cap: Array
) -> Run:
    def run(job: Job, key: Array, quotas: Array, cap: Array) -> Tally:
        return forked(placement, run_readings, quotas, key=key, job=job, cap=cap, num_rows=num_rows)

    def plain(question: Question, firsts: Array, key: Array, quotas: Array, cap: Array) -> Any:
        tally = run(Paths(question, firsts), key, quotas, cap)
        (sums, paths), (status, walker) = tally.totals, tally.failure()
        paths = jnp.broadcast_to(paths.astype(float)[:, None, None], (len(quotas), num_rows, 1))
        return jnp.concatenate([sums, paths], 2), (tally.steps.total(), status, walker.state)

    def sloped(varied: Varied, question: Question, firsts: Array, *others: Array) -> Any:
        tally = run(ScoredPaths(Paths(question, firsts, whole=True), varied), *others)
        (sums, _), (status, carry) = tally.totals, tally.failure()
        sums = sums.reshape(*sums.shape[:2], question.amounts.results.size + 1, -1)
        ends = np.cumsum([x.size for x in varied.zeros(question)])[:-1]
        slopes = jnp.split(sums[..., 1:], ends, -1)
        return sums[..., 0], slopes, (tally.steps.total(), status, carry.walker.state)

    num_rows = question.num_readings
    lanes_key, start_key = jax.random.split(key)
    firsts = jnp.zeros(1, jnp.int32)
    if len(chances := jax.lax.stop_gradient(question.starts.probabilities)) > 1:
        ends = jnp.cumsum(chances)
        firsts = jnp.searchsorted(ends, open_uniform(start_key, quotas.shape) * ends[-1])
    totals, (steps, status, state) = with_jacobian(
        plain, sloped, question, firsts.astype(jnp.int32), lanes_key, quotas, cap
    )
    # Traced arguments that are out of range have become NaN.
    is_invalid = states.has_nan((question.times, question.rate))
    status = first_failure(flag(is_invalid, Status.NOT_FINITE), status)
    return Run(Sums(totals[..., :-1], totals[..., -1:]), steps, status, state)


def _fixed(
    placement: Placement, *, key: PRNGKeyArray, question: Question, quotas: Array, cap: Array
) -> tuple[Estimate, Run]:
    run = _run(placement, key=key, question=question, quotas=quotas, cap=cap)
    sums, num_paths = Sums(*question.fraction(*run.sums)), quotas.astype(float).sum()
    summary = summarise(sums, run.sums.below, what_is_known(question), epsilon())
    figures = {"num_paths": num_paths, "mean_cycle_steps": run.steps.to_float() / num_paths}
    is_empty = jnp.any((sums.below != 0).sum(0) < 2)
    status = first_failure(
        run.status,
        flag(is_empty, Status.TOO_FEW_OBSERVATIONS),
        flag(~jnp.isfinite(summary.value).all(), Status.NOT_FINITE),
    )
    estimate = with_status(as_estimate(question, summary, run.steps, figures), status)
    return value_alone_differentiable(estimate), jax.lax.stop_gradient(run)


def _check(question: Question, run: Run, cap: int, result: Any = None) -> None:
    if run.status == Status.OK:
        return
    unended = f"A path had not ended after {cap:,} steps, and was at state {{state}}. "
    if question.rate is not None:
        unended += (
            "If the rates or the reward grow as fast as they are discounted, the total may "
            "diverge: lower factor. Otherwise the chain explodes, or the discount is that slow: "
            "check the rates, or raise max_cycle_steps."
        )
    elif not question.is_passage:
        unended += (
            "Either the chain explodes, with endless transitions in a finite time, or the horizon "
            "is that long. Check the rates, or raise max_cycle_steps."
        )
    elif not question.cumulative:
        unended += (
            "It may never reach the target. Say when to give up with avoid= or within=, or raise "
            "max_cycle_steps."
        )
    elif on_host(is_lost, question, run.state):
        unended = (
            "A path was absorbed at state {state}, so the target may be missed and the mean time "
            "to reach it is infinite. Add that state to the target, or use hitting_probability."
        )
    else:
        unended += (
            "It may never reach the target, and then the mean time is infinite. Check that with "
            "hitting_probability and within=, or raise max_cycle_steps."
        )
    empty = (
        "A reward with given= had next to nothing to average: hardly any path had a transition "
        "that passes its test in time. Check the test, ask at later times, or raise num_paths."
    )
    messages = {Status.CYCLE_TOO_LONG: unended, Status.TOO_FEW_OBSERVATIONS: empty}
    if question.rate is not None and not states.has_nan(run.state):
        messages[Status.NOT_FINITE] = f"The reward is not finite, or overflowed. {DIVERGES}"
    raise_unless_ok(run.status, run.state, question.model, messages, result)
