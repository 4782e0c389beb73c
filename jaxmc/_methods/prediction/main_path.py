"""The sums behind a prediction: at each visit to an observed value, where the chain goes.

Lanes run the main paths and mark the visits. Once a block lies a horizon in the past, its
visits are gathered densely; each looks up its main path's future, and starts side paths.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, UInt32

from ..._core import states
from ..._core.counts import Count
from ..._core.status import Status, first_failure, flag
from ..._core.types import State
from ..._engine.devices import Placement
from ..._engine.jobs import Job, Lanes, Tally, repeat
from ..._engine.marks import pack
from ..._engine.recorder import Recorder
from ..._engine.sums import Totals
from ..shared.averaging import diagnose_path, lane_start
from ..shared.chains import Blocks
from .futures import Futures
from .questions import Question
from .visits import Visitor


class _Position(NamedTuple):
    state: State
    resume: State  # Where the next cycle starts.
    in_cycle: Bool[Array, ""]
    owed: Int[Array, ""]  # The steps still needed for the latest visit's future.
    left: Int[Array, ""]  # The cycles to finish, of which the last `quota` count.
    quota: Int[Array, ""]
    used: Int[Array, ""]  # The steps of this block that were of use.


@final
class MainPath(Job):
    """Gains each state, and whether it is a visit.

    A cycle's path goes on past its end until its last visit has a future: these are the
    boundary terms. With no `ends_cycle` there is one endless path.
    """

    question: Question | Any
    starts: State
    quotas: Int[Any, " lanes"]
    ends_cycle: Any = None
    delayed: bool = False
    max_cycle_steps: Int[Any, ""] | None = None

    def start(self, lane: Int[Array, ""]) -> _Position:
        state = self.question.begin(lane_start(self.starts, lane))
        quota = self.quotas.at[lane].get(mode="fill", fill_value=0)
        left = quota + (self.delayed & (quota > 0))
        return _Position(state, state, jnp.asarray(True), jnp.int32(0), left, quota, jnp.int32(0))

    def advance(self, key: PRNGKeyArray, carry: _Position) -> tuple[_Position, PyTree, Array]:
        question, state, left = self.question, carry.state, carry.left
        counts = carry.in_cycle & (left > 0) & (not self.delayed or left <= carry.quota)
        is_visit = counts & jnp.any(question.matches(state))
        following = question.step(key, state)
        if self.ends_cycle is None:
            return carry._replace(state=following), (state, is_visit), jnp.asarray(False)
        owed = jnp.where(is_visit, question.reach, carry.owed)
        ended = carry.in_cycle & self.ends_cycle(question.state(state), question.state(following))
        resume = states.select(ended, question.restart(state, following), carry.resume)
        restart = (ended | ~carry.in_cycle) & (owed == 0)
        carry = carry._replace(
            state=states.select(restart, resume, following),
            resume=resume,
            in_cycle=restart | (carry.in_cycle & ~ended),
            owed=jnp.maximum(owed - 1, 0),
            left=left - (ended & (left > 0)),
            used=carry.used + (counts | (owed > 0)),
        )
        return carry, (state, is_visit), ended

    def diagnose(self, carry: _Position, totals: PyTree) -> Int[Array, ""]:
        return diagnose_path(self.question.model, self.question.state(carry.state), None)


class _Loop(NamedTuple):
    number: Int[Array, ""]  # Of the next block.
    lanes: Lanes
    ring: State  # The states of the last few blocks.
    marks: UInt32[Array, "blocks lanes words"]  # Visits whose futures are not yet in the ring.
    totals: Totals
    visits: UInt32[Array, " lanes"]  # Those that are in the totals.
    steps: Count
    waited: Int[Array, " lanes"]  # The steps since a cycle last ended.


def gather(
    placement: Placement,
    numbers: Int[Array, " share"],
    *,
    keys: PRNGKeyArray,
    job: MainPath,
    rows: int,
    blocks: Blocks | None = None,
    skipped: Count | None = None,
) -> Tally:
    """The sums of equation (4) for these lanes, as `Sums` with axes (lanes, batches).

    The two keys drive the main paths and the side paths. A block has at most `rows` steps.
    `blocks` ends a run that has no cycles.
    """
    question, num_lanes = job.question, len(job.quotas)
    recorder = Recorder(placement, keys[0], job, numbers, numbers < num_lanes, rows, skipped)
    rows, like = recorder.rows, recorder.first.carry.state
    lag, batches = -(-question.reach // rows), 1 if blocks is None else blocks.batches
    futures = Futures(placement, keys[1], question, like=like, num_lanes=num_lanes)
    visitor = Visitor(question, futures, numbers=numbers)

    def block(loop: _Loop) -> _Loop:
        before = loop.lanes.carry.left
        lanes, (visited, marks) = recorder.block(loop.lanes, before > 0)
        left, used, batch = lanes.carry.left, lanes.carry.used, 0
        if blocks is not None:
            present = blocks.locate(loop.number, rows)[1]
            marks, batch = marks & present[:, None], blocks.locate(loop.number - lag, rows)[0]
            left, used = before * (loop.number + 1 < blocks.number(rows)), present.sum()
        newest, oldest = ((loop.number + offset) % (lag + 1) * rows for offset in (0, 1))
        ring = jax.tree.map(lambda old, new: _put(old, new, newest), loop.ring, visited)
        marks = jnp.concatenate([loop.marks, pack(marks)[None]])
        found = visitor.visit(ring, oldest, marks=marks[0], earlier=loop.visits)
        visits = loop.visits + lax.population_count(marks[0]).sum(1, jnp.uint32)

        waited = jnp.where(left < before, 0, loop.waited + rows)
        overdue = visits > jnp.uint32(2**31) // question.num_paths.astype(jnp.uint32)
        if job.max_cycle_steps is not None:
            overdue |= (waited - question.reach >= job.max_cycle_steps) & (left > 0)
        late = flag(overdue, Status.CYCLE_TOO_LONG)
        status = first_failure(jnp.full_like(late, found.status), lanes.status, late)
        state = states.select(found.status != Status.OK, found.state, lanes.carry.state)
        carry = lanes.carry._replace(state=state, left=left, used=0 * left)
        lanes = lanes._replace(carry=carry, status=status)
        # A block adds to one batch, so its cost does not grow with their number.
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, batch, 1, 1), loop.totals)
        totals = jax.tree.map(lambda x, y: _put(x, y, batch, 1), loop.totals, own.plus(found.sums))
        steps = loop.steps.plus(used)
        return _Loop(loop.number + 1, lanes, ring, marks[1:], totals, visits, steps, waited)

    def progress(loop: _Loop) -> Bool[Array, " 2"]:
        busy = jnp.any(loop.lanes.carry.left > 0) | jnp.any(loop.marks != 0)
        return jnp.stack([busy, jnp.any(loop.lanes.status != Status.OK)])

    none = jnp.zeros(len(numbers), jnp.uint32)
    first = _Loop(
        number=jnp.int32(0),
        lanes=recorder.first,
        ring=jax.tree.map(lambda x: lax.broadcast(x, [(lag + 1) * rows]), like),
        marks=lax.broadcast(pack(lax.broadcast(none > 0, [rows])), [lag]),
        totals=Totals.start(jax.tree.map(lambda x: x.repeat(batches, 1), visitor.zeros)),
        visits=none,
        steps=Count(none, none),
        waited=0 * numbers,
    )
    last = repeat(placement, block, progress, first, rows)
    state = question.state(last.lanes.carry.state)
    return Tally(last.totals.rounded, last.steps, state, last.lanes.status)


def _put(ring: Array, rows: Array, first: Array | int, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(ring, rows, first, axis, allow_negative_indices=False)
