"""A square matrix of weights, stored and sampled by compressed rows."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._core.checks import is_traced
from .._core.events import hold_disabled, open_uniform
from . import _parameters as check

# Up to this size a dense matrix keeps its zeros, so that any two can be stacked for vmap.
_ALWAYS_DENSE = 32


def read_matrix(name: str, matrix: Any) -> Any:
    """A SciPy CSR array of float64, or a JAX array if the matrix is traced."""
    from scipy import sparse

    if not sparse.issparse(matrix):
        matrix = check.as_array(name, matrix, (None, None))
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name} must be square, but has shape {matrix.shape}.")
    if is_traced(matrix):
        return matrix
    matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


@final
class Rows(eqx.Module):
    """Row i has the `weights` and `targets` from `offsets[i]` up to `offsets[i + 1]`."""

    weights: Float[Array, " entries"]
    targets: Int[Array, " entries"]
    offsets: Int[Array, " states+1"]
    width: int = eqx.field(static=True)

    def __init__(self, matrix: Any, keep_sparse: bool):
        """`matrix` is what `read_matrix` returns."""
        size = matrix.shape[0]
        if not is_traced(matrix):
            matrix.eliminate_zeros()
            width = int(np.diff(matrix.indptr).max())
            if keep_sparse or (size > _ALWAYS_DENSE and 4 * width <= size):
                # One spare entry keeps lookups in range if the last rows are empty.
                self.weights = jnp.asarray(np.append(matrix.data, 0), float)
                self.targets = jnp.asarray(np.append(matrix.indices, 0), jnp.int32)
                self.offsets = jnp.asarray(matrix.indptr, jnp.int32)
                self.width = max(width, 1)
                return
            matrix = matrix.toarray()
        self.weights = jnp.asarray(matrix, float).ravel()
        self.targets = jnp.tile(jnp.arange(size, dtype=jnp.int32), size)
        self.offsets = jnp.arange(size + 1, dtype=jnp.int32) * size
        self.width = size

    @property
    def size(self) -> int:
        return self.offsets.shape[-1] - 1

    def row(self, state: Array) -> tuple[Int[Array, " width"], Float[Array, " width"]]:
        """The targets and weights of one row, padded with disabled entries."""
        entries = self.offsets[state] + jnp.arange(self.width)
        present = entries < self.offsets[state + 1]
        weights = jnp.where(present, self.weights[entries], 0)
        exists = (state >= 0) & (state < self.size)
        return self.targets[entries], check.spoil_unless(exists, weights)

    def totals(self) -> Float[Array, " states"]:
        starts, ends = self.offsets[:-1], self.offsets[1:]
        return jnp.where(ends > starts, self._running_sums()[ends - 1], 0)

    def entries(self) -> tuple[Int[Array, " entries"], Int[Array, " entries"], Array]:
        """The row, column and weight of each entry."""
        return self._row_of_entry(), self.targets, hold_disabled(self.weights)

    def are_rates(self) -> Bool[Array, ""]:
        return jnp.all((self.weights >= 0) & jnp.isfinite(self.weights))

    def sample(self, key: PRNGKeyArray, state: Array) -> Int[Array, ""]:
        """Draw a target by a four-way search, or stay in a row with no weight.

        The tables depend on parameters alone, so the engine builds them once a run.
        """
        rows, totals = self._row_of_entry(), self.totals()
        shares = self._running_sums() / totals[rows]
        # Rounding may point at an entry of weight 0: use the next one that has some,
        # or the last.
        entries = jnp.arange(len(rows), dtype=jnp.int32)
        previous = lax.cummax(jnp.where(self.weights > 0, entries, 0))
        following = lax.cummin(jnp.where(self.weights > 0, entries, len(rows)), reverse=True)
        targets = self.targets[jnp.where(following < self.offsets[rows + 1], following, previous)]

        uniform = open_uniform(key, shares.dtype)
        entry, last = _look_up(self.offsets, state), _look_up(self.offsets[1:] - 1, state)
        # Three independent probes a level halve the chain of dependent loads.
        for level in reversed(range(((self.width - 1).bit_length() + 1) // 2)):
            stride = 4**level
            probes = [
                entry + (end - 1) for end in range(stride, min(4 * stride, self.width), stride)
            ]
            passed = [(at < last) & (_look_up(shares, at) <= uniform) for at in probes]
            entry = entry + stride * sum(flag.astype(jnp.int32) for flag in passed)
        return jnp.where(_look_up(totals, state) > 0, _look_up(targets, entry), state)

    def _row_of_entry(self) -> Int[Array, " entries"]:
        starts = jnp.zeros(self.weights.shape, jnp.int32).at[self.offsets[1:-1]].add(1)
        return jnp.cumsum(starts, dtype=jnp.int32)

    def _running_sums(self) -> Float[Array, " entries"]:
        """Sums within each row. One sum over all rows would round small weights away."""
        place = jnp.arange(len(self.weights)) - self.offsets[self._row_of_entry()]

        def double(level: Array, sums: Array) -> Array:
            return sums + jnp.where(place >= 2**level, jnp.roll(sums, 2**level), 0)

        return lax.fori_loop(0, (self.width - 1).bit_length(), double, hold_disabled(self.weights))


def _look_up(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
