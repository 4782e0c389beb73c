"""The speculative sandwich: one path, computed in parallel intervals."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain, states
from ..._core.chain import Chain
from ..._core.checks import INT32_ROOM, check_choice, check_count, check_key, is_traced
from ..._core.counts import Count
from ..._core.order import checked_bounds, in_order
from ..._core.status import Outcome, Status, first_failure, flag
from ..._core.tables import pick
from ..._core.types import Devices, Reward, State
from ..._engine import streams
from ..._engine.compile import call_compiled
from ..._engine.devices import Placement, size_of
from ..._engine.paths import record_pieces
from ..shared.averaging import Averaging, drawn_start, one_start
from ..shared.failures import checked
from ..shared.rewards import always
from .intervals import POLICIES, Plan, run_rounds
from .pairs import CROSSED

# Shorter intervals than this seldom see their bounds meet.
_SHORTEST = 4096
_CPU_INTERVALS = 64


@final
class Sandwich(Outcome):
    """One path, and how it was found.

    Attributes:
        states: The path from the start on, or None if there was a reward.
        mean: The reward's time average over the states that were left, or None.
        final_state: The last state.
        rounds: How many times the workers were given intervals.
        coupling_steps: For each interval, the step in it at which its two paths first met:
            0 if its start was known, and -1 if they did not.
        status: A `jaxmc.Status` code.
    """

    states: State | None
    mean: PyTree[Float[Array, "..."]] | None
    final_state: State
    rounds: Int[Array, ""]
    coupling_steps: Int[Array, " intervals"]
    status: Int[Array, ""]
    _work: Count

    @property
    def work(self) -> Any:
        """The steps that all the paths needed, without those of idle lanes."""
        return self._work.value()


def sandwich(
    key: PRNGKeyArray,
    model: Chain,
    num_steps: int,
    *,
    num_intervals: int | None = None,
    policy: str = "ordered",
    reward: Reward | None = None,
    num_workers: int | None = None,
    start: Any = None,
    devices: Devices = None,
) -> Sandwich:
    """Compute the path that `simulate` gives for this key, many intervals at a time.

    Each interval runs from a lower and an upper bound. Where they meet, the true path is
    known, and the next interval learns its start. It pays if they meet early in the run.

    >>> model, key = jaxmc.models.TandemQueues(2, 5), jax.random.key(0)
    >>> path = jaxmc.sandwich(key, model, 10_000, num_intervals=8)
    >>> bool(jnp.all(path.states == jaxmc.simulate(key, model, 10_000).states))
    True

    Args:
        key: A random key, typed or legacy.
        model: A monotone chain with `bounds()`, or any chain for "one_bound".
        num_steps: The number of transitions.
        num_intervals: By default, one for each 4,096 steps, up to 64 on a CPU; with the
            "fixed" policy, one for each worker.
        policy: Which due intervals the workers take. "ordered": the first ones.
            "balanced": those in the parts of the path that have had least work. "fixed":
            each keeps to its own part. "one_bound" uses no bounds: it guesses each start,
            and reruns from a better one until the new path meets the old.
        reward: As in `regenerative`. With one, the path is averaged and not stored.
        num_workers: The intervals run at once. By default, all.
        start: The first state. By default, the model's initial state.
        devices: A list of devices, or a mesh, to share the workers.
    """
    key = check_key(key)
    chain.check_model(model)
    check_choice("policy", policy, POLICIES)
    placement = Placement(devices)
    stores = reward is None
    least, most = (0, INT32_ROOM) if stores else (1, streams.MAX_STEPS)
    steps = check_count("num_steps", num_steps, least, most)
    start = bottom = top = drawn_start(key, model, start)
    most = placement.width_for(steps // _SHORTEST, 8 * size_of(start))
    most = _CPU_INTERVALS if placement.for_lanes(most).on_cpu else most
    plan = _plan(most, steps, policy, num_intervals, num_workers, fills_gaps=not stores)
    placement = placement.for_lanes(plan.workers)
    if policy != "one_bound":
        bottom, top = checked_bounds(model, "sandwich", ', or use policy="one_bound"')
        inside = in_order(model, bottom, start, top)
        if not is_traced(inside) and not inside:
            low, first, high = map(states.describe, (bottom, start, top))
            raise ValueError(f"The start, {first}, must lie between the bounds {low} and {high}.")
    walk = Averaging(model, one_start(start), always if reward is None else reward, None)
    bounds, stored = (bottom, top), steps if stores else None
    result, state = call_compiled(
        _sandwich, placement, key=key, walk=walk, bounds=bounds, plan=plan, stored=stored
    )
    return checked(result, model, state, {Status.BOUNDS_CROSSED: CROSSED})


def _sandwich(
    placement: Placement,
    *,
    key: PRNGKeyArray,
    walk: Averaging,
    bounds: tuple[State, State],
    plan: Plan,
    stored: int | None,
) -> tuple[Sandwich, State]:
    """`stored` is the number of steps, if the path is to be kept."""
    start, count = walk.start(jnp.int32(0)), len(plan.lengths)
    lower, upper = (
        jax.tree.map(lambda x, first: lax.broadcast(x, [count]).at[0].set(first), bound, start)
        for bound in bounds
    )
    rounds = run_rounds(placement, key, walk, plan, lower=lower, upper=upper)
    outside = plan.policy != "one_bound" and ~in_order(walk.model, bounds[0], start, bounds[1])
    status = first_failure(flag(outside, Status.BOUNDS_CROSSED), rounds.status)
    intervals, last = rounds.intervals, jnp.maximum(jnp.sum(plan.lengths > 0) - 1, 0)
    final, work = pick(intervals.end, last), intervals.work.total()
    path = mean = None
    if stored is None:
        totals = jax.tree.map(lambda x: x.sum(0), intervals.totals.rounded)
        mean = jax.tree.map(jnp.divide, *totals.fraction(plan.lengths.astype(float).sum()))
        mean = jax.tree.map(lambda x: jnp.where(status == Status.OK, x, jnp.nan), mean)
    else:
        length = -(-stored // count)
        path = placement.run_once(
            record_pieces,
            key=key,
            model=walk.model,
            starts=intervals.lower,
            length=length,
            num_steps=stored,
        )
        # Each piece must end where the next was thought to start. That certifies the path.
        reached = jax.tree.map(lambda x: x[plan.offsets.low], path)
        missed = ~jax.vmap(states.equal)(reached, intervals.lower) & (plan.lengths > 0)
        status = first_failure(status, flag(jnp.any(missed), Status.BOUNDS_CROSSED))
        final, work = jax.tree.map(lambda x: x[-1], path), work.plus(stored)
    result = Sandwich(
        states=path,
        mean=mean,
        final_state=final,
        rounds=rounds.number,
        coupling_steps=intervals.coupling.at[0].set(0),
        status=status,
        _work=work,
    )
    return result, rounds.state


def _plan(
    most: int, steps: int, policy: str, intervals: Any, workers: Any, *, fills_gaps: bool
) -> Plan:
    fewest = max(-(-steps // INT32_ROOM), 1)
    if workers is not None:
        workers = check_count("num_workers", workers, maximum=streams.MAX_LANES)
    if intervals is None:
        usual = workers if policy == "fixed" and workers else min(steps // _SHORTEST, most)
        intervals = max(usual, fewest)
    intervals = check_count("num_intervals", intervals, fewest, streams.MAX_LANES)
    ends = np.minimum(np.arange(intervals + 1) * -(-steps // intervals), steps)
    offsets = Count(*(x.astype(np.uint32) for x in np.divmod(ends[:-1], 2**32)))
    lengths, workers = np.diff(ends).astype(np.int32), min(workers or intervals, intervals)
    return Plan(offsets, lengths, policy, workers, fills_gaps)
