"""SciPy's sparse direct solve of a truncated network of two stations."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


@functools.cache
def _system(arrivals: tuple, services: tuple, onward: float, top: int) -> tuple:
    """The balance equations, with the empty state's probability fixed at 1."""
    a, b = np.array([(a, b) for a in range(top + 1) for b in range(top + 1 - a)]).T
    number = np.full((top + 2, top + 2), -1)
    number[a, b] = np.arange(len(a))
    moves = [(1, 0, arrivals[0]), (0, 1, arrivals[1]), (0, -1, services[1])]
    moves += [(-1, 1, services[0] * onward), (-1, 0, services[0] * (1 - onward))]
    rates = sparse.csr_array((len(a), len(a)))
    for da, db, rate in moves:
        targets = number[a + da, b + db]
        (sources,) = np.nonzero(targets >= 0)
        rates += sparse.csr_array(
            (np.full(len(sources), rate), (sources, targets[sources])), rates.shape
        )
    balance = (sparse.diags_array(rates.sum(1)) - rates).T.tocsc()
    return balance[1:, 1:], -balance[1:, [0]].toarray().ravel(), a + b


def mean_jobs(
    _: int, arrivals: tuple, services: tuple, onward: float, top: int
) -> tuple[int, float]:
    matrix, given, jobs = _system(arrivals, services, onward, top)
    law = np.append(1, linalg.spsolve(matrix, given))
    return 0, float(law @ jobs / law.sum())
