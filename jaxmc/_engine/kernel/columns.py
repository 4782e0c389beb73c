"""A carry as columns: one array over the lanes for each scalar of a small leaf."""

import math
from collections.abc import Callable, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.checks import is_key


@final
class Columns:
    """The layout of a carry like `example`. `splits` says which leaves to break up.

    Any other leaf is one column, flat, with the lanes on its last axis.
    """

    def __init__(self, example: PyTree[jax.ShapeDtypeStruct], splits: Callable[[Any], bool]):
        self._example, self._splits = example, splits
        self.arrays, self._structure = jax.tree.flatten(example)

    def head(self) -> "Columns":
        """The layout of the carry's first item, whose columns come first."""
        return Columns(self._example[0], self._splits)

    def examples(self) -> list[jax.ShapeDtypeStruct]:
        """One lane's columns."""
        columns = []
        for array in self.arrays:
            shapes = [()] * array.size if self._splits(array) else [_flat(array)]
            columns += [jax.ShapeDtypeStruct(shape, array.dtype) for shape in shapes]
        return columns

    def split(self, carry: PyTree) -> list[Array]:
        """Columns from a carry with a leading axis of lanes."""
        columns = []
        for leaf, array in zip(jax.tree.leaves(carry), self.arrays, strict=True):
            flat = leaf.reshape(len(leaf), *_flat(array))
            is_split = self._splits(array)
            columns += jnp.unstack(flat, axis=1) if is_split else [jnp.moveaxis(flat, 0, -1)]
        return columns

    def join(self, columns: Sequence[Array]) -> PyTree:
        """The inverse of `split`. Leading axes stay before the lanes."""
        remaining, leaves = iter(columns), []
        for array in self.arrays:
            rank = len(_flat(array))
            if self._splits(array):
                flat = jnp.stack([next(remaining) for _ in range(array.size)], -1)
            else:
                flat = jnp.moveaxis(next(remaining), -1, -1 - rank)
            leaves.append(flat.reshape(flat.shape[: flat.ndim - rank] + array.shape))
        return jax.tree.unflatten(self._structure, leaves)


def _flat(array: Any) -> tuple[int, ...]:
    return array.shape if is_key(array) else (math.prod(array.shape),)
