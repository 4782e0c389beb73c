"""The job behind every long-run average: walk the chain and add up the rewards."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core import chain, states
from .._core.chain import Chain
from .._core.status import Status, first_failure, flag
from .._core.types import Reward, State
from .._engine.functions import TracedFunction
from .._engine.jobs import Job
from ..stats._ratio import align
from .rewards import trace_reward


class Gains(NamedTuple):
    reward: PyTree[Float[Array, "..."]]
    denominator: PyTree[Float[Array, "..."]] | None
    time: Float[Array, "..."] | None  # None if each step takes one unit.

    def fraction(self, steps: Float[Array, "..."]) -> tuple[PyTree, PyTree]:
        """Numerators and denominators of equal shapes, from totals over `steps` steps."""
        time = steps if self.time is None else self.time
        below = time if self.denominator is None else self.denominator
        return self.reward, align(below, self.reward, steps.ndim)


@final
class Averaging(Job):
    model: Chain
    starts: State  # One for each lane, or one for all, stacked.
    reward: TracedFunction
    denominator: TracedFunction | None
    ends_cycle: eqx.Module | None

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
        start = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), starts)
        self.reward = trace_reward("reward", reward, start)
        self.denominator = None
        if denominator is not None:
            self.denominator = trace_reward("denominator", denominator, start)
        self.ends_cycle = ends_cycle

    def start(self, lane: Int[Array, ""]) -> State:
        return lane_start(self.starts, lane)

    def advance(self, key: PRNGKeyArray, carry: State) -> tuple[State, Gains, Bool[Array, ""]]:
        following = chain.checked_step(self.model, key, carry)
        time = chain.checked_holding_time(self.model, carry)
        gains = Gains(
            self.reward(carry, following, time),
            None if self.denominator is None else self.denominator(carry, following, time),
            time if chain.defines(self.model, "holding_time") else None,
        )
        ended = False if self.ends_cycle is None else self.ends_cycle(carry, following)  # pyright: ignore[reportCallIssue]
        return following, gains, jnp.asarray(ended)

    def diagnose(self, carry: State, totals: Gains) -> Int[Array, ""]:
        return diagnose_path(self.model, carry, totals.time)


def always(_: State) -> float:
    """The reward whose total is the time."""
    return 1.0


def one_start(state: State) -> State:
    return jax.tree.map(lambda x: x[None], state)


def lane_start(starts: State, lane: Int[Array, ""]) -> State:
    return jax.tree.map(lambda x: x[jnp.minimum(lane, len(x) - 1)], starts)


def diagnose_path(model: Chain, state: State, time: Float[Array, ""] | None) -> Int[Array, ""]:
    """The status of a path that reached `state` after `time`."""
    return first_failure(
        flag(states.has_nan(state), Status.NOT_FINITE),
        flag(chain.has_invalid_weights(model, state), Status.INVALID_TRANSITIONS),
        flag(time is not None and ~jnp.isfinite(time), Status.INVALID_HOLDING_TIME),
    )
