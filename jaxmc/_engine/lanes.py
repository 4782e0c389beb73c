"""The lane engine: many independent copies of a job, each adding up its gains.

A lane either works off a quota of cycles (`run_cycles`) or takes a set number of steps
(`run_steps`). Its randomness depends on the key, its number and the step alone.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.counts import Count
from .._core.states import any_leaf, select
from .._core.status import Status, first_failure, flag
from . import streams
from .devices import Placement
from .kernel import Kernel
from .sums import Totals, longest_block

# Devices compare notes this often. That spreads news of a failure, and keeps them close:
# XLA ends the process if one waits 40 seconds for another.
_STEPS_BETWEEN_MEETINGS = 2**14


class Job(eqx.Module):
    """What one lane does. The engine supplies the lanes, the keys and the sums."""

    @abc.abstractmethod
    def start(self, lane: Int[Array, ""]) -> PyTree:
        """The lane's first carry."""

    @abc.abstractmethod
    def advance(
        self, key: PRNGKeyArray, carry: PyTree
    ) -> tuple[PyTree, PyTree[Float[Array, "..."]], Bool[Array, ""]]:
        """One step: the next carry, the gains to add up, and whether a cycle ended."""

    @abc.abstractmethod
    def diagnose(self, carry: PyTree, totals: PyTree) -> Int[Array, ""]:
        """A `Status` for the lane. It is asked before the run and after each block."""


class Tally(NamedTuple):
    """What the lanes gathered. Every leaf has a leading axis of lanes."""

    totals: PyTree[Float[Array, "lanes ..."]]
    steps: Count
    carry: PyTree
    status: Int[Array, " lanes"]

    def failure(self) -> tuple[Int[Array, ""], PyTree]:
        """The status of the whole run, and the carry of a lane that shows it."""
        lane = jnp.argmin(jnp.where(self.status == Status.OK, len(Status), self.status))
        return self.status[lane], jax.tree.map(lambda x: x[lane], self.carry)


class _Lanes(NamedTuple):
    counter: Count
    carry: PyTree
    totals: Totals
    status: Int[Array, " lanes"]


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

    def step(key: PRNGKeyArray, inner: PyTree) -> PyTree:
        carry, sums, steps, left, quota = inner
        carry, gains, ended = job.advance(key, carry)
        counts = (left > 0) & (left <= quota) if delayed else left > 0
        sums = select(counts, jax.tree.map(jnp.add, sums, gains), sums)
        return carry, sums, steps + counts, left - (ended & (left > 0)), quota

    def work(numbers: Int[Array, " share"]) -> Tally:
        quota = quotas.at[numbers].get(mode="fill", fill_value=0)
        lanes, none = _start(job, key, numbers, quota > 0), jnp.zeros_like(quota)
        zeros = lanes.totals.rounded
        example = (lanes.carry, zeros, none, quota, quota)
        kernel = Kernel(step, streams.root_cipher(key), example, placement.on_cpu)
        length = kernel.block_length(longest_block())

        def block(loop: PyTree) -> PyTree:
            lanes, steps, left, waited = loop
            inner = (lanes.carry, zeros, none, left, quota)
            carry, sums, new_steps, now_left, _ = kernel.run(lanes.counter, inner, length)
            lanes = _settle(job, lanes, carry, sums, length, left > 0)
            waited = jnp.where(now_left < left, 0, waited + length)
            overdue = (waited >= max_cycle_steps) | streams.is_spent(lanes.counter)
            late = flag(overdue & (now_left > 0), Status.CYCLE_TOO_LONG)
            lanes = lanes._replace(status=first_failure(lanes.status, late))
            return lanes, steps.plus(new_steps), now_left, waited

        def progress(loop: PyTree) -> Bool[Array, " 2"]:
            lanes, _, left, _ = loop
            return jnp.stack([jnp.any(left > 0), jnp.any(lanes.status != Status.OK)])

        no_steps = Count(*[none.astype(jnp.uint32)] * 2)
        loop = (lanes, no_steps, quota + (delayed & (quota > 0)), none)
        lanes, steps, _, _ = _repeat(placement, block, progress, loop, length)
        return Tally(lanes.totals.rounded, steps, lanes.carry, lanes.status)

    return placement.spread(work, len(quotas))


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

    def step(key: PRNGKeyArray, inner: PyTree) -> PyTree:
        carry, gains, _ = job.advance(key, inner[0])
        return carry, jax.tree.map(jnp.add, inner[1], gains)

    def work(numbers: Int[Array, " share"]) -> Tally:
        wanted = numbers < num_lanes
        lanes = _start(job, key, numbers, wanted)
        zeros = lanes.totals.rounded
        kernel = Kernel(step, streams.root_cipher(key), (lanes.carry, zeros), placement.on_cpu)
        length = kernel.block_length(longest_block())

        def block(loop: PyTree) -> PyTree:
            lanes, left = loop
            steps = jnp.minimum(left, length)
            carry, sums = kernel.run(lanes.counter, (lanes.carry, zeros), length, steps)
            return _settle(job, lanes, carry, sums, steps, wanted), left - steps

        def progress(loop: PyTree) -> Bool[Array, " 2"]:
            lanes, left = loop
            return jnp.stack([left > 0, jnp.any(lanes.status != Status.OK)])

        def segment(lanes: _Lanes, steps: Array) -> tuple[_Lanes, PyTree]:
            loop = (lanes._replace(totals=Totals.start(zeros)), steps)
            lanes, _ = _repeat(placement, block, progress, loop, length)
            return lanes, lanes.totals.rounded

        lanes, totals = lax.scan(segment, lanes, lengths)
        totals = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), totals)
        steps = Count(lanes.counter.high - streams.first_counter(numbers).high, lanes.counter.low)
        return Tally(totals, steps, lanes.carry, lanes.status)

    return placement.spread(work, num_lanes)


