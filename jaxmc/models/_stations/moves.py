"""What one event does to a network's jobs: at most one leaves a server, one a line, and one comes.

Each reads and writes a few entries, however large the network.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._core.states import select
from ..._core.tables import NONE, add, only, pick
from ..._core.uniforms import open_uniform
from . import timers
from .agenda import Due, places_to_serve
from .cycles import starts_afresh
from .places import Job, Visit
from .plan import Plan
from .rules import order, preemption, speeds
from .state import BAD_BATCH, BAD_BAULKING, BAD_ROUTE, Occupancy, Record
from .timers import Placed


class _Freed(NamedTuple):
    station: Int[Array, ""]  # None if the job is blocked, and keeps the slot.
    slot: Int[Array, ""]


def fire(plan: Plan, key: PRNGKeyArray, now: Occupancy, event: Array) -> Occupancy:
    """Event -1 only clears the record of the latest one."""
    due, keys = Due.of(plan, now, event), jax.random.split(key, 5)
    afresh = now.trips and starts_afresh(plan, now, event)
    now = timers.rewound(plan, now, due)
    now, freed, mover = _leave_server(plan, keys[0], now, due, afresh)
    now, promoted = _leave_line(
        plan, keys[1], now, jnp.maximum(freed.station, due.opened), due.seat
    )
    now, entrant = _enter(plan, keys[2], now, due)
    mover = select(entrant.station != NONE, entrant, mover)
    now, mover = _admit(plan, keys[3], now, mover, due)
    now, arrived = _arrive(plan, now, mover, due.interrupted != NONE)
    is_preparing = (due.start != NONE) | (due.first_shift != NONE) | (due.initial != NONE)
    now = now._replace(prepared=now.prepared + is_preparing)
    return timers.after(plan, keys[4], now, due, freed.slot, promoted, arrived)


def _leave_server(
    plan: Plan, key: PRNGKeyArray, now: Occupancy, due: Due, afresh: Any
) -> tuple[Occupancy, _Freed, Visit]:
    """A service ends or is interrupted, or a blocked job moves on. The last is the job's way."""
    slot, is_finished, is_interrupted = due.slot, due.slot != NONE, due.interrupted != NONE
    if now.blocked is not None:
        slot = jnp.where(due.unblocked == NONE, slot, pick(now.blocked.slots.first, due.unblocked))
    if now.in_service is not None:
        slot = jnp.where(is_interrupted, pick(now.in_service.last, due.interrupted), slot)
    station = only(slot != NONE, pick(plan.sizes.slot_stations, slot))
    here = Visit(station, job := pick(now.servers.jobs, slot))
    target, kind, is_bad = plan.router.next(key, station, job, now.jobs, now.waiting)
    now, leaves = now.failing(is_finished & is_bad, BAD_ROUTE), slot != NONE
    if (blocked := now.blocked) is not None:
        # A job that returns to its own station takes the place that it leaves.
        blocks = pick(plan.blocking, target) & _is_full(plan, now, target) & (target != station)
        held_for, cell = only(is_finished & blocks, target), here.cell(plan)
        target = jnp.where(is_finished, target, due.unblocked)
        kind = select(is_finished, kind, blocked.kind(slot, job.kind))
        leaves &= held_for == NONE
        blocked = blocked.free(slot, cell, due.unblocked).hold(slot, cell, held_for, kind)
        now = now._replace(blocked=blocked)
    if now.in_service is not None:
        line = only(is_finished | is_interrupted, here.line(plan))
        now = now._replace(in_service=now.in_service.remove(line, slot))
    now = now._replace(servers=now.servers.release(plan, only(leaves, station), slot))
    now, mover = _depart(
        plan, now, here.only(leaves & ~jnp.asarray(is_interrupted)), target, kind, afresh
    )
    if now.in_service is not None:
        end = pick(now.calendar.dates, plan.sizes.slot_timers + slot)
        left = end.since(speeds.date_at(now, station))
        job = job._replace(work=preemption.work_to_come(plan, station, job.work, left))
        mover = select(is_interrupted, Visit(station, job), mover)
    return now, _Freed(only(leaves, station), slot), mover


