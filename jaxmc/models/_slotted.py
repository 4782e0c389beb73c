"""The discrete-time queues of Glynn and Zheng's COSIMLA experiments."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.chain import DTMC
from . import _parameters as check
from ._queues import geometric_mean


@final
class SlottedQueue(DTMC):
    """In each slot the queue grows with probability `up`, or shrinks with `down`.

    It is held at 0. `down` is `1 - up` by default; the load is `up / down`.
    """

    up: Float[Array, ""]
    down: Float[Array, ""] | None

    def __init__(self, up: ArrayLike, down: ArrayLike | None = None):
        self.up = check.probability("up", up)
        self.down = None if down is None else check.probability("down", down)
        if down is not None:
            check.at_most_one("up + down", check.as_array("up", up) + check.as_array("down", down))

    def initial_state(self) -> Int[Array, ""]:
        return jnp.int32(0)

    def transitions(self, jobs: Array) -> tuple[Int[Array, " events"], Float[Array, " events"]]:
        moves = [jobs + 1, jnp.maximum(jobs - 1, 0)]
        if self.down is None:
            return jnp.stack(moves), jnp.stack([self.up, 1 - self.up])
        stay = jnp.maximum(1 - self.up - self.down, 0)
        return jnp.stack([*moves, jobs]), jnp.stack([self.up, self.down, stay])

    @check.closed_form
    def stationary_mean(self) -> Float[Array, ""]:
        """The mean length: infinite if the queue is unstable."""
        return geometric_mean(self.up, 1 - self.up if self.down is None else self.down)


@final
class TwoNodeNetwork(DTMC):
    """Two slotted queues. The state is the pair of their lengths.

    With probability `arrival`, the first queue grows; otherwise it shrinks. In a slot
    with no arrival, the second grows with probability `forward`; in all others it
    shrinks. Both are held at 0, and the second may grow while the first is empty.
    """

    arrival: Float[Array, ""]
    forward: Float[Array, ""]

    def __init__(self, arrival: ArrayLike, forward: ArrayLike):
        self.arrival = check.probability("arrival", arrival)
        self.forward = check.probability("forward", forward)

    def initial_state(self) -> Int[Array, " 2"]:
        return jnp.zeros(2, jnp.int32)

    def transitions(self, jobs: Array) -> tuple[Int[Array, "3 2"], Float[Array, " 3"]]:
        moves = jnp.array([[1, -1], [-1, -1], [-1, 1]], jnp.int32)
        quiet = 1 - self.arrival
        chances = jnp.stack([self.arrival, quiet * (1 - self.forward), quiet * self.forward])
        return jnp.maximum(jobs + moves, 0), chances

    @check.closed_form
    def stationary_mean(self) -> Float[Array, " 2"]:
        """The mean length of each queue. Alone, each is a `SlottedQueue`."""
        up = jnp.stack([self.arrival, (1 - self.arrival) * self.forward])
        return geometric_mean(up, 1 - up)
