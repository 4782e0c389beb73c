"""Arrays with a separate power of two, for probabilities beyond the range of a float."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._core.checks import namespace

_ZERO = -(2**29)


class Scaled(NamedTuple):
    """`values * 2**exponent`. The exponent covers the leading axes, or all."""

    values: Float[Array, "..."]
    exponent: Int[Array, "..."]

    @staticmethod
    def of(values: Any) -> "Scaled":
        """A known vector as it stands, with one exponent each."""
        return Scaled(values, np.zeros(len(values), int))  # pyright: ignore[reportArgumentType]

    def at_scale(self, exponent: Any) -> Float[Array, "..."]:
        """The array divided by `2**exponent`."""
        factor = _power_of_two(self.exponent - exponent, self.values.dtype)
        return self.values * factor.reshape(factor.shape + (1,) * (self.values.ndim - factor.ndim))

    def log(self) -> np.ndarray:
        """Of known values, with one exponent each."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self.values) + np.log(2) * self.exponent

    def magnitude(self) -> Int[Array, "..."]:
        """The exponent of the largest entry under each exponent."""
        axes = tuple(range(self.exponent.ndim, self.values.ndim))
        largest = abs(self.values).max(axes)
        info = np.finfo(largest.dtype)
        own = (largest.view(f"int{info.bits}") >> info.nmant).astype(np.int32) - (info.maxexp - 1)
        return namespace(largest).where(largest == 0, _ZERO, self.exponent + own)

    def plus(self, other: "Scaled") -> "Scaled":
        """The sum, with its largest entry near 1."""
        xp = namespace(self.values, other.values)
        exponent = xp.maximum(self.magnitude(), other.magnitude())
        exponent = xp.where(exponent == _ZERO, 0, exponent)
        return Scaled(self.at_scale(exponent) + other.at_scale(exponent), exponent)


def _power_of_two(exponent: Array, dtype: np.dtype) -> Array:
    """Exact, unlike `exp2`. It is 0 on underflow, and stays finite on overflow."""
    xp, info = namespace(exponent), np.finfo(dtype)
    biased = xp.minimum(xp.maximum(exponent + (info.maxexp - 1), 0), 2 * info.maxexp - 2)
    return (biased.astype(f"int{info.bits}") << info.nmant).view(dtype)
