"""COSIMLA's estimator and its error, from one set of excursions.

Equation (1) of Glynn and Zheng is the long-run mean of a finite chain: the model itself
inside the truncation, with each exit leading to the regeneration set as the excursions
did. Solving that chain whole spares the dense matrices on the regeneration set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.blocks import Factors
from .._linalg.circuit import Circuit, Returns
from ..stats._errors import Error, rounding, stratified_error
from .excursions import Excursions, best_shares


class Solution(NamedTuple):
    value: Float[Array, " k"]
    error: Error
    rounding: Float[Array, " k"]
    next_shares: Float[Array, " exits"]
    probabilities: Float[Array, " states"]
    mass_outside: Float[Array, ""]


def solve(
    factors: Factors,
    detours: Int[Array, " n"],
    rewards: Float[Array, "states k"],
    paths: Excursions,
    counts: Int[Array, " exits"],
) -> Solution:
    """`rewards` are rates. `detours` are where the layout's remaining exits lead."""
    real, total = len(counts), factors.layout.num_exits
    origins = jnp.concatenate([paths.origins, real + jnp.arange(len(detours))])
    weights = jnp.concatenate([paths.weights, jnp.ones(len(detours))])

    def by_exit(values: Array) -> Array:
        return jax.ops.segment_sum((paths.weights * values.T).T, paths.origins, total)

    def returns(entries: Array) -> Returns:
        return Returns(origins, jnp.concatenate([entries, detours]), weights)

    amounts, delays = by_exit(paths.rewards), by_exit(paths.times)
    circuit = Circuit(factors, returns(paths.entries), delays)
    law, flows = circuit.probabilities[:, None], (circuit.flow * circuit.shares)[:, None]

    def mean_above(level: Array) -> Array:
        outside = jnp.sum(flows * (amounts - level * delays[:, None]), 0)
        return jnp.sum(law * (rewards - level), 0) + outside

    value = mean_above(jnp.zeros(()))
    value = value + mean_above(value)  # A second pass recovers what the long sum rounded away.

    # The paper's expansion: the error is a sum over exits of the flow times the mean of
    # these terms, the centred reward plus the solution of Poisson's equation at the entry.
    after = circuit.values_at_entries(rewards - value, amounts - value * delays[:, None])
    terms = (
        circuit.flow * (paths.rewards - value * paths.times[:, None]) + after[: len(paths.times)]
    )
    shares = circuit.shares[:real]
    error, variances = stratified_error(terms, paths.origins, paths.weights, shares, counts)
    costs = by_exit(paths.steps.to_float())[:real]

    # Excursions also spend time inside the truncation. To count it by algebra, end each
    # at its first return.
    gaps = by_exit(paths.times_outside)
    whole = Circuit(factors, returns(paths.first_entries), gaps)
    return Solution(
        value,
        error,
        _rounding(law, factors.layout.level, rewards, value),
        best_shares(shares, variances, costs, counts),
        whole.probabilities,
        whole.flow * jnp.sum(whole.shares * gaps),
    )


def _rounding(law: Array, levels: Array, rewards: Array, value: Array) -> Float[Array, " k"]:
    """Rounding tilts the law by about an epsilon a level, which moves the mean."""
    tilt = jnp.abs(levels[:, None] - jnp.sum(law * levels[:, None]))
    return rounding(jnp.abs(value) + jnp.sum(law * (1 + tilt / 4) * jnp.abs(rewards - value), 0))
