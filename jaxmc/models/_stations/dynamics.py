"""A network as a `GSMP`: its step, where it regenerates, and how it can fail."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._core.chain import Chain, NoRegeneration
from ..._core.dependence import results_that_vary
from ..._core.gsmp import GSMP
from ..._core.laws import Clock
from ..._core.modules import replaced
from ..._core.status import Status, first_failure, flag
from ..._core.tables import NONE, only
from . import cycles, faults, load, moves, timers
from .agenda import is_starting, next_event
from .plan import Plan
from .rules.blocking import deadlocked
from .rules.order import RANDOM
from .sizes import Sizes
from .state import BAD_SPEED, Occupancy, Running

# With n servers busy on average, the network is empty for at most exp(-n) of the time.
_SELDOM_EMPTY, _NEVER_EMPTY = 7, 25


class Dynamics(GSMP):
    """Its discrete state holds the dates of its events, so a step need not run any clock down."""

    _plan: eqx.AbstractVar[Plan]

    def initial_discrete(self) -> Occupancy:
        return Occupancy.initial(self._plan)

    def active(self, now: Occupancy) -> Bool[Array, " events"]:
        return self._time_left(now) < jnp.inf

    def clocks(self, now: Occupancy) -> Clock:
        return lambda _: self._time_left(now)

    def fire(self, key: PRNGKeyArray, now: Occupancy, event: Array) -> Occupancy:
        now = timers.advance(self._plan, now, next_event(self._plan, now)[1])
        return moves.fire(self._plan, key, now, event)

    def initial_state(self) -> Any:
        return Running(self.initial_discrete(), jnp.int32(NONE))

    def holding_time(self, state: Any) -> Float[Array, ""]:
        return next_event(self._plan, state.discrete)[1]

    def step(self, key: PRNGKeyArray, state: Any) -> Any:
        now = state.discrete
        event = next_event(self._plan, now)[0]
        return Running(self.fire(key, now, event), only(~is_starting(self._plan, now), event))

    def regenerates(self, state: Any, next_state: Any) -> Bool[Array, ""]:
        """On an arrival to an empty network; or, if it is closed, on leaving the initial state."""
        why = self._plan.why_no_cycles
        if not why and load.least_busy(self._plan) > _NEVER_EMPTY:
            why = "so many of its servers are busy that it is hardly ever empty"
        if why:
            raise NoRegeneration(
                f"This network has no regeneration that jaxmc can vouch for, because {why}. "
                "Use batch_means or steady_state."
            )
        if next_state.discrete.trips is not None:
            return next_state.discrete.trips.regenerated
        return cycles.starts_afresh(self._plan, state.discrete, next_state.event)

    def _anchor(self, discrete: Any) -> Any:
        raise TypeError(
            "A network finds its own regeneration points. Leave regeneration out; if the "
            "network is closed, initial_jobs chooses the state."
        )

    def _times(self, state: Any) -> Float[Array, " 1"]:
        event, time = next_event(self._plan, state.discrete)
        return jnp.where(event == NONE, jnp.inf, time)[None]

    def _time_left(self, now: Occupancy) -> Float[Array, " events"]:
        is_prompt = next_event(self._plan, now)[0] == 0
        return Running(now, jnp.int32(NONE)).clocks.at[0].set(jnp.where(is_prompt, 0, jnp.inf))

    def _completed(self, given: Any, like: Any) -> Any:
        return given if isinstance(given, Running) else like._replace(discrete=given)

    def _is_random(self, state: Any) -> bool:
        plan, key = self._plan, jax.eval_shape(lambda: jax.random.key(0))
        tables = [x for x in (plan.laws, plan.batches) if x is not None]
        return (
            any(results_that_vary(lambda key: [x.draw(key, jnp.int32(0)) for x in tables], key))
            or plan.router.is_random()
            or (plan.baulking is not None and plan.baulking.is_random())
            or (RANDOM in plan.disciplines and plan.sizes.room > 0)
            or bool(plan.timetable and plan.timetable.cells)
        )

    def _essence(self, state: Any) -> Any:
        return cycles.essence(self._plan, state.discrete)

    def _check_stable(self) -> None:
        load.check_stable(self._plan)

    def _seldom_regenerates(self) -> bool:
        return load.least_busy(self._plan) > _SELDOM_EMPTY

    def _for_long_run(self, is_averaged: bool) -> Chain:
        """Each chain starts at a random time of the schedule, weighted as its events are.

        Chains that all stopped at about the same time of day would share a bias. But arrivals
        at fixed gaps keep their place in the schedule, so with those it starts at 0.
        """
        if (timetable := (plan := self._plan).timetable) is None:
            return self
        streams = plan.laws.kinds()[2 * plan.num_cells :]
        is_free = all(getattr(x, "continuous", False) for x in streams)
        weights = load.events_by_period(plan) if is_free else None
        timetable = replaced(
            timetable, first_period=weights, is_averaged=is_averaged, is_shut=timetable.stays_shut
        )
        return replaced(self, _plan=replaced(plan, timetable=timetable))

    def _with_more_room(self, state: Any, start: Any) -> Chain | None:
        plan = self._plan
        # A state that the user gave has the old buffer's shape.
        if not plan.may_grow or start is not None or (max_jobs := plan.sizes.grown()) is None:
            return None
        return replaced(self, _plan=replaced(plan, sizes=Sizes.of(plan, max_jobs)))

    def _fault(self, state: Any) -> Int[Array, ""]:
        now: Occupancy = state.discrete
        is_time = (now.fault >= BAD_SPEED) & (now.fault != NONE)
        return first_failure(
            flag(~self._plan.router.is_valid(), Status.INVALID_TRANSITIONS),
            flag(is_time, Status.INVALID_HOLDING_TIME),
            flag(now.fault != NONE, Status.INVALID_TRANSITIONS),
            flag(now.overflowed is not None and now.overflowed, Status.BUFFER_OVERFLOW),
            flag(jnp.any(deadlocked(self._plan, now)), Status.DEADLOCK),
        )

    def _describe_fault(self, state: Any) -> str:
        return faults.describe(self._plan, state.discrete)
