"""Arrays with a separate power of two, for probabilities beyond the range of a float."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

_ZERO = -(2**29)


class Scaled(NamedTuple):
    """`values * 2**exponent`. The exponent covers the leading axes, or all."""

    values: Float[Array, "..."]
    exponent: Int[Array, "..."]

    def at_scale(self, exponent: Int[Array, "..."]) -> Float[Array, "..."]:
        """The array divided by `2**exponent`."""
        factor = _power_of_two(self.exponent - exponent, self.values.dtype)
        return self.values * jnp.expand_dims(factor, tuple(range(factor.ndim, self.values.ndim)))

    def magnitude(self) -> Int[Array, "..."]:
        """The exponent of the largest entry under each exponent."""
        axes = tuple(range(self.exponent.ndim, self.values.ndim))
        largest = jnp.max(jnp.abs(lax.stop_gradient(self.values)), axes)
        info = jnp.finfo(largest.dtype)
        bits = lax.bitcast_convert_type(largest, f"int{info.bits}")
        own = (bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)
        return jnp.where(largest == 0, _ZERO, self.exponent + own)

    def plus(self, other: "Scaled") -> "Scaled":
        """The sum, with its largest entry near 1."""
        exponent = jnp.maximum(self.magnitude(), other.magnitude())
        exponent = jnp.where(exponent == _ZERO, 0, exponent)
        return Scaled(self.at_scale(exponent) + other.at_scale(exponent), exponent)


def _power_of_two(exponent: Array, dtype: jnp.dtype) -> Array:
    """Exact, unlike `exp2`. It is 0 on underflow, and stays finite on overflow."""
    info = jnp.finfo(dtype)
    biased = jnp.clip(exponent + (info.maxexp - 1), 0, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, dtype)
