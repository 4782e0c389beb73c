"""Counter-based random streams.

Every random word is Threefry-2x32 of a 64-bit *counter* under a 64-bit *cipher key*.

The counter is `lane * 2**44 + step`. Lanes stay below 2**20 and steps below 2**44, so
no two (lane, step) pairs share a counter; and Threefry under a fixed cipher key is a
permutation, so they never share an output block. That is why streams cannot overlap.

The cipher key says which draw of a step is meant. `split`, `fold_in` and drawing each
hash it under their own tag, and leave the counter alone. Cipher keys are thus the same
for all lanes and steps and are computed once, and a draw costs a single hash.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Integer, PRNGKeyArray, UInt32, UInt64

from .._core.counts import Count

_STEP_BITS = 44
MAX_LANES = 2 ** (64 - _STEP_BITS)
MAX_STEPS = 2 ** (_STEP_BITS - 1)

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
DRAW, SPLIT, FOLD, EXPORT = range(4)

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


@jax.jit
def threefry(cipher: Words, block: Words) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011).

    JAX's own is a rolled loop on the CPU, which fuses with nothing around it.
    """
    schedule = (*cipher, cipher[0] ^ cipher[1] ^ _PARITY)
    left, right = block[0] + schedule[0], block[1] + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + group)
    return left, right


@jax.jit
def bits(cipher: Words, counter: Words) -> UInt32[Array, "..."]:
    left, right = threefry(cipher, counter)
    return left ^ right


def joined(words: Words) -> UInt64[Array, "..."]:
    return (words[0].astype(jnp.uint64) << 32) | words[1].astype(jnp.uint64)


@jax.jit
def jax_key(cipher: Words, counter: Words) -> PRNGKeyArray:
    """An ordinary JAX key, for an operation that needs one."""
    own = threefry(cipher, (np.uint32(EXPORT), np.uint32(0)))
    words = jnp.stack(threefry(own, counter), axis=-1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def root_cipher(key: PRNGKeyArray) -> Words:
    first, second = jax.random.bits(jax.random.clone(key), (2,), jnp.uint32)
    return first, second


def example_key() -> jax.ShapeDtypeStruct:
    """The type of key with which steps are traced."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def first_counter(lane: Integer[Array, "*lanes"]) -> Count:
    """The counter of each lane's step 0."""
    high = lane.astype(jnp.uint32) << (_STEP_BITS - 32)
    return Count(high, jnp.zeros_like(high))


def is_spent(counter: Count) -> Bool[Array, "*lanes"]:
    """Whether a lane has taken `MAX_STEPS`, half way to its neighbour's stream."""
    return (counter.high & (MAX_STEPS >> 32)) != 0


@jax.jit
def for_another_path(key: PRNGKeyArray) -> PRNGKeyArray:
    """The same key. The step compiler reads what follows as it would if that stood alone."""
    return jax.random.clone(key)
