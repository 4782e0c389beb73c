"""Solves on the host with SciPy: rough ones that steer a choice, and checked exact ones."""

from typing import Any

import numpy as np

from .._core.status import SimulationError, Status
from .edges import Edges, levels

# The widest level for which a sparse LU is likely to beat iteration.
_DIRECT_WIDTH = 1500
_TOLERANCE = 1e-10
_MAX_RESTARTS = 200
# Rough solves end the chain this rarely, which keeps them regular and in range.
_DISCOUNT = 1e-9


def _solve(edges: Edges, rates: np.ndarray, given: np.ndarray, left: bool, rough: bool) -> Any:
    """Apply the inverse of minus the generator, in which leaving the states is the end.

    Returns the solution and its relative residual.
    """
    from scipy import sparse
    from scipy.sparse import linalg

    edges = edges.where(edges.sources != edges.targets)
    leaving = np.bincount(edges.sources, rates[edges.events], edges.size)
    if rough:
        leaving = leaving + _DISCOUNT * (np.median(leaving[leaving > 0]) if leaving.any() else 1)
    # The jump chain has entries of one scale, which suits iteration.
    system = sparse.eye_array(edges.size) - sparse.diags_array(1 / leaving) @ edges.matrix(rates)
    system, given = (system.T, given) if left else (system, given / leaving)
    if np.bincount(levels(edges)).max() <= _DIRECT_WIDTH:
        # The diagonal dominates, so it needs no pivoting.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
        solution = linalg.splu(system.tocsc(), **options).solve(given)
    else:
        restarts = 5 if rough else _MAX_RESTARTS
        solution, _ = linalg.gcrotmk(system.tocsr(), given, rtol=_TOLERANCE / 10, maxiter=restarts)
    residual = np.abs(system @ solution - given).sum() / np.abs(solution).sum()
    return solution / leaving if left else solution, residual


def time_before_leaving(edges: Edges, rates: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Roughly, the time in each state of a chain that enters as given."""
    return _solve(edges, rates, entering, left=True, rough=True)[0]


def far_from_exits(edges: Edges, rates: np.ndarray) -> np.ndarray:
    """The states from which the chain has at most about a 1 in 3 chance to leave soon."""
    time, _ = _solve(edges, rates, np.ones(edges.size), left=False, rough=True)
    return time >= 2 / 3 * time.max()


def occupancy(edges: Edges, rates: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """The time in each state before leaving, with the balance equations checked."""
    try:
        time, residual = _solve(edges, rates, entering, left=True, rough=False)
    except RuntimeError:  # SuperLU found the matrix singular.
        time, residual = entering, np.inf
    if not (residual <= _TOLERANCE and time.min() >= -_TOLERANCE * time.max()):
        raise SimulationError(
            f"The sparse solver did not converge on {edges.size:,} states: its relative "
            f"residual is {residual:.1e}, and {_TOLERANCE:g} is needed. The chain mixes very "
            "slowly. Make the model smaller, or estimate it with regenerative.",
            Status.NOT_CONVERGED,
        )
    return np.maximum(time, 0)


def time_in_cycles(edges: Edges, rates: np.ndarray, classes: list[np.ndarray]) -> np.ndarray:
    """The time in each state between visits to a home in its class. All states lie in one."""
    # A rarely visited home would make the system ill-conditioned.
    matrix = edges.where(edges.sources != edges.targets).matrix(rates)
    leaving, visits = matrix.sum(1), np.ones(edges.size)
    for _ in range(200):
        visits = (visits + (visits / np.where(leaving > 0, leaving, 1)) @ matrix) / 2
    is_home = np.zeros(edges.size, bool)
    is_home[[states[np.argmax(visits[states])] for states in classes]] = True
    # An absorbing state gets a loop, so that its cycle ends too.
    stuck = np.flatnonzero(leaving == 0)
    edges = edges.plus(stuck, stuck, len(rates))
    cut = edges._replace(targets=np.where(is_home[edges.targets], edges.size, edges.targets))
    return occupancy(cut, np.append(rates, 1), is_home.astype(float))
