"""Delays between marked transitions of any model."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core import chain, states
from .._core.chain import Chain, NoRegeneration, StartLaw
from .._core.checks import check_count
from .._core.status import Status, first_failure, flag
from .._core.types import Reward, State
from .._engine.faults import describe_invalid_weights
from .._engine.functions import TracedFunction
from .._engine.sums import Totals
from .._methods.shared.averaging import first_state
from .._methods.shared.cycles import find_cycles
from .._methods.shared.rewards import check_function, on_transition, trace_predicate
from ._spans import Span

_NO_END_YET, _AT_NEXT_POINT = -2, -1


@states.never_a_number
class Delayed(NamedTuple):
    """The state of `Delays`."""

    state: State  # The model's own.
    ended: Bool[Array, ""]  # Whether a delay ended on the way here,
    delay: Float[Array, ""]  # and its length.
    in_progress: Int[Array, ""]
    ages: Totals  # The oldest first.
    # With one delay at a time: the number in progress at regenerations, once it is chosen.
    home: Int[Array, ""] | None
    fault: Int[Array, ""]
    span: Span


@final
class Delays(Chain):
    """A model, with a stopwatch from each transition that `starts` a delay to one that `ends` it.

    >>> queue = jaxmc.models.MM1(1.0, 2.0)
    >>> stays = jaxmc.models.Delays(queue, starts=lambda x, y: y > x, ends=lambda x, y: y < x)
    >>> mean = jaxmc.regenerative(jax.random.key(0), stays, stays.delay(), num_cycles=10**5)
    >>> round(float(mean.value), 1)
    1.0

    The model's own state is the field `state`.

    Args:
        model: Any model. A delay is in its time: steps, or sampled holding times.
        starts: A test `(state, next_state) -> bool`, on the model's states.
        ends: Another such test.
        overlapping: If true, the n-th end closes the n-th start. Should jobs overtake one
            another, that gives their mean delay but not its law. If false, one delay runs at
            a time: an end comes before a start, and marks that do not apply are passed over.
        in_progress: How many delays are in progress in the initial state.
        max_in_progress: More at once than this is a failure. A step's cost grows with it.
        regeneration: As in `regenerative`, on the model's states. Pass it here and not there,
            so that points are skipped until the delays that span them have ended.
    """

    model: Chain
    overlapping: bool
    in_progress: int
    max_in_progress: int
    _starts: TracedFunction
    _ends: TracedFunction
    _regeneration: Any
    _why_no_cycles: str = eqx.field(static=True)

    def __init__(
        self,
        model: Chain,
        starts: Callable[[State, State], Any],
        ends: Callable[[State, State], Any],
        *,
        overlapping: bool = True,
        in_progress: int = 0,
        max_in_progress: int = 128,
        regeneration: Any = None,
    ):
        chain.check_model(model)
        self.model, self.overlapping = model, bool(overlapping)
        room = check_count("max_in_progress", max_in_progress)
        self.max_in_progress = room if overlapping else 1
        self.in_progress = check_count("in_progress", in_progress, 0, self.max_in_progress)
        like = first_state(model, None)
        self._starts = trace_predicate("starts", starts, state=like, next_state=like)
        self._ends = trace_predicate("ends", ends, state=like, next_state=like)
        # The default is looked up at each step, so that it follows the model's parameters.
        self._regeneration, self._why_no_cycles = None, ""
        try:
            test = find_cycles(model, None, regeneration)[1]
            self._regeneration = None if regeneration is None else test
        except NoRegeneration as error:
            self._why_no_cycles = str(error)

    def delay(self, of: Callable[[Array], PyTree] | None = None) -> Reward:
        """The reward whose mean is that of a delay, or of the function `of` of it.

        `of=lambda d: d > 2` gives a tail share. In `quantile`, it gives the delays' quantiles.
        """
        if of is not None:
            check_function("of", of, ("delay",))
        return on_transition(
            lambda _, after: after.delay if of is None else of(after.delay),
            given=lambda _, after: after.ended,
        )

    def initial_state(self) -> Delayed:
        return Delayed(
            chain.start_state(self.model, None),
            jnp.asarray(False),
            jnp.zeros(()),
            jnp.int32(self.in_progress),
            Totals.start(jnp.zeros(self.max_in_progress)),
            None if self.overlapping else jnp.int32(_NO_END_YET),
            jnp.int32(Status.OK),
            Span.start(),
        )

    def holding_time(self, now: Delayed) -> Float[Array, ""]:
        return jnp.asarray(self.model.holding_time(now.state), float)

    def step(self, key: PRNGKeyArray, now: Delayed) -> Delayed:
        time = chain.sojourn(key, self.model, now.state)
        following = chain.checked_step(self.model, key, now.state)
        starts, ends = self._starts(now.state, following), self._ends(now.state, following)
        if not self.overlapping:
            ends &= now.in_progress > 0
            starts &= ends | (now.in_progress == 0)
        count = now.in_progress + starts - ends
        # Places past the delays in progress hold 0, which is the age of a new one.
        places = jnp.arange(self.max_in_progress, dtype=jnp.int32)
        aged = now.ages.plus(jnp.where(places < now.in_progress, time, 0))
        ages = states.select(ends, jax.tree.map(lambda x: jnp.append(x[1:], 0), aged), aged)
        fault = first_failure(
            now.fault,
            flag(count < 0, Status.UNMATCHED_DELAY),
            flag(count > self.max_in_progress, Status.BUFFER_OVERFLOW),
        )
        span, home = now.span, now.home
        if not self._why_no_cycles:
            test = self._regeneration or find_cycles(self.model, None, None)[1]
            afresh = test(now.state, following)
            if home is not None:
                # Whether a delay is running depends on the past, so it must be the same at each
                # point. Whatever it is at the first one after an end, it will be again.
                home = jnp.where(ends & (home == _NO_END_YET), _AT_NEXT_POINT, home)
                home = jnp.where(afresh & (home == _AT_NEXT_POINT), count, home)
                afresh &= count == home
            span = span.aged(time).after(afresh, ages.rounded[0])
        delay = jnp.where(ends, aged.rounded[0], 0)
        return Delayed(following, ends, delay, count, ages, home, fault, span)

    def regenerates(self, now: Delayed, after: Delayed) -> Bool[Array, ""]:
        if self._why_no_cycles:
            raise NoRegeneration(self._why_no_cycles)
        return after.span.regenerated

    def _regeneration_at(self, state: Any) -> Any:
        raise TypeError("Delays has its own regeneration=. Pass the model's state there instead.")

    def _completed(self, given: Any, like: Delayed) -> Delayed:
        if isinstance(given, Delayed):
            return given
        return like._replace(state=self.model._completed(given, like.state))

    def _start_law(self, start: Any) -> StartLaw | None:
        return None if isinstance(start, Delayed) else self.model._start_law(start)

    @property
    def _has_exponential_stays(self) -> bool:
        return self.model._has_exponential_stays

    def _check_stable(self) -> None:
        self.model._check_stable()

    def _for_long_run(self, is_averaged: bool) -> Chain:
        model = self.model._for_long_run(is_averaged)
        return self if model is self.model else eqx.tree_at(lambda x: x.model, self, model)

    def _is_transition(self, following: Delayed) -> Any:
        return self.model._is_transition(following.state)

    def _stays_for_ever(self, now: Delayed) -> Bool[Array, ""]:
        return self.model._stays_for_ever(now.state)

    def _clocks_left(self, now: Delayed) -> Float[Array, " events"]:
        return self.model._clocks_left(now.state)

    def _with_more_room(self, state: Delayed, start: Any) -> Chain | None:
        is_own = state.fault == Status.BUFFER_OVERFLOW
        model = None if is_own else self.model._with_more_room(state.state, start)
        return None if model is None else eqx.tree_at(lambda x: x.model, self, model)

    def _fault(self, now: Delayed) -> Int[Array, ""]:
        invalid = chain.has_invalid_weights(self.model, now.state)
        return first_failure(
            flag(invalid, Status.INVALID_TRANSITIONS), self.model._fault(now.state), now.fault
        )

    def _describe_fault(self, now: Delayed) -> str:
        model: Any = self.model
        if chain.has_invalid_weights(model, now.state):
            return describe_invalid_weights(model, now.state)
        if model._fault(now.state) != Status.OK:
            return model._describe_fault(now.state)
        if now.fault == Status.UNMATCHED_DELAY:
            return (
                "A delay ended when none was in progress. Check starts and ends, count those "
                "under way in the initial state with in_progress=, or pass overlapping=False."
            )
        return (
            f"More than {self.max_in_progress:,} delays were in progress at once. Raise "
            "max_in_progress, and check that the model is stable and that each start has an end."
        )