def _start(
    job: Job, key: PRNGKeyArray, numbers: Int[Array, " share"], watched: Bool[Array, " share"]
) -> _Lanes:
    carry = jax.vmap(job.start)(numbers)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), carry)
    _, gains, _ = jax.eval_shape(job.advance, streams.example_key(), one)
    zeros = jax.tree.map(lambda x: jnp.zeros(numbers.shape + x.shape, x.dtype), gains)
    status = _diagnose(job, carry, zeros, watched)
    return _Lanes(streams.first_counter(numbers), carry, Totals.start(zeros), status)


def _settle(
    job: Job, lanes: _Lanes, carry: PyTree, sums: PyTree, steps: Array | int, watched: Array
) -> _Lanes:
    """Book a block's work."""
    totals = lanes.totals.plus(sums)
    status = _diagnose(job, carry, totals.rounded, watched)
    return _Lanes(lanes.counter.plus(steps), carry, totals, status)


def _diagnose(job: Job, carry: PyTree, totals: PyTree, watched: Array) -> Int[Array, " lanes"]:
    def diagnose(carry: PyTree, totals: PyTree) -> Array:
        not_finite = flag(any_leaf(lambda x: ~jnp.isfinite(x), totals), Status.NOT_FINITE)
        return first_failure(job.diagnose(carry, totals), not_finite)

    return jnp.where(watched, jax.vmap(diagnose)(carry, totals), int(Status.OK))


def _repeat(
    placement: Placement,
    block: Callable[[PyTree], PyTree],
    progress: Callable[[PyTree], Bool[Array, " 2"]],
    loop: PyTree,
    length: int,
) -> PyTree:
    """Run blocks while `progress` says (work left, failed) = (yes, no) over all devices."""

    def goes_on(flags: Array) -> Array:
        return flags[0] & ~flags[1]

    if placement.mesh is None:
        return lax.while_loop(lambda loop: goes_on(progress(loop)), block, loop)

    def until_meeting(outer: PyTree) -> PyTree:
        _, loop = lax.while_loop(
            lambda x: (x[0] < _STEPS_BETWEEN_MEETINGS) & goes_on(progress(x[1])),
            lambda x: (x[0] + length, block(x[1])),
            (jnp.int32(0), outer[1]),
        )
        return goes_on(placement.anywhere(progress(loop))), loop

    return lax.while_loop(lambda x: x[0], until_meeting, (jnp.asarray(True), loop))[1]
