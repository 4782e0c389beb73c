"""The job behind every simulated answer: a path is a cycle, after which the lane starts anew."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain, events, states
from ..._core.chain import CTMC, DTMC, Chain
from ..._core.status import Status, first_failure, flag
from ..._core.types import State
from ..._core.uniforms import open_uniform
from ..._engine.jobs import Job
from ..._engine.readings import Reading
from ..._engine.sums import Totals
from ..shared.times import slack
from .question import Discount, Question

_LEAST_WEIGHT = 1 / 32
_RESTART_BRANCH, _SURVIVAL_BRANCH = 0x72657374, 0x73757276


class Draw(NamedTuple):
    """A step of the chain."""

    following: State
    record: Any  # For its probability.
    stay: Float[Array, ""]


class Floor(NamedTuple):
    """A discounted path whose weight would fall below the floor ends at random instead.

    That is unbiased, and far less noisy than ending at random from the start. From then on the
    floor sinks as fast as the rewards grow, or the paths that last would have no variance.
    """

    weight: Float[Array, ""]
    largest: Float[Array, " columns"]  # Of the amounts that a step has earned.

    def after(self, amounts: Float[Array, " columns"], weight: Float[Array, ""]) -> "Floor":
        largest = jnp.maximum(self.largest, abs(amounts))
        sinks = (self.largest > 0) & (weight <= _LEAST_WEIGHT)
        return Floor(self.weight * jnp.where(sinks, self.largest / largest, 1).min(), largest)


class Walker(NamedTuple):
    """A path under way. What its question does not need is None."""

    state: State
    reading: Int[Array, ""] | None  # The number of the next one.
    due: Float[Array, ""] | None  # Its time, which is slow to look up for each use.
    clock: Totals | None
    steps: Int[Array, ""] | None  # A cheaper clock, for discrete time.
    spent: Float[Array, ""] | None  # Of this stay, by the last reading.
    pending: tuple[Bool[Array, ""], Draw] | None  # A step that a reading has interrupted.
    weight: Totals | None
    floor: Floor | None
    earned: Totals | None


class Move(NamedTuple):
    """What a lane does in one step: make a transition, or else take a reading."""

    draw: Draw
    moves: Bool[Array, ""]
    reads: Bool[Array, ""]
    ends: Bool[Array, ""]
    is_still: Bool[Array, ""]  # The state will never be left.
    time: Float[Array, ""]  # That passes.
    restart: Int[Array, ""]  # The number of the next path's start.


@final
class Paths(Job):
    """Its gains are the path's readings. `firsts` numbers the start of each lane.

    A total that is read only once is handed over step by step, unless it is wanted `whole`.
    """

    question: Question
    firsts: Int[Array, " lanes"]
    whole: bool = eqx.field(static=True, default=False)

    def start(self, lane: Int[Array, ""]) -> Walker:
        return self._walker(self.firsts[lane % len(self.firsts)])

    def advance(self, key: PRNGKeyArray, carry: Walker) -> tuple[Walker, PyTree, Array]:
        move = self.move(key, carry)
        following, seen = self.booked(carry, move)
        return following, self.in_row(carry, move, seen), move.ends

    def diagnose(self, carry: Walker, totals: PyTree) -> Int[Array, ""]:
        question, state = self.question, carry.state
        model, goes_on = question.model, ~question.has_stopped(state)
        is_timeless = ~jnp.isfinite(chain.checked_holding_time(model, state))
        return first_failure(
            model._fault(state),
            flag(states.has_nan(state), Status.NOT_FINITE),
            flag(goes_on & chain.has_invalid_weights(model, state), Status.INVALID_TRANSITIONS),
            flag(goes_on & is_timeless, Status.INVALID_HOLDING_TIME),
            flag(goes_on & is_lost(question, state), Status.CYCLE_TOO_LONG),
        )

    def move(self, key: PRNGKeyArray, walker: Walker, is_recorded: bool = False) -> Move:
        question, model, state = self.question, self.question.model, walker.state
        draw = self._draw(key, state, is_recorded)
        if walker.pending is not None:
            draw = states.select(*walker.pending, draw)
        is_still = question.has_stopped(state)
        is_still |= (
            _is_absorbing(model, state) if question.is_passage else model._stays_for_ever(state)
        )
        reads, time = is_still, jnp.where(is_still, 0, draw.stay)
        is_last = True
        if question.times is not None:
            left = draw.stay if walker.spent is None else draw.stay - walker.spent
            due = question.times.ascending[0] if walker.due is None else walker.due
            gap, is_due = self._until(jnp.asarray(due, float), walker, draw.stay)
            gap = gap if walker.spent is None else gap - walker.spent
            reads |= is_due
            time = jnp.where(reads, jnp.maximum(gap, 0), left)
            is_last = walker.reading is None or walker.reading == question.num_readings - 1
        elif walker.weight is not None and walker.floor is not None:
            weight = walker.weight.rounded * (1 - self.discount(draw.stay, is_still).drop)
            luck = open_uniform(jax.random.fold_in(key, _SURVIVAL_BRANCH))
            reads = ~(weight > luck * walker.floor.weight)
        restart = jnp.int32(0)
        if len(chances := jnp.asarray(question.starts.probabilities, float)) > 1:
            restart_key = jax.random.fold_in(key, _RESTART_BRANCH)
            restart = events.choose_in_row(restart_key, chances[None], restart)
        return Move(draw, ~reads, reads, reads & is_last, is_still, time, restart)

    def _until(self, due: Array, walker: Walker, stay: Array) -> tuple[Array, Array]:
        """The time from the start of the stay to a reading, and whether that falls in it."""
        if walker.clock is None:
            steps = jnp.asarray(walker.steps)
            return due - steps.astype(float), due.astype(jnp.int32) <= steps
        gap, late = due - walker.clock.rounded, slack(self.question.model)
        gap = gap if walker.clock.lost is None else gap - walker.clock.lost
        if not late:
            return gap, ~(stay <= gap)
        longest = jnp.where(gap > 0, jnp.inf, self.question.model._longest_residue)
        return gap, ~(stay <= jnp.minimum(gap + late * due, longest))

    def earnings(self, state: State, move: Move) -> tuple[Float[Array, " columns"], Array]:
        """Those of the step, or what the state reads; and the share of weight that is lost."""
        question, (following, _, stay) = self.question, move.draw
        drop, time, count = jnp.zeros(()), move.time, move.moves.astype(float)
        if question.times is None and not self._samples_stays:
            # Anew, so that it can be differentiated.
            stay = chain.checked_holding_time(question.model, state)
        if not question.cumulative:
            time, count = jnp.ones(()), jnp.zeros(())
        elif question.rate is not None:
            drop, time, count = self.discount(stay, move.is_still)
        elif question.times is None:
            time = jnp.where(move.moves, stay, 0)
        count = jnp.where(question.model._is_transition(following), count, 0)
        return question.amounts(state, following, time, count), drop

    def discount(self, stay: Array, is_still: Array) -> Discount:
        model, rate = self.question.model, jnp.asarray(self.question.rate, float)
        for_ever = Discount(jnp.ones(()), 1 / rate, jnp.zeros(()))
        passing = Discount.of(model, rate, stay, is_mean=isinstance(model, CTMC))
        return states.select(is_still, for_ever, passing)

    def booked(self, walker: Walker, move: Move) -> tuple[Walker, Float[Array, " columns"]]:
        """The path after the move, and what a reading would show."""
        seen, drop = self.earnings(walker.state, move)
        _, reading, due, clock, steps, spent, pending, weight, floor, earned = walker
        if weight is not None and floor is not None:
            after = _plus(weight, -drop * weight.rounded)
            after = after._replace(rounded=jnp.maximum(after.rounded, floor.weight))
            seen, weight, floor = seen * weight.rounded, after, floor.after(seen, weight.rounded)
        if earned is not None:
            earned = _plus(earned, seen)
            seen = earned.rounded
        if reading is not None and due is not None and (times := self.question.times) is not None:
            # On a GPU, steps that look up a table are not fused.
            if times.spacing is None:
                later = _entry(jnp.roll(times.ascending, -1), reading)
            else:
                later = due + times.spacing
            reading, due = reading + move.reads, jnp.where(move.reads, later, due)
        # A stay that readings interrupt is added whole, so that their rounding does not build up.
        passed = move.time if spent is None else jnp.where(move.moves, move.draw.stay, 0)
        following = Walker(
            state=states.select(move.moves, move.draw.following, walker.state),
            reading=reading,
            due=due,
            clock=None if clock is None else _plus(clock, passed),
            steps=None if steps is None else steps + move.moves,
            spent=None if spent is None else jnp.where(move.moves, 0, spent + move.time),
            pending=None if pending is None else (~move.moves, move.draw),
            weight=weight,
            floor=floor,
            earned=earned,
        )
        following = states.select(move.ends, self._walker(move.restart), following)
        # A faulty state stays, or a new path would hide it from the check after the block.
        is_sound = self.diagnose(walker, None) == Status.OK
        state = states.select(is_sound, following.state, walker.state)
        return following._replace(state=state), seen

    def in_row(self, walker: Walker, move: Move, values: Float[Array, " n"]) -> Reading:
        row = jnp.int32(0) if walker.reading is None else walker.reading
        is_read = self._is_piecemeal or move.reads
        return Reading(jnp.where(is_read, row, self.question.num_readings), values)

    @property
    def _is_piecemeal(self) -> bool:
        return self.question.cumulative and self.question.num_readings == 1 and not self.whole

    @property
    def _samples_stays(self) -> bool:
        """A mean will do without a horizon, unless the step itself uses the stay."""
        model = self.question.model
        is_used = self.question.times is not None or not isinstance(model, CTMC)
        return model._has_exponential_stays and is_used

    def _draw(self, key: PRNGKeyArray, state: State, is_recorded: bool) -> Draw:
        model, record = self.question.model, None
        if is_recorded and chain.defines(model, "log_prob"):
            following, record = model._recorded_step(key, state)
        else:
            following = chain.checked_step(model, key, state)
        if self._samples_stays:
            return Draw(following, record, chain.sojourn(key, model, state))
        return Draw(following, record, chain.checked_holding_time(model, state))

    def _walker(self, start: Int[Array, ""]) -> Walker:
        question, zero = self.question, jnp.zeros(())
        state = jax.tree.map(lambda x: _entry(x, start), question.starts.states)
        is_timed = question.times is not None
        has_stays = chain.defines(question.model, "holding_time")
        # An exponential stay can be drawn again after a reading, if the step makes no use of it.
        remembers = is_timed and not isinstance(question.model, CTMC)
        remembers &= has_stays or question.cumulative
        is_pending = remembers and self._samples_stays
        nothing = jnp.zeros(question.amounts.results.shape)
        reading = due = None
        if question.times is not None and question.num_readings > 1:
            reading, due = jnp.int32(0), jnp.asarray(question.times.ascending, float)[0]
        return Walker(
            state=state,
            reading=reading,
            due=due,
            clock=_total(zero) if is_timed and has_stays else None,
            steps=jnp.int32(0) if is_timed and not has_stays else None,
            spent=zero if remembers else None,
            pending=(jnp.asarray(False), Draw(state, None, zero)) if is_pending else None,
            weight=None if question.rate is None else _total(jnp.ones(())),
            floor=None if question.rate is None else Floor(zero + _LEAST_WEIGHT, nothing),
            earned=_total(nothing) if question.cumulative and not self._is_piecemeal else None,
        )


def is_lost(question: Question, state: State) -> Bool[Array, ""]:
    """Whether a path whose total is wanted at its end has been absorbed short of it."""
    is_waited_for = question.is_passage and question.cumulative
    return jnp.asarray(is_waited_for and _is_absorbing(question.model, state))


def _is_absorbing(model: Chain, state: State) -> Bool[Array, ""]:
    if not isinstance(model, DTMC):
        return model._stays_for_ever(state)
    if (matrix := model._matrix()) is not None:
        size, sources, targets, weights = matrix
        return (jnp.zeros(size).at[sources].add(weights * (sources != targets)) == 0)[state]
    following, weights = chain.event_table(model, state)
    return jnp.all((weights == 0) | jax.vmap(states.equal, (0, None))(following, state))


def _entry(array: Any, index: Any) -> Array:
    array = jnp.asarray(array)
    if len(array) == 1:
        return array[0]
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _total(first: Array) -> Totals:
    """Compensated in float32 alone."""
    return Totals(first, jnp.zeros_like(first) if first.dtype == jnp.float32 else None)


def _plus(total: Totals, term: Array) -> Totals:
    return Totals(total.rounded + term, None) if total.lost is None else total.plus(term)