def _depart(
    plan: Plan, now: Occupancy, gone: Visit, target: Array, kind: Any, afresh: Any
) -> tuple[Occupancy, Visit]:
    old, departed = gone.job, Record.of(gone, now.date)
    job = Job.new(plan, 0 if kind is None else kind, now.date, now.period)
    job = job._replace(stage=plan.router.next_stage(old))
    now = now._replace(jobs=add(now.jobs, gone.cell(plan), -1), departed=departed)
    if plan.track_times:
        # In a closed network, a trip ends and the next begins on reaching the first station.
        ends = (gone.station != NONE) & ((target == NONE) | ((target == 0) & plan.keeps_jobs))
        finished = departed._replace(station=only(ends, gone.station))
        if old.earlier is not None:
            finished = finished._replace(time=old.earlier + departed.time, period=old.first_period)
            goes_on = job._replace(earlier=finished.time, first_period=old.first_period)
            job = select(ends, job, goes_on)
        now = now._replace(finished=finished)
        if now.trips is not None:
            trips = now.trips.after(afresh, ends, old.era, len(plan.initial_cells))
            now = now._replace(trips=trips)
            job = job._replace(era=jnp.where(ends, trips.era, old.era))
    return now, Visit(only(gone.station != NONE, target), job)


def _leave_line(
    plan: Plan, key: PRNGKeyArray, now: Occupancy, station: Array, seat: Any
) -> tuple[Occupancy, Placed]:
    """A free server at `station` takes the best job that waits, or the job in `seat` reneges."""
    levels, room = np.array(plan.levels, np.int32), now.room
    level = jnp.min(jnp.where(_row(now.waiting, station) > 0, levels, plan.num_levels))
    serves = level < plan.num_levels
    if any(plan.scheduled):
        serves &= _has_server(plan, now, station)
    station, reneges = only(serves, station), seat != NONE
    if room is None:
        job = Job.new(plan, pick(np.argsort(levels).astype(np.int32), level))
        leaver, seat = Visit(station, job), jnp.int32(NONE)
    else:
        line = only(station != NONE, station * plan.num_levels + level)
        first = pick(room.lines.first, line)
        first = first if room.lottery is None else room.lottery.draw(plan, key, line, first)
        seat = jnp.where(reneges, seat, only(line != NONE, first))
        leaver = Visit(station, pick(room.jobs, seat))
        if now.reneged is not None:
            leaver = Visit(jnp.where(reneges, pick(room.stations, seat), station), leaver.job)
            gone, line = leaver.only(reneges), leaver.line(plan)
            now = now._replace(jobs=add(now.jobs, gone.cell(plan), -1), reneged=Record.of(gone))
        now = now._replace(room=room.leave(plan, only(seat != NONE, line), seat))
    served = Visit(station, leaver.job)
    is_first = served.job.work is None or served.job.work == preemption.UNSERVED
    waiting = add(now.waiting, leaver.cell(plan), -1)
    now = now._replace(waiting=waiting, promoted=Record.of(served.only(is_first), now.date))
    now, slot = _serve(plan, now, served)
    return now, Placed(served, slot, seat)


