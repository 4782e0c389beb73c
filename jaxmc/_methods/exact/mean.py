"""The exact mean as an `Estimate`, whose only error is rounding."""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.checks import namespace
from ..._core.counts import Count
from ..._core.estimate import Estimate
from ..._core.status import SimulationError, Status
from ..._core.types import Reward
from ..._engine.compile import at_once
from ...stats._errors import rounding
from ...stats._ratio import Transform, passed_on
from ..shared.rewards import as_fraction, trace_transform
from .distribution import Distribution, ratio

# An elimination and a sum over all states round more often than one total does.
_ROUNDINGS = 4
# Along a line of states, the roundings of a float64 elimination add up.
_EACH_STATE = 4 * float(np.finfo(float).eps)


def exact_mean(
    law: Distribution,
    reward: Reward,
    denominator: Reward | None,
    transform: Transform | None,
    error: float = 0,
) -> Estimate:
    """`error` bounds the sum of the errors of the law, beyond their rounding."""
    above, below = as_fraction(reward, denominator, "denominator")
    # Terms of both signs cancel, but their rounding errors do not.
    least = _ROUNDINGS * float(rounding(np.ones((), law.probabilities.dtype)))
    scale, spread = max(len(law.probabilities) * _EACH_STATE / least, 1), error / least
    both = law._mean(
        above, lambda x: np.stack([x, scale * abs(x) + (spread and spread * abs(x).max(0))], 1)
    )
    means, sizes = (jax.tree.map(operator.itemgetter(index), both) for index in (0, 1))
    below = None if below is None else law._mean(below)
    estimate = at_once(_estimate, means, sizes, below, trace_transform(transform, means))
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(estimate.value)):
        raise SimulationError(
            "The mean is not finite. Either the reward or the transform is NaN or infinite in "
            "some state, or the denominator's mean is 0.",
            Status.NOT_FINITE,
        )
    figures = {"states": law.states, "probabilities": law.probabilities, "history": (estimate,)}
    return dataclasses.replace(estimate, diagnostics=figures)


def _estimate(means: PyTree, sizes: PyTree, below: PyTree, transform: Transform | None) -> Estimate:
    value = ratio(means, below)
    stderr = jax.tree.map(lambda x: _ROUNDINGS * rounding(x), ratio(sizes, below))
    if transform is not None:
        value, passed = transform(value), passed_on(transform, value, stderr)
        stderr = jax.tree.map(lambda x, v: jnp.hypot(x, rounding(v)), passed, value)
    return exact_estimate(value, stderr)


def exact_estimate(value: PyTree, stderr: PyTree) -> Estimate:
    """A solver's answer, whose error no longer run would reduce. NumPy's arrays stay NumPy's."""
    dof = jax.tree.map(lambda x: namespace(x).full_like(x, np.inf), value)
    return Estimate(value, stderr, np.int32(Status.OK), {}, Count.of(0), dof, _floor=stderr)  # pyright: ignore[reportArgumentType]
