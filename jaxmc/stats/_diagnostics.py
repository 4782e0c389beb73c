"""Signs, in consecutive means of a run, that its interval cannot be trusted."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# In standard errors: enough for thousands of segments to pass by chance.
_CLEAR = 4.5


@jax.jit(inline=True)
def _scaled(means: Array) -> Array:
    """Centred, in units of the largest deviation; zero where only rounding varies."""
    centred = means - means.mean((0, 1))
    largest = jnp.abs(centred).max((0, 1))
    rounding = 64 * jnp.finfo(means.dtype).eps * jnp.abs(means).max((0, 1))
    return jnp.where(largest > rounding, centred / largest, 0)


@jax.jit(inline=True)
def _t_statistic(samples: Array) -> Array:
    spread = jnp.maximum(samples.std(0, ddof=1), jnp.finfo(samples.dtype).eps)
    return jnp.abs(samples.mean(0)) * len(samples) ** 0.5 / spread


def drift(means: Float[Array, "chains segments *shape"]) -> Float[Array, "*shape"]:
    """How steadily the means move one way: the t statistic of their increments.

    It is near 0 in a steady state, near 1 for a random walk, and large for a trend that
    does not die out.
    """
    return _t_statistic(jnp.diff(_scaled(means).mean(0), axis=0))


def early_bias(means: Float[Array, "chains segments *shape"]) -> Float[Array, "*shape"]:
    """The t statistic, over the chains, of the first quarter's mean less the rest's."""
    scaled, quarter = _scaled(means), means.shape[1] // 4
    return _t_statistic(scaled[:, :quarter].mean(1) - scaled[:, quarter:].mean(1))


def lag_one_correlation(means: Float[Array, "chains batches *shape"]) -> Float[Array, "*shape"]:
    scaled = _scaled(means)
    variance = jnp.mean(scaled**2, (0, 1))
    covariance = jnp.mean(scaled[:, 1:] * scaled[:, :-1], (0, 1))
    return covariance / jnp.where(variance > 0, variance, 1)


def end_of_transient(means: Float[Array, "chains segments *shape"]) -> Int[Array, "*shape"]:
    """How many segments there are up to the last in which the chains stand clear of 0."""
    scaled = means / jnp.maximum(jnp.abs(means).max((0, 1)), jnp.finfo(means.dtype).tiny)
    variances = scaled.var(0, ddof=1)
    # A rare event makes its own segment's variance too large to pool, and the others' too small.
    noise = jnp.sqrt(jnp.maximum(variances, variances.mean(0)) / len(means))
    is_clear = jnp.abs(scaled.mean(0)) > _CLEAR * noise
    counts = jnp.expand_dims(jnp.arange(1, len(is_clear) + 1), tuple(range(1, is_clear.ndim)))
    return jnp.max(jnp.where(is_clear, counts, 0), axis=0)


def trend(means: Float[Array, "chains segments k"], first: Int[Array, ""]) -> Float[Array, " k"]:
    """The t statistic, over the chains, of the slope from segment `first` on."""
    places = jnp.arange(means.shape[1])
    slope = jnp.where(places >= first, places - (first + places[-1]) / 2, 0)
    return _t_statistic(jnp.sum(_scaled(means) * slope[:, None], axis=1))
