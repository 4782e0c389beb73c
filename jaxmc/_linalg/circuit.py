"""The long-run behaviour of a chain whose exits lead back to its inner states."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .blocks import Factors
from .gth import occupancy_until, product
from .scaled import Scaled


class Returns(NamedTuple):
    """Exit `origins[i]` leads to inner state `entries[i]` with probability `weights[i]`."""

    origins: Int[Array, " n"]
    entries: Int[Array, " n"]
    weights: Float[Array, " n"]

    def mean(self, values: Float[Array, "n k"], num_exits: int) -> Float[Array, "exits k"]:
        return jax.ops.segment_sum(self.weights[:, None] * values, self.origins, num_exits)


@final
class Circuit(eqx.Module):
    """`delays` is the mean time from each exit to the return.

    Attributes:
        probabilities: The share of time in each inner state; the delays have the rest.
        flow: The rate at which exits are taken.
        shares: Each exit's share of that flow.
    """

    probabilities: Float[Array, " states"]
    flow: Float[Array, ""]
    shares: Float[Array, " exits"]
    _factors: Factors
    _returns: Returns
    # The mean time between exits, which may be beyond the range of a float.
    _cycle: Scaled
    # Visits to each exit, from each, before a chosen one is reached.
    _visits: Float[Array, "exits exits"]

    def __init__(self, factors: Factors, returns: Returns, delays: Float[Array, " exits"]):
        self._factors, self._returns = factors, returns
        self.shares, self._visits = exit_shares(factors, returns)
        time = factors.occupancy(entering(factors, returns, self.shares))
        exponent = jnp.maximum(jnp.max(time.magnitude()), 0)
        inside = time.at_scale(exponent)
        unit = Scaled(jnp.ones(()), jnp.int32(0)).at_scale(exponent)
        total = jnp.sum(inside) + unit * jnp.sum(self.shares * delays)
        self.probabilities, self.flow = inside / total, unit / total
        self._cycle = Scaled(total, exponent)

    def values_at_entries(
        self, rates: Float[Array, "states k"], amounts: Float[Array, "exits k"]
    ) -> Float[Array, "n k"]:
        """The solution of Poisson's equation at each entry, times the flow.

        The reward has long-run mean 0. It is earned at `rates` in the inner states, and in
        `amounts` during the delays.
        """
        factors, returns = self._factors, self._returns
        entries, count = returns.entries, len(amounts)
        lowest = factors.lowest_level(entries, returns.weights)
        until_exit = factors.accumulated(rates, lowest).at_scale(self._cycle.exponent)
        values = until_exit[entries] / self._cycle.values
        if count == 1:
            return values
        at_exits = product(self._visits, self.flow * amounts + returns.mean(values, count))
        after_exit = factors.accumulated(factors.at_exits(at_exits), lowest)
        return values + after_exit.at_scale(jnp.int32(0))[entries]


def entering(factors: Factors, returns: Returns, shares: Array) -> Float[Array, " states"]:
    weights = shares[returns.origins] * returns.weights
    return jax.ops.segment_sum(weights, returns.entries, len(factors.layout.level))


def exit_shares(factors: Factors, returns: Returns) -> tuple[Array, Array]:
    """The long-run law of the chain of successive exits, and its visits before a home."""
    count = factors.layout.num_exits
    if count == 1:
        return jnp.ones(1), jnp.zeros((1, 1))
    passage = factors.passage(*returns)
    # With few paths some exits are transient, so the home must be a likely one.
    guess = lax.fori_loop(0, 16, lambda _, x: x + product(x, passage), jnp.ones(count))
    home = jnp.argmax(guess)
    visits = occupancy_until(
        passage.at[:, home].add(jnp.finfo(passage.dtype).tiny ** 0.5), jnp.arange(count) == home
    )
    shares = product(passage[home], visits).at[home].set(1)
    return shares / jnp.sum(shares), visits
