"""Choosing one of several weighted events."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .uniforms import high_word, open_uniform

# Lets through rows typed to five digits, and any float32 rounding.
SUM_TOLERANCE = 1e-4
# More events than this are searched by groups.
_MOST_SEARCHED, _GROUP = 128, 8
# Up to these sizes, it is no faster to count down, or to search a table by bisection.
_FEW, _SMALL_TABLE = 3, 32
# A float32 sum would lose a rare event's weight. So the events share this many whole cells, which
# leaves an int32 room for rounding.
_CELLS = 2**31 - 2**16
# A float64 level stays below this share of the total, and so below that sum taken in any order.
_BELOW = 1 - 2.0**-45


@jax.jit(inline=True)
def hold_disabled(weights: Float[Array, "..."]) -> Float[Array, "..."]:
    """The weights, with no derivative where they are 0: no run can tell what such an event does."""
    return jnp.where(weights == 0, jax.lax.stop_gradient(weights), weights)


def are_rates(weights: Float[Array, " events"]) -> Bool[Array, ""]:
    return jnp.isfinite(total(weights))


def are_probabilities(weights: Float[Array, " events"]) -> Bool[Array, ""]:
    return jnp.abs(total(weights) - 1) <= SUM_TOLERANCE


def total(weights: Float[Array, " events"]) -> Float[Array, ""]:
    """Their sum, or NaN if one is negative.

    It is in the order of `choose`, so that a step that needs both adds them up once.
    """
    if len(weights) > _MOST_SEARCHED:
        return total(_grouped(weights)[1])
    return jnp.sum(_unless_negative(weights))


def choose(key: PRNGKeyArray, weights: Float[Array, " events"]) -> Int[Array, ""]:
    """Draw an event in proportion to its weight, or -1 if no weight is positive."""
    if len(weights) > _MOST_SEARCHED:
        # A second draw costs less than finding what is left of the first.
        (groups, sums), (group_key, member_key) = _grouped(weights), jax.random.split(key)
        group = choose(group_key, sums)
        member = choose(member_key, groups[jnp.clip(group, 0, len(groups) - 1)])
        return _in_group(groups, group, member)
    if weights.dtype != jnp.float32:
        return choose_in_order(key, weights)
    ends = jnp.cumsum(_cells(weights, total(weights)), dtype=jnp.int32)
    event = jnp.sum(ends[:-1] <= _cell_below(key, ends[-1]), dtype=jnp.int32)
    return jnp.where(ends[-1] > 0, event, -1)


def choose_in_order(key: PRNGKeyArray, weights: Float[Array, " events"]) -> Int[Array, ""]:
    """By inverting one uniform, which keeps the states of a monotone chain in order."""
    return at_share(open_uniform(key), weights)


def at_share(share: Float[Array, ""], weights: Float[Array, " events"]) -> Int[Array, ""]:
    """The event that holds this share of the way through the weights, or -1 if none does."""
    return _search(share * total(weights), jnp.asarray(weights))[0]


def choose_in_row(
    key: PRNGKeyArray, weights: Float[Array, "rows events"], row: Int[Array, ""]
) -> Int[Array, ""]:
    """`choose(key, weights[row])` by bisection, for a table that is the same in every step.

    The row must have a positive weight.
    """
    if weights.size <= _SMALL_TABLE:
        return choose(key, weights[row])
    depth = (weights.shape[1] - 1).bit_length()
    if weights.dtype == jnp.float32:
        cells, top = _cells(weights, weights.sum(1, keepdims=True)), jnp.int32(_CELLS)
        is_largest = jnp.arange(weights.shape[1]) == jnp.argmax(cells, 1, keepdims=True)
        cells += is_largest * (top - cells.sum(1, jnp.int32, keepdims=True))
        ends, level = jnp.cumsum(cells, 1, jnp.int32), _cell_below(key, top)
    else:
        # A disabled event ends exactly where the one before it does, and the last other at 1.
        ends, top = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights, 1), 0), 1), 1
        ends, level = jnp.where(ends < ends[:, -1:], ends / ends[:, -1:], 1), open_uniform(key)
    ends = jnp.pad(ends, ((0, 0), (0, 2**depth - ends.shape[1])), constant_values=top).ravel()
    place = row << depth
    for stride in (2**power for power in reversed(range(depth))):
        end = ends.at[place + (stride - 1)].get(wrap_negative_indices=False)
        place = jnp.where(end <= level, place + stride, place)
    return place - (row << depth)


@jax.jit(inline=True)
def _unless_negative(weights: Array) -> Array:
    return jnp.where(weights < 0, jnp.nan, weights)


def _cells(weights: Array, total: Array) -> Int[Array, "..."]:
    shares = jax.lax.stop_gradient(weights * (1 / jnp.where(total == 0, 1, total)))
    return (shares * float(_CELLS) + 0.5).astype(jnp.int32)


def _cell_below(key: PRNGKeyArray, count: Int[Array, ""]) -> Int[Array, ""]:
    word = jax.random.bits(key, (), jnp.uint32)
    return high_word(word, count.astype(jnp.uint32)).astype(jnp.int32)


def _grouped(weights: Array) -> tuple[Float[Array, "groups size"], Float[Array, " sums"]]:
    """Full groups; and the sum of each, followed by the weights that are left over."""
    whole = len(weights) // _GROUP * _GROUP
    groups = weights[:whole].reshape(-1, _GROUP)
    return groups, jnp.concatenate([_unless_negative(groups).sum(1), weights[whole:]])


def _in_group(groups: Array, group: Array, member: Array) -> Int[Array, ""]:
    """The number of a group's member, or of the event that was left over in the group's place."""
    outside = jnp.where(group < 0, -1, group + (groups.size - len(groups)))
    return jnp.where((group >= 0) & (group < len(groups)), group * _GROUP + member, outside)


def _search(level: Array, weights: Array) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The last enabled event that starts at or below `level`, and where it starts.

    So rounding can neither run off the end nor land on a disabled event.
    """
    if len(weights) > _MOST_SEARCHED:
        groups, sums = _grouped(weights)
        group, start = _search(level, sums)
        inside = jnp.clip(group, 0, len(groups) - 1)
        member, offset = _search(jnp.maximum(level - start, 0), groups[inside])
        return _in_group(groups, group, member), start + jnp.where(group == inside, offset, 0)
    if weights.dtype == jnp.float64 and len(weights) > _FEW:
        return _count_down(level, weights)
    starts = jnp.concatenate([jnp.zeros(1, weights.dtype), jnp.cumsum(weights)[:-1]])
    reached = (weights > 0) & (starts <= level)
    events = jnp.arange(len(weights), dtype=jnp.int32)
    return jnp.max(jnp.where(reached, events, -1)), jnp.max(jnp.where(reached, starts, 0))


def _count_down(level: Array, weights: Array) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The same in a third of the operations: take off weights until the level is negative."""
    top = jax.lax.stop_gradient(total(weights))
    first = jnp.minimum(level, top * _BELOW)
    # Not a `cumsum`, whose order is free: a disabled event must leave the level just as it is.
    left = jnp.stack([*itertools.accumulate(jnp.unstack(weights[:-1]), jax.lax.sub, initial=first)])
    signs = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(left[1:]), jnp.uint64) >> 63
    event = jnp.clip(len(weights) - 1 - signs.sum().astype(jnp.int32), 0, len(weights) - 1)
    return jnp.where(top > 0, event, -1), level - jnp.min(jnp.where(left < 0, jnp.inf, left))


def half_precision(sums: Any) -> str:
    """A hint for probabilities whose sums miss 1 by no more than 16-bit floats would."""
    is_near = np.all(np.abs(sums - 1) < 0.01)
    return " If they are 16-bit floats, convert to float32 before normalising." if is_near else ""
