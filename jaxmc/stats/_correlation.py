"""How fast a series forgets: effective sample size, warm-up and the autoregressive fit."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.checks import check_count, is_traced
from .._core.estimate import Estimate
from ._samples import each_component, in_float64, mean_estimate, read_chains, size, standardize


def autocovariances(z: Float[Array, "chains steps"]) -> Float[Array, " steps"]:
    """About the grand mean, so that chains which disagree look strongly correlated."""
    steps = z.shape[1]
    length = 1 << (2 * steps - 1).bit_length()
    power = jnp.mean(jnp.abs(jnp.fft.rfft(z, length)) ** 2, axis=0)
    return jnp.fft.irfft(power, length)[:steps] / steps


def correlation_time(z: Float[Array, "chains steps"]) -> Float[Array, ""]:
    """The sum of the autocorrelations over all lags, by Geyer's initial monotone sequence."""
    covariances = autocovariances(z)
    pairs = covariances[: len(covariances) // 2 * 2].reshape(-1, 2).sum(1)
    total = 2 * jnp.sum(jnp.maximum(lax.cummin(pairs), 0)) - covariances[0]
    time = jnp.where(covariances[0] == 0, 1, total / covariances[0])
    # An alternating series can give a sum at or below 0.
    return jnp.maximum(time, 1 / max(math.log10(z.size), 1))


def correlation_times(chains: PyTree) -> PyTree:
    return jax.tree.map(lambda x: each_component(correlation_time, standardize(x)[2]), chains)


def effective_sample_size(samples: Any) -> Any:
    """The number of independent samples whose mean would be as precise.

    `samples` has shape (steps,), (chains, steps) or (chains, steps, ...), or is a dict or
    a pandas frame of such.
    """
    chains = read_chains(samples)
    count = math.prod(size(chains))
    return jax.tree.map(lambda time: count / time, in_float64(correlation_times, chains))


def autoregressive(samples: Any, *, max_order: int | None = None) -> Estimate:
    """The mean, with the error implied by a fitted autoregression.

    The order is chosen by Akaike's criterion, up to `max_order` (by default 10 log10 of
    the steps), and reported in the diagnostics. `samples` is as in `batch_means`.
    """
    chains = read_chains(samples)
    steps = size(chains)[1]
    default = min(int(10 * math.log10(steps)), steps // 4)
    order = check_count("max_order", default if max_order is None else max_order, 1, steps - 1)
    return in_float64(_autoregressive, chains, max_order=order)


def _autoregressive(chains: PyTree, max_order: int) -> Estimate:
    return mean_estimate(chains, functools.partial(_fit, max_order=max_order))


def _fit(z: Float[Array, "chains steps"], max_order: int) -> tuple[Array, Array, dict[str, Array]]:
    covariances = autocovariances(z)[: max_order + 1]
    lags = jnp.arange(max_order + 1)

    def extend(fit: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], tuple]:
        """Levinson's recursion, on the polynomial 1 - phi_1 B - ... - phi_p B^p."""
        polynomial, noise = fit
        mirror = jnp.where(lags <= order, polynomial[jnp.abs(order - lags)], 0)
        reflection = jnp.where(noise > 0, jnp.sum(mirror * covariances) / noise, 0)
        polynomial, noise = polynomial - reflection * mirror, noise * (1 - reflection**2)
        return (polynomial, noise), (jnp.sum(polynomial), noise)

    white = (lags == 0).astype(z.dtype), covariances[0]
    _, (sums, noises) = lax.scan(extend, white, lags[1:])
    sums, noises = jnp.append(1, sums), jnp.append(covariances[0], noises)
    order = jnp.argmin(z.size * jnp.log(noises) + 2 * lags)
    variance = noises[order] / sums[order] ** 2
    # By the delta method, the variance's logarithm has variance near (4 time + 4 p + 2) / n.
    time = jnp.where(covariances[0] > 0, variance / covariances[0], 0)
    return variance, jnp.maximum(z.size / (2 * time + 2 * order + 1), 1), {"order": order}


def detect_warmup(samples: Any, *, batch_size: int = 5) -> Any:
    """How many steps to discard, by MSER: the cut that leaves the least squared error.

    Chains are averaged, and the latest cut over the components is returned. It looks in
    the first half only, and warns if the best cut is at its end.

    >>> jaxmc.stats.detect_warmup([9, 7, 5, 3] + [1, 0] * 20, batch_size=2)
    4
    """
    chains = read_chains(samples)
    steps = size(chains)[1]
    batch = check_count("batch_size", batch_size, maximum=max(steps // 4, 1))
    cut = in_float64(_mser, chains, batch=batch)
    if is_traced(cut):
        return cut * batch
    if cut == steps // batch // 2:
        warnings.warn(
            "The samples are still settling half way through. Collect a longer run, and check "
            "that the system is stable.",
            RuntimeWarning,
            stacklevel=2,
        )
    return int(cut) * batch


def _mser(chains: PyTree, batch: int) -> Array:
    def cut(z: Float[Array, "chains steps"]) -> Array:
        count = z.shape[1] // batch
        means = z[:, : count * batch].mean(0).reshape(count, batch).mean(1)
        # Centring on the second half keeps a huge transient from swamping the sums.
        means = means - means[count // 2 :].mean()
        sums, squares = (lax.cumsum(means**power, reverse=True) for power in (1, 2))
        left = np.arange(count, 0.0, -1)
        return jnp.argmin(((squares - sums**2 / left) / left**2)[: count // 2 + 1])

    cuts = [each_component(cut, standardize(x)[2]).max() for x in jax.tree.leaves(chains)]
    return jnp.max(jnp.stack(cuts))
