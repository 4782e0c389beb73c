"""Records the whole path of lane 0's stream, in one piece or in many at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.chain import Chain, checked_step
from .._core.counts import Count
from .._core.types import State
from . import streams
from .devices import Placement
from .kernel import Kernel
from .kernel.block import Step
from .recorder import block_rows

_BLOCK_LENGTH = 1024


def record_path(
    placement: Placement,
    key: PRNGKeyArray,
    step: Step,
    carry: PyTree,
    num_steps: int,
    keep: Callable[[PyTree], PyTree],
) -> PyTree:
    """Stack `keep(carry)` at the start and after each step. The stream is lane 0's."""
    carry = jax.tree.map(lambda x: x[None], carry)
    kernel = Kernel(
        lambda key, x: (step(key, x[0]),), streams.root_cipher(key), (carry,), placement.on_cpu
    )
    length = kernel.block_length(_BLOCK_LENGTH)
    blocks = -(-num_steps // length)
    # The first block is the short one. The next overwrites its surplus, so no block
    # runs past the end and the result needs no copying.
    surplus = blocks * length - num_steps

    def block(index: Array, loop: PyTree) -> PyTree:
        counter, carry, path = loop
        _, history = kernel.record(counter, (carry,), length)
        path = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(
                old, new[:, 0], 1 + counter.low[0], 0, allow_negative_indices=False
            ),
            path,
            keep(history),
        )
        steps = jnp.where(index == 0, length - surplus, length)
        return counter.plus(steps), jax.tree.map(lambda x: x[steps - 1], history), path

    counter = streams.first_counter(jnp.zeros(1, jnp.int32))
    path = jax.tree.map(lambda x: lax.broadcast(x[0], [max(num_steps, length) + 1]), keep(carry))
    _, _, path = lax.fori_loop(0, blocks, block, (counter, carry, path))
    return jax.tree.map(lambda x: x[: num_steps + 1], path)


def record_pieces(
    placement: Placement,
    key: PRNGKeyArray,
    model: Chain,
    starts: State,
    offsets: Count,
    length: int,
) -> State:
    """The `length` states after each start, from its offset on: (pieces, length, ...)."""
    count = len(offsets.low)

    def work(numbers: Array, key: Array, model: Chain, starts: State, offsets: Count) -> State:
        first, counter = jax.tree.map(lambda x: x[numbers], ((starts,), offsets))

        def step(key: Array, x: PyTree) -> PyTree:
            return (checked_step(model, key, x[0]),)

        kernel = Kernel(step, streams.root_cipher(key), first, placement.on_cpu)
        rows = kernel.block_length(min(block_rows(count), 1 << (length - 1).bit_length()))

        def block(carry: PyTree, index: Array) -> tuple[PyTree, State]:
            return kernel.record(counter.plus(index * rows), carry, rows)

        _, history = lax.scan(block, first, jnp.arange(-(-length // rows), dtype=jnp.int32))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:length].swapaxes(0, 1), history)

    return placement.spread(work, count, key, model, starts, offsets)
