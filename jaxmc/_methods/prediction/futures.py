"""Prediction's side paths: fresh futures from many visited states at once."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain
from ..._core.counts import Count
from ..._core.states import select
from ..._core.status import Status, first_failure, flag
from ..._core.uniforms import open_uniform
from ..._engine import streams
from ..._engine.devices import Placement, size_of
from ..._engine.kernel import Kernel
from ..._engine.sums import Totals
from ..shared.averaging import diagnose_path

_BLOCK = 64
# How many steps a timed path needs is unknown, so its blocks are shorter.
_TIMED_BLOCK = 16
# Where horizons are this many steps apart, a path stops at each and need not be recorded.
_FAR_APART = 32
_MAX_STEP_BITS = 20
MOST_LANES = 2 ** (32 - _MAX_STEP_BITS)
_OFFSET_BRANCH = 0x6F666673


def step_bits(num_lanes: int) -> int:
    """A future's counter is (its number in its lane; the lane, the step), in two words."""
    return min(32 - (num_lanes - 1).bit_length(), _MAX_STEP_BITS)


class _Path(NamedTuple):
    # What the kernel records: the next position; or, if timed, this one and when it is left.
    record: tuple[PyTree, Float[Array, ""] | None] | None
    position: PyTree
    clock: Totals
    is_first: Bool[Array, ""]


class _Loop(NamedTuple):
    steps: Int[Array, ""]
    paths: _Path
    found: PyTree  # The position at each horizon, with axes (horizons, width).
    taken: Int[Array, " width"]  # The steps that each path has needed.


@final
class Futures:
    """Paths of a question's model, `width` at a time, from positions like the lanes of `like`."""

    def __init__(
        self, placement: Placement, key: Array, question: Any, *, like: PyTree, num_lanes: int
    ):
        self._question, self._step_bits = question, step_bits(num_lanes)
        self._timed = chain.defines(question.model, "holding_time")
        self._stops = question.reach >= _FAR_APART * len(question.horizons)
        self.example = jax.tree.map(lambda x: x[0], like)
        held = size_of(self.example) * (_BLOCK + len(question.horizons))
        self.width = placement.width_for(8 * num_lanes, held)
        first = self._start(jax.tree.map(lambda x: lax.broadcast(x, [self.width]), self.example))
        self._kernel = Kernel(self._step, streams.root_cipher(key), first, placement.on_cpu)
        self._length = self._kernel.block_length(_TIMED_BLOCK if self._timed else _BLOCK)
        if not self._timed:
            self._length = min(self._length, self._kernel.holding(max(question.reach, 1)))

    def run(
        self, starts: PyTree, *, lanes: Array, numbers: Array, wanted: Bool[Array, " width"]
    ) -> tuple[PyTree, Int[Array, " width"], tuple[Int[Array, ""], PyTree]]:
        """Future `numbers[i]` of lane `lanes[i]`, from each start.

        Returns the positions at the horizons, each path's steps, and a status with its position.
        """
        question, horizons, length = self._question, self._question.horizons, self._length
        counter = Count(numbers, lanes.astype(jnp.uint32) << self._step_bits)

        def is_short(loop: _Loop) -> Array:
            elapsed = loop.paths.clock.rounded if self._timed else loop.steps + 1
            return wanted & (elapsed <= horizons.max())

        def block(loop: _Loop) -> _Loop:
            steps = loop.steps
            if self._stops:
                due = jnp.min(horizons - steps, where=horizons > steps, initial=length)
                paths = self._kernel.run(counter.plus(steps), loop.paths, length, due)
                arrives = horizons == steps + due
                found = jax.vmap(select, (0, None, 0))(arrives, paths.position, loop.found)
                return _Loop(steps + due, paths, found, loop.taken)
            paths, (positions, times) = self._kernel.record(counter.plus(steps), loop.paths, length)
            if not self._timed:
                rows = jnp.clip(horizons - steps - 1, 0, length - 1)
                latest = jax.tree.map(lambda x: x[rows], positions)
                found = jax.vmap(select)(horizons > steps, latest, loop.found)
                return _Loop(steps + length, paths, found, loop.taken)
            passed = jnp.sum(times <= horizons[:, None, None], axis=1, dtype=jnp.int32)
            cells = jnp.minimum(passed, length - 1), jnp.arange(self.width)
            held = jax.tree.map(lambda x: x[cells], positions)
            is_ahead = loop.paths.clock.rounded <= horizons[:, None]
            found = jax.vmap(jax.vmap(select))(is_ahead, held, loop.found)
            return _Loop(steps + length, paths, found, loop.taken + passed.max(0))

        def goes_on(loop: _Loop) -> Array:
            return jnp.any(is_short(loop)) & (loop.steps + length <= 2**self._step_bits)

        found = jax.tree.map(lambda x: lax.broadcast(x, [len(horizons)]), starts)
        taken = jnp.full(self.width, 0 if self._timed else horizons.max(), jnp.int32)
        last = lax.while_loop(
            goes_on, block, _Loop(jnp.int32(0), self._start(starts), found, taken)
        )
        ends, times = last.paths.position, last.paths.clock.rounded
        faults = jax.vmap(lambda *x: diagnose_path(question.model, *x))(question.state(ends), times)
        status = first_failure(faults, flag(is_short(last), Status.CYCLE_TOO_LONG))
        status = jnp.where(wanted, status, int(Status.OK))
        return last.found, last.taken, jax.tree.map(lambda x: x[jnp.argmax(status)], (status, ends))

    def _start(self, positions: PyTree) -> _Path:
        zero = jnp.zeros(self.width) if self._timed else None
        record = None if self._stops else (positions, zero)
        return _Path(record, positions, Totals.start(zero), jnp.ones(self.width, bool))

    def _step(self, key: PRNGKeyArray, path: _Path) -> _Path:
        question, model = self._question, self._question.model
        if not self._timed:
            position = question.step(key, path.position)
            return path._replace(record=path.record and (position, None), position=position)
        state = question.state(path.position)
        stay, mean = chain.sojourn(key, model, state), chain.checked_holding_time(model, state)
        position = question.weighted(path.position, stay / mean - 1)
        if not model._has_exponential_stays:
            # A stationary moment falls anywhere in the first stay.
            part = open_uniform(jax.random.fold_in(key, _OFFSET_BRANCH))
            stay = jnp.where(path.is_first, part * stay, stay)
        clock, following = path.clock.plus(stay), question.step(key, position)
        return _Path((position, clock.rounded), following, clock, is_first=jnp.asarray(False))
