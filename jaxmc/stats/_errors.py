"""Standard errors that neither underflow nor overflow, and how they add up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._core.estimate import Estimate
from .._linalg.arrays import sum_by

# In units of machine epsilon: what summing 64 equal terms typically loses.
_ROUNDING = 8
_NORMAL_DOF = 1e9


class Error(NamedTuple):
    """The law of an estimator's error, to third order."""

    stderr: Float[Array, "..."]
    dof: Float[Array, "..."]
    skewness: Float[Array, "..."]


def rounding(value: Any) -> Array:
    """The least standard error that a computed value deserves."""
    return _ROUNDING * jnp.finfo(value.dtype).eps * abs(value)


def floor_of(estimate: Estimate) -> PyTree:
    """The part of the standard error that no longer run would remove."""
    return jax.tree.map(rounding, estimate.value) if estimate._floor is None else estimate._floor


@jax.jit(inline=True)
def norm(terms: Array, weight: Any = 1) -> Array:
    """`sqrt(weight * sum(terms**2))` over the leading axis."""
    largest = jnp.max(jnp.abs(terms), axis=0, initial=0)
    return largest * jnp.sqrt(weight * jnp.sum(_over(terms, largest) ** 2, axis=0))


def error_of_sum(errors: Error) -> Error:
    """For independent errors along the leading axis. The dof are Satterthwaite's."""
    stderr = norm(errors.stderr)
    parts = _over(errors.stderr, stderr)
    dof = 1 / jnp.maximum(jnp.sum(parts**4 / errors.dof, 0), 1 / _NORMAL_DOF)
    return Error(stderr, dof, jnp.sum(parts**3 * errors.skewness, 0))


def error_of_influences(terms: Float[Array, "n ..."]) -> Error:
    """For independent terms that sum to the error, and have been centred to sum to 0."""
    size, count = norm(terms), len(terms)
    skewness = jnp.sum(_over(terms, size) ** 3, 0)
    return Error(size * (count / (count - 1)) ** 0.5, jnp.full_like(size, count - 1), skewness)


def with_rounding(error: Error, floor: Array) -> Error:
    rounded = Error(floor, jnp.full_like(floor, _NORMAL_DOF), jnp.zeros_like(floor))
    return error_of_sum(jax.tree.map(lambda *both: jnp.stack(both), error, rounded))


def stratified_error(
    samples: Float[Array, "n k"],
    strata: Int[Array, " n"],
    weights: Float[Array, " n"],
    shares: Float[Array, " strata"],
    counts: Int[Array, " strata"],
) -> tuple[Error, Float[Array, "strata k"]]:
    """The error of the strata's means summed by `shares`, and their relative variances.

    `weights` is one over the count of a sample's stratum, or 0 for no sample.
    """

    def mean(values: Array) -> Array:
        return sum_by(weights[:, None] * values, strata, len(counts))

    samples = jnp.where(weights[:, None] > 0, samples, 0)
    centred = jnp.where(weights[:, None] > 0, samples - mean(samples)[strata], 0)
    scale = jnp.max(jnp.abs(centred), 0, initial=0)
    variances, thirds = (mean(_over(centred, scale) ** power) for power in (2, 3))
    n = counts[:, None].astype(samples.dtype)
    each = Error(
        shares[:, None] * scale * jnp.sqrt(variances / (n - 1)),
        jnp.broadcast_to(n - 1, variances.shape),
        _over(thirds, variances**1.5) / jnp.sqrt(n),
    )
    return error_of_sum(each), variances


def _over(numerator: Array, denominator: Array) -> Array:
    """The ratio, where a denominator of 0 comes with a numerator of 0."""
    return numerator / jnp.where(denominator == 0, 1, denominator)
