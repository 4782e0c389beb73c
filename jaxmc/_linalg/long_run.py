"""The exact long-run law of a finite chain, whatever its classes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.checks import is_traced
from . import sparse
from .blocks import Factors
from .circuit import Returns, entering, exit_shares
from .edges import Edges, distances
from .gth import occupancy_until, product
from .layout import Layout, TooWide, arrange
from .scaled import Scaled


def long_run_law(
    edges: Edges, rates: Float[Array, " events"], classes: list[np.ndarray], start: int
) -> tuple[Float[Array, " states"], np.ndarray]:
    """The law from state `start`, and which of the closed classes it can reach."""
    label = np.full(edges.size, -1)
    for number, states in enumerate(classes):
        label[states] = number
    within_reach = distances(edges, [start]) >= 0
    reached = np.unique(label[within_reach & (label >= 0)])
    recurrent = np.flatnonzero(np.isin(label, reached))
    members = [np.searchsorted(recurrent, classes[number]) for number in reached]
    groups = np.searchsorted(reached, label[recurrent])
    law = _within_classes(edges.among(recurrent), rates, members, groups)
    if len(reached) > 1:
        transient = np.flatnonzero(within_reach & (label < 0))
        absorbed = _absorption(
            edges.among(transient), rates, int(np.searchsorted(transient, start)), label
        )
        law = law * absorbed[label[recurrent]]
    return jnp.zeros(edges.size).at[recurrent].set(law), reached


def _within_classes(
    edges: Edges, rates: Array, classes: list[np.ndarray], groups: np.ndarray
) -> Float[Array, " states"]:
    """The stationary law of each class, given that all states lie in one."""
    try:
        layout, returns = arrange(edges, 0, classes)
    except TooWide:
        time = sparse.time_in_cycles(edges, _on_host(rates), classes)
        return jnp.asarray(time / np.bincount(groups, time)[groups])
    return arranged_law(layout, rates, returns, groups, len(classes))


@jax.jit(static_argnums=(4,))
def arranged_law(
    layout: Layout, rates: Array, returns: Int[Array, " exits"], groups: Array, count: int
) -> Float[Array, " states"]:
    """The law of each of `count` closed classes, from what `arrange` gave."""
    factors = Factors(layout, rates)
    back = Returns(jnp.arange(len(returns)), returns, jnp.ones(len(returns)))
    shares = exit_shares(factors, back)[0] if count == 1 else back.weights
    time = factors.occupancy(entering(factors, back, shares))
    values = time.at_scale(jax.ops.segment_max(time.magnitude(), groups, count)[groups])
    return values / jax.ops.segment_sum(values, groups, count)[groups]


def dense_law(rates: Float[Array, "n n"], start: Int[Array, ""]) -> Float[Array, " n"]:
    """`long_run_law` for a traced matrix, whose classes must be found by arithmetic."""
    size = len(rates)
    reach = (rates > 0) | jnp.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        reach = product(reach.astype(float), reach.astype(float)) > 0
    is_home = jnp.all(reach <= reach.T, 1) & (jnp.argmax(reach, 1) == jnp.arange(size))
    times = occupancy_until(rates, is_home)
    absorbed = jnp.where(is_home[start], jnp.arange(size) == start, product(times[start], rates))
    cycles = jnp.eye(size) + product(rates, times)
    return product(jnp.where(is_home, absorbed, 0) / cycles.sum(1), cycles)


def _absorption(
    edges: Edges, rates: Array, start: int, label: np.ndarray
) -> Float[Array, " classes"]:
    """The chance of ending in each class, given the edges out of the transient states."""
    source = np.zeros(edges.size)
    source[start] = 1
    try:
        layout = Layout(edges._replace(targets=np.minimum(edges.targets, edges.size)), 1)
        time = _time_until_exit(layout, rates, source)
    except TooWide:
        time = Scaled(
            jnp.asarray(sparse.occupancy(edges, _on_host(rates), source)),
            jnp.zeros(edges.size, jnp.int32),
        )
    _, sources, targets, events = edges.where(edges.targets >= edges.size)
    flows = Scaled(time.values[sources] * rates[events], time.exponent[sources])
    chances = jax.ops.segment_sum(
        flows.at_scale(jnp.int32(0)), label[targets - edges.size], label.max() + 1
    )
    return chances / jnp.sum(chances)


@jax.jit
def _time_until_exit(layout: Layout, rates: Array, source: Array) -> Scaled:
    return Factors(layout, rates).occupancy(source)


def _on_host(rates: Array) -> np.ndarray:
    if is_traced(rates):
        raise TypeError(
            "This chain is too wide for dense blocks, and the sparse solver that takes their "
            "place cannot be differentiated. Make the model smaller."
        )
    return np.asarray(rates, np.float64)
