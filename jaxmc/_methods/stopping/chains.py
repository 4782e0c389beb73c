"""Rounds that extend many long chains, with a warm-up found from their common trend."""

import dataclasses
import math
from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._core.estimate import Estimate, noted
from ..._core.status import Status, warn
from ..._core.types import State
from ..._engine.compile import at_once, call_compiled, on_host
from ..._engine.devices import Placement, power_below, size_of
from ..._engine.lanes import run_steps
from ...stats import _diagnostics
from ...stats._samples import in_float64
from ..shared.averaging import Averaging, lane_start
from ..shared.chains import DRIFTING, MAX_DRIFT
from ..shared.failures import raise_unless_ok
from .clocks import SlowClock, slow_clock
from .driver import Rounds, distrusted, longest_round
from .goal import Goal
from .pool import Sums, epsilon, pooled

_FIRST_STEPS, _SETTLING_STEPS = 2048, 2**22
# A round is cut into this many segments, and so is the whole run when it is judged.
_SEGMENTS = 32
_MAX_MARKS = 64
_LEAST_CUT, _MOST_CUT = 4, _SEGMENTS // 2
_MAX_TREND = 4.0
# Below this, a batch of three segments is more than two correlation times long.
_MAX_CORRELATION = 0.3
_BATCHES = 8
_LONG_WARMUP, _FEW_CHAINS = 2**15, 64
# Above this, each chain keeps to a level of its own.
_APART = 0.9


@final
class LongChains(Rounds):
    """Each chain is one batch, so the interval is right once the start has been forgotten.

    Given a `goal`, most chains are dropped if the warm-up is long and few will meet it.

    Attributes:
        walk: The job, whose starts are where the chains have got to.
        is_settled: Whether the latest round found the warm-up to be over.
    """

    def __init__(
        self,
        placement: Placement,
        walk: Averaging,
        estimate: Callable[[Sums, float], Estimate] = pooled,
        goal: Goal | None = None,
        max_steps: float | None = None,
    ):
        self.walk, self.is_settled = walk, False
        first = max(max_steps or math.inf, _FIRST_STEPS * placement.default_lanes) / walk.num_starts
        self._first = min(first, _FIRST_STEPS)
        self.longest = longest_round(walk.starts)
        self._placement, self._estimate, self._goal = placement, estimate, goal
        # Running totals at chosen steps, from which any later stretch is a difference.
        self._marks: list[tuple[int, Sums]] = []
        self._is_too_wide = False
        self._clock: SlowClock | None = None
        self._drift, self._settled_at, self._are_apart = 0.0, math.inf, False

    def grow(self, key: PRNGKeyArray, steps: float) -> Estimate:
        if self._is_too_wide:
            self._marks = [(step, _first_chains(sums)) for step, sums in self._marks]
            self.walk = self.walk.replace(starts=at_once(_first_chains, self.walk.starts))
        count = self.walk.num_starts
        if self._marks and not self.is_settled:
            steps = min(steps, self._marks[-1][0] * count)
        length = max(round((steps / count if self._marks else self._first) / _SEGMENTS), 1)
        forks = self._forks(length * _SEGMENTS)
        length = length // forks
        sums, ends, failure = call_compiled(
            _extend,
            self._placement.for_lanes(count * forks),
            key=key,
            walk=self.walk,
            lengths=np.full(_SEGMENTS, length, np.int32),
            forks=forks,
        )
        raise_unless_ok(*failure, self.walk.model)
        if not self._marks or self._clock is not None:
            self._clock = self._awaited_clock(ends, length * _SEGMENTS)
        self.walk = self.walk.replace(starts=ends)
        self._mark(sums.folded(count), length * forks)
        total = self._marks[-1][0]
        self.work += length * forks * _SEGMENTS * count

        judged = in_float64(_judge, self._even_segments(), epsilon())
        cut, trend, correlation, self._drift = map(float, judged)
        self._are_apart = correlation > _APART
        self.is_settled = self._clock is None and (
            cut <= _MOST_CUT and trend <= _MAX_TREND and correlation <= _MAX_CORRELATION
        )
        self._settled_at = min(self._settled_at, total) if self.is_settled else math.inf
        wanted = total * min(cut, _MOST_CUT) / _SEGMENTS
        warmup, early = next(mark for mark in self._marks if mark[0] >= wanted)
        kept = jax.tree.map(np.subtract, self._marks[-1][1], early)
        estimate = noted(
            self._estimate(kept, (total - warmup) * count),
            warmup=np.int64(warmup),
            batch_correlation=np.float64(correlation),
            num_chains=np.int64(count),
        )
        is_long = total >= _LONG_WARMUP and self.work >= self.longest / 4 and not self.is_settled
        self._is_too_wide = is_long and self._few_will_do(estimate)
        return estimate if self.is_settled else distrusted(estimate)

    @property
    def is_drifting(self) -> bool:
        return self._drift > MAX_DRIFT

    @property
    def patience(self) -> float:
        # Settling takes as many steps in a large model as in a small one.
        return super().patience if self.is_settled else _SETTLING_STEPS * self.walk.num_starts

    def explain_doubt(self, estimate: Estimate, is_final: bool) -> str:
        if is_final and self.is_drifting:
            advice = "Check the load, or give max_steps to go on for longer."
            messages = {Status.DRIFTING: DRIFTING + advice}
            raise_unless_ok(Status.DRIFTING, self.state, self.walk.model, messages, estimate)
        if self.is_settled:
            return super().explain_doubt(estimate, is_final)
        if self._clock is not None:
            return str(self._clock)
        if self._are_apart:
            return (
                "the chains disagree, and have not forgotten where they began. The model may have "
                "several wells or closed classes, which a CTMC or DTMC would let jaxmc solve"
            )
        return "the chains have not forgotten where they began"

    @property
    def state(self) -> State:
        """The first chain's."""
        return on_host(lane_start, self.walk.starts, np.int32(0))

    def _awaited_clock(self, ends: State, steps: int) -> SlowClock | None:
        """One that no run would reach may be meant never to end, so it only draws a warning."""
        clock = slow_clock(self.walk.model, self.walk.starts, ends, steps)
        if clock is None or not self._marks or clock.steps < _SETTLING_STEPS / 8:
            return clock
        warn(
            f"The estimate leaves out an event: {clock}, and is too slow to wait for. If it "
            "should never happen, give it no clock."
        )
        return None

    def _few_will_do(self, estimate: Estimate) -> bool:
        goal, count = self._goal, self.walk.num_starts
        if goal is None or not goal.has_precision or count <= _FEW_CHAINS:
            return False
        shortfall = goal.shortfalls(dataclasses.replace(estimate, _skewness=None)).max()
        # By the time that they settle, the chains will be at least twice as long.
        return shortfall < 2 * _FEW_CHAINS / count

    def _forks(self, steps: int) -> int:
        """How many copies of a settled chain share its steps, for the sake of more cores.

        Each runs far longer than the chain took to settle, and all count as the one batch.
        """
        held = self.walk.held + _SEGMENTS * size_of(self.walk.reward.results)
        count = self.walk.num_starts
        most = self._placement.lanes_for(steps * count / 8, held) // count
        return power_below(min(most, int(steps / self._settled_at / 8)))

    def _mark(self, sums: Sums, length: int) -> None:
        if not self._marks:
            self._marks = [(0, jax.tree.map(lambda x: 0 * x[:, 0], sums))]
        for segment in range(_SEGMENTS):
            step, totals = self._marks[-1]
            added = jax.tree.map(lambda x, y, at=segment: x + y[:, at], totals, sums)
            self._marks.append((step + length, added))
        while len(self._marks) > _MAX_MARKS:
            steps = np.array([step for step, _ in self._marks])
            del self._marks[1 + int(np.argmin(steps[2:] - steps[:-2]))]

    def _even_segments(self) -> Sums:
        """The run in equal segments, with axes (chains, segments, ...), by interpolation."""
        steps = [step for step, _ in self._marks]
        places = np.interp(np.linspace(0, steps[-1], _SEGMENTS + 1), steps, range(len(steps)))
        before = np.minimum(places.astype(int), len(steps) - 2)

        def segments(*marks: np.ndarray) -> np.ndarray:
            ends = [
                marks[at] + (place - at) * (marks[at + 1] - marks[at])
                for at, place in zip(before, places, strict=True)
            ]
            return np.diff(np.stack(ends, axis=1), axis=1)

        return jax.tree.map(segments, *(totals for _, totals in self._marks))


