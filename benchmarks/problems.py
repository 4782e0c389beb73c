"""The parameters that all contenders share."""

import numpy as np

LOAD = 0.9
UP = LOAD / (1 + LOAD)

# Bolch et al., Queueing Networks and Markov Chains, examples 7.4 and 8.3.
OPEN_NETWORK = (
    np.array([0, 0, 0, 4.0]),
    1 / np.array([0.04, 0.03, 0.06, 0.05]),
    np.array([[0, 0.5, 0.5, 0], [1, 0, 0, 0], [0.6, 0, 0, 0], [1, 0, 0, 0]]),
)
CLOSED_NETWORK = (
    1 / np.array([0.02, 0.2, 0.4, 0.6]),
    np.array([[0.3, 0.4, 0.2, 0.1], [1, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]]),
    6,
)


def queue_matrix(size: int) -> np.ndarray:
    """The queue with room for `size - 1`."""
    matrix, states = np.zeros((size, size)), np.arange(size)
    matrix[states, np.minimum(states + 1, size - 1)] += UP
    matrix[states, np.maximum(states - 1, 0)] += 1 - UP
    return matrix


def dense_matrix(size: int) -> np.ndarray:
    return np.random.default_rng(0).dirichlet(np.ones(size), size)


def slotted(first_load: float, second_load: float = 0.0) -> tuple[float, float]:
    """The arrival and forwarding probabilities that give these utilisations."""
    return first_load / (1 + first_load), second_load * (1 + first_load) / (1 + second_load)
