"""Solves on the host with SciPy: rough ones that steer a choice, and checked exact ones."""

import contextlib
from typing import Any, final

import numpy as np

from .._core.status import SimulationError, Status
from .._engine import deadline
from .edges import Edges, components, distances_to, widest_level
from .sweeps import Sweeps, frequent_states

# The widest level for which a sparse LU is likely to beat iteration. Past `_PLANE` states it grows
# as a plane's side does, since a plane has little fill and mixes slowly.
_DIRECT_WIDTH, _PLANE = 1500, 500_000
_MAX_RESTARTS = 200
# A chain whose cycles stay within sets this small is eliminated set by set.
_SMALL_CYCLES = 16
# Rough solves end the chain this rarely, which keeps them regular and in range.
_DISCOUNT = 1e-9
# The chance of an event that an excursion cannot be expected to wait for.
_RARE = 1e-4
# The most that the errors of an exact solve may add up to, relative to its sum. By elimination
# they are relative in each entry, and must be as small as that of float32.
_TOLERANCE = 1e-7


def factorised(matrix: Any, **options: Any) -> Any:
    """The LU factors of a matrix whose diagonal dominates, so that it needs no pivoting."""
    from scipy.sparse import linalg

    return deadline.waited_for(lambda: linalg.splu(matrix, diag_pivot_thresh=0, **options))


def _jumps(edges: Edges, rates: np.ndarray, is_rough: bool = False) -> tuple[np.ndarray, Any]:
    """Each state's rate of leaving it, and the matrix of the jumps that stay inside."""
    edges = edges.where(edges.sources != edges.targets)
    leaving = np.bincount(edges.sources, rates[edges.events], edges.size)
    if is_rough:
        leaving = leaving + _DISCOUNT * (np.median(leaving[leaving > 0]) if leaving.any() else 1)
    jumps = edges.matrix(rates)
    jumps.data *= 1 / np.repeat(leaving, np.diff(jumps.indptr))
    return leaving, jumps


@final
class _System:
    """The jump chain, whose entries are of one scale. Leaving the states is its end."""

    def __init__(self, edges: Edges, rates: np.ndarray, is_rough: bool):
        self.leaving, self.jumps = _jumps(edges, rates, is_rough)
        self.factors, self._sweeps, self._order = None, None, slice(None)
        if not is_rough and edges.size > _DIRECT_WIDTH:
            labels = components(edges, directed=True)
            if np.bincount(labels).max() <= _SMALL_CYCLES:
                # SciPy numbers the sets against the flow, so this order has next to no fill.
                self._order = np.argsort(labels, kind="stable")
                self._factorise(permc_spec="NATURAL", relax=1, panel_size=1)
                return
        growth = 1 if is_rough else max(edges.size / _PLANE, 1) ** 0.5
        if widest_level(edges) <= _DIRECT_WIDTH * growth:
            self._factorise(permc_spec="MMD_AT_PLUS_A")
        elif not is_rough:
            self._sweeps = Sweeps(self.jumps, np.unique(edges.sources[edges.targets >= edges.size]))

    def _factorise(self, **options: Any) -> None:
        from scipy import sparse

        jumps = self.jumps[self._order][:, self._order]
        matrix = (sparse.eye_array(len(self.leaving)) - jumps).tocsr().T
        self.factors = factorised(matrix, **options)

    def solve(self, given: np.ndarray, left: bool, rtol: float = 1e-13) -> np.ndarray:
        from scipy.sparse import linalg

        if self.factors is not None:
            x = np.empty(len(given))
            x[self._order] = self.factors.solve(given[self._order], "N" if left else "T")
            return x
        if self._sweeps is not None:
            return self._sweeps.solve(given, left, rtol, _MAX_RESTARTS)
        jumps = self.jumps.T.tocsr() if left else self.jumps

        def product(x: np.ndarray) -> np.ndarray:
            deadline.check()
            return x - jumps @ x

        operator = linalg.LinearOperator(jumps.shape, product, dtype=float)  # pyright: ignore[reportCallIssue]
        return linalg.gcrotmk(operator, given, rtol=1e-11, maxiter=5)[0]

    def steps(self) -> np.ndarray:
        """A bound on the mean number of jumps before leaving, or NaN if none is proved."""
        steps = self.solve(np.ones(len(self.leaving)), False, 0.1 / len(self.leaving) ** 0.5)
        least = (steps - self.jumps @ steps).min()
        is_proved = least > 0.5 and 0 < steps.min() <= steps.max() < 1e14
        return steps / least if is_proved else steps * np.nan


