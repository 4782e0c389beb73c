"""Changes single entries of wide arrays by a loop over the lanes.

Unlike a scatter, that can be part of one kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Shaped

from .loops import Write

COMBINE: dict[str, Callable[[Any, Any], Array]] = {
    "add": lax.add,
    "max": lax.max,
    "min": lax.min,
    "mul": lax.mul,
    "set": lambda _, new: new,
}
_UNCHECKED = {"allow_negative_indices": False}

Column = Shaped[Array, "entries lanes"]


def lane_by_lane(columns: dict[int, Column], writes: Sequence[Write]) -> dict[int, Column]:
    certain = _certain(columns, writes)

    def write_lane(lane: Array, columns: dict[int, Column]) -> dict[int, Column]:
        for column, how, *arrays in certain:
            index, update = (
                lax.dynamic_index_in_dim(x, lane, 0, False, **_UNCHECKED) if x.ndim else x
                for x in arrays
            )
            # Unsigned, they are kept in range by one comparison.
            at = index.astype(jnp.uint32), lane.astype(jnp.uint32)
            old = lax.dynamic_slice(columns[column], at, (1, 1), **_UNCHECKED)
            new = COMBINE[how](old, lax.broadcast(update, (1, 1)))
            columns[column] = lax.dynamic_update_slice(columns[column], new, at, **_UNCHECKED)
        return columns

    return lax.fori_loop(0, columns[writes[0].column].shape[1], write_lane, columns)


def _certain(columns: dict[int, Column], writes: Sequence[Write]) -> list[Write]:
    """A lane with nothing to write leaves entry 0 as it is, so the loop has no branch to guess."""
    firsts, certain = {at: column[0] for at, column in columns.items()}, []
    for at, how, index, update in writes:
        idle = firsts[at] if how == "set" else _neutral(how, update.dtype)
        certain.append(Write(at, how, jnp.maximum(index, 0), jnp.where(index < 0, idle, update)))
        firsts[at] = jnp.where(index == 0, COMBINE[how](firsts[at], update), firsts[at])
    return certain


def _neutral(how: str, dtype: Any) -> np.ndarray:
    is_whole = dtype.kind in "iu"
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if is_whole else (-np.inf, np.inf)
    return np.asarray({"add": -0.0, "max": low, "min": high, "mul": 1}[how], dtype)
