"""COSIMLA's simulation: paths from the exit states back to the regeneration set."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core import chain
from ..._core.chain import Chain
from ..._core.checks import namespace
from ..._core.counts import Count
from ..._core.states import select
from ..._core.status import Status
from ..._core.types import State
from ..._engine.backlog import run_paths
from ..._engine.devices import Placement
from ..._engine.jobs import Job, Tally
from ..._linalg.coding import Lookup, encode
from ..gradients.scores import differentiable
from ..shared.averaging import Averaging
from ..shared.rewards import flatten
from .truncation import Truncation

# A pilot's variance or cost at one exit is shrunk as if this many average paths joined it.
_SHRINKAGE = 10
# This share of the paths is spread equally, against a pilot that misjudges an exit.
_DEFENSIVE_SHARE = 0.1


class Failure(NamedTuple):
    status: Int[Array, ""]
    state: State  # One that shows it.


class Excursions(NamedTuple):
    """One row for each path. Rows past the last path have weight 0."""

    origins: Int[Array, " paths"]
    weights: Float[Array, " paths"]  # One over the number of paths from the same exit.
    rewards: Float[Array, "paths k"]
    times: Float[Array, " paths"]
    entries: Int[Array, " paths"]
    likelihoods: Float[Array, " paths"]  # Each is 1, and its derivative is the score.
    # The time and the entry, up to the first return to the truncation.
    times_outside: Float[Array, " paths"]
    first_entries: Int[Array, " paths"]
    steps: Count


@final
class _Excursion(Job):
    """The carry is the job's, and the first state of the truncation met, or -1."""

    job: Any
    model: Chain
    lookup: Lookup  # Twice a state's number, plus 1 if it regenerates: a step reads one table.

    def start(self, lane: Int[Array, ""]) -> PyTree:
        return self.job.start(lane), jnp.int32(-1)

    def advance(self, key: PRNGKeyArray, carry: PyTree) -> tuple[PyTree, PyTree, Bool[Array, ""]]:
        before, first = carry
        after, gains, _ = self.job.advance(key, before)
        code = self.lookup(encode(self.job.state(after)))
        number, ended = code >> 1, (code >= 0) & (code & 1 == 1)
        outside = jnp.where(
            first < 0, chain.checked_holding_time(self.model, self.job.state(before)), 0
        )
        return (after, jnp.where(first < 0, number, first)), (gains, outside), ended

    def diagnose(self, carry: PyTree, totals: PyTree) -> Int[Array, ""]:
        return self.job.diagnose(carry[0], totals[0])


def simulate_excursions(
    placement: Placement,
    *,
    key: PRNGKeyArray,
    number: Int[Array, ""],
    walk: Averaging,
    truncation: Truncation,
    regenerates: Bool[Array, " states"],
    counts: Int[Array, " exits"],
    capacity: int,
    max_steps: Int[Array, ""],
    failure: Failure,
) -> tuple[Excursions, Failure]:
    """Run round `number`, of `counts` paths from the exits, unless there has been a failure."""
    lookup, is_ok = truncation._lookup, failure.status == Status.OK
    counts = jnp.where(is_ok, counts, 0)

    def run(
        job: Any, key: Array, codes: Lookup, count: Array, max_steps: Array
    ) -> tuple[Tally, PyTree]:
        excursion = _Excursion(job, getattr(job, "walk", job).model, codes)
        tally = run_paths(placement, key, excursion, capacity, count, max_steps)
        (totals, times_outside), (carry, first_entries) = tally.totals, tally.carry
        return tally._replace(totals=totals, carry=carry), (times_outside, first_entries)

    # With one exit `repeat` is a constant, which XLA would take seconds to work out.
    origins = jnp.zeros(capacity, int)
    if len(counts) > 1:
        origins = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=capacity)
    starts = jax.tree.map(lambda x: x[origins], truncation.exit_states)
    codes = lookup.renumbered(2 * jnp.arange(len(regenerates), dtype=jnp.int32) + regenerates)
    others = jax.random.fold_in(key, number), codes, counts.sum(), max_steps
    tally, likelihoods, (times_outside, first_entries) = differentiable(
        placement, run, walk.replace(starts=starts), "likelihood", False, *others
    )
    paths = Excursions(
        origins=origins,
        weights=jnp.where(
            jnp.arange(capacity) < counts.sum(), 1 / counts[origins].astype(float), 0
        ),
        rewards=jax.vmap(flatten)(tally.totals.reward),
        times=tally.totals.time,
        entries=jax.vmap(lambda state: lookup(encode(state)))(tally.carry),
        likelihoods=likelihoods,
        times_outside=times_outside,
        first_entries=first_entries,
        steps=tally.steps,
    )
    return paths, select(is_ok, Failure(*tally.failure()), failure)


def no_excursions(rewards: Float[Array, "states k"]) -> Excursions:
    """For a truncation that holds the whole chain."""
    xp = namespace(rewards)
    whole, real, steps = xp.zeros(0, np.int32), xp.zeros(0), Count(*xp.zeros((2, 0), np.uint32))
    return Excursions(
        whole, real, xp.zeros_like(rewards[:0]), real, whole, real, real, whole, steps
    )


def best_shares(
    flows: Float[Array, " exits"],
    variances: Float[Array, "exits k"],
    costs: Float[Array, " exits"],
    counts: Int[Array, " exits"],
) -> Float[Array, " exits"]:
    """The shares of paths with the least variance times work: flow * spread / sqrt(cost).

    Each component of the reward counts relative to its own variance.
    """
    trust, equal = counts / (counts + _SHRINKAGE), 1 / max(len(counts), 1)

    def shrunk(values: Array) -> Array:
        return trust * values + (1 - trust) * jnp.sum(flows * values)

    flows = flows / jnp.sum(flows)
    relative = jnp.nan_to_num(variances / jnp.sum(flows[:, None] * variances, 0)).mean(1)
    shares = flows * jnp.sqrt(shrunk(relative) / shrunk(costs))
    shares = jnp.nan_to_num(shares / jnp.sum(shares), nan=equal)
    return (1 - _DEFENSIVE_SHARE) * shares + _DEFENSIVE_SHARE * equal


def allocate(shares: Float[Array, " exits"], each: Int[Array, ""]) -> Int[Array, " exits"]:
    """`each` paths an exit on average, and at least the two that a variance needs."""
    spare = (each - 2) * len(shares)
    ends = jnp.round(jnp.cumsum(shares) / jnp.sum(shares) * spare).astype(jnp.int32)
    ends = jax.lax.cummax(jnp.minimum(ends, spare).at[-1].set(spare))
    return 2 + jnp.diff(ends, prepend=0)
