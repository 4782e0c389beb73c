"""The lane engine's schedule for separate paths of very uneven length.

A lane that ends its path takes the next from a backlog, so few lanes idle. A path's
random stream is its own, (path, step), so the order in which they run changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from .._core.counts import Count
from .._core.states import select
from .._core.status import Status, first_failure, flag
from . import streams
from .devices import Placement, size_of
from .jobs import Diagnosis, Job, Lanes, Tally, fitted, repeat, start_job
from .kernel import Kernel
from .sums import longest_block

# With fewer paths than this to a lane, the longest would keep the others waiting.
_PATHS_PER_LANE = 8
_MIN_LANES, _LANES = 16, 128
# Each thread's backlog has at least this many paths, once there are two backlogs.
_BACKLOG, _MOST_BACKLOGS = 2048, 128
_SMALL_CARRY = 32  # Bytes.


def run_paths(
    placement: Placement,
    key: PRNGKeyArray,
    job: Job,
    capacity: int,
    count: Int[Array, ""],
    max_steps: Int[Array, ""],
) -> Tally:
    """Run paths 0 to `count - 1`, each until the job says that it has ended.

    The tally has a row for each of `capacity` paths, and zeros in those not run.
    """
    placement, backlogs = fitted(placement, job), placement.num_devices
    if placement.has_threads:
        backlogs = min(max(capacity // _BACKLOG, 2), _MOST_BACKLOGS)
    share = -(-capacity // (backlogs * _MIN_LANES)) * _MIN_LANES
    tally = placement.replace(width=share).spread(
        _work_off,
        backlogs * share,
        key=key,
        job=job,
        count=count,
        max_steps=max_steps,
        capacity=capacity,
        backlogs=backlogs,
        most=min(placement.width, _LANES),
    )

    def in_order(x: Array) -> Array:
        return x.reshape(backlogs, share, *x.shape[1:]).swapaxes(0, 1).reshape(x.shape)[:capacity]

    return jax.tree.map(in_order, tally)


class _Inner(NamedTuple):
    """What the kernel carries."""

    carry: PyTree
    sums: PyTree
    steps: Int[Array, " lanes"]
    busy: Bool[Array, " lanes"]
    # On an accelerator, a small carry that runs on past the path's end. The next step then need
    # not wait for the test of that end, and XLA fuses more of them.
    ahead: PyTree | None


class _Loop(NamedTuple):
    lanes: Lanes
    busy: Bool[Array, " lanes"]
    tickets: Int[Array, " lanes"]  # The place of each lane's path in the backlog.
    tally: Tally  # Of the paths that have ended.


def _work_off(
    placement: Placement,
    rows: Array,
    *,
    key: Array,
    job: Job,
    count: Array,
    max_steps: Array,
    capacity: int,
    backlogs: int,
    most: int,
) -> Tally:
    """A CPU has at `most` so many lanes."""
    share = len(rows)
    if not placement.on_cpu:
        most = placement.lanes_for(capacity, size_of(jax.eval_shape(job.start, jnp.int32(0))))
    width = min(max(share // _PATHS_PER_LANE // _MIN_LANES, 1) * _MIN_LANES, most)
    tickets = jnp.arange(width, dtype=jnp.int32)
    blank, advance = start_job(job, tickets)
    zeros, none = blank.totals.rounded, jnp.zeros_like(tickets)

    def step(key: PRNGKeyArray, inner: _Inner) -> _Inner:
        carry, sums, steps, busy, ahead = inner
        following, gains, ended = advance(key, ahead if runs_on else carry)
        carry, sums = select(busy, (following, jax.tree.map(jnp.add, sums, gains)), (carry, sums))
        return _Inner(carry, sums, steps + busy, busy & ~ended, following if runs_on else None)

    def entering(lanes: Lanes, busy: Array) -> _Inner:
        return _Inner(lanes.carry, zeros, none, busy, lanes.carry if runs_on else None)

    def begin(tickets: Array) -> tuple[Lanes, Bool[Array, " width"]]:
        # Backlogs take turns at the paths, since neighbours are alike in cost.
        paths = tickets * backlogs + rows[0] // share
        carry = jax.vmap(job.start)(jnp.minimum(paths, capacity - 1))
        counter = Count(paths.astype(jnp.uint32), jnp.zeros(width, jnp.uint32))
        lanes = blank._replace(counter=counter, carry=carry)
        return diagnosis.checked(lanes, paths < count), paths < count

    diagnosis = Diagnosis(job, blank.carry, zeros)
    lanes, busy = begin(tickets)
    runs_on = not placement.on_cpu and size_of(blank.carry) <= _SMALL_CARRY * width
    kernel = Kernel(step, streams.root_cipher(key), entering(lanes, busy), placement.on_cpu)
    # A lane idles from its path's end to the block's, which matters if paths are many.
    length = kernel.block_length(longest_block() if width < most else 64)

    def outcome(lanes: Lanes) -> Tally:
        steps = Count(jnp.zeros_like(lanes.counter.low), lanes.counter.low)
        return Tally(lanes.totals.rounded, steps, lanes.carry, lanes.status)

    def record(tally: Tally, tickets: Array, done: Array, lanes: Lanes) -> Tally:
        places = jnp.where(done, tickets, share)
        return jax.tree.map(lambda x, y: x.at[places].set(y, mode="drop"), tally, outcome(lanes))

    def block(loop: _Loop) -> _Loop:
        inner = entering(loop.lanes, loop.busy)
        carry, sums, steps, going, _ = kernel.run(loop.lanes.counter, inner, length)
        lanes = diagnosis.checked(loop.lanes.after(steps, carry, sums), loop.busy)
        overdue = going & (lanes.counter.low >= max_steps.astype(jnp.uint32))
        status = first_failure(lanes.status, flag(overdue, Status.CYCLE_TOO_LONG))
        lanes, free = lanes._replace(status=status), loop.busy & ~going & (status == Status.OK)
        tally = record(loop.tally, loop.tickets, free, lanes)
        following = loop.tickets.max() + jnp.cumsum(free, dtype=jnp.int32)
        tickets = jnp.where(free, following, loop.tickets)
        lanes, busy = jax.vmap(select)(free, begin(tickets), (lanes, going))
        return _Loop(lanes, busy, tickets, tally)

    def progress(loop: _Loop) -> Bool[Array, " 2"]:
        return jnp.stack([jnp.any(loop.busy), jnp.any(loop.lanes.status != Status.OK)])

    tally = jax.tree.map(lambda x: jnp.zeros((share, *x.shape[1:]), x.dtype), outcome(lanes))
    loop = repeat(placement, block, progress, _Loop(lanes, busy, tickets, tally), length)
    return record(loop.tally, loop.tickets, loop.lanes.status != Status.OK, loop.lanes)
