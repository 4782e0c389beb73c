"""Running totals whose rounding error does not grow with the run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


def longest_block() -> int:
    """Sums are plain within a block of steps, and compensated between blocks."""
    return 256 if jnp.result_type(float) == jnp.float64 else 64


class Totals(NamedTuple):
    """Each total is `rounded + lost`, where `lost` is what rounding left out."""

    rounded: PyTree[Float[Array, "..."]]
    lost: PyTree[Float[Array, "..."]]

    @staticmethod
    def start(zeros: PyTree) -> "Totals":
        return Totals(zeros, zeros)

    def plus(self, terms: PyTree) -> "Totals":
        """Kahan's summation, with Knuth's exact error for terms of any size."""

        def error(old: Array, term: Array, new: Array) -> Array:
            absorbed = new - old
            return (old - (new - absorbed)) + (term - absorbed)

        terms = jax.tree.map(jnp.add, terms, self.lost)
        rounded = jax.tree.map(jnp.add, self.rounded, terms)
        return Totals(rounded, jax.tree.map(error, self.rounded, terms, rounded))
