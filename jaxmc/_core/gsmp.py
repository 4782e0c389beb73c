"""The contract for generalised semi-Markov processes: events that race on clocks of any law."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from . import dated, states
from .calendar import SLACK
from .chain import Chain, NoRegeneration
from .checks import is_traced
from .dated import Dated
from .laws import Clock, are_memoryless, may_tie
from .status import Status, flag
from .types import State

# Stands for a time that is negative or NaN. It wins the race, and stops the process there.
_INVALID = -1.0


@states.never_a_number
class Clocked(NamedTuple):
    """The state of a `GSMP`.

    Attributes:
        discrete: The model's own state.
        event: The event that led here, or -1 if none did.
        clocks: What is left on each event's clock: infinity if the event is not active.
        started: False until the first step, which takes no time, has set the clocks.
        rounding: What rounding has left out of each clock, or None in float64. Without it,
            a clock of a day would lose the steps of a hundredth of a second in float32.
        slack: How far from another each clock may end and still tie with it, as three times 0.1
            does with 0.3. None if the laws rule ties out.
    """

    discrete: State
    event: Int[Array, ""]
    clocks: Float[Array, " events"]
    started: Bool[Array, ""]
    rounding: Float[Array, " events"] | None
    slack: Float[Array, " events"] | None = None


class GSMP(Chain):
    """A process in which active events race, each on a clock of its own.

    The clock that runs out first fires its event; on a tie, the lowest-numbered one does.
    Then each event that has become active, or has fired and is still active, gets a new
    clock. Other active events keep theirs, and inactive ones lose theirs.

    >>> class Machine(jaxmc.GSMP):
    ...     def initial_discrete(self):
    ...         return jnp.asarray(True)
    ...
    ...     def active(self, is_up):
    ...         return jnp.stack([is_up, ~is_up])
    ...
    ...     def clocks(self, is_up):
    ...         return [jaxmc.models.Uniform(4.0, 14.0), jaxmc.models.Deterministic(1.0)]
    ...
    ...     def fire(self, key, is_up, event):
    ...         return ~is_up
    >>> up = jaxmc.regenerative(jax.random.key(0), Machine(), lambda s: s.discrete, num_cycles=1e4)
    >>> round(float(up.value), 2)
    0.9

    Rewards get a state with the fields `discrete`, `event` and `clocks`.
    """

    @abc.abstractmethod
    def initial_discrete(self) -> State:
        """The discrete state at time 0: a pytree of fixed-shape arrays."""

    @abc.abstractmethod
    def active(self, discrete: State, /) -> Bool[ArrayLike, " events"]:
        """Which events can fire in this state."""

    @abc.abstractmethod
    def clocks(self, discrete: State, /) -> Sequence[Clock] | Clock:
        """The laws of the clocks that are set on entering this state.

        A clock is a function from a key to a time. Return one for each event, or a single
        one that gives a vector with all the events' times.
        """

    @abc.abstractmethod
    def fire(self, key: PRNGKeyArray, discrete: State, event: Int[Array, ""], /) -> State:
        """Sample the discrete state that follows `event`."""

    def speeds(self, discrete: State, /) -> Float[ArrayLike, " events"]:
        """How fast each clock runs down in this state. Optional: by default, at 1."""
        return jnp.ones(self._active(discrete).shape)

    def restarts(
        self, discrete: State, event: Int[Array, ""], next_discrete: State, /
    ) -> Bool[ArrayLike, " events"]:
        """Which events get a new clock although they stay active. Optional: by default, none."""
        return jnp.zeros(self._active(discrete).shape, bool)

    def affects(
        self, discrete: State, event: Int[Array, ""], next_discrete: State, /
    ) -> Int[ArrayLike, " few"]:
        """The other events that may start, stop, restart or change speed, with -1 for none.

        Optional. With it, a step's cost grows with the length of this list, and hardly with the
        number of events.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define affects.")

    def initial_state(self) -> Any:
        discrete = states.as_state(self.initial_discrete(), "initial_discrete()")
        if type(self).affects is not GSMP.affects:
            return Dated.initial(self, discrete)
        clocks = jnp.full(self._active(discrete).shape, jnp.inf, float)
        rounding = None if clocks.dtype == jnp.float64 else jnp.zeros_like(clocks)
        slack = jnp.zeros_like(clocks) if self._may_tie(discrete) else None
        return Clocked(discrete, jnp.int32(-1), clocks, jnp.asarray(False), rounding, slack)

    def holding_time(self, state: Any, /) -> Float[Array, ""]:
        if isinstance(state, Dated):
            return state.next()[1]
        # Where no clock runs, the process stays put in steps of one unit.
        time = jnp.min(self._times(state))
        return jnp.where(time < jnp.inf, time, state.started)

    def step(self, key: PRNGKeyArray, state: Any, /) -> Any:
        if isinstance(state, Dated):
            return dated.step(self, key, state)
        fire_key, clock_key = jax.random.split(key)
        times = self._times(state)
        time, events = jnp.min(times), jnp.arange(len(times), dtype=jnp.int32)
        fires = (time >= 0) & (time < jnp.inf)
        event = jnp.where(fires, jnp.min(jnp.where(times == time, events, len(times))), -1)
        time = jnp.where(fires, time, 0)
        discrete = self._change(fire_key, state.discrete, event)

        used = time * self._speeds(state.discrete) if self._has_speeds else time
        used = used if state.rounding is None else used - state.rounding
        left = state.clocks - used
        # A clock that tied reads exactly 0, whatever rounding its speed brings.
        runs_on, is_old = (times > time) & (left > 0), self._carried(state, event, discrete)
        clocks = jnp.where(
            is_old,
            jnp.where(fires, jnp.where(runs_on, left, 0), state.clocks),
            self._sample(clock_key, discrete, len(times)),
        )
        clocks, rounding = jnp.where(self._active(discrete), clocks, jnp.inf), None
        if state.rounding is not None:
            rounding = jnp.where(is_old & runs_on & (left < jnp.inf), state.clocks - left - used, 0)
        if (slack := state.slack) is not None:
            slack = jnp.where(is_old, slack, clocks * SLACK[clocks.dtype.name])
            slack = jnp.where((clocks > 0) & (clocks < jnp.inf), slack, 0)
        return Clocked(discrete, event, clocks, jnp.asarray(True), rounding, slack)

    def regenerates(self, state: Clocked, next_state: Clocked, /) -> Bool[Array, ""]:
        """As `leaving` the initial state if that is valid, and else as `entering` it."""
        return self._regeneration_at(self.initial_discrete())(state, next_state)

    def leaving(self, discrete: Any) -> Callable[[Clocked, Clocked], Bool[Array, ""]]:
        """A regeneration: the one active event of this state that is not exponential fires.

        If all are exponential, any may fire. A state with one active event, which is called
        a single state, always qualifies.
        """
        anchor = self._anchor(discrete)
        general = self._general(anchor)
        if not is_traced(general) and general.sum() > 1:
            raise NoRegeneration(
                f"In state {states.describe(anchor)}, events {np.flatnonzero(general).tolist()} "
                "all have clocks that are not exponential, so when one fires the others still "
                "remember the past. Choose another state, or use batch_means."
            )
        return lambda state, next_state: _leaves(anchor, general, state, next_state)

    def entering(self, discrete: Any) -> Callable[[Clocked, Clocked], Bool[Array, ""]]:
        """A regeneration: this state is entered, and each old clock is cancelled or exponential."""
        anchor = self._anchor(discrete)
        memoryless = are_memoryless(self.clocks, anchor)

        def test(state: Clocked, next_state: Clocked) -> Bool[Array, ""]:
            old = self._carried(state, next_state.event, next_state.discrete)
            arrives = (next_state.event >= 0) & states.equal(next_state.discrete, anchor)
            return arrives & ~jnp.any(old & ~memoryless)

        return test

    def _regeneration_at(self, state: Any) -> Callable[[Clocked, Clocked], Bool[Array, ""]]:
        anchor = self._anchor(state.discrete if isinstance(state, Clocked | Dated) else state)
        general, enters = self._general(anchor), self.entering(anchor)
        return lambda *both: jnp.where(
            general.sum() <= 1, _leaves(anchor, general, *both), enters(*both)
        )

    def _general(self, discrete: State) -> Bool[Array, " events"]:
        """The active events whose clocks have a memory."""
        return self._active(discrete) & ~are_memoryless(self.clocks, discrete)

    def _completed(self, given: Any, like: Any) -> Any:
        if not isinstance(given, Clocked | Dated):
            return like._replace(discrete=given)
        if isinstance(given, Dated) or isinstance(like, Dated):
            return given
        is_alike = (given.slack is None) == (like.slack is None)
        return given if is_alike else given._replace(slack=like.slack)

    def _may_tie(self, discrete: State) -> bool:
        clocks = self.clocks(discrete)
        return not isinstance(clocks, Sequence) or may_tie(clocks)

    def _is_transition(self, following: Any) -> Bool[Array, ""]:
        return following.event >= 0

    def _clocks_left(self, state: Any) -> Float[Array, " events"]:
        return state.clocks

    def _stays_for_ever(self, state: Any) -> Bool[Array, ""]:
        return state.started & (jnp.min(self._times(state)) == jnp.inf)

    def _essence(self, state: Any) -> Any:
        return (state.discrete, state.clocks) if isinstance(state, Dated) else state

    def _fault(self, state: Any) -> Int[Array, ""]:
        if isinstance(state, Dated):
            return dated.fault(self, state)
        return flag(jnp.min(self._times(state)) < 0, Status.INVALID_HOLDING_TIME)

    def _describe_fault(self, state: Any) -> str:
        if isinstance(state, Dated):
            return dated.describe_fault(self, state)
        event = int(np.argmin(self._times(state)))
        what = "a time" if state.clocks[event] < 0 else "a speed"
        return (
            f"{type(self).__name__} gave event {event} {what} that is negative or "
            f"NaN, in state {states.describe(state.discrete)}. Check its parameters."
        )

    @property
    def _has_speeds(self) -> bool:
        return type(self).speeds is not GSMP.speeds

    def _change(self, key: PRNGKeyArray, discrete: State, event: Array) -> State:
        """The discrete state after `event`, which may be -1, has fired."""
        source = f"The state returned by {type(self).__name__}.fire"
        fired = self.fire(key, discrete, jnp.maximum(event, 0))
        checked = states.returned_state(source, fired, discrete, owner="initial_discrete()")
        return states.select(event >= 0, checked, discrete)

    def _times(self, state: Any) -> Float[Array, " events"]:
        """How long each event would take to fire; or, with a calendar, only the next."""
        if isinstance(state, Dated):
            return state.calendar.next(state.date)[1][None]
        if not isinstance(state, Clocked):
            raise TypeError(
                f"{type(self).__name__} is a GSMP, whose state also holds the clocks. Write "
                "initial_discrete(), and leave initial_state() as it is."
            )
        times, slack = state.clocks, state.slack
        if self._has_speeds:
            speeds = self._speeds(state.discrete)
            times = jnp.where(speeds > 0, state.clocks / speeds, jnp.inf)
            times = jnp.where((speeds >= 0) & (state.clocks >= 0), times, _INVALID)
            times = jnp.where(state.clocks < jnp.inf, times, jnp.inf)
            slack = None if slack is None else jnp.where(speeds > 0, slack / speeds, 0)
        if slack is None:
            return times
        # Those that tie take the time of the one that is sure to have ended first.
        latest = jnp.min(times + slack)
        time = jnp.min(jnp.where(times + slack == latest, times, jnp.inf))
        return jnp.where(times - slack <= latest, time, times)

    def _carried(self, state: Clocked, event: Array, discrete: State) -> Bool[Array, " events"]:
        """The old clocks: those that run on after the transition."""
        was_active = state.started & self._active(state.discrete)
        restarts = self.restarts(state.discrete, jnp.maximum(event, 0), discrete)
        restarts = (event >= 0) & self._vector("restarts", restarts, bool, len(was_active))
        has_fired = jnp.arange(len(was_active), dtype=jnp.int32) == event
        return was_active & self._active(discrete) & ~has_fired & ~restarts

    def _sample(self, key: PRNGKeyArray, discrete: State, count: int) -> Float[Array, " events"]:
        clocks = self.clocks(discrete)
        if callable(clocks) and count > 1:
            times = clocks(key)
        else:
            clocks = [clocks] if callable(clocks) else clocks
            if not isinstance(clocks, Sequence) or not all(map(callable, clocks)):
                raise TypeError(
                    f"{type(self).__name__}.clocks must return a list of functions of a key, "
                    "such as jaxmc.models.Exponential(2.0) or Deterministic(1.0)."
                )
            times = [
                jnp.squeeze(jnp.asarray(clock(jax.random.fold_in(key, event))))
                for event, clock in enumerate(clocks)
            ]
        times = self._vector("clocks", times, float, count)
        return jnp.where(times >= 0, times, _INVALID)

    def _anchor(self, discrete: Any) -> State:
        like = states.as_state(self.initial_discrete(), "initial_discrete()")
        return states.given_state("regeneration", discrete, like, "the discrete state")

    def _active(self, discrete: State) -> Bool[Array, " events"]:
        return self._vector("active", self.active(discrete), bool)

    def _speeds(self, discrete: State) -> Float[Array, " events"]:
        return self._vector("speeds", self.speeds(discrete), float, len(self._active(discrete)))

    def _vector(self, method: str, values: Any, kind: type, count: int | None = None) -> Array:
        name = f"{type(self).__name__}.{method}"
        try:
            array = jnp.asarray(values)
        except (TypeError, ValueError):
            array = jnp.zeros(())
        if array.ndim != 1 or array.size == 0 or count not in (None, array.size):
            events = "each event" if count is None else f"each of the {count} events"
            raise TypeError(f"{name} must give one entry for {events}, not shape {array.shape}.")
        if kind is bool and array.dtype != bool:
            raise TypeError(f"{name} must return booleans, not {array.dtype}. Use a comparison.")
        return array.astype(kind)


def _leaves(anchor: State, general: Array, state: Clocked, next_state: Clocked) -> Bool[Array, ""]:
    has_fired = jnp.arange(len(general), dtype=jnp.int32) == next_state.event
    departs = (next_state.event >= 0) & states.equal(state.discrete, anchor)
    return departs & ~jnp.any(general & ~has_fired)
