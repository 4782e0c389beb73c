"""From a prediction's sums to its estimate, and what to say when that fails."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core import states
from ..._core.checks import is_traced
from ..._core.counts import Count
from ..._core.estimate import Estimate, with_status
from ..._core.status import Status, first_failure, flag, warn
from ..._core.types import State
from ..._engine.jobs import Tally
from ...stats._ratio import ratio_estimate
from ..evidence.evidence import Evidence
from ..shared.failures import checked
from ..shared.rewards import unflatten
from .futures import step_bits
from .main_path import MainPath
from .questions import Question

_FEW_CYCLES, _FEW_BATCHES = 30, 10

Table = Float[Array, "*groups observed horizons targets"]


def fraction(tally: Tally, question: Question) -> tuple[Table, Table, Count]:
    """F and N of equation (4), summed over each group's cycles; and the steps of all."""
    futures, visits, side_steps = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), tally.totals)
    # Equal observed values were all credited to the first of them.
    same = jax.vmap(jax.vmap(states.equal, (None, 0)), (0, None))(
        question.observed, question.observed
    )
    futures, visits = (x[:, jnp.argmax(same, axis=1)] for x in (futures, visits))
    above = futures.sum(2) / question.num_paths
    below = jnp.broadcast_to(visits[:, :, None, None], above.shape)
    return above, below, tally.steps.total().plus_float(side_steps.sum())


def shaped(table: Table, question: Question) -> PyTree:
    """With the axes that the user asked for, and the target's structure."""
    shape = *table.shape[:-3], *question.axes.observed, *question.axes.horizons, -1
    return unflatten(table.reshape(shape), question.target.results)


def is_uncertain(question: Question, has_target: bool) -> PyTree:
    """All the forecasts but those of the observation itself at horizon 0."""
    axes, uncertain = question.axes, (question.horizons > 0) | has_target

    def mask(target: Any) -> np.ndarray:
        column = uncertain.reshape(axes.horizons + (1,) * target.ndim)
        return np.broadcast_to(column, axes.observed + axes.horizons + target.shape)

    return jax.tree.map(mask, question.target.results)


def forecast(tally: Tally, question: Question) -> tuple[Estimate, State]:
    """Equation (3), with the variance of Theorem 2: that of F - k N, over E[N]**2."""
    above, below, steps = fraction(tally, question)
    estimate = ratio_estimate(above, below, steps, method="delta")

    seen = jnp.sum(below[:, :, 0, 0] != 0, axis=0, dtype=jnp.int32)
    dof = jnp.broadcast_to(jnp.maximum(seen - 1.0, 1)[:, None, None], estimate.value.shape)
    stderr = jnp.where(seen[:, None, None] > 1, estimate.stderr, jnp.inf)
    status, state = tally.failure()
    status = first_failure(
        status,
        flag(jnp.any(seen == 0), Status.TOO_FEW_OBSERVATIONS),
        flag(~jnp.all(jnp.isfinite(estimate.value)), Status.NOT_FINITE),
    )
    value, stderr, dof = (shaped(x, question) for x in (estimate.value, stderr, dof.astype(float)))
    estimate = dataclasses.replace(estimate, value=value, stderr=stderr, _dof=dof)
    return with_status(estimate, status, seen_in=seen.reshape(question.axes.observed)), state


def too_long_message(job: MainPath) -> str:
    cap = job.max_cycle_steps
    cycle = f"a cycle had not ended after {cap or 0:,} steps (an unstable chain, or a poor start=)"
    return (
        f"The run stopped at state {{state}}: {f'{cycle}; or ' if cap else ''}a future needed "
        f"over {2 ** step_bits(len(job.quotas)):,} steps; or one lane started over 2**31 futures."
    )


def checked_forecast(estimate: Estimate, state: State, job: MainPath) -> Estimate:
    """On a direct call, raises if the run failed, and warns if an observed value was rare."""
    question, seen = job.question, estimate.diagnostics["seen_in"]
    if is_traced((seen, question.observed)):
        return estimate
    seen = np.asarray(seen)
    rarest = states.describe(jax.tree.map(lambda x: x[np.argmin(seen)], question.observed))
    messages = {
        Status.TOO_FEW_OBSERVATIONS: f"The observed value {rarest} was never seen. Check that "
        "observe can return exactly that value, and run for longer if it is rare.",
        Status.CYCLE_TOO_LONG: too_long_message(job),
    }
    checked(estimate, question.model, state, messages)
    Evidence(question.model, state).warn(estimate.num_steps)
    parts, few = ("batches", _FEW_BATCHES) if job.ends_cycle is None else ("cycles", _FEW_CYCLES)
    remedy = "Run for longer"
    if job.ends_cycle is not None and np.min(seen) == len(job.quotas) < np.sum(job.quotas):
        parts, remedy = "lanes", f"Let num_lanes be {few} or more"
    if np.min(seen) < few:
        warn(
            f"The observed value {rarest} was seen in only about {np.min(seen)} {parts}, too few "
            f"for a trustworthy interval. {remedy}."
        )
    return estimate
