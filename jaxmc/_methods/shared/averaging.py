"""The job behind every long-run average: walk the chain and add up the rewards."""

from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain, states
from ..._core.chain import CTMC, Chain
from ..._core.modules import replaced
from ..._core.states import one_like
from ..._core.status import Status, first_failure, flag
from ..._core.types import Reward, State
from ..._engine.compile import at_once, eagerly
from ..._engine.devices import size_of
from ..._engine.functions import TracedFunction
from ..._engine.jobs import Job
from ...stats._ratio import align
from .rewards import as_fraction, has_transitions, trace_reward


class Gains(NamedTuple):
    reward: PyTree[Float[Array, "..."]]
    denominator: PyTree[Float[Array, "..."]] | None
    time: Float[Array, "..."] | None  # None if each step takes one unit.

    def fraction(self, steps: Float[Array, "..."]) -> tuple[PyTree, PyTree]:
        """Numerators and denominators of equal shapes, from totals over `steps` steps."""
        time = steps if self.time is None else self.time
        below = time if self.denominator is None else self.denominator
        return self.reward, align(below, self.reward, steps.ndim)


class Walk(Job):
    """A job whose carry is the model's state."""

    model: Chain
    starts: State  # Stacked. If there are more lanes, they take them in turn.

    @property
    def num_starts(self) -> int:
        return len(jax.tree.leaves(self.starts)[0])

    def start(self, lane: Int[Array, ""]) -> State:
        return lane_start(self.starts, lane)

    def replace(self, **fields: Any) -> Self:
        """`dataclasses.replace` would trace the rewards again."""
        return replaced(self, **fields)


@final
class Averaging(Walk):
    reward: TracedFunction
    denominator: TracedFunction | None
    ends_cycle: Any
    controls: Any  # With them, each gain is a pair: the plain one and the controlled one.
    sees_transitions: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Chain,
        starts: State,
        reward: Reward,
        denominator: Reward | None,
        ends_cycle: eqx.Module | None = None,
    ):
        self.model = model
        self.starts = starts
        start = one_like(starts)
        reward, denominator = as_fraction(reward, denominator, "denominator")
        self.reward = trace_reward("reward", reward, start)
        self.denominator = None
        if denominator is not None:
            self.denominator = trace_reward("denominator", denominator, start)
        self.ends_cycle, self.controls = ends_cycle, None
        self.sees_transitions = has_transitions((reward, denominator))

    def state(self, carry: State) -> State:
        return carry

    @property
    def held(self) -> int:
        """The bytes of a lane's state and totals."""
        return size_of(self.starts) // self.num_starts + 4 * size_of(self.reward.results)

    def advance(self, key: PRNGKeyArray, carry: State) -> tuple[State, Gains, Bool[Array, ""]]:
        following = chain.checked_step(self.model, key, carry)
        return following, self.gains(carry, following), self.ends(carry, following)

    def gains(self, state: State, following: State, timed: bool = False) -> Gains:
        """If `timed`, they hold the time even where each step takes one unit."""
        gains = self.plain_gains(state, following, timed)
        return gains if self.controls is None else self.controls.beside(self, state, gains)

    def plain_gains(self, state: State, following: State, timed: bool) -> Gains:
        time = chain.checked_holding_time(self.model, state)

        def earned(reward: TracedFunction) -> PyTree:
            amounts = reward(state, following, time)
            if not (self.sees_transitions and isinstance(self.model, CTMC)):
                return amounts
            # The loop in an absorbing state passes the time, but is no transition.
            in_time = jax.tree.map(jnp.subtract, amounts, reward(state, following, 0 * time))
            return states.select(self.model._total_rate(state) == 0, in_time, amounts)

        return Gains(
            earned(self.reward),
            None if self.denominator is None else earned(self.denominator),
            time if timed or chain.defines(self.model, "holding_time") else None,
        )

    def ends(self, state: State, following: State) -> Bool[Array, ""]:
        return jnp.asarray(self.ends_cycle is not None and self.ends_cycle(state, following))

    def diagnose(self, carry: State, totals: Gains) -> Int[Array, ""]:
        return diagnose_path(self.model, carry, totals.time)


def first_state(model: Chain, start: Any) -> State:
    return eagerly(lambda: chain.start_state(model, start))


def drawn_start(key: PRNGKeyArray, model: Chain, start: Any) -> State:
    if (law := model._start_law(start)) is None:
        return first_state(model, start)
    return eagerly(lambda: lane_start(chain.drawn_starts(key, model, law, 1), jnp.int32(0)))


def one_start(state: State) -> State:
    return at_once(repeated, state, 1)


def repeated(state: State, count: int) -> State:
    return jax.tree.map(lambda x: jax.lax.broadcast(x, [count]), state)


@jax.jit(inline=True)
def lane_start(starts: State, lane: Int[Array, ""]) -> State:
    return jax.tree.map(lambda x: x[0 if len(x) == 1 else lane % len(x)], starts)


def diagnose_path(model: Chain, state: State, time: Float[Array, ""] | None) -> Int[Array, ""]:
    """The status of a path that reached `state` after `time`."""
    return first_failure(
        model._fault(state),
        flag(states.has_nan(state), Status.NOT_FINITE),
        flag(chain.has_invalid_weights(model, state), Status.INVALID_TRANSITIONS),
        flag(time is not None and ~jnp.isfinite(time), Status.INVALID_HOLDING_TIME),
    )
