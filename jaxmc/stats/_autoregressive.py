"""The mean of a series, with the error that a fitted autoregression implies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.checks import check_count, is_traced
from .._core.estimate import Estimate
from ._agreement import read_checked
from ._batches import warn_if_short
from ._correlation import autocovariances, correlation_times
from ._samples import in_float64, mean_estimate, size


def autoregressive(samples: Any, *, max_order: int | None = None) -> Estimate:
    """The mean, with the error implied by a fitted autoregression.

    The order is chosen by Akaike's criterion, up to `max_order` (by default 10 log10 of
    the steps), and reported in the diagnostics. `samples` is as in `batch_means`.
    """
    chains = read_checked(samples, of_mean=True).chains
    steps = size(chains)[1]
    default = min(int(10 * math.log10(steps)), steps // 4)
    order = check_count("max_order", default if max_order is None else max_order, 1, steps - 1)
    if not is_traced(chains):
        times = jax.tree.leaves(in_float64(correlation_times, chains))
        warn_if_short(chains, max(x.max() for x in times))
    return in_float64(mean_estimate, chains, variance_of=_fit, max_order=order)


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
