"""The sandwich of Fourneau, Guiraud and Strozecki: which intervals to run, round by round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._core import states
from ..._core.chain import Chain
from ..._core.counts import Count
from ..._core.order import in_order
from ..._core.status import Status, first_failure, flag
from ..._core.types import State
from ..._engine.devices import Placement
from ..._engine.jobs import Tally, repeat, start_job
from ..._engine.sums import Totals
from ..shared.averaging import Averaging
from .pairs import Pair, Pairs

POLICIES = ("ordered", "balanced", "fixed", "one_bound")

_equal = jax.vmap(states.equal)
_select = jax.vmap(states.select)


class Plan(NamedTuple):
    offsets: Count  # Each interval's first step.
    lengths: Int[Any, " intervals"]  # Any empty ones come last.
    policy: str
    workers: int
    # Whether the steps before each meeting must be run too, or only the starts are wanted.
    fills_gaps: bool


class Intervals(NamedTuple):
    """What is known of each interval.

    With "one_bound", `lower` is its best start so far and `upper` the one last run from.
    """

    lower: State  # Bounds on its first state.
    upper: State
    end: State  # Where the path from `lower` ended.
    is_due: Bool[Array, " intervals"]  # The paper's status ToCompute.
    runs: Int[Array, " intervals"]
    coupling: Int[Array, " intervals"]  # The step at which its paths first met, or -1,
    meeting: State  # and their state there.
    totals: Totals
    work: Count


class Rounds(NamedTuple):
    intervals: Intervals
    number: Int[Array, ""]
    status: Int[Array, ""]
    state: State  # One that shows the status.


def run_rounds(
    placement: Placement, key: Array, walk: Averaging, plan: Plan, *, lower: State, upper: State
) -> Rounds:
    """The main loop of Algorithm 1, as the prose of section 2.1 has it: until nothing is due."""
    count, ordered = len(plan.lengths), plan.policy != "one_bound"

    def run_round(rounds: Rounds) -> Rounds:
        chosen, is_real = jnp.arange(count), rounds.intervals.is_due
        # On a CPU, putting the due ones first also lets whole chunks rest.
        if plan.workers < count or placement.on_cpu:
            chosen, is_real = _choose(rounds.intervals, plan)
        own, offsets = jax.tree.map(lambda x: x[chosen], (rounds.intervals, plan.offsets))
        resumes, corrects = ordered & (own.coupling >= 0), (not ordered) & (own.runs > 0)
        steps = jnp.where(is_real, jnp.where(resumes, own.coupling, plan.lengths[chosen]), 0)
        pairs = Pair.of(own.lower, own.upper, steps, corrects)
        tally = placement.spread(
            _run, plan.workers, key=key, walk=walk, pairs=pairs, offsets=offsets, ordered=ordered
        )
        after: Pair = tally.carry

        has_met, apart = ~after.is_apart(), after.steps_apart
        is_news = has_met & (own.coupling < 0) & (ordered | corrects)
        reached_end = is_real & ~resumes & ~(corrects & has_met)
        updated = own._replace(
            upper=own.upper if ordered else own.lower,
            end=_select(reached_end, after.first, own.end),
            is_due=jnp.zeros_like(is_real),
            runs=own.runs + 1,
            coupling=jnp.where(is_news, apart, own.coupling),
            meeting=_select(is_news, after.meeting, own.meeting),
            totals=own.totals.plus(tally.totals),
            work=own.work.plus(apart).plus(jnp.where(corrects, apart, steps)),
        )
        intervals = _put(rounds.intervals, jnp.where(is_real, chosen, count), updated)
        following = jnp.where(reached_end, chosen + 1, count)
        intervals, strayed = _pass_on(walk.model, intervals, following, after, plan)
        # The true path must arrive where its bounds met. That certifies all that follows.
        missed = is_real & resumes & ~_equal(after.first, own.meeting)
        faults = first_failure(tally.status, flag(missed | strayed, Status.BOUNDS_CROSSED))
        status, pair = tally._replace(status=faults).failure()
        return Rounds(intervals, rounds.number + 1, status, pair.first)

    def goes_on(rounds: Rounds) -> Array:
        # An interval is due again only after the one before it has run, so this ends.
        return jnp.any(rounds.intervals.is_due) & (rounds.status == Status.OK)

    none = jnp.zeros(count, jnp.int32)
    unrun = Intervals(
        lower=lower,
        upper=upper,
        end=lower,
        is_due=plan.lengths > 0,
        runs=none,
        coupling=none - 1,
        meeting=lower,
        totals=start_job(walk, none)[0].totals,
        work=Count(*[none.astype(jnp.uint32)] * 2),
    )
    first = Rounds(unrun, jnp.int32(0), jnp.int32(Status.OK), walk.start(jnp.int32(0)))
    return lax.while_loop(goes_on, run_round, first)


def _choose(intervals: Intervals, plan: Plan) -> tuple[Int[Array, " workers"], Array]:
    """An interval for each worker, by the policies of section 2.1, and whether it has one."""
    count, due = len(plan.lengths), intervals.is_due
    group = jnp.arange(count) // -(-count // plan.workers)
    before = jnp.cumsum(due) - due
    place_in_group = before - before[jnp.searchsorted(group, group)]
    turn = jnp.zeros_like(group)
    if plan.policy == "fixed":
        due &= place_in_group == 0
    elif plan.policy == "balanced":
        turn = jax.ops.segment_sum(intervals.runs, group, plan.workers)[group] + place_in_group
    chosen = jnp.lexsort((turn, ~due))[: plan.workers]
    return chosen, due[chosen]


def _pass_on(
    model: Chain, intervals: Intervals, following: Int[Array, " workers"], ends: Pair, plan: Plan
) -> tuple[Intervals, Bool[Array, " workers"]]:
    """Start each following interval from these ends. Also flags ends outside their old bounds."""
    count = len(plan.lengths)
    exists = (following < count) & (plan.lengths[following] > 0)
    old = jax.tree.map(lambda x: x[following], intervals)
    if plan.policy == "one_bound":
        upper = _select(old.runs > 0, old.upper, ends.first)
        is_due, strayed = (old.runs == 0) | ~_equal(ends.first, upper), False
    else:
        upper = ends.second
        changed = ~(_equal(ends.first, old.lower) & _equal(upper, old.upper))
        # Once an interval's bounds have met, only its exact start has anything more to teach.
        is_useful = (old.coupling < 0) | (plan.fills_gaps & ~ends.is_apart())
        is_due = old.is_due | (changed & is_useful)
        strayed = ~jax.vmap(lambda *x: in_order(model, *x))(old.lower, ends.first, upper, old.upper)
    new = old._replace(lower=ends.first, upper=upper, is_due=is_due)
    return _put(intervals, jnp.where(exists, following, count), new), exists & strayed


def _put(intervals: Intervals, places: Int[Array, " workers"], rows: Intervals) -> Intervals:
    return jax.tree.map(lambda x, y: x.at[places].set(y, mode="drop"), intervals, rows)


def _run(
    placement: Placement,
    numbers: Int[Array, " share"],
    *,
    key: PRNGKeyArray,
    walk: Averaging,
    pairs: Pair,
    offsets: Count,
    ordered: bool,
) -> Tally:
    """Run each worker's pair from its offset in the one stream that `simulate` uses."""
    pair, counter = jax.tree.map(lambda x: x[numbers], (pairs, offsets))
    pair = pair._replace(left=jnp.where(numbers < len(pairs.left), pair.left, 0))
    runner = Pairs(placement, key, walk, pair, ordered=ordered)

    def block(tally: Tally) -> Tally:
        pair, sums, status = runner.block(tally.steps, tally.carry, runner.length)
        return Tally(tally.totals.plus(sums), tally.steps.plus(runner.length), pair, status)

    def progress(tally: Tally) -> Bool[Array, " 2"]:
        return jnp.stack([jnp.any(tally.carry.left > 0), jnp.any(tally.status != Status.OK)])

    first = Tally(Totals.start(runner.zeros), counter, pair, 0 * numbers)
    # Blocks are long here, so devices meet after as many blocks as elsewhere.
    last = repeat(placement, block, progress, first, runner.length // 4 + 1)
    return last._replace(totals=last.totals.rounded)
