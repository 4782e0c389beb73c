"""COSIMLA as the paper writes it: dense NumPy algebra, and paths in Numba.

A state is a pair (a, b). The birth-death chain is the network whose b stays at 0.
"""

import functools

import numba
import numpy as np


@numba.njit(inline="always")
def _move(a: int, b: int, event: int) -> tuple[int, int]:
    return a + 1 if event == 0 else max(a - 1, 0), b + 1 if event == 2 else max(b - 1, 0)


@numba.njit(parallel=True)
def _paths(seed: int, a0: int, b0: int, up: float, forward: float, k: int, n: int) -> np.ndarray:
    """For each path: its reward, its length, and the state where it ends."""
    np.random.seed(seed)
    results = np.zeros((n, 4))
    for path in numba.prange(n):
        a, b, reward, length = a0, b0, 0.0, 0
        while a + b > k:
            reward += a + b
            length += 1
            u = np.random.random()
            a, b = _move(a, b, 0 if u < up else 2 if u < up + (1 - up) * forward else 1)
        results[path] = reward, float(length), float(a), float(b)
    return results


@functools.cache
def _matrix(up: float, forward: float, top: int) -> tuple[dict, int, np.ndarray]:
    """Built once, as jaxmc's truncation is. States are in order of a + b, then the exits."""
    inside = [(n - b, b) for n in range(top + 1) for b in range(n + 1 if forward else 1)]
    number = {state: i for i, state in enumerate(inside)}
    matrix = np.zeros((len(inside), len(inside) + 2))
    for state in inside:
        for event, chance in enumerate([up, (1 - up) * (1 - forward), (1 - up) * forward]):
            if chance:
                target = number.setdefault(_move(*state, event), len(number))
                matrix[number[state], target] += chance
    return number, len(inside), matrix[:, : len(number)]


def estimate(seed: int, up: float, forward: float, top: int, k: int, n: int) -> tuple[int, float]:
    number, size, p = _matrix(up, forward, top)
    states = list(number)
    jobs = np.sum(states[:size], axis=1)
    m = int(np.sum(jobs <= k))
    # The columns of `reduced` are the paper's A~, F, a(r) and a(e).
    given = np.column_stack([p[:, :m], p[:, size:], jobs, np.ones(size)])
    reduced = given[:m]
    if m < size:
        reduced = reduced + p[:m, m:size] @ np.linalg.solve(
            np.eye(size - m) - p[m:, m:size], given[m:]
        )

    entry, amounts, steps = np.zeros((len(states) - size, m)), [], 0
    for row, (a, b) in zip(entry, states[size:], strict=True):
        paths = _paths(seed, a, b, up, forward, k, n)
        np.add.at(row, [number[int(a), int(b)] for a, b in paths[:, 2:]], 1 / n)
        amounts.append(paths[:, :2].mean(0))
        steps += int(paths[:, 1].sum())

    leaving = reduced[:, m:-2]
    balance = (np.eye(m) - reduced[:, :m] - leaving @ entry).T
    balance[-1] = 1
    law = np.linalg.solve(balance, np.arange(m) == m - 1)
    reward, time = law @ (reduced[:, -2:] + leaving @ np.array(amounts))
    return steps, reward / time
