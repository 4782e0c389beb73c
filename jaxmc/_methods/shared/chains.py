"""What the methods that run long chains share: their sizes, starts and warm-up."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._core import chain
from ..._core.chain import Chain
from ..._core.checks import INT32_ROOM, check_count
from ..._core.counts import Count, even_parts
from ..._core.types import State
from ..._engine import streams
from ..._engine.compile import eagerly
from ..._engine.devices import Placement, power_below
from ..._engine.lanes import run_steps
from .averaging import Averaging, repeated
from .rewards import always

BATCHES = 32
LONGEST_CHAIN = BATCHES * INT32_ROOM

MAX_DRIFT = 7.0
DRIFTING = (
    "The reward's mean moved steadily one way from the start of the run to its end, "
    "where a chain was at state {state}. Either the chain is unstable, or it is still far "
    "from its steady state. "
)


class Chains(NamedTuple):
    number: int
    steps: int
    batches: int  # In each chain.
    warmup: np.ndarray  # In parts that an int32 holds.

    @staticmethod
    def of(num_steps: Any, num_chains: Any, num_batches: Any, warmup: Any) -> "Chains":
        steps = check_count("num_steps", num_steps, maximum=LONGEST_CHAIN)
        count = check_count("num_chains", num_chains, maximum=streams.MAX_LANES)
        default = min(-(-BATCHES // count), steps)
        batches = check_count("num_batches", default if num_batches is None else num_batches)
        if batches > steps:
            raise ValueError(
                f"num_steps is {steps:,}, too few for {batches:,} batches. Raise num_steps "
                "or lower num_batches."
            )
        if batches * count < 2:
            raise ValueError(
                "One batch gives no standard error. Raise num_steps, num_batches or num_chains."
            )
        warmup = check_count("warmup", steps // 10 if warmup is None else warmup, 0, LONGEST_CHAIN)
        return Chains(count, steps, batches, even_parts(warmup, max(-(-warmup // INT32_ROOM), 1)))


class Blocks(NamedTuple):
    """A run of `steps`, cut into blocks of a power of two rows, and those into batches."""

    steps: Count
    batches: int

    def number(self, rows: int) -> Int[Array, ""]:
        shift, last = rows.bit_length() - 1, self.steps.plus(rows - 1)
        carried = last.high << (32 - shift) if shift else 0
        return (carried + (last.low >> shift)).astype(jnp.int32)

    def locate(self, block: Array, rows: int) -> tuple[Array, Array]:
        """A block's batch, and which of its rows are part of the run."""
        count = self.number(rows)
        batch = jnp.floor((block + 0.5) / count * self.batches).astype(jnp.int32)
        present = jnp.where(block == count - 1, (self.steps.low - 1) % rows + 1, rows)
        is_in = (block >= 0) & (block < count) & (jnp.arange(rows) < present)
        return jnp.clip(batch, 0, self.batches - 1), is_in


def longest_block(chains: Chains, most: int) -> int:
    """Batches end with blocks, so a block must be short beside a batch."""
    room = chains.steps if chains.batches == 1 else chains.steps // chains.batches // 2
    return min(most, power_below(room))


def chain_starts(key: PRNGKeyArray, model: Chain, start: Any, count: int) -> State:
    """One state for each chain, from one for all, from `count` stacked, or from a law."""
    return eagerly(lambda: _chain_starts(key, model, start, count))


def _chain_starts(key: PRNGKeyArray, model: Chain, start: Any, count: int) -> State:
    initial = chain.start_state(model, None)
    stacked = repeated(initial, count)
    if start is not None and chain.defines(model, "_start_law"):
        # A state for each chain of a matrix, unless they are its states' chances.
        with contextlib.suppress(TypeError, ValueError):
            return chain.given_start(model, start, stacked)
    if (law := model._start_law(start)) is not None:
        return chain.drawn_starts(key, model, law, count)
    if start is None:
        return stacked
    try:
        start = chain.given_start(model, start, initial)
    except ValueError as error:
        try:
            return chain.given_start(model, start, stacked)
        except ValueError:
            raise ValueError(f"{error} To start each chain apart, stack {count} states.") from None
    return repeated(start, count)


def warm_up(
    placement: Placement,
    key: PRNGKeyArray,
    model: Chain,
    starts: State,
    warmup: Int[Array, " parts"],
) -> tuple[State, Count, tuple[Array, State]]:
    """Each chain's state after the warm-up, the steps taken, and the status with its state."""
    walk = Averaging(model, starts, always, None)
    tally = run_steps(placement, key, walk, walk.num_starts, warmup)
    return tally.carry, jax.tree.map(lambda x: x[0], tally.steps), tally.failure()
