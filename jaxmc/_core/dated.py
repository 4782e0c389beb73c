"""The step of a `GSMP` that says which events each one `affects`.

Its clocks are dates in a calendar. A step reads, and draws for, only those that it is told of.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from . import states
from .calendar import Calendar, Date
from .laws import Laws
from .status import Status, first_failure, flag
from .tables import NONE, only, padded, pick, put
from .types import State

if TYPE_CHECKING:
    from .gsmp import GSMP


@states.never_a_number
class Dated(NamedTuple):
    """The state, with the `discrete`, `event` and `clocks` of any `GSMP`'s.

    Attributes:
        is_active: For each event.
        speeds: For each event, that by which its date was set, or None.
        paused: What is left on a clock whose speed is 0, or None.
        prepared: How many of the first clocks are set.
        invalid: The first event that was given a time or a speed that is not valid, or -1.
    """

    discrete: State
    event: Int[Array, ""]
    date: Date
    calendar: Calendar
    is_active: Bool[Array, " events"]
    speeds: Any
    paused: Any
    prepared: Int[Array, ""]
    invalid: Int[Array, ""]

    @staticmethod
    def initial(model: "GSMP", discrete: State) -> "Dated":
        count, may_tie = len(model._active(discrete)), model._may_tie(discrete)
        calendar = Calendar.empty(count, Calendar.group_size(count), may_tie)
        zeros, none = jnp.zeros(padded(count)) if model._has_speeds else None, jnp.int32(NONE)
        rest = jnp.zeros(count, bool), zeros, zeros, jnp.int32(0), none
        return Dated(discrete, none, Date.zero(may_tie), calendar, *rest)

    @property
    def started(self) -> Bool[Array, ""]:
        return self.prepared >= self.is_active.shape[-1]

    @property
    def clocks(self) -> Float[Array, "... events"]:
        count, now = self.is_active.shape[-1], jax.tree.map(lambda x: x[..., None], self.date)
        left = jnp.maximum(self.calendar.dates.since(now)[..., :count], 0)
        if self.speeds is None:
            return left
        speeds, paused = self.speeds[..., :count], self.paused[..., :count]
        return jnp.where(self.is_active, jnp.where(speeds > 0, left * speeds, paused), jnp.inf)

    def next(self) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """The next event, and the time until it."""
        event, time = self.calendar.next(self.date)
        return only(self.started, event), jnp.where(self.started, jnp.where(event < 0, 1, time), 0)


def step(model: "GSMP", key: PRNGKeyArray, state: Dated) -> Dated:
    (event, time), old, count = state.next(), state.discrete, len(state.is_active)
    fire_key, clock_key = jax.random.split(key)
    new, fired = model._change(fire_key, old, event), jnp.maximum(event, 0)
    others = jnp.asarray(model.affects(old, fired, new))
    if others.ndim > 1 or (others.size and others.dtype.kind not in "iu"):
        raise TypeError(
            f"{type(model).__name__}.affects must return the numbers of a few events, with -1 for "
            f"none, not {others.dtype} of shape {others.shape}."
        )
    affected = [event, *only(event >= 0, others.astype(jnp.int32).ravel())]
    restarts = model._vector("restarts", model.restarts(old, fired, new), bool, count)
    is_active, speeds = model._active(new), model._speeds(new) if model._has_speeds else None
    after = state._replace(discrete=new, event=event, date=state.date.advanced(time))
    for number, other in enumerate(affected):
        # The first steps take no time, and each sets a few of the first clocks.
        other = jnp.where(state.started, other, state.prepared + number)
        other = only((other >= 0) & (other < count), other)
        is_new = (other == event) | _entry(restarts, other) | ~pick(after.is_active, other)
        drawn = _draw(model, clock_key, new, other, number=number, count=count)
        speed = None if speeds is None else _entry(speeds, other)
        after = _updated(after, other, _entry(is_active, other), is_new, drawn, speed)
    return after._replace(prepared=jnp.minimum(state.prepared + len(affected), count))


def fault(model: "GSMP", state: Dated) -> Int[Array, ""]:
    return first_failure(
        flag(state.invalid != NONE, Status.INVALID_HOLDING_TIME),
        flag(jnp.any(_missed(model, state)), Status.INVALID_TRANSITIONS),
    )


def describe_fault(model: "GSMP", state: Dated) -> str:
    name, where = type(model).__name__, states.describe(state.discrete)
    if state.invalid != NONE:
        return (
            f"{name} gave event {int(state.invalid)} a time or a speed that is negative or NaN, "
            f"in state {where} or before it. Check its parameters."
        )
    return (
        f"{name}.affects left out event {np.argmax(_missed(model, state))}, which started, stopped "
        f"or changed its speed, in state {where} or before it. List every event that may change."
    )


def _missed(model: "GSMP", state: Dated) -> Bool[Array, " events"]:
    missed = model._active(state.discrete) != state.is_active
    if state.speeds is not None:
        speeds = model._speeds(state.discrete)
        missed |= state.is_active & ~jnp.isclose(speeds, state.speeds[: len(speeds)], atol=0)
    return missed & state.started


def _updated(
    state: Dated, event: Array, is_active: Array, is_new: Array, drawn: Array, speed: Any
) -> Dated:
    """With one event's clock set, cancelled or rescaled, or left to run."""
    is_valid, time, changes = ~is_new | (drawn >= 0), drawn, is_new | ~is_active
    if speed is not None:
        before = pick(state.speeds, event)
        left = pick(state.calendar.dates, event).since(state.date)
        left = jnp.where(before > 0, jnp.maximum(left, 0) * before, pick(state.paused, event))
        work = jnp.where(is_new, drawn, left)
        speeds, paused = put((state.speeds, state.paused), event, (speed, work))
        state, time = state._replace(speeds=speeds, paused=paused), work / speed
        time, is_valid = jnp.where(speed > 0, time, jnp.inf), is_valid & (speed >= 0)
        changes |= speed != before
    time = jnp.where(is_active & is_valid, time, jnp.inf)
    return state._replace(
        calendar=state.calendar.reset(only(changes, event), state.date, time),
        is_active=put(state.is_active, event, is_active),
        invalid=jnp.where(state.invalid == NONE, only(is_active & ~is_valid, event), state.invalid),
    )


def _draw(
    model: "GSMP", key: PRNGKeyArray, discrete: State, event: Array, *, number: int, count: int
) -> Array:
    """The entries of one joint draw may depend on each other, so they share the step's key."""
    clocks = model.clocks(discrete)
    if not isinstance(clocks, Sequence) or len(clocks) != count or not all(map(callable, clocks)):
        return _entry(model._sample(key, discrete, count), event)
    distinct = {id(clock): clock for clock in clocks}
    places = {own: place for place, own in enumerate(distinct)}
    law = pick(np.array([places[id(clock)] for clock in clocks], np.int32), event)
    return Laws(list(distinct.values())).draw(jax.random.fold_in(key, number), law)


def _entry(values: Array, event: Array) -> Array:
    """Read as the row of a table, which the step compiler computes without the other rows."""
    return pick(values[:, None], event)[0]
