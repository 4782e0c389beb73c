"""A carry as columns: one array over the lanes for each scalar of a small leaf."""

from collections.abc import Callable, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..streams import CounterKey
from .rules import gather_parts
from .unroll import NeedsJaxKey, Value


@final
class Columns:
    """The layout of a carry like `example`. `splits` says which leaves to break up."""

    def __init__(self, example: PyTree[jax.ShapeDtypeStruct], splits: Callable[[Any], bool]):
        self._example, self._splits = example, splits
        arrays, self._structure = jax.tree.flatten(example)
        self._leaves = [(array, splits(array)) for array in arrays]

    def head(self) -> "Columns":
        """The layout of the carry's first item, whose columns come first."""
        return Columns(self._example[0], self._splits)

    def examples(self) -> list[jax.ShapeDtypeStruct]:
        columns = []
        for array, split in self._leaves:
            columns += [jax.ShapeDtypeStruct((), array.dtype)] * array.size if split else [array]
        return columns

    def split(self, carry: PyTree) -> list[Array]:
        """Columns from a carry with a leading axis of lanes."""
        columns = []
        for leaf, (_, split) in zip(jax.tree.leaves(carry), self._leaves, strict=True):
            columns += jnp.unstack(leaf.reshape(len(leaf), -1), axis=1) if split else [leaf]
        return columns

    def join(self, columns: Sequence[Array]) -> PyTree:
        """The inverse of `split`, for any leading axes."""
        leaves = [
            jnp.stack(group, -1).reshape(group[0].shape + array.shape) if split else group[0]
            for array, split, group in self._group(columns)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def to_values(self, columns: Sequence[Array]) -> list[Value]:
        return [
            Value(gather_parts(group, array.shape) if split else group[0])
            for array, split, group in self._group(columns)
        ]

    def from_values(self, values: Sequence[Value]) -> list[Array]:
        columns = []
        for value, (array, split) in zip(values, self._leaves, strict=True):
            if value.is_split and isinstance(value.parts.flat[0], CounterKey):
                raise NeedsJaxKey
            pieces = value.parts.flat if split else [value.whole]
            columns += [jnp.asarray(piece).astype(array.dtype) for piece in pieces]
        return columns

    def _group(self, columns: Sequence[Array]) -> list[tuple[Any, bool, list[Array]]]:
        remaining = iter(columns)
        return [
            (array, split, [next(remaining) for _ in range(array.size if split else 1)])
            for array, split in self._leaves
        ]
