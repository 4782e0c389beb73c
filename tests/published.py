"""Published models and their answers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxmc

# Bolch et al., Queueing Networks and Markov Chains, examples 7.4 and 8.3, as given in the
# tests of the Octave queueing package. The closed network's means have three decimals.
OPEN_MEANS = np.array([4, 0.42857142857142855, 1.5, 0.25])
CLOSED_MEANS = np.array([0.244, 2.261, 2.261, 1.234])


def open_network():
    routing = [[0, 0.5, 0.5, 0], [1, 0, 0, 0], [0.6, 0, 0, 0], [1, 0, 0, 0]]
    services = 1 / np.array([0.04, 0.03, 0.06, 0.05])
    return jaxmc.models.JacksonNetwork([0, 0, 0, 4], services, routing)


def closed_network():
    """A routing with the published visit ratios, 1 : 0.4 : 0.2 : 0.1."""
    routing = [[0.3, 0.4, 0.2, 0.1], [1, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]]
    return jaxmc.models.ClosedNetwork(1 / np.array([0.02, 0.2, 0.4, 0.6]), routing, 6)


# Quantitative Verification Benchmark Set (Hartmanns et al., CC BY 4.0), model "tandem",
# exact results by Storm: the number of states and the mean jobs, by capacity.
TANDEM = {5: (66, 5.679249959967679), 31: (2016, 31.81500388515128)}


class TandemState(NamedTuple):
    first: int
    phase: int
    second: int


class Tandem(jaxmc.CTMC):
    capacity: int

    def initial_state(self):
        return TandemState(jnp.int32(0), jnp.int32(1), jnp.int32(0))

    def transitions(self, state):
        first, phase, second = state
        may_pass = (first > 0) & (second < self.capacity)
        rates = [
            4.0 * self.capacity * (first < self.capacity),
            jnp.where(phase == 1, 1.8, 2.0) * may_pass,
            0.2 * ((first > 0) & (phase == 1)),
            4.0 * (second > 0),
        ]
        return TandemState(
            [first + 1, first - 1, first, first],
            [phase, phase * 0 + 1, phase * 0 + 2, phase],
            [second, second + 1, second, second - 1],
        ), rates


def tandem_jobs(state):
    return state.first + state.second


def slotted_queue(load):
    return jaxmc.models.SlottedQueue(load / (1 + load))


def two_nodes(first_load, second_load):
    """The network of Glynn and Zheng's COSIMLA paper, from its two utilisations."""
    forward = second_load * (1 + first_load) / (1 + second_load)
    return jaxmc.models.TwoNodeNetwork(first_load / (1 + first_load), forward)
