"""Records the whole path of a single lane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from . import streams
from .devices import Placement
from .kernel import Kernel
from .kernel.block import Step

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
