"""The regenerative method: the long-run mean is E[Y] / E[tau] over i.i.d. cycles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core import chain
from .._core.chain import Chain
from .._core.checks import INT32_ROOM, check_choice, check_count, check_key, is_transformed
from .._core.estimate import Estimate, value_alone_differentiable, with_status
from .._core.gsmp import GSMP
from .._core.status import Status, first_failure, warn
from .._core.types import Devices, Reward, State
from .._engine.devices import Placement
from .._engine.functions import TracedFunction
from .._engine.jobs import Job, Tally, forked
from .._engine.lanes import run_cycles
from ..stats._ratio import METHODS, Transform, ratio_estimate, ratio_influences
from ..stats._tails import heaviest_total, heavy_tails
from .controls.features import Features
from .controls.fit import Option, fit_controls, pilot_gap, read_controls
from .evidence.evidence import Evidence
from .gradients.scores import DERIVATIVES, differentiable
from .shared.averaging import Averaging, one_start
from .shared.chains import chain_starts
from .shared.cycles import find_cycles, share_out, starts_at_random
from .shared.failures import Problem
from .shared.rewards import trace_transform
from .shared.room import with_room

# With fewer in a lane, a busy queue's totals look as heavy as those with no variance.
_CYCLES_TO_JUDGE = 256
# To size the pilot for controls: a guess at a cycle's steps, and at those of a run of few cycles.
_PILOT_CYCLE, _PILOT_RUN = 16, 2**24


@with_room
def regenerative(
    key: PRNGKeyArray,
    model: Chain,
    reward: Reward,
    *,
    num_cycles: int,
    start: Any = None,
    regeneration: Any = None,
    denominator: Reward | None = None,
    transform: Transform | None = None,
    method: str = "delta",
    derivative: str = "likelihood",
    max_cycle_steps: int = 1_000_000,
    num_lanes: int | None = None,
    controls: Option = None,
    devices: Devices = None,
) -> Estimate:
    """Estimate a long-run mean from independent regeneration cycles.

    There is no warm-up and no initial bias, but the chain must keep coming back.

    >>> queue = jaxmc.models.MM1(arrival_rate=1.0, service_rate=2.0)
    >>> mean = jaxmc.regenerative(jax.random.key(0), queue, lambda x: x, num_cycles=10**6)
    >>> round(float(mean.value), 1)
    1.0

    Args:
        key: A random key, typed or legacy.
        model: The chain.
        reward: A function from a state to a number, array or pytree; a function wrapped
            in `on_transition`; or a pytree of such functions.
        num_cycles: The number of cycles, over all lanes.
        start: The first state. By default, the state given as `regeneration`, or else
            the model's initial state.
        regeneration: A state, or a test `(state, next_state) -> bool` after which the
            future is independent of the past. By default, the model's `regenerates`,
            or else a return to `start`. What precedes the first regeneration is dropped.
            For a `GSMP`, a discrete state counts only as `leaving` or `entering` it allows.
        denominator: A second reward to divide by, in place of time.
        transform: A smooth function of the means, to estimate in their place.
        method: The interval: "delta", "jackknife" or "bootstrap".
        derivative: How JAX differentiates the value: by the "likelihood" ratio, or along
            the "path", which is right only for a continuous recursion and a smooth reward.
        max_cycle_steps: A cycle longer than this is a failure. It is checked after
            each block of up to 256 steps.
        num_lanes: The number of independent groups of cycles run side by side: by
            default more for more cycles, from 256 to 16,384, or to 32,768 on an accelerator.
        controls: Control variates, for a `DTMC` or a `CTMC`: "auto", or a function from a state
            to features. They keep the mean, and can cut the variance a hundredfold.
        devices: A list of devices, or a mesh, to share the lanes.

    Returns:
        An `Estimate`, whose diagnostics are `mean_cycle_steps`, `num_lanes` and, with
        controls, the least `variance_ratio` that they gave.
    """
    problem = prepare(
        key,
        model,
        reward,
        num_cycles=num_cycles,
        start=start,
        regeneration=regeneration,
        denominator=denominator,
        transform=transform,
        method=method,
        derivative=derivative,
        max_cycle_steps=max_cycle_steps,
        num_lanes=num_lanes,
        controls=controls,
        devices=devices,
    )
    estimate, totals, state = problem.solve()
    if not is_transformed():
        Evidence(model, state).warn(estimate.num_steps)
        is_long = problem.arguments["quotas"].min() >= _CYCLES_TO_JUDGE
        if is_long and (k := heaviest_total(*totals)):
            warn(heavy_tails(k, "cycles"))
    return estimate


def prepare(
    key: PRNGKeyArray,
    model: Chain,
    reward: Reward,
    *,
    num_cycles: int,
    start: Any = None,
    regeneration: Any = None,
    denominator: Reward | None = None,
    transform: Transform | None = None,
    method: str = "delta",
    derivative: str = "likelihood",
    max_cycle_steps: int = 1_000_000,
    num_lanes: int | None = None,
    controls: Option = None,
    devices: Devices = None,
) -> Problem:
    """Check a call to `regenerative`, or the options that `gradient` passes on."""
    key = check_key(key)
    model = chain.for_long_run(model)
    check_choice("method", method, METHODS)
    check_choice("derivative", derivative, DERIVATIVES)
    if controls is not None and derivative == "path":
        raise ValueError('controls go with derivative="likelihood", not "path".')
    cap = check_count("max_cycle_steps", max_cycle_steps, maximum=INT32_ROOM)
    cycles, placement = check_count("num_cycles", num_cycles, 2), Placement(devices)
    first, ends_cycle, delayed = find_cycles(model, start, regeneration)
    walk = Averaging(model, one_start(first), reward, denominator, ends_cycle)
    placement, quotas = share_out(
        cycles, num_lanes, placement, lambda at: at.lanes_for(cycles, walk.held)
    )
    if is_drawn := model._start_law(start) is not None:
        walk = walk.replace(starts=chain_starts(key, model, start, len(quotas)))
    # A path's derivative starts at 0, which is right only once a cycle has ended.
    delayed = delayed or is_drawn or derivative == "path"
    too_long = (
        f"A cycle had not ended after {cap:,} steps, and was at state {{state}}. Either "
        "the chain is unstable, or it seldom or never returns to where it regenerates. "
        "Check the load, choose a state that is often visited with start= or regeneration=, "
        "raise max_cycle_steps, or use batch_means, which needs no regeneration."
    )
    if isinstance(model, GSMP):
        too_long += " A GSMP regenerates only where each old clock is cancelled or exponential."
    arguments = {
        "key": key,
        "quotas": quotas,
        "cap": np.int32(cap),
        "delayed": delayed,
        "transform": trace_transform(transform, walk.reward.results),
        "method": method,
        "derivative": derivative,
        "features": read_controls(controls, walk),
        "gap": pilot_gap(_PILOT_CYCLE * quotas.sum(dtype=float) + _PILOT_RUN),
    }
    return Problem(placement, _regenerative, walk, arguments, {Status.CYCLE_TOO_LONG: too_long})


def _regenerative(
    placement: Placement,
    *,
    walk: Averaging,
    with_influences: bool,
    key: PRNGKeyArray,
    quotas: Int[Array, " lanes"],
    cap: Int[Array, ""],
    delayed: bool,
    transform: TracedFunction | None,
    method: str,
    derivative: str,
    features: Features | None,
    gap: Int[Array, ""],
) -> tuple[Estimate, PyTree, State]:
    def run(job: Job, key: Array, quotas: Array, cap: Array) -> tuple[Tally, None]:
        named = {"key": key, "job": job, "max_cycle_steps": cap, "delayed": delayed}
        return forked(placement, run_cycles, quotas, **named), None

    lanes_key, bootstrap_key = jax.random.split(key)
    if features is not None:
        controls = fit_controls(placement, key=key, walk=walk, features=features, gap=gap)
        walk = walk.replace(controls=controls)
    restart = starts_at_random(walk.ends_cycle)
    tally, _, _ = differentiable(placement, run, walk, derivative, restart, lanes_key, quotas, cap)
    steps = tally.steps.total()
    above, below = tally.totals.fraction(tally.steps.to_float())
    figures = {}
    if features is not None:
        above, below, figures["variance_ratio"] = walk.controls.blend(
            above, below, steps.to_float()
        )
    estimate = ratio_estimate(
        above, below, steps, method=method, transform=transform, key=bootstrap_key
    )
    status, state = tally.failure()
    estimate = with_status(
        estimate,
        first_failure(status, estimate.status),
        mean_cycle_steps=steps.to_float() / quotas.astype(float).sum(),
        num_lanes=jnp.int32(len(quotas)),
        **figures,
    )
    influences = ratio_influences(above, below, transform) if with_influences else (above, below)
    return value_alone_differentiable(estimate), influences, state
