"""The lane engine: many independent copies of a job, each adding up its gains.

A lane either works off a quota of cycles (`run_cycles`) or takes a set number of steps
(`run_steps`). Its randomness depends on the key, its number and the step alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core.counts import Count
from .._core.states import any_leaf, select
from .._core.status import Status, first_failure, flag
from . import streams
from .devices import Placement
from .jobs import Diagnosis, Job, Lanes, Tally, fitted, lanes_last_loop, repeat, start_job
from .kernel import Kernel
from .sums import Totals, longest_block

# A segment's totals are stored after this many blocks.
_BLOCKS, _SHORT_BLOCK = 32, 32


def run_cycles(
    placement: Placement,
    key: PRNGKeyArray,
    job: Job,
    quotas: Int[Array, " lanes"],
    max_cycle_steps: Int[Array, ""],
    delayed: bool,
) -> Tally:
    """Run each lane until it has finished its quota of whole cycles.

    Quotas are fixed beforehand: stopping at a number of steps would favour short cycles.
    If `delayed`, each lane first runs to the end of a cycle without counting.
    """
    shared = {"key": key, "job": job, "cap": max_cycle_steps, "delayed": delayed}
    return fitted(placement, job).spread(_cycles, len(quotas), by_lane={"quota": quotas}, **shared)


class _Cycling(NamedTuple):
    lanes: Lanes
    steps: Count  # Those that counted.
    left: Int[Array, " lanes"]  # Cycles.
    waited: Int[Array, " lanes"]  # Steps since a cycle ended.


def _cycles(
    placement: Placement,
    numbers: Array,
    *,
    key: Array,
    job: Job,
    quota: Array,
    cap: Array,
    delayed: bool,
) -> Tally:
    first, advance = start_job(job, numbers)

    def step(key: PRNGKeyArray, inner: PyTree) -> PyTree:
        carry, sums, steps, left, quota = inner
        carry, gains, ended = advance(key, carry)
        counts = (left > 0) & (left <= quota) if delayed else left > 0
        sums = select(counts, jax.tree.map(jnp.add, sums, gains), sums)
        return carry, sums, steps + counts, left - (ended & (left > 0)), quota

    zeros, none = first.totals.rounded, jnp.zeros_like(quota)
    diagnosis = Diagnosis(job, first.carry, zeros)
    example = (first.carry, zeros, none, quota, quota)
    kernel = Kernel(step, streams.root_cipher(key), example, placement.on_cpu)
    length = kernel.block_length(longest_block())

    def block(loop: _Cycling) -> _Cycling:
        inner = (loop.lanes.carry, zeros, none, loop.left, quota)
        carry, sums, steps, left, _ = kernel.run(loop.lanes.counter, inner, length)
        lanes = diagnosis.checked(loop.lanes.after(length, carry, sums), loop.left > 0)
        waited = jnp.where(left < loop.left, 0, loop.waited + length)
        overdue = (waited >= cap) | streams.is_spent(lanes.counter)
        status = first_failure(lanes.status, flag(overdue & (left > 0), Status.CYCLE_TOO_LONG))
        return _Cycling(lanes._replace(status=status), loop.steps.plus(steps), left, waited)

    def progress(loop: _Cycling) -> Bool[Array, " 2"]:
        return jnp.stack([jnp.any(loop.left > 0), jnp.any(loop.lanes.status != Status.OK)])

    no_steps = Count(*[none.astype(jnp.uint32)] * 2)
    first = diagnosis.checked(first, quota > 0)
    loop = _Cycling(first, no_steps, quota + (delayed & (quota > 0)), none)
    loop = repeat(placement, block, progress, loop, length, kernel.is_light)
    return Tally(loop.lanes.totals.rounded, loop.steps, loop.lanes.carry, loop.lanes.status)


def run_steps(
    placement: Placement,
    key: PRNGKeyArray,
    job: Job,
    num_lanes: int,
    lengths: Int[Array, " segments"],
) -> Tally:
    """Run all lanes through consecutive segments of the given lengths.

    The totals have shape (lanes, segments, ...).
    """
    by_lane = {"wanted": jnp.ones(num_lanes, bool)}
    shared = {"key": key, "job": job, "lengths": lengths}
    return fitted(placement, job).spread(_segments, num_lanes, by_lane=by_lane, **shared)


class _Stepping(NamedTuple):
    lanes: Lanes  # With the totals of the present segment.
    segment: Int[Array, ""]
    done: Int[Array, ""]  # Its steps so far.
    unseen: Int[Array, ""]  # Steps since the lanes were diagnosed.
    totals: PyTree  # With axes (segments, lanes, ...).


def _segments(
    placement: Placement, numbers: Array, *, key: Array, job: Job, lengths: Array, wanted: Array
) -> Tally:
    first, advance = start_job(job, numbers)

    def step(key: PRNGKeyArray, inner: PyTree) -> PyTree:
        carry, gains, _ = advance(key, inner[0])
        return carry, jax.tree.map(jnp.add, inner[1], gains)

    zeros = first.totals.rounded
    diagnosis = Diagnosis(job, first.carry, zeros)
    kernel = Kernel(step, streams.root_cipher(key), (first.carry, zeros), placement.on_cpu)
    # A segment's last block draws for all its steps, however few it takes. So blocks are short.
    length = kernel.block_length(_SHORT_BLOCK if placement.on_cpu else longest_block())

    span = _BLOCKS * length

    def blocks(loop: _Stepping) -> _Stepping:
        due = (loop.unseen < span) * jnp.minimum(lengths[loop.segment] - loop.done, span)

        def block(both: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
            lanes, steps = both[0], jnp.minimum(both[1], length)
            carry, sums = kernel.run(lanes.counter, (lanes.carry, zeros), length, steps)
            return lanes.after(steps, carry, sums), both[1] - steps

        lanes, _ = lanes_last_loop(lambda x: x[1] > 0, block, (loop.lanes, due))
        ended, unseen = loop.done + due == lengths[loop.segment], loop.unseen + due
        # Looking for faults reads the whole state, which a step need not do. So it is done seldom.
        looks = (unseen >= span) | (ended & (loop.segment == len(lengths) - 1))
        looks |= any_leaf(lambda x: ~jnp.isfinite(x), lanes.totals.rounded)
        status = lax.cond(
            looks,
            lambda: diagnosis(lanes.carry, lanes.totals.rounded, wanted),
            lambda: lanes.status,
        )
        totals = jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, loop.segment, 0),
            loop.totals,
            lanes.totals.rounded,
        )
        lanes = lanes._replace(
            totals=select(ended, Totals.start(zeros), lanes.totals), status=status
        )
        done = ~ended * (loop.done + due)
        return _Stepping(lanes, loop.segment + ended, done, ~looks * unseen, totals)

    def progress(loop: _Stepping) -> Bool[Array, " 2"]:
        return jnp.stack([loop.segment < len(lengths), jnp.any(loop.lanes.status != Status.OK)])

    totals = jax.tree.map(lambda x: lax.broadcast(x, [len(lengths)]), zeros)
    # The first turn takes no step, and diagnoses the starts.
    loop = _Stepping(first, jnp.int32(0), jnp.int32(0), jnp.int32(span), totals)
    lanes, *_, totals = repeat(placement, blocks, progress, loop, span, kernel.is_light)
    totals = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), totals)
    steps = Count(lanes.counter.high - first.counter.high, lanes.counter.low)
    return Tally(totals, steps, lanes.carry, lanes.status)
