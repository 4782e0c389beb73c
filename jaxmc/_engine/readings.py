"""The lanes' schedule for whole paths: `run_cycles`, with shared quotas and a table of readings.

A lane that is caught in a long path hands those that it has not begun to its neighbours. Their
number is still fixed beforehand and each is run to its end, so short paths are not favoured.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.counts import Count
from .._core.status import Status, first_failure, flag
from . import streams
from .devices import Placement
from .jobs import Diagnosis, Job, Lanes, Tally, fitted, lanes_last_loop, repeat, start_job
from .kernel import Kernel
from .kernel.unroll import is_small
from .sums import Totals, longest_block, scatter_add

# Teams never straddle chunks, and share out after set numbers of steps. So no result depends on
# the cores or the devices.
_TEAM, _MOST_HANDED = 16, 2**26
_SHORTEST_STRETCH, _LONGEST_STRETCH, _RECORDED_BLOCK = 256, 8192, 64
# An accelerator's scatter sorts its terms. Up to this many rows, trying each row is less work.
_COMPARED_ROWS = 256


class Reading(NamedTuple):
    """A job's gains. A step that takes no reading has a row past the last."""

    row: Int[Array, ""]
    values: Float[Array, " columns"]


class Readings(NamedTuple):
    sums: Float[Array, "lanes rows columns"]
    paths: Int[Array, " lanes"]


def run_readings(
    placement: Placement,
    key: PRNGKeyArray,
    job: Job,
    *,
    quotas: Int[Array, " lanes"],
    cap: Int[Array, ""],
    num_rows: int,
) -> Tally:
    """Its totals are `Readings`. On a CPU, a step costs the same however many rows there are."""
    padded = jnp.pad(quotas, (0, -len(quotas) % (_TEAM * placement.num_devices)))
    shared = {"key": key, "job": job, "cap": cap, "num_rows": num_rows}
    tally = fitted(placement, job).spread(_read, len(padded), by_lane={"quota": padded}, **shared)
    return jax.tree.map(lambda x: x[: len(quotas)], tally)


class _Inner(NamedTuple):
    """What the kernel carries."""

    seen: PyTree  # With one row, the block's sum; and otherwise the step's reading.
    carry: PyTree
    steps: Int[Array, " lanes"]
    left: Int[Array, " lanes"]
    offset: Int[Array, " lanes"]  # Of the lane's rows, in a table of all lanes' readings.


class _Loop(NamedTuple):
    lanes: Lanes
    steps: Count  # Those that counted.
    left: Int[Array, " lanes"]  # Paths, with the one under way.
    ended: Int[Array, " lanes"]
    waited: Int[Array, " lanes"]  # Steps since a path ended.

    def with_totals(self, totals: PyTree) -> "_Loop":
        return self._replace(lanes=self.lanes._replace(totals=totals))

    def progress(self) -> Bool[Array, " 2"]:
        return jnp.stack([jnp.any(self.left > 0), jnp.any(self.lanes.status != Status.OK)])


