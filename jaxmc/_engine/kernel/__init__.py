"""Turns a step, written for one chain with ordinary JAX, into a fast loop body.

Under a plain `vmap`, XLA's CPU backend vectorises along a state's short trailing axis
and repeats the hash for each array that depends on it. Two rewrites avoid both:

1. `unroll` breaks small arrays into scalars, each of which becomes one contiguous array
   over the lanes, and answers `jax.random` from the counter-based streams.
2. `stages` sorts the operations by what they depend on: those on parameters run once,
   those on the key run for a block of steps at a time, and the rest run in the loop.

An operation with no rewrite runs unchanged, so any step is accepted.
"""

from .block import Kernel

__all__ = ["Kernel"]
