"""Quantiles of dependent samples, pooled over chains or averaged."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.checks import is_traced
from .._core.counts import Count
from .._core.estimate import Estimate, student_quantile, with_status
from .._core.states import any_leaf
from .._core.status import Status, flag
from ._agreement import read_checked
from ._batches import batch_sums, by_batches
from ._correlation import correlation_times
from ._errors import norm, rounding
from ._ratio import ratio_estimate
from ._samples import each_component, in_float64, size

# The law of a quantile's error is kept at this many evenly spaced probabilities.
_POINTS = 2001
_TAIL = 1e-6
_FEW = 20
_SAMPLE = 4096  # Enough for a rough median.


def check_levels(levels: Any) -> np.ndarray:
    if is_traced(levels):
        raise TypeError("levels cannot be traced. Pass Python or NumPy numbers, all at once.")
    try:
        # Through text, so that a float32 0.95 means 0.95 and not a little less.
        array = np.asarray(levels).astype(str).astype(np.float64)
    except ValueError:
        raise TypeError(f"levels must be a number or a list of numbers, not {levels!r}.") from None
    if array.size == 0 or not np.all((array > 0) & (array < 1)):
        raise ValueError(f"levels must lie between 0 and 1, as 0.95 does, not {levels}.")
    return array


def ranks_of(levels: np.ndarray, count: int) -> np.ndarray:
    """`ceil(level * count)`, with each level read as the decimal that it prints as."""
    ranks = [math.ceil(Fraction(repr(level)) * count) for level in levels.ravel().tolist()]
    return np.array(ranks, np.int64)


def inverted_errors(
    value: Float[Array, " levels"],
    levels: Float[Array, " levels"],
    under: Float[Array, "groups levels"],
    up_to: Float[Array, "groups levels"],
    totals: Float[Array, " groups"],
    count: Array | int,
    inverse: Callable[[Array], Array],
) -> Float[Array, "levels points"]:
    """The law of a quantile's error, by Woodruff's inversion.

    The share of output below a fixed point is a mean, with an interval from the groups.
    `inverse`, the sample quantile function, carries that interval over, so no density is
    needed and discrete output is no exception. `under` and `up_to` are each group's weight
    below the estimate, and at or below it, and `count` is the number of outputs.
    """
    groups = len(totals)
    scores = student_quantile(np.clip(np.linspace(0, 1, _POINTS), _TAIL, 1 - _TAIL), groups - 1)

    def stderr(weights: Array) -> Array:
        share = weights.sum(0) / totals.sum()
        return norm(weights - share * totals[:, None], groups / (groups - 1)) / totals.sum()

    spread = jnp.where(scores < 0, stderr(under)[:, None], stderr(up_to)[:, None])
    # A handful of outputs beyond the estimate cannot show the spread, which is at least
    # that of independent ones. No sample bounds a share outside 0 to 1.
    is_far = (count * jnp.minimum(levels, 1 - levels) < _FEW)[:, None]
    spread = jnp.maximum(spread, is_far * jnp.sqrt(levels * (1 - levels) / count)[:, None])
    shares = levels[:, None] + spread * scores
    errors = inverse(shares) - value[:, None]
    errors = jnp.where(is_far & (shares < 0), -jnp.inf, errors)
    errors = jnp.where(is_far & (shares > 1), jnp.inf, errors)
    return jnp.where(scores < 0, jnp.minimum(errors, 0), jnp.maximum(errors, 0))


def pooled_estimate(value: PyTree, errors: PyTree, steps: Count) -> Estimate:
    """The standard error is that of a normal law with the same 95% interval."""

    def stderr(x: Array, errors: Array) -> Array:
        low, high = (errors[..., round(share * (_POINTS - 1))] for share in (0.025, 0.975))
        width = high - low
        return jnp.where(width == 0, 0, jnp.hypot(width / 3.919928, rounding(x)))

    status = flag(any_leaf(lambda x: ~jnp.isfinite(x), value), Status.NOT_FINITE)
    dof = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), value)
    return Estimate(value, jax.tree.map(stderr, value, errors), status, {}, steps, dof, errors)


def average_estimate(quantiles: PyTree[Float[Array, "chains ..."]], steps: Count) -> Estimate:
    return ratio_estimate(quantiles, jax.tree.map(jnp.ones_like, quantiles), steps, method="delta")


def pooled_quantile(samples: Any, levels: Any, *, num_batches: int | None = None) -> Estimate:
    """Order statistic `ceil(level * n)` of all n samples, with an interval for dependent data.

    >>> jaxmc.stats.pooled_quantile([[5, 1, 4, 2, 8, 3, 7, 6]], [0.25, 0.5]).value
    array([2., 4.])

    Args:
        samples: As in `batch_means`. They may be discrete.
        levels: One level or several. The value has their shape, then the samples' own.
        num_batches: The batches in each chain, from which the error comes.
    """
    levels, samples = check_levels(levels), read_checked(samples, of_mean=False)
    ranks = ranks_of(levels, math.prod(size(samples.chains)))
    return by_batches(_pooled, samples, num_batches, levels, ranks, times_of=_times)


def _times(chains: PyTree) -> PyTree:
    """Also those of lying above the median, since a few outliers can hide all correlation."""

    def is_high(x: Array) -> Array:
        sample = x[:, :: max(math.prod(x.shape[:2]) // _SAMPLE, 1)].astype(float)
        return (x > jnp.median(sample, (0, 1))).astype(float)

    return correlation_times((chains, jax.tree.map(is_high, chains)))


def _pooled(chains: PyTree, levels: Array, ranks: Array, batches: int) -> Estimate:
    def one(x: Float[Array, "chains steps"]) -> tuple[Array, Array]:
        ordered = jnp.sort(x.ravel())
        value = jnp.where(jnp.all(jnp.isfinite(x)), ordered[ranks - 1], jnp.nan)

        def counts(point: Array) -> tuple[Array, Array]:
            return tuple(batch_sums(y.astype(x.dtype), batches)[0] for y in (x < point, x <= point))  # pyright: ignore[reportReturnType]

        def inverse(shares: Array) -> Array:
            return ordered[jnp.clip(jnp.ceil(shares * x.size) - 1, 0, x.size - 1).astype(int)]

        under, up_to = jax.lax.map(counts, value)
        totals = batch_sums(x, batches)[1]
        return value, inverted_errors(
            value, jnp.ravel(levels), under.T, up_to.T, totals, x.size, inverse
        )

    def leaf(x: Array) -> tuple[Array, Array]:
        value, errors = each_component(one, x)
        shape = levels.shape + x.shape[2:]
        value, errors = jnp.moveaxis(value, -1, 0), jnp.moveaxis(errors, -2, 0)
        return value.reshape(shape), errors.reshape(*shape, -1)

    value, errors = jax.tree.transpose(jax.tree.structure(chains), None, jax.tree.map(leaf, chains))
    estimate = pooled_estimate(value, errors, Count.of(math.prod(size(chains))))
    return with_status(estimate, estimate.status)


def average_quantile(samples: Any, levels: Any) -> Estimate:
    """The mean over two or more chains of each one's own quantile, with Student's interval.

    Each chain's quantile is biased, and neither more chains nor the interval account for
    that. Prefer `pooled_quantile`.
    """
    levels, parts = check_levels(levels), read_checked(samples, of_mean=False).apart()
    if sum(size(part)[0] for part in parts) < 2:
        raise ValueError("An average needs at least two chains. Use pooled_quantile for one.")
    ranks = [ranks_of(levels, size(part)[1]).reshape(levels.shape) for part in parts]
    return in_float64(_average, parts, ranks)


def _average(parts: list[PyTree], ranks: list[Array]) -> Estimate:
    def quantiles(*parts: Array) -> Array:
        found = [jnp.sort(x, axis=1)[:, rank - 1] for x, rank in zip(parts, ranks, strict=True)]
        return jnp.where(
            any_leaf(lambda x: ~jnp.isfinite(x), parts), jnp.nan, jnp.concatenate(found)
        )

    steps = Count.of(sum(math.prod(size(part)) for part in parts))
    estimate = average_estimate(jax.tree.map(quantiles, *parts), steps)
    return with_status(estimate, estimate.status)
