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
    kernel = Kernel(step, streams.root_cipher(key), carry, placement.on_cpu)
    length = kernel.block_length(_BLOCK_LENGTH)

    def block(loop: PyTree, _: None) -> tuple[PyTree, PyTree]:
        counter, carry = loop
        carry, history = kernel.record(counter, carry, length)
        return (counter.plus(length), carry), keep(history)

    def flatten(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first, lax.collapse(rest, 0, 3)[:num_steps]])

    counter = streams.first_counter(jnp.zeros(1, jnp.int32))
    _, kept = lax.scan(block, (counter, carry), length=-(-num_steps // length))
    return jax.tree.map(flatten, keep(carry), kept)
