"""Exact draws from the stationary law, by coupling from the past (Propp and Wilson, 1996)."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ..._core import chain, states
from ..._core.chain import Chain
from ..._core.checks import INT32_ROOM, check_count, check_key
from ..._core.counts import Count
from ..._core.estimate import Estimate, with_status
from ..._core.order import checked_bounds, in_order
from ..._core.status import Outcome, Status, first_failure, flag
from ..._core.types import Devices, State
from ..._engine.backlog import run_paths
from ..._engine.compile import call_compiled
from ..._engine.devices import Placement, size_of
from ..._engine.jobs import Job, Tally, repeat
from ...stats._ratio import ratio_estimate
from ..shared.averaging import Averaging, diagnose_path, one_start, repeated
from ..shared.failures import checked
from ..shared.rewards import always
from .pairs import CROSSED, Pair, Pairs

_MAX_STEPS = 2**22
# The past is made of stretches of this many steps, each with its own part of the stream.
_STRETCH = 128


@final
class Samples(Outcome):
    """Independent draws from a chain's stationary law.

    Attributes:
        states: The draws, stacked along a leading axis.
        status: A `jaxmc.Status` code.
    """

    states: State
    status: Int[Array, ""]


def perfect_sample(
    key: PRNGKeyArray,
    model: Chain,
    num_samples: int,
    *,
    max_steps: int = _MAX_STEPS,
    devices: Devices = None,
) -> Samples:
    """Draw from the stationary law of a monotone chain, with no bias at all.

    >>> jaxmc.perfect_sample(jax.random.key(0), jaxmc.models.TandemQueues(2, 5), 100).states.shape
    (100, 2)

    Args:
        key: A random key, typed or legacy.
        model: A monotone discrete-time chain with `bounds()`.
        num_samples: The number of independent draws.
        max_steps: How far into the past to look. If one draw needs more, the call fails:
            to leave it out would bias the rest.
        devices: A list of devices, or a mesh, to share the draws.
    """
    key, job = check_key(key), _Coupling.of(model, "perfect_sample", max_steps)
    if chain.defines(model, "holding_time"):
        raise TypeError(
            "perfect_sample would draw from the jump chain of a model with holding times, and "
            "not from its law in time. Wrap a CTMC in jaxmc.models.Uniformized."
        )
    count = check_count("num_samples", num_samples, maximum=INT32_ROOM)
    placement = Placement(devices).for_lanes(count // 4)
    samples, state = call_compiled(
        Placement.run_once, placement, _perfect_sample, key=key, job=job, count=count
    )
    return checked(samples, model, state, _messages(job.cap))


def coupling_time(
    key: PRNGKeyArray,
    model: Chain,
    num_samples: int,
    *,
    max_steps: int = _MAX_STEPS,
    devices: Devices = None,
) -> Estimate:
    """Estimate the mean number of steps until the paths from the two bounds meet.

    The arguments are `perfect_sample`'s. The diagnostic `times` holds every sample.
    """
    key, job = check_key(key), _Coupling.of(model, "coupling_time", max_steps)
    count = check_count("num_samples", num_samples, 2, INT32_ROOM)
    placement = Placement(devices).for_lanes(count // 32)
    estimate, state = call_compiled(_coupling_time, placement, key=key, job=job, count=count)
    return checked(estimate, model, state, _messages(job.cap))


def _messages(cap: np.int32) -> dict[Status, str]:
    too_long = (
        f"The paths from the bounds had not met after {cap:,} steps, and the lower was at state "
        "{state}. If the chain is periodic or reducible they never will; if not, raise max_steps."
    )
    return {Status.CYCLE_TOO_LONG: too_long, Status.BOUNDS_CROSSED: CROSSED}


@final
class _Coupling(Job):
    """Runs the bounds forward until they meet or cross."""

    model: Chain
    bounds: tuple[State, State]
    cap: Int[Any, ""]  # On the steps.

    @staticmethod
    def of(model: Chain, method: str, max_steps: Any) -> "_Coupling":
        chain.check_model(model)
        bounds, cap = checked_bounds(model, method), check_count("max_steps", max_steps, 1, 2**30)
        return _Coupling(model, bounds, np.int32(cap))

    def start(self, lane: Int[Array, ""]) -> PyTree:
        return self.bounds

    def advance(self, key: PRNGKeyArray, carry: PyTree) -> tuple[PyTree, PyTree, Bool[Array, ""]]:
        after = tuple(chain.checked_step(self.model, key, state) for state in carry)
        return after, None, states.equal(*after) | ~in_order(self.model, *after)

    def diagnose(self, carry: PyTree, totals: PyTree) -> Int[Array, ""]:
        faults = [diagnose_path(self.model, state, None) for state in carry]
        return first_failure(*faults, flag(~in_order(self.model, *carry), Status.BOUNDS_CROSSED))


def _coupling_time(
    placement: Placement, *, key: PRNGKeyArray, job: _Coupling, count: int
) -> tuple[Estimate, State]:
    tally = run_paths(placement, key, job, count, jnp.int32(count), job.cap)
    times = tally.steps.to_float()
    estimate = ratio_estimate(times, jnp.ones(count), tally.steps.total(), method="delta")
    status, (state, _) = tally.failure()
    figures = {"times": tally.steps.low.astype(jnp.int32), "num_paths": jnp.asarray(count, float)}
    return with_status(estimate, status, **figures), state


class _Search(NamedTuple):
    """For a time in the past from which the bounds of a group of draws meet by time 0."""

    stretches: Int[Array, ""]  # How far back it last looked.
    is_open: Bool[Array, ""]
    drawn: State  # The lower paths at time 0.
    status: Int[Array, ""]
    state: State  # One that shows the status.


def _perfect_sample(
    placement: Placement, *, key: PRNGKeyArray, job: _Coupling, count: int
) -> tuple[Samples, State]:
    width, bottom = min(count, placement.width_for(count, 4 * size_of(job.bounds))), job.bounds[0]
    # Its runs are too short for threads to pay.
    placement = placement.replace(has_threads=False, width=placement.default_lanes)

    def draw_group(previous: _Search, first: Array) -> tuple[_Search, State]:
        """Once the bounds meet, looking further back changes nothing, so lanes can wait."""

        def look_back(search: _Search) -> _Search:
            stretches = jnp.minimum(2 * search.stretches, -(-job.cap // _STRETCH))
            tally = placement.spread(
                _from_the_past, width, key=key, job=job, first=first, steps=stretches * _STRETCH
            )
            apart = tally.carry.is_apart() & (first + jnp.arange(width) < count)
            late = flag(apart & (stretches * _STRETCH >= job.cap), Status.CYCLE_TOO_LONG)
            status, pair = tally._replace(status=first_failure(tally.status, late)).failure()
            is_open = jnp.any(apart) & (status == Status.OK)
            return _Search(stretches, is_open, tally.carry.first, status, pair.first)

        stretches, is_open = jnp.maximum(previous.stretches // 2, 1), previous.status == Status.OK
        search = previous._replace(stretches=stretches, is_open=is_open)
        search = lax.while_loop(lambda search: search.is_open, look_back, search)
        return search, search.drawn

    status = flag(~in_order(job.model, *job.bounds), Status.BOUNDS_CROSSED)
    start = _Search(jnp.int32(1), jnp.asarray(True), repeated(bottom, width), status, bottom)
    last, drawn = lax.scan(draw_group, start, jnp.arange(0, count, width, jnp.int32))
    drawn = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], drawn)
    return Samples(drawn, last.status), last.state


class _Past(NamedTuple):
    steps: Int[Array, ""]  # Until time 0.
    pair: Pair
    status: Int[Array, " share"]


def _from_the_past(
    placement: Placement, numbers: Array, *, key: Array, job: _Coupling, first: Array, steps: Array
) -> Tally:
    """Run the bounds of the draws from `first` on through the last `steps` before time 0."""
    bottom, top = repeated(job.bounds, len(numbers))
    pair = Pair.of(bottom, top, 0 * numbers)
    walk = Averaging(job.model, one_start(job.bounds[0]), always, None)
    runner = Pairs(placement, key, walk, pair, ordered=True)
    length, draws = min(runner.length, _STRETCH), (first + numbers).astype(jnp.uint32)

    def block(past: _Past) -> _Past:
        stretch, rest = jnp.divmod(past.steps - 1, _STRETCH)
        counter = Count(draws, jnp.full_like(draws, stretch * _STRETCH + (_STRETCH - 1 - rest)))
        pair = past.pair._replace(left=jnp.full_like(numbers, length))
        pair, _, status = runner.block(counter, pair, length)
        return _Past(past.steps - length, pair, status)

    def progress(past: _Past) -> Bool[Array, " 2"]:
        return jnp.stack([past.steps > 0, jnp.any(past.status != Status.OK)])

    now = repeat(placement, block, progress, _Past(steps, pair, 0 * numbers), length)
    return Tally(None, Count(draws, draws), now.pair, now.status)
