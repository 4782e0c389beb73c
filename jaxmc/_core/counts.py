"""Step counts in two 32-bit words, which stay exact without JAX's 64-bit mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer, UInt32

from .checks import is_traced


class Count(NamedTuple):
    high: UInt32[Array, "*batch"]
    low: UInt32[Array, "*batch"]

    @staticmethod
    def of(number: int) -> "Count":
        high, low = divmod(number, 2**32)
        return Count(np.uint32(high), np.uint32(low))  # pyright: ignore[reportArgumentType]

    @jax.jit(inline=True)
    def plus(self, steps: Integer[ArrayLike, "*batch"]) -> "Count":
        low = self.low + jnp.asarray(steps).astype(jnp.uint32)
        return Count(self.high + (low < self.low), low)

    def plus_float(self, steps: Float[Array, ""]) -> "Count":
        high, low = jnp.divmod(steps, 2.0**32)
        return Count(self.high + high.astype(jnp.uint32), self.low).plus(low)

    @jax.jit(inline=True)
    def total(self) -> "Count":
        """The exact sum of up to 2**24 counts."""
        total = Count(jnp.sum(self.high, dtype=jnp.uint32), jnp.uint32(0))
        for shift in (0, 8, 16, 24):
            column = jnp.sum((self.low >> shift) & 0xFF, dtype=jnp.uint32)
            carried = column >> (32 - shift) if shift else 0
            total = Count(total.high + carried, total.low).plus(column << shift)
        return total

    def to_float(self) -> Float[Array, "*batch"]:
        return jnp.asarray(self.high, float) * 2.0**32 + jnp.asarray(self.low, float)

    def value(self) -> Any:
        """An exact NumPy integer, or a float if the count is traced."""
        if is_traced(self):
            return self.to_float()
        return np.asarray(self.high, np.int64) * 2**32 + np.asarray(self.low, np.int64)


def even_parts(total: int, parts: int) -> np.ndarray:
    """Whole numbers that sum to `total` and differ by at most 1, the larger ones spread out."""
    each, extra = divmod(total, parts)
    return (each + np.diff(np.arange(parts + 1) * extra // parts)).astype(np.int32)
