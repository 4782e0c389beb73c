"""Visits the marked cells of a block densely, however few or bunched they are.

Packing them with a scatter would cost more for each cell than a step does. Here the marks
become bits, and the work is for each marked cell.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

T = TypeVar("T")
Indices = Int[Array, " width"]
_WORD = 32


def pack(marks: Bool[Array, "rows lanes"]) -> UInt32[Array, "lanes words"]:
    marks = jnp.pad(marks, ((0, -len(marks) % _WORD), (0, 0))).reshape(-1, _WORD, marks.shape[1])

    def set_bit(bit: Array, words: Array) -> Array:
        row = lax.dynamic_index_in_dim(marks, bit, 1, False, allow_negative_indices=False)
        return words | (row.astype(jnp.uint32) << bit.astype(jnp.uint32))

    return lax.fori_loop(0, _WORD, set_bit, jnp.zeros(marks[:, 0].shape, jnp.uint32)).T


def for_marked(
    words: UInt32[Array, "lanes words"],
    width: int,
    visit: Callable[[T, Indices, Indices, Indices, Array], T],
    carry: T,
) -> T:
    """Fold `visit(carry, rows, lanes, turns, real)` over packed marks, `width` at a time.

    `turns` counts the earlier marks in the same lane. `real` is false for padding.
    """
    per_lane, words = words.shape[1], words.ravel()
    counts = lax.population_count(words).astype(jnp.int32)
    starts = jnp.cumsum(counts, dtype=jnp.int32) - counts
    total = starts[-1] + counts[-1]

    def locate(number: Array) -> tuple[Array, Array, Array, Array]:
        wanted = number * width + jnp.arange(width, dtype=jnp.int32)
        real, wanted = wanted < total, jnp.minimum(wanted, total - 1)
        begun = jnp.searchsorted(starts, wanted, side="right", method="scan_unrolled")
        word = begun.astype(jnp.int32) - 1
        lanes, place = jnp.divmod(word, per_lane)
        rows = place * _WORD + _nth_bit(words[word], wanted - starts[word])
        return rows, lanes, wanted - starts[lanes * per_lane], real

    def chunk(number: Array, loop: tuple) -> tuple:
        # Locating a turn ahead stores the result, which XLA would recompute for each use.
        return visit(loop[0], *loop[1]), locate(number + 1)

    return lax.fori_loop(0, -(-total // width), chunk, (carry, locate(jnp.int32(0))))[0]


@jax.jit(inline=True)
def _nth_bit(words: Array, earlier: Array) -> Array:
    """The position of the set bit that has `earlier` set bits below it."""
    position = jnp.zeros_like(words)
    for half in (16, 8, 4, 2, 1):
        below = lax.population_count(words & ((jnp.uint32(1) << (position + half)) - 1))
        position = jnp.where(below.astype(jnp.int32) <= earlier, position + half, position)
    return position.astype(jnp.int32)
