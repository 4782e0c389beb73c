"""Stacks the rows of several columns in one array, since each array stored costs a launch."""

from collections.abc import Sequence
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

_WORD_TYPES = [np.dtype(x) for x in ("bool", "int32", "uint32", "float32")]


@final
class Packing:
    """For up to 32 `steps` of columns like `examples`.

    Scalars of 32 bits go together as words. The steps of a boolean are the bits of one word.
    """

    def __init__(self, examples: Sequence[jax.ShapeDtypeStruct], steps: int, lanes: int):
        self._examples, self._steps = examples, steps
        self._zero = lax.optimization_barrier(jnp.zeros(lanes, jnp.uint32))

    def encoded(self, rows: list[list[Array]]) -> tuple[list[Array], list[list[Array]]]:
        """From each step's columns to the words, and the steps of each column that has none."""
        words, others = [], []
        for example, column in zip(self._examples, zip(*rows, strict=True), strict=True):
            if not _is_packed(example):
                others.append(list(column))
            elif example.dtype == bool:
                words.append(sum(x.astype(jnp.uint32) << at for at, x in enumerate(column)))
            else:
                first, *rest = (lax.bitcast_convert_type(x, jnp.uint32) for x in column)
                # A row that is just the old carry would take a launch to copy.
                words += [first ^ self._zero, *rest]
        return words, others

    def decoded(
        self, words: UInt32[Array, "groups words lanes"] | None, others: list[Array]
    ) -> list[Array]:
        """Each column's history, from the stacked results of `encoded`."""
        columns, rest, at = [], iter(others), 0
        for example in self._examples:
            if words is None or not _is_packed(example):
                columns.append(next(rest))
            elif example.dtype == bool:
                bits = np.uint32(1) << np.arange(self._steps, dtype=np.uint32)
                columns.append(words[:, at, None] & bits[None, :, None] != 0)
                at += 1
            else:
                columns.append(words[:, at : at + self._steps].view(example.dtype))
                at += self._steps
        return [lax.collapse(x, 0, 2) for x in columns]


def _is_packed(example: jax.ShapeDtypeStruct) -> bool:
    return not example.shape and example.dtype in _WORD_TYPES
