"""Records the path of lane 0's stream: whole, in one piece or many at once, or at given times."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, Real

from .._core.chain import Chain, checked_step
from .._core.counts import Count
from .._core.tables import pick
from .._core.types import State
from . import streams
from .compile import at_once
from .devices import Placement, power_below
from .kernel import Kernel
from .kernel.block import Step
from .recorder import block_rows

_BLOCK_LENGTH = _WINDOW = 1024


class _Recording(NamedTuple):
    counter: Count
    carry: PyTree
    path: PyTree


def record_path(
    placement: Placement,
    key: PRNGKeyArray,
    step: Step,
    carry: PyTree,
    num_steps: int,
    keep: Callable[[PyTree], PyTree],
) -> PyTree:
    """Stack `keep(carry)` at the start and after each step. The stream is lane 0's."""
    if jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        rows = [keep(carry)]
        for number in range(num_steps):
            rows.append(keep(carry := step(at_once(_plain_key, key, np.uint32(number)), carry)))
        return jax.tree.map(lambda *x: jnp.stack(x), *rows)

    carry = jax.tree.map(lambda x: x[None], carry)
    kernel = _recording(placement, key, step, carry)
    length = kernel.block_length(_BLOCK_LENGTH)
    blocks = -(-num_steps // length)
    # The first block is the short one. The next overwrites its surplus, so no block
    # runs past the end and the result needs no copying.
    surplus = blocks * length - num_steps

    def block(index: Array, loop: _Recording) -> _Recording:
        _, history = kernel.record(loop.counter, (loop.carry,), length)
        path = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(
                old, new[:, 0], 1 + loop.counter.low[0], 0, allow_negative_indices=False
            ),
            loop.path,
            keep(history),
        )
        steps = jnp.where(index == 0, length - surplus, length)
        return _Recording(loop.counter.plus(steps), pick(history, steps - 1), path)

    counter = streams.first_counter(jnp.zeros(1, jnp.int32))
    path = jax.tree.map(lambda x: lax.broadcast(x[0], [max(num_steps, length) + 1]), keep(carry))
    path = lax.fori_loop(0, blocks, block, _Recording(counter, carry, path)).path
    return jax.tree.map(lambda x: x[: num_steps + 1], path)


class _Sampling(NamedTuple):
    counter: Count
    carry: PyTree
    samples: PyTree
    done: Int[Array, ""]  # The samples that are final.


def sample_path(
    placement: Placement,
    key: PRNGKeyArray,
    step: Step,
    carry: PyTree,
    times: Real[Array, " times"],
    *,
    keep: Callable[[PyTree], tuple[PyTree, Real[Array, "..."]]],
    goes_on: Callable[[PyTree, Array], Bool[Array, ""]],
) -> tuple[PyTree, Bool[Array, ""]]:
    """The path of `record_path` at ascending times, and whether it got past the last.

    `keep(carry)` gives what to store and the time from which it holds. The path is given up,
    and its last state fills the rest, unless it `goes_on(carry, steps)` after each block.
    """
    carry, window = jax.tree.map(lambda x: x[None], carry), min(len(times), _WINDOW)
    kernel = _recording(placement, key, step, carry)
    length = kernel.block_length(_BLOCK_LENGTH)

    def block(loop: _Sampling) -> _Sampling:
        (carry,), history = kernel.record(loop.counter, (loop.carry,), length)
        history = jax.tree.map(lambda x, y: jnp.concatenate([x, y[:, 0]]), loop.carry, history)
        kept, entered = keep(history)
        done = jnp.searchsorted(times, entered[-1]).astype(jnp.int32)
        is_last = ~goes_on(jax.tree.map(lambda x: x[0], carry), loop.counter.low[0] + length)

        def fill(number: Array, samples: PyTree) -> PyTree:
            places = loop.done + number * window + jnp.arange(window, dtype=jnp.int32)
            rows = jnp.searchsorted(entered, times[places], side="right") - 1
            return jax.tree.map(lambda x, y: x.at[places].set(y[rows], mode="drop"), samples, kept)

        due = jnp.where(is_last, len(times), done) - loop.done
        samples = lax.fori_loop(jnp.int32(0), -(-due // window), fill, loop.samples)
        return _Sampling(loop.counter.plus(length), carry, samples, done)

    def is_unfinished(loop: _Sampling) -> Bool[Array, ""]:
        now = jax.tree.map(lambda x: x[0], loop.carry)
        return (loop.done < len(times)) & goes_on(now, loop.counter.low[0])

    counter = streams.first_counter(jnp.zeros(1, jnp.int32))
    samples = jax.tree.map(lambda x: lax.broadcast(x[0], [len(times)]), keep(carry)[0])
    last = lax.while_loop(is_unfinished, block, _Sampling(counter, carry, samples, jnp.int32(0)))
    return last.samples, last.done == len(times)


def _recording(placement: Placement, key: PRNGKeyArray, step: Step, carry: PyTree) -> Kernel:
    """A kernel records its carry's first item, so here the whole carry is the only item."""
    cipher = streams.root_cipher(key)
    return Kernel(lambda key, x: (step(key, x[0]),), cipher, (carry,), placement.on_cpu)


def _plain_key(key: PRNGKeyArray, step: Array) -> PRNGKeyArray:
    return streams.jax_key(streams.root_cipher(key), (0 * step, step))


def record_pieces(
    placement: Placement,
    key: PRNGKeyArray,
    model: Chain,
    starts: State,
    length: int,
    num_steps: int,
) -> State:
    """The path whose states at the multiples of `length` are `starts`, all pieces at once.

    Blocks go straight to their place in the result. One that runs past its piece writes
    what the next piece does.
    """
    count = len(jax.tree.leaves(starts)[0])
    path = jax.tree.map(lambda x: lax.broadcast(x[0], [num_steps + 1]), starts)
    if not num_steps:
        return path
    kernel = _recording(placement, key, functools.partial(checked_step, model), starts)
    rows = kernel.block_length(min(block_rows(count), power_below(length)))
    blocks, offsets = -(-length // rows), jnp.arange(count, dtype=jnp.int32) * length

    def block(index: Array, loop: PyTree) -> PyTree:
        # Blocks that would pass the end are dropped, and one more turn fills the gap.
        states, path = loop
        is_last, tail = index == blocks, num_steps - rows
        states = jax.tree.map(lambda x, y: jnp.where(is_last, y[tail], x), states, path)
        places = jnp.where(is_last, tail, offsets + index * rows)
        counter = streams.first_counter(0 * places).plus(places)
        (states,), history = kernel.record(counter, (states,), rows)
        return states, jax.tree.map(lambda x, y: _write_windows(x, places + 1, y), path, history)

    return lax.fori_loop(0, jnp.int32(blocks + 1), block, (starts, path))[1]


def _write_windows(path: Array, firsts: Array, history: Array) -> Array:
    windows = history.swapaxes(0, 1)
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, windows.ndim)), (), (0,))
    return lax.scatter(path, firsts[:, None], windows, numbers, mode="drop")
