"""The long-run behaviour of a chain whose exits lead back to its inner states."""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._core.checks import namespace
from .arrays import compiled_for_jax, product, repeat, scan, sum_by
from .blocks import Factors, Returns
from .gth import occupancy_until
from .scaled import Scaled


class Circuit(NamedTuple):
    probabilities: Float[Array, " states"]  # The share of time in each; the delays have the rest.
    flow: Float[Array, ""]  # The rate at which exits are taken.
    shares: Float[Array, " exits"]  # Of that flow.
    cycle: Scaled  # The mean time between exits, which may be beyond the range of a float.
    visits: Float[Array, "exits exits"]  # To each exit, from each, before a chosen one.


def close(factors: Factors, returns: Returns, delays: Float[Array, " exits"]) -> Circuit:
    """`delays` is the mean time from each exit to the return."""
    xp, (shares, visits) = namespace(delays), exit_shares(factors, returns)
    time = factors.occupancy(entering(factors, returns, shares))
    exponent = xp.maximum(time.magnitude().max(), 0)
    inside, unit = time.at_scale(exponent), Scaled(xp.ones(()), xp.int32(0)).at_scale(exponent)
    total = inside.sum() + unit * (shares * delays).sum()
    return Circuit(inside / total, unit / total, shares, Scaled(total, exponent), visits)


def values_at_entries(
    factors: Factors,
    returns: Returns,
    circuit: Circuit,
    rates: Float[Array, "states k"],
    amounts: Float[Array, "exits k"],
) -> Float[Array, "n k"]:
    """The solution of Poisson's equation at each entry, times the flow.

    The reward has long-run mean 0. It is earned at `rates` in the inner states, and in
    `amounts` during the delays.
    """
    xp, count, lowest = namespace(rates), len(amounts), factors.lowest_level(returns)

    def until_exit(rates: Array, unit: Scaled) -> tuple[Array, Array]:
        """What is earned up to an exit; and as rates, what is earned after it."""
        values = factors.accumulated(rates, lowest).at_scale(unit.exponent)
        values = values[returns.entries] / unit.values
        means = sum_by(returns.weights[:, None] * values, returns.origins, count)
        return factors.at_exits(product(circuit.visits, circuit.flow * amounts + means)), values

    # The second pass takes what the first leaves. After a single exit, all is alike.
    cycle = circuit.cycle
    units = Scaled(xp.append(cycle.values, 1), xp.append(cycle.exponent, xp.int32(0)))
    return scan(until_exit, rates, Scaled(*(x[: min(count, 2)] for x in units)))[1].sum(0)


def entering(factors: Factors, returns: Returns, shares: Array) -> Float[Array, " states"]:
    weights = shares[returns.origins] * returns.weights
    return sum_by(weights, returns.entries, len(factors.layout.level))


def exit_shares(factors: Factors, returns: Returns) -> tuple[Array, Array]:
    """The long-run law of the chain of successive exits, and its visits before a home."""
    xp = namespace(returns.weights)
    if factors.layout.num_exits == 1:
        return xp.ones(1), xp.zeros((1, 1))
    return _shares(factors.passage(returns))


@compiled_for_jax
def _shares(passage: Float[Array, "exits exits"]) -> tuple[Array, Array]:
    xp, count = namespace(passage), len(passage)
    # With few paths some exits are transient, so the home must be a likely one.
    home = repeat(16, lambda _, x: x + product(x, passage), xp.ones(count)).argmax()
    is_home = xp.arange(count) == home
    visits = occupancy_until(passage + is_home * xp.finfo(passage.dtype).tiny ** 0.5, is_home)
    shares = product(passage[home], visits) + is_home
    return shares / shares.sum(), visits
