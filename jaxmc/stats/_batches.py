"""Intervals for the mean of a dependent series, from batches of it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.checks import check_count, is_traced
from .._core.counts import Count
from .._core.estimate import Estimate, noted, with_status
from .._core.status import warn
from ._agreement import read_checked
from ._correlation import correlation_times
from ._ratio import Transform, ratio_estimate
from ._reading import Samples
from ._samples import in_float64, mean_estimate, size, trace_transform

# The numbers of batches to choose from, over all chains.
_LADDER = (8, 16, 32, 64, 128)
# In correlation times: the length wanted, which leaves a bias of about 2% in the
# variance, and the length below which the user is warned.
_LONG, _SHORT = 25, 3


def batch_means(
    samples: Any,
    *,
    num_batches: int | None = None,
    overlapping: bool = False,
    transform: Transform | None = None,
) -> Estimate:
    """The mean of a stationary series, with an interval that allows for dependence.

    >>> jaxmc.stats.batch_means([1, 2, 2, 1, 3, 1, 2, 4], num_batches=4)
    Estimate(2.00 (0.87 to 3.13); 95% interval, 8 steps)

    Args:
        samples: Of shape (steps,), (chains, steps) or (chains, steps, ...); a list of chains
            of any lengths; an xarray array, by its names; or a dict or a pandas frame of such.
            Discard the warm-up first.
        num_batches: The batches in each chain. By default the most, from 8 to 128 over
            all chains, that are each 25 correlation times long.
        overlapping: Use every window of a batch's length, for a steadier variance.
        transform: A smooth function of the means, in `jax.numpy`, to jackknife.
    """
    if overlapping and transform is not None:
        raise ValueError("The jackknife needs separate batches. Drop overlapping or transform.")
    samples = read_checked(samples, of_mean=True)
    if transform is None:
        variance_of = _overlapping if overlapping else _separate
        return by_batches(mean_estimate, samples, num_batches, variance_of=variance_of)
    traced = trace_transform(transform, samples.chains, 2)
    estimate = by_batches(_jackknifed, samples, num_batches, traced)
    if not is_traced(estimate) and not estimate.ok:
        raise ValueError(
            "The estimate or its error is undefined. The transform must be finite near the means."
        )
    return estimate


def standardized_time_series(samples: Any, *, num_batches: int | None = None) -> Estimate:
    """The mean, with the error from the areas under each batch's Brownian bridge.

    The areas use the quadratic weight, which has no first-order bias, and are combined
    with the batch means for twice the degrees of freedom. Arguments are as in `batch_means`.
    """
    samples = read_checked(samples, of_mean=True)
    return by_batches(mean_estimate, samples, num_batches, variance_of=_areas)


def by_batches(
    estimator: Callable[..., Estimate],
    samples: Samples,
    num_batches: int | None,
    *more: Any,
    times_of: Callable[[PyTree], PyTree] = correlation_times,
    **options: Any,
) -> Estimate:
    """`estimator(chains, *more, batches=, **options)`, with the batches checked or chosen."""
    chains, joined = samples.chains, max(len(samples.lengths), 1)
    count, steps = size(chains)

    def run(batches: int) -> Estimate:
        estimate = in_float64(estimator, chains, *more, batches=batches, **options)
        return noted(estimate, num_batches=np.int32(count * batches))

    if num_batches is not None:
        fewest = 2 if count * joined == 1 else 1
        return run(joined * check_count("num_batches", num_batches, fewest, steps // joined))
    choices = sorted({min(-(-total // count), steps) for total in _LADDER})
    times = jax.tree.leaves(in_float64(times_of, chains))
    if is_traced(times):
        time = jnp.max(jnp.stack([x.max() for x in times]))
        fitting = jnp.sum(steps / jnp.asarray(choices) >= _LONG * time)
        return lax.switch(fitting - 1, [functools.partial(run, batches) for batches in choices])
    time = max(x.max() for x in times)
    batches = max((n for n in choices if steps / n >= _LONG * time), default=choices[0])
    warn_if_short(chains, time)
    return run(batches)


def warn_if_short(chains: PyTree, time: float) -> None:
    """Warn if even the fewest batches would be short beside this correlation time."""
    count, steps = size(chains)
    batches = -(-_LADDER[0] // count)
    if batches > 1 and steps / batches < _SHORT * time and time > 2:
        warn(
            f"The samples stay correlated for about {time:,.0f} steps, and {steps:,} are too "
            "few for a trustworthy interval. Collect more, and discard any warm-up."
        )


def batch_sums(x: Float[Array, "chains steps ..."], batches: int) -> tuple[Array, Array]:
    """The sum and the length of each batch of each chain, along one axis. No step is lost."""
    each, extra = divmod(x.shape[1], batches)
    long, short = jnp.split(x, [extra * (each + 1)], axis=1)
    pieces = [(long, extra, each + 1), (short, batches - extra, each)]
    sums = [y.reshape(len(x), n, length, *x.shape[2:]).sum(2) for y, n, length in pieces]
    lengths = np.tile(each + (np.arange(batches) < extra), len(x)).astype(x.dtype)
    sums = lax.collapse(jnp.concatenate(sums, axis=1), 0, 2)
    return sums, jnp.broadcast_to(jnp.expand_dims(lengths, tuple(range(1, sums.ndim))), sums.shape)


def _jackknifed(chains: PyTree, transform: Transform, batches: int) -> Estimate:
    pairs = jax.tree.map(lambda x: batch_sums(x, batches), chains)
    sums, lengths = jax.tree.transpose(jax.tree.structure(chains), None, pairs)
    steps = Count.of(math.prod(size(chains)))
    estimate = ratio_estimate(sums, lengths, steps, method="jackknife", transform=transform)
    return with_status(estimate, estimate.status)


def _separate(z: Float[Array, "chains steps"], batches: int) -> tuple[Array, Array, dict]:
    sums, lengths = batch_sums(z, batches)
    dof = len(sums) - 1
    return jnp.sum(sums**2 / lengths) / dof, jnp.asarray(dof, float), {}


def _overlapping(z: Float[Array, "chains steps"], batches: int) -> tuple[Array, Array, dict]:
    count, length = len(z), z.shape[1] // batches
    running = jnp.pad(jnp.cumsum(z, axis=1), ((0, 0), (1, 0)))
    squares = jnp.mean((running[:, length:] - running[:, :-length]) ** 2)
    dof = count - 1 + 1.5 * count * (batches - 1)
    return squares / length / (1 - length / z.size), jnp.asarray(dof, float), {}


def _areas(z: Float[Array, "chains steps"], batches: int) -> tuple[Array, Array, dict]:
    length = z.shape[1] // batches
    if length < 3:
        return _separate(z, batches)
    # An area is a contrast of the batch's samples, scaled to be exact for independent ones.
    time = np.arange(1, length + 1) / length
    contrast = np.cumsum((3 * time**2 - 3 * time + 0.5)[::-1])[::-1]
    contrast = (contrast - contrast.mean()) / contrast.std() / length**0.5
    areas = jnp.sum(z[:, : batches * length].reshape(-1, length) * contrast, axis=1)
    between, dof, _ = _separate(z, batches)
    total_dof = dof + len(z) * batches
    return (jnp.sum(areas**2) + between * dof) / total_dof, total_dof, {}