def _read(
    placement: Placement,
    numbers: Array,
    *,
    key: Array,
    job: Job,
    quota: Array,
    cap: Array,
    num_rows: int,
) -> Tally:
    first, advance = start_job(job, numbers)

    def step(key: PRNGKeyArray, inner: _Inner) -> _Inner:
        carry, (row, values), ended = advance(key, inner.carry)
        counts = inner.left > 0
        is_read = counts & (row < num_rows)
        seen = Reading(jnp.where(is_read, inner.offset + row, len(quota) * num_rows), values)
        if num_rows == 1:
            seen = inner.seen + jnp.where(is_read, values, 0)
        steps, left = inner.steps + counts, inner.left - (ended & counts)
        return _Inner(seen, carry, steps, left, inner.offset)

    none = jnp.zeros_like(quota)
    diagnosis = Diagnosis(job, first.carry, None)
    width = first.totals.rounded.values.shape[1]
    blank = first.totals.rounded.values if num_rows == 1 else first.totals.rounded
    offsets = jnp.arange(len(quota), dtype=jnp.int32) * num_rows
    example = _Inner(blank, first.carry, none, quota, offsets)
    kernel = Kernel(step, streams.root_cipher(key), example, placement.on_cpu)
    length = kernel.block_length(longest_block() if num_rows == 1 else _RECORDED_BLOCK)
    # Sums are plain within a stretch, in which a row gets about as many terms as a block has.
    span = _SHORTEST_STRETCH * min(-(-num_rows // 4), _LONGEST_STRETCH // _SHORTEST_STRETCH)
    zeros = jnp.zeros((len(quota), num_rows, width))
    # The kernel holds few columns apart, and joining them would cost more than all the rest.
    parts = width if num_rows > 1 and is_small(jax.ShapeDtypeStruct((width,), zeros.dtype)) else 1

    def block(both: tuple[_Loop, Array]) -> tuple[_Loop, Array]:
        (lanes, steps, left, ended, waited), taken = both
        inner = _Inner(blank, lanes.carry, none, left, offsets)
        if num_rows == 1:
            inner = kernel.run(lanes.counter, inner, length)
            table = [lanes.totals[0] + inner.seen]
        else:
            inner, seen = kernel.record(lanes.counter, inner, length)
            add = scatter_add if placement.on_cpu or num_rows > _COMPARED_ROWS else _add_by_lane
            values = jnp.split(seen.values, parts, -1)
            table = [add(part, seen.row, x) for part, x in zip(lanes.totals, values, strict=True)]
        counter = lanes.counter.plus(length)
        waited = jnp.where(inner.left < left, 0, waited + length)
        overdue = ((waited >= cap) | streams.is_spent(counter)) & (inner.left > 0)
        faults = diagnosis(inner.carry, None, left > 0)
        status = first_failure(faults, flag(overdue, Status.CYCLE_TOO_LONG))
        lanes, ended = Lanes(counter, inner.carry, table, status), ended + left - inner.left
        return _Loop(lanes, steps.plus(inner.steps), inner.left, ended, waited), taken + length

    def goes_on(both: tuple[_Loop, Array]) -> Bool[Array, ""]:
        is_busy, has_failed = both[0].progress()
        return is_busy & ~has_failed & (both[1] < span)

    def stretch(loop: _Loop) -> _Loop:
        fresh = loop.with_totals(jnp.split(lax.collapse(zeros, 0, 2), parts, -1))
        after, _ = lanes_last_loop(goes_on, block, (fresh, jnp.int32(0)))
        table = jnp.concatenate(after.lanes.totals, -1).reshape(zeros.shape)
        return after.with_totals(loop.lanes.totals.plus(table))._replace(left=_shared(after.left))

    no_steps = Count(*[none.astype(jnp.uint32)] * 2)
    first = first._replace(status=diagnosis(first.carry, None, quota > 0))
    loop = _Loop(first, no_steps, quota, none, none).with_totals(Totals.start(zeros))
    loop = repeat(placement, stretch, _Loop.progress, loop, span, kernel.is_light)
    sums = loop.lanes.totals.rounded
    not_finite = flag(~jnp.isfinite(sums).all((1, 2)), Status.NOT_FINITE)
    status = first_failure(loop.lanes.status, not_finite)
    return Tally(Readings(sums, loop.ended), loop.steps, loop.lanes.carry, status)


def _add_by_lane(
    table: Float[Array, "cells columns"],
    rows: Int[Array, "steps lanes"],
    values: Float[Array, "steps lanes columns"],
) -> Float[Array, "cells columns"]:
    """`scatter_add` in one kernel, where each lane has an equal stretch of the table to itself."""
    cells = jnp.arange(len(table), dtype=rows.dtype).reshape(rows.shape[1], -1, 1)
    terms = jnp.where(rows[:, :, None, None] == cells[None], values[:, :, None], 0)
    return table + terms.sum(0).reshape(table.shape)


def _shared(left: Int[Array, " lanes"]) -> Int[Array, " lanes"]:
    """With each team's paths that are not yet begun spread evenly over its busy lanes."""
    teams = left.reshape(-1, _TEAM)
    is_busy, handed = teams > 0, jnp.clip(teams - 1, 0, _MOST_HANDED)
    ranks = jnp.cumsum(is_busy, 1, jnp.int32)
    each, extra = jnp.divmod(handed.sum(1, jnp.int32, keepdims=True), jnp.maximum(ranks[:, -1:], 1))
    return (teams - handed + is_busy * (each + (ranks <= extra))).ravel()
