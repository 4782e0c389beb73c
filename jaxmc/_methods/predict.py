"""Prediction for a partly observed chain: E[target(X_t) | observe(X_0) = y], in steady state."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._core import chain, states
from .._core.chain import Chain
from .._core.checks import INT32_ROOM, check_count, check_key, is_traced
from .._core.counts import Count
from .._core.estimate import Estimate, value_alone_differentiable, with_status
from .._core.status import Status, first_failure, flag
from .._core.types import Devices, State
from .._engine.compile import call_compiled
from .._engine.derivatives import Varied, with_jacobian
from .._engine.devices import Placement
from .._engine.jobs import Tally
from .._engine.recorder import block_rows
from ..stats._ratio import ratio_estimate
from .forecasts.futures import step_bits
from .forecasts.main_path import MainPath, gather_sums
from .forecasts.pilot import best_num_paths
from .forecasts.questions import Form, Question, ask
from .forecasts.scored import ScoredQuestion
from .forecasts.visits import PILOT_PATHS
from .shared.averaging import Averaging, one_start
from .shared.chains import Blocks, Chains, chain_starts, longest_block, warm_up
from .shared.cycles import find_cycles, share_out, starts_at_random
from .shared.failures import checked
from .shared.rewards import always, unflatten
from .slopes.exposure import expose

_FEW_CYCLES, _FEW_BATCHES = 30, 10


def predict(
    key: PRNGKeyArray,
    model: Chain,
    observe: Callable[[State], PyTree],
    observed: Any,
    *,
    horizon: Any,
    num_cycles: int,
    num_paths: int = 1,
    target: Callable[[State], PyTree] | None = None,
    start: Any = None,
    regeneration: Any = None,
    max_cycle_steps: int = 1_000_000,
    num_lanes: int | None = None,
    devices: Devices = None,
) -> Estimate:
    """Forecast a stationary chain of which only `observe(state)` is seen, by regeneration.

    >>> queue, key = jaxmc.models.SlottedQueue(0.4), jax.random.key(0)
    >>> busy = jaxmc.predict(key, queue, lambda x: x > 0, False, horizon=[0, 1], num_cycles=10**6)
    >>> [round(value, 2) for value in busy.value.tolist()]
    [0.0, 0.4]

    Args:
        key: A random key, typed or legacy.
        model: The chain.
        observe: A function from a state to what is seen of it: a number, array or pytree.
        observed: The value seen now, or several along a leading axis.
        horizon: How far ahead, or several horizons: whole steps, or times if the chain
            has holding times.
        num_cycles: The number of regeneration cycles.
        num_paths: The futures averaged at each visit, the main path's included.
        target: What to forecast. By default, `observe`.
        start: As in `regenerative`, as are the remaining arguments.

    Returns:
        An `Estimate`, with an axis for several observed values, then one for several
        horizons, then the target's. Its diagnostic `seen_in` counts the lanes that saw
        each observed value.
    """
    run = _by_cycles(
        key, model, num_cycles, start, regeneration, max_cycle_steps, num_lanes, devices
    )
    return run(_predict, observe, observed, horizon, num_paths, target)


def choose_num_paths(
    key: PRNGKeyArray,
    model: Chain,
    observe: Callable[[State], PyTree],
    observed: Any,
    *,
    horizon: Any,
    num_cycles: int,
    target: Callable[[State], PyTree] | None = None,
    start: Any = None,
    regeneration: Any = None,
    max_cycle_steps: int = 1_000_000,
    num_lanes: int | None = None,
    devices: Devices = None,
) -> int:
    """The `num_paths`, up to 1,000, that gives `predict` the least variance times steps.

    It runs a pilot of `num_cycles` cycles, on the host. The arguments are `predict`'s.
    """
    run = _by_cycles(
        key, model, num_cycles, start, regeneration, max_cycle_steps, num_lanes, devices
    )
    best = run(_pilot, observe, observed, horizon, PILOT_PATHS, target).diagnostics["best"]
    if is_traced(best):
        raise TypeError("choose_num_paths returns a Python int, so call it outside jit and vmap.")
    return int(best)


def predict_long_run(
    key: PRNGKeyArray,
    model: Chain,
    observe: Callable[[State], PyTree],
    observed: Any,
    *,
    horizon: Any,
    num_steps: int,
    num_paths: int = 1,
    target: Callable[[State], PyTree] | None = None,
    num_chains: int = 1,
    num_batches: int | None = None,
    warmup: int | None = None,
    start: Any = None,
    devices: Devices = None,
) -> Estimate:
    """`predict`'s forecast, from the visits along one long path, with a batch-means interval.

    It needs no regeneration. The arguments from `num_steps` on that `predict` lacks are as
    in `batch_means`, and `seen_in` counts batches.
    """
    key = check_key(key)
    chain.check_model(model)
    chains = Chains.of(num_steps, num_chains, num_batches, warmup)
    walk = Averaging(model, chain_starts(model, start, chains.number), always, None)
    question, form = ask(model, observe, observed, horizon, num_paths, target, chains.number)
    blocks = Blocks(Count.of(chains.steps), chains.batches)
    rows = longest_block(chains, block_rows(chains.number))
    arguments = key, walk, question, form, chains.warmup, blocks, rows
    estimate, state = call_compiled(_long_run, Placement(devices), *arguments)
    return _checked(estimate, state, question, chains.number, "batches", _FEW_BATCHES, "")


def _by_cycles(
    key: Any,
    model: Chain,
    num_cycles: Any,
    start: Any,
    regeneration: Any,
    cap: Any,
    num_lanes: Any,
    devices: Devices,
) -> Callable[..., Estimate]:
    key = check_key(key)
    chain.check_model(model)
    cap = check_count("max_cycle_steps", cap, maximum=INT32_ROOM // 2)
    placement = Placement(devices)
    quotas = share_out(check_count("num_cycles", num_cycles, 2), num_lanes, placement)
    start, ends_cycle, delayed = find_cycles(model, start, regeneration)

    def run(
        core: Any, observe: Any, observed: Any, horizon: Any, paths: Any, target: Any
    ) -> Estimate:
        question, form = ask(
            model, observe, observed, horizon, paths, target, len(quotas), core is _pilot
        )
        job = MainPath(question, one_start(start), quotas, ends_cycle, delayed)
        estimate, state = call_compiled(core, placement, key, job, form, np.int32(cap))
        too_long = (
            f"a cycle had not ended after {cap:,} steps (an unstable chain, or a poor start=); or "
        )
        return _checked(estimate, state, question, len(quotas), "cycles", _FEW_CYCLES, too_long)

    return run


def _predict(
    placement: Placement, key: PRNGKeyArray, job: MainPath, form: Form, cap: Int[Array, ""]
) -> tuple[Estimate, State]:
    def run(question: Any, key: Array, job: MainPath, cap: Array) -> Tally:
        job = dataclasses.replace(job, question=question)
        return gather_sums(placement, jax.random.split(key), job, block_rows(len(job.quotas)), cap)

    def plain(question: Question, *others: Any) -> tuple[Array, Tally]:
        tally = run(question, *others)
        return tally.totals.futures, tally._replace(totals=tally.totals._replace(futures=None))

    def sloped(
        varied: Varied, question: Question, *others: Any
    ) -> tuple[Array, list[Array], Tally]:
        scored = ScoredQuestion(question, varied, restart)
        tally = run(scored, *others)
        rest = tally._replace(totals=tally.totals._replace(futures=None))
        return *scored.separate(tally.totals.futures, tally.totals.visits), rest

    restart, like = starts_at_random(job.ends_cycle), job.start(jnp.int32(0)).state
    question = dataclasses.replace(job.question, model=expose(job.question.model, like))
    futures, tally = with_jacobian(
        plain, sloped, question, key, dataclasses.replace(job, question=None), cap
    )
    estimate, state = _estimate(
        tally._replace(totals=tally.totals._replace(futures=futures)), question, form
    )
    return value_alone_differentiable(estimate), state


def _long_run(
    placement: Placement,
    key: PRNGKeyArray,
    walk: Averaging,
    question: Question,
    form: Form,
    warmup: Int[Array, " parts"],
    blocks: Blocks,
    rows: int,
) -> tuple[Estimate, State]:
    starts, skipped, failure = warm_up(placement, key, walk, warmup)
    job = MainPath(
        question, starts, jnp.ones(len(jax.tree.leaves(starts)[0]), jnp.int32), None, False
    )
    # The main path keeps the caller's key, so it is the one that `simulate` gives.
    keys = jnp.stack([key, jax.random.split(key, 3)[2]])
    tally = gather_sums(placement, keys, job, rows, jnp.int32(1), blocks, skipped)
    estimate, state = _estimate(tally, question, form)
    status, state = states.select(failure[0] == Status.OK, (estimate.status, state), failure)
    return with_status(estimate, status), state


def _estimate(tally: Tally, question: Question, form: Form) -> tuple[Estimate, State]:
    """Equation (3) of Tang, Glynn and Zheng, and the variance of F - k N over E[N]**2."""
    futures, visits, side_steps = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), tally.totals)
    # Equal observed values were all credited to the first of them.
    same = jax.vmap(jax.vmap(states.equal, (None, 0)), (0, None))(
        question.observed, question.observed
    )
    futures, visits = (x[:, jnp.argmax(same, axis=1)] for x in (futures, visits))
    above = futures.sum(2) / question.num_paths
    below = jnp.broadcast_to(visits[:, :, None, None], above.shape)
    steps = tally.steps.total().plus_float(side_steps.sum())
    estimate = ratio_estimate(above, below, steps, method="delta")

    seen = jnp.sum(visits != 0, axis=0, dtype=jnp.int32)
    dof = jnp.broadcast_to(jnp.maximum(seen - 1.0, 1)[:, None, None], estimate.value.shape)
    stderr = jnp.where(seen[:, None, None] > 1, estimate.stderr, jnp.inf)
    status, state = tally.failure()
    status = first_failure(
        status,
        flag(jnp.any(seen == 0), Status.TOO_FEW_OBSERVATIONS),
        flag(~jnp.all(jnp.isfinite(estimate.value)), Status.NOT_FINITE),
    )

    def shaped(x: Array) -> PyTree:
        return unflatten(x.reshape(*form.observed, *form.horizons, -1), question.target.results)

    estimate = dataclasses.replace(
        estimate,
        value=shaped(estimate.value),
        stderr=shaped(stderr),
        _dof=shaped(dof.astype(float)),
    )
    return with_status(estimate, status, seen_in=seen.reshape(form.observed)), state


def _pilot(
    placement: Placement, key: PRNGKeyArray, job: MainPath, form: Form, cap: Int[Array, ""]
) -> tuple[Estimate, State]:
    tally = gather_sums(placement, jax.random.split(key), job, block_rows(len(job.quotas)), cap)
    estimate, state = _estimate(tally, job.question, form)
    return with_status(
        estimate, estimate.status, best=best_num_paths(tally, job.question.model)
    ), state


def _checked(
    estimate: Estimate,
    state: State,
    question: Question,
    lanes: int,
    parts: str,
    few: int,
    too_long: str,
) -> Estimate:
    seen = estimate.diagnostics["seen_in"]
    if is_traced((seen, question.observed)):
        return estimate
    rarest = states.describe(jax.tree.map(lambda x: x[np.argmin(seen)], question.observed))
    messages = {
        Status.TOO_FEW_OBSERVATIONS: f"The observed value {rarest} was never seen. Check that "
        "observe can return exactly that value, and run for longer if it is rare.",
        Status.CYCLE_TOO_LONG: f"The run stopped at state {{state}}: {too_long}a future needed "
        f"over {2 ** step_bits(lanes):,} steps; or one lane started over 2**31 futures.",
    }
    checked(estimate, question.model, state, messages)
    if np.min(seen) < few:
        warnings.warn(
            f"The observed value {rarest} was seen in only about {np.min(seen)} {parts}, too few "
            "for a trustworthy interval. Run for longer.",
            RuntimeWarning,
            stacklevel=3 + (parts == "cycles"),
        )
    return estimate