def time_before_leaving(edges: Edges, rates: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Roughly, the time in each state of a chain that enters as given."""
    system = _System(edges, rates, is_rough=True)
    return system.solve(entering, left=True) / system.leaving


def far_from_exits(edges: Edges, rates: np.ndarray) -> np.ndarray:
    """The states from which the chain has at most about a 1 in 3 chance to leave soon.

    A part that only rare events join to those has such states of its own.
    """
    system = _System(edges, rates, is_rough=True)
    time = system.solve(1 / system.leaving, left=False)
    is_far, inner = time >= 2 / 3 * time.max(), edges.where(edges.targets < edges.size)
    is_common = rates[inner.events] >= _RARE * system.leaving[inner.sources]
    if is_common.all():
        return is_far
    common = inner.where(is_common)
    is_stranded = (distances_to(common, is_far) < 0) & (distances_to(inner, is_far) >= 0)
    parts, longest = components(common, directed=True), np.zeros(edges.size)
    np.maximum.at(longest, parts, time)
    return is_far | (is_stranded & (time >= 2 / 3 * longest[parts]))


def occupancy(edges: Edges, rates: np.ndarray, entering: np.ndarray) -> tuple[np.ndarray, float]:
    """The time in each state before leaving, and its error as in `LongRun`.

    A residual is a false entry, which lasts until the chain leaves. So a small one proves
    nothing, unless the chain leaves soon from every state.
    """
    with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):  # If it is singular.
        system = _System(edges, rates, is_rough=False)
        visits = system.solve(entering, left=True)
        rounding = np.finfo(float).eps * np.abs(visits)
        residuals = np.abs(visits - visits @ system.jumps - entering) + rounding
        error = residuals @ system.steps() / np.abs(visits).sum()
        if error <= _TOLERANCE:
            return np.maximum(visits, 0) / system.leaving, error * (system.factors is None)
    raise _not_converged(edges.size)


def earnings(edges: Edges, rates: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each state, the total of these rates of gain before leaving, and its error."""
    with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):
        system = _System(edges, rates, is_rough=False)
        totals = system.solve(given := gains / system.leaving, left=False)
        rounding = np.finfo(float).eps * np.abs(totals)
        residuals = np.abs(totals - system.jumps @ totals - given) + rounding
        errors = residuals.max() * system.steps()
        if errors.max() <= _TOLERANCE * np.abs(totals).max():
            # Elimination can afford to carry each residual to where it counts.
            return totals, errors if system.factors is None else system.solve(residuals, False)
    raise _not_converged(edges.size)


def _not_converged(size: int) -> SimulationError:
    return SimulationError(
        f"The sparse solver did not converge on {size:,} states: it cannot show that its "
        f"error is below {_TOLERANCE:g}. The chain mixes very slowly. Make the model smaller, or "
        "estimate it with regenerative.",
        Status.NOT_CONVERGED,
    )


def time_in_cycles(
    edges: Edges, rates: np.ndarray, classes: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    """The time in each state between visits to a home in its class. All states lie in one."""
    # A rarely visited home would make the system ill-conditioned.
    leaving, jumps = _jumps(edges, rates)
    visits = frequent_states(jumps)
    del jumps
    is_home = np.zeros(edges.size, bool)
    is_home[[states[np.argmax(visits[states])] for states in classes]] = True
    # An absorbing state gets a loop, so that its cycle ends too.
    if len(stuck := np.flatnonzero(leaving == 0)):
        edges, rates = edges.plus(stuck, stuck, len(rates)), np.append(rates, 1)
    cut = edges._replace(targets=np.where(is_home[edges.targets], edges.size, edges.targets))
    return occupancy(cut, rates, is_home.astype(float))
