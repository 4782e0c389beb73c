"""Choosing one of several weighted events."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

# Lets through rows typed to five digits, and any float32 rounding.
SUM_TOLERANCE = 1e-4
_FAST_REDUCTION = 32


def open_uniform(key: PRNGKeyArray, dtype: jnp.dtype) -> Float[Array, ""]:
    """A uniform strictly between 0 and 1: the midpoints of JAX's grid."""
    return jax.random.uniform(key, dtype=dtype) + jnp.finfo(dtype).eps / 2


def extreme(values: Array, pair: Callable[[Array, Array], Array]) -> Array:
    """The least or the greatest entry of a vector, for `pair` as `jnp.minimum` or `jnp.maximum`."""
    while len(values) > _FAST_REDUCTION:
        # XLA's CPU backend reduces a longer axis by a windowed loop that is not vectorised.
        half = -(-len(values) // 2)
        values = pair(values[:half], values[-half:])
    return jnp.min(values) if pair is jnp.minimum else jnp.max(values)


def hold_disabled(weights: Float[Array, "..."]) -> Float[Array, "..."]:
    """The weights, with no derivative where they are 0: no run can tell what such an event does."""
    return jnp.where(weights == 0, jax.lax.stop_gradient(weights), weights)


def are_rates(weights: Float[Array, " events"]) -> Bool[Array, ""]:
    return jnp.all(weights >= 0) & jnp.isfinite(jnp.sum(weights))


def are_probabilities(weights: Float[Array, " events"]) -> Bool[Array, ""]:
    return jnp.all(weights >= 0) & (jnp.abs(jnp.sum(weights) - 1) <= SUM_TOLERANCE)


def choose(key: PRNGKeyArray, weights: Float[Array, " events"]) -> Int[Array, ""]:
    """Draw an event in proportion to its weight, or -1 if no weight is positive.

    The result is the last enabled event that starts at or below the uniform, so
    rounding can neither run off the end nor land on a disabled event.
    """
    uniform = open_uniform(key, weights.dtype)
    ends = jnp.cumsum(weights)
    starts = jnp.concatenate([jnp.zeros(1, weights.dtype), ends[:-1]])
    reached = (weights > 0) & (starts <= uniform * ends[-1])
    return jnp.max(jnp.where(reached, jnp.arange(weights.size, dtype=jnp.int32), -1))