def _enter(plan: Plan, key: PRNGKeyArray, now: Occupancy, due: Due) -> tuple[Occupancy, Visit]:
    """A job from outside, or an initial one."""
    cell_key, size_key = jax.random.split(key)
    cell = only(due.stream != NONE, pick(np.array(plan.streams or [0], np.int32), due.stream))
    if plan.timetable is not None and plan.timetable.cells:
        is_scheduled = due.stream == len(plan.streams)
        cell = jnp.where(is_scheduled, plan.timetable.cell(cell_key, now.period), cell)
    if now.batch is not None:
        batch, cell, is_bad = now.batch.next(size_key, plan.batches, cell, due.batch != NONE)
        now = now._replace(batch=batch).failing(is_bad, BAD_BATCH)
    if plan.initial is not None:
        now = now._replace(jobs=add(now.jobs, due.initial, -1))
        cell = jnp.maximum(cell, due.initial)
    classes = np.int32(plan.shape[1])
    station, kind = jax.lax.div(cell, classes), jax.lax.rem(cell, classes)
    return now, Visit(only(cell != NONE, station), Job.new(plan, kind, now.date, now.period))


def _admit(
    plan: Plan, key: PRNGKeyArray, now: Occupancy, visit: Visit, due: Due
) -> tuple[Occupancy, Visit]:
    """The job may be lost, or baulk. One that was interrupted is there already."""
    new = visit.only(due.interrupted == NONE)
    now, stays = now._replace(reached=Record.of(new)._replace(period=None)), jnp.asarray(True)
    if plan.capacities is not None:
        was_lost = (new.station != NONE) & _is_full(plan, now, new.station)
        now, stays = now._replace(was_lost=was_lost), ~was_lost
    if plan.baulking is not None:
        may_baulk = stays & ((due.stream != NONE) | (due.batch != NONE))
        jobs = _row(now.jobs, new.station).sum(dtype=jnp.int32)
        chance = plan.baulking.chance(new.only(may_baulk).cell(plan), jobs)
        now = now._replace(has_baulked=open_uniform(key) < chance)
        now = now.failing(~((chance >= 0) & (chance <= 1)), BAD_BAULKING)
        stays &= ~now.has_baulked
    return now._replace(jobs=add(now.jobs, new.only(stays).cell(plan), 1)), visit.only(stays)


def _arrive(
    plan: Plan, now: Occupancy, visit: Visit, was_interrupted: Any
) -> tuple[Occupancy, Placed]:
    """The job takes a server, or a seat."""
    is_served = _has_server(plan, now, visit.station) & jnp.logical_not(was_interrupted)
    now, slot = _serve(plan, now, visit.only(is_served))
    waits, seat = visit.only(~is_served), jnp.int32(NONE)
    if now.overflowed is not None:
        is_short = pick(np.array(plan.sizes.is_cut_short), waits.station)
        if now.room is not None:
            at_front = order.joins_front(plan, waits.station) | was_interrupted
            room, seat = now.room.join(plan, waits, at_front)
            now, is_short = now._replace(room=room), is_short | (seat == NONE)
        now = now._replace(overflowed=now.overflowed | (is_short & (waits.station != NONE)))
    now = now._replace(waiting=add(now.waiting, waits.cell(plan), 1), was_served=slot != NONE)
    return now, Placed(visit, slot, seat)


def _serve(plan: Plan, now: Occupancy, visit: Visit) -> tuple[Occupancy, Int[Array, ""]]:
    servers, slot = now.servers.take(plan, visit)
    in_service = now.in_service and now.in_service.add(visit.line(plan), slot)
    return now._replace(servers=servers, in_service=in_service), slot


def _has_server(plan: Plan, now: Occupancy, station: Array) -> Bool[Array, ""]:
    return pick(now.servers.held, station) < pick(places_to_serve(plan, now), station)


def _is_full(plan: Plan, now: Occupancy, station: Array) -> Bool[Array, ""]:
    return _row(now.jobs, station).sum(dtype=jnp.int32) >= pick(plan.capacities, station)


def _row(table: Int[Array, "stations classes"], station: Array) -> Int[Array, " classes"]:
    """Read from the flat array, in which the step compiler looks through earlier writes."""
    cells = station * table.shape[1] + jnp.arange(table.shape[1], dtype=jnp.int32)
    return table.ravel().at[cells].get(mode="clip", wrap_negative_indices=False)
