"""A square matrix of weights, stored by compressed rows."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.checks import is_traced, namespace
from .._core.events import hold_disabled
from .._linalg.arrays import add_at, repeat

# Up to this size a dense matrix keeps its zeros, so that any two can be stacked for vmap.
_ALWAYS_DENSE = 32


@final
class Rows(eqx.Module):
    """Row i has the `weights` and `targets` from `offsets[i]` up to `offsets[i + 1]`.

    Known weights stay in NumPy, where float64 survives JAX's float32 mode.
    """

    weights: Float[Array, " entries"]
    targets: Int[Array, " entries"]
    offsets: Int[Array, " states+1"]
    width: int = eqx.field(static=True)
    is_dense: bool = eqx.field(static=True, default=False)

    def __init__(self, matrix: Any):
        """`matrix` is a NumPy array, a traced one, or a SciPy CSR array with no duplicates."""
        size, is_sparse = matrix.shape[0], hasattr(matrix, "tocsr")
        is_large = size > _ALWAYS_DENSE and not is_traced(matrix)
        self.is_dense = not (is_sparse or (is_large and 4 * (matrix != 0).sum(1).max() <= size))
        if self.is_dense:
            weights, targets = matrix.flatten(), np.tile(np.arange(size), size)
            offsets = np.arange(size + 1) * size
        else:
            sources, targets = matrix.nonzero()
            weights = matrix.data[matrix.data != 0] if is_sparse else matrix[sources, targets]
            # One spare entry keeps lookups in range if the last rows are empty.
            weights, targets = np.pad(weights, (0, 1)), np.pad(targets, (0, 1))
            offsets = np.searchsorted(sources, np.arange(size + 1))
        self.weights, self.width = weights, int(np.diff(offsets).max(initial=1))  # pyright: ignore[reportAttributeAccessIssue]
        self.targets, self.offsets = targets.astype(np.int32), offsets.astype(np.int32)  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def size(self) -> int:
        return self.offsets.shape[-1] - 1

    def in_jax(self) -> "Rows":
        return jax.tree.map(jnp.asarray, self)

    def in_numpy_if_known(self) -> "Rows":
        return self.in_jax() if is_traced(self) else jax.tree.map(np.asarray, self)

    def row(self, state: Array) -> tuple[Int[Array, " width"], Float[Array, " width"]]:
        """The targets and weights of one row, padded with disabled entries. NaN for no row."""
        entries = self.offsets[state] + jnp.arange(self.width)
        weights = jnp.where(entries < self.offsets[state + 1], self.weights[entries], 0)
        exists = (state >= 0) & (state < self.size)
        return self.targets[entries], weights + jnp.where(exists, 0, jnp.nan)

    def entries(self) -> tuple[Int[Array, " entries"], Int[Array, " entries"], Array]:
        """The row, column and weight of each entry."""
        weights = hold_disabled(self.weights) if is_traced(self.weights) else self.weights
        return row_of_entry(self.offsets, len(weights)), self.targets, weights

    def totals(self) -> Float[Array, " states"]:
        sources, _, weights = self.entries()
        if self.is_dense:
            return weights.reshape(self.size, self.size).sum(1)
        xp, starts, ends = namespace(weights), self.offsets[:-1], self.offsets[1:]
        sums = running_sums(weights, xp.arange(len(weights)) - starts[sources], self.width)
        return xp.where(ends > starts, xp.asarray(sums)[ends - 1], 0)

    def are_rates(self) -> Bool[Array, ""]:
        return ((self.weights >= 0) & (self.weights < np.inf)).all()


def row_of_entry(offsets: Int[Array, " states+1"], count: int) -> Int[Array, " count"]:
    xp = namespace(offsets)
    return xp.cumsum(add_at(xp.zeros(count, np.int32), offsets[1:-1], 1), dtype=np.int32)


def running_sums(values: Array, place: Int[Array, " entries"], width: int) -> Array:
    """Within each row, given each entry's place in it. One long sum would round away more."""
    xp = namespace(values)

    def double(level: Array, sums: Array) -> Array:
        return sums + xp.where(place >= 1 << level, xp.roll(sums, 1 << level), 0)

    return repeat((width - 1).bit_length(), double, values)
