"""The lane engine: many independent copies of a job, each adding up its gains.

A lane either works off a quota of cycles (`run_cycles`) or takes a set number of steps
(`run_steps`). Its randomness depends on the key, its number and the step alone.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core.counts import Count
from .._core.states import select
from .._core.status import Status, first_failure, flag
from . import streams
from .devices import Placement
from .jobs import Job, Lanes, Tally, repeat, settle, start_lanes
from .kernel import Kernel
from .sums import Totals, longest_block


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

    def work(numbers: Array, key: Array, job: Job, quotas: Array, cap: Array) -> Tally:
        def step(key: PRNGKeyArray, inner: PyTree) -> PyTree:
            carry, sums, steps, left, quota = inner
            carry, gains, ended = job.advance(key, carry)
            counts = (left > 0) & (left <= quota) if delayed else left > 0
            sums = select(counts, jax.tree.map(jnp.add, sums, gains), sums)
            return carry, sums, steps + counts, left - (ended & (left > 0)), quota

        quota = quotas.at[numbers].get(mode="fill", fill_value=0)
        lanes, none = start_lanes(job, numbers, quota > 0), jnp.zeros_like(quota)
        zeros = lanes.totals.rounded
        example = (lanes.carry, zeros, none, quota, quota)
        kernel = Kernel(step, streams.root_cipher(key), example, placement.on_cpu)
        length = kernel.block_length(longest_block())

        def block(loop: PyTree) -> PyTree:
            lanes, steps, left, waited = loop
            inner = (lanes.carry, zeros, none, left, quota)
            carry, sums, new_steps, now_left, _ = kernel.run(lanes.counter, inner, length)
            lanes = settle(job, lanes, carry, sums, length, left > 0)
            waited = jnp.where(now_left < left, 0, waited + length)
            overdue = (waited >= cap) | streams.is_spent(lanes.counter)
            late = flag(overdue & (now_left > 0), Status.CYCLE_TOO_LONG)
            lanes = lanes._replace(status=first_failure(lanes.status, late))
            return lanes, steps.plus(new_steps), now_left, waited

        def progress(loop: PyTree) -> Bool[Array, " 2"]:
            lanes, _, left, _ = loop
            return jnp.stack([jnp.any(left > 0), jnp.any(lanes.status != Status.OK)])

        no_steps = Count(*[none.astype(jnp.uint32)] * 2)
        loop = (lanes, no_steps, quota + (delayed & (quota > 0)), none)
        lanes, steps, _, _ = repeat(placement, block, progress, loop, length, kernel.is_light)
        return Tally(lanes.totals.rounded, steps, lanes.carry, lanes.status)

    return placement.spread(work, len(quotas), key, job, quotas, max_cycle_steps)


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

    def work(numbers: Array, key: Array, job: Job, lengths: Array) -> Tally:
        def step(key: PRNGKeyArray, inner: PyTree) -> PyTree:
            carry, gains, _ = job.advance(key, inner[0])
            return carry, jax.tree.map(jnp.add, inner[1], gains)

        wanted = numbers < num_lanes
        lanes = start_lanes(job, numbers, wanted)
        zeros = lanes.totals.rounded
        kernel = Kernel(step, streams.root_cipher(key), (lanes.carry, zeros), placement.on_cpu)
        length = kernel.block_length(longest_block())

        def block(loop: PyTree) -> PyTree:
            lanes, left = loop
            steps = jnp.minimum(left, length)
            carry, sums = kernel.run(lanes.counter, (lanes.carry, zeros), length, steps)
            return settle(job, lanes, carry, sums, steps, wanted), left - steps

        def progress(loop: PyTree) -> Bool[Array, " 2"]:
            lanes, left = loop
            return jnp.stack([left > 0, jnp.any(lanes.status != Status.OK)])

        def segment(lanes: Lanes, steps: Array) -> tuple[Lanes, PyTree]:
            loop = (lanes._replace(totals=Totals.start(zeros)), steps)
            lanes, _ = repeat(placement, block, progress, loop, length, kernel.is_light)
            return lanes, lanes.totals.rounded

        lanes, totals = lax.scan(segment, lanes, lengths)
        totals = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), totals)
        steps = Count(lanes.counter.high - streams.first_counter(numbers).high, lanes.counter.low)
        return Tally(totals, steps, lanes.carry, lanes.status)

    return placement.spread(work, num_lanes, key, job, lengths)