def _first_chains(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[:_FEW_CHAINS], tree)


def _extend(
    placement: Placement, *, key: Array, walk: Averaging, lengths: Int[Array, " n"], forks: int
) -> tuple[Sums, State, tuple[Array, State]]:
    count = walk.num_starts
    tally = run_steps(placement, key, walk, count * forks, lengths)
    steps = jnp.broadcast_to(lengths.astype(float), (count * forks, len(lengths)))
    ends = jax.tree.map(lambda x: x[:count], tally.carry)
    return Sums(*tally.totals.fraction(steps)), ends, tally.failure()


def _judge(sums: Sums, epsilon: Array) -> tuple[Array, ...]:
    """The segments to cut, and the worst component's later trend, correlation and drift."""

    def residuals(above: Float[Array, "chains segments ..."], below: Array) -> Array:
        late = [x[:, _SEGMENTS // 2 :].sum((0, 1)) for x in (above, below)]
        residuals = above - jnp.nan_to_num(late[0] / late[1]) * below
        # Rounding leaves a pattern in a constant reward, which is no trend.
        return jnp.where(jnp.abs(residuals) > 64 * epsilon * jnp.abs(above), residuals, 0)

    def flat(tree: PyTree) -> Float[Array, "chains segments components"]:
        return jnp.concatenate([x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(tree)], 2)

    errors, weights = flat(jax.tree.map(residuals, *sums)), flat(sums.below)
    # At the transient's end the bias has only just sunk into the noise, and should be far less.
    cut = jnp.maximum(2 * _diagnostics.end_of_transient(errors).max(), _LEAST_CUT)
    batches = errors[:, -3 * _BATCHES :].reshape(len(errors), _BATCHES, 3, -1).sum(2)
    return (
        cut,
        _diagnostics.trend(errors, jnp.minimum(cut, _MOST_CUT)).max(),
        _diagnostics.lag_one_correlation(batches).max(),
        _diagnostics.drift(jnp.nan_to_num(errors.sum(0) / weights.sum(0))[None]).max(),
    )
