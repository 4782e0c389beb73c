"""The law at given times of a chain that is too stiff to uniformise, and too large to square.

Arnoldi's method on the resolvent R = (I - hQ)^-1 gives a small matrix H that stands for R, and
exp(tQ) is a function of it (van den Eshof and Hochbruck, 2006). The work does not grow with the
fastest rate. Errors are absolute, so tiny probabilities are lost.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.status import SimulationError, Status
from .._engine import deadline
from .edges import Edges, widest_level
from .sparse import factorised
from .uniformisation import Course

# Of a law, in one span of time.
_TOLERANCE = 1e-11
_MOST_VECTORS, _LOOK, _MOST_SPANS, _MOST_REFINEMENTS = 56, 8, 256, 12
_SHIFTS_A_SPAN, _GROWTH, _FIRST_STEPS = 16, 8, 1000
# Padé's [3/4] approximant of the exponential, which is 0 at infinity.
_NUMERATOR, _DENOMINATOR = (4, 60, 360, 840), (1, -16, 120, -480, 840)


def seconds_by_resolvent(edges: Edges, steps: float) -> float:
    """Roughly, as for the other methods. `steps` is the fastest rate times the horizon."""
    spans, width = 1 + math.log(max(steps / _FIRST_STEPS, 1), _GROWTH), widest_level(edges)
    return spans * (0.03 + edges.size * (4e-6 + 3e-8 * width + 2e-11 * width**2))


def by_resolvent(
    edges: Edges, rates: np.ndarray, start: np.ndarray, times: np.ndarray, columns: Any
) -> Course:
    """`times` ascend. Spans grow from a short one, so that no oscillation is stepped over."""
    edges = edges.where(edges.sources != edges.targets)
    span = _FIRST_STEPS / np.bincount(edges.sources, rates[edges.events]).max()
    law, occupied, now, at, until = start, np.zeros(len(start)), 0.0, [], []
    for spans in range(1, _MOST_SPANS + 1):
        end = min(now + span, times[-1])
        ahead = times[len(at) : np.searchsorted(times, end, "right")]
        shift = (end - now) / _SHIFTS_A_SPAN
        found = _span(_resolvent(edges, shift * rates), law, (np.append(ahead, end) - now) / shift)
        if found is None:
            span = (end - now) / 3
            continue
        basis, coefficients = found
        for number, (of_law, of_integral) in enumerate(coefficients):
            law, total = np.maximum(of_law @ basis, 0), occupied + shift * of_integral @ basis
            if number < len(ahead):
                at.append(law if columns is None else law @ columns)
                until.append(None if columns is None else np.maximum(total, 0) @ columns)
            else:
                occupied = total
        if end == times[-1]:
            integrals = None if columns is None else np.array(until)
            return Course(np.array(at), integrals, law, 0, spans * _TOLERANCE)
        now, span = end, span * min(max((48 / len(basis)) ** 2, 1), _GROWTH)
    raise _failure(edges)


def _failure(edges: Edges) -> SimulationError:
    return SimulationError(
        f"The solver for stiff chains did not converge on {edges.size:,} states. Ask for earlier "
        "times, or average out the fastest events.",
        Status.NOT_CONVERGED,
    )


def _resolvent(edges: Edges, rates: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplies a row by (I - Q)^-1.

    The diagonal of Q rounds slow rates away beside fast ones. So its factors only propose
    corrections, to a residual in which each flow leaves one state and enters another exactly.
    """
    from scipy import sparse

    moves, (size, sources, targets, events) = edges.matrix(rates), edges
    matrix = (sparse.diags_array(1 + moves.sum(1)) - moves).T.tocsc()
    factors = factorised(matrix, permc_spec="MMD_AT_PLUS_A")

    def net(flows: np.ndarray) -> np.ndarray:
        return np.bincount(targets, flows, size) - np.bincount(sources, flows, size)

    def solve(given: np.ndarray) -> np.ndarray:
        result = factors.solve(given)
        for _ in range(_MOST_REFINEMENTS):
            deadline.check()
            flows = result[sources] * rates[events]
            # Rounded to one grid, they add up with no error.
            grid = 4 * np.abs(flows).sum()
            coarse = flows + grid - grid
            correction = factors.solve(net(coarse) + net(flows - coarse) + (given - result))
            result = result + correction
            if np.abs(correction).sum() <= 1e-13 * np.abs(given).sum():
                return result
        raise _failure(edges)

    return solve


def _span(
    resolve: Callable[[np.ndarray], np.ndarray], law: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A basis, and in it the law and its integral at each time, in shifts; if they settle."""
    basis, small = np.zeros((_MOST_VECTORS + 1, len(law))), np.zeros([_MOST_VECTORS + 1] * 2)
    basis[0], last = law / (scale := np.linalg.norm(law)), np.zeros((1, 1, 0))
    for count in range(1, _MOST_VECTORS + 1):
        vector = resolve(basis[count - 1])
        for _ in range(2):
            # Not by BLAS, whose threads cost far more than this on a busy machine.
            small[:count, count - 1] += (overlaps := np.einsum("ij,j", basis[:count], vector))
            vector = vector - np.einsum("i,ij", overlaps, basis[:count])
        small[count, count - 1] = length = math.sqrt(np.sum(vector**2))
        is_closed = length < 1e-15
        basis[count] = 0 if is_closed else vector / length
        if count % _LOOK and not is_closed:
            continue
        with np.errstate(all="ignore"):
            rough, found = (scale * _exponentials(small[:count, :count], times, n) for n in (8, 10))
            before = found if is_closed else np.pad(last, ((0, 0), (0, 0), (0, _LOOK)))
            change = np.abs(found - before) + np.abs(found - rough) / 16
            sizes = np.abs(basis[:count]).sum(1) / np.array([[1], [_SHIFTS_A_SPAN]])
            if np.all((change * sizes).sum(2) <= _TOLERANCE):
                return basis[:count], found
        if is_closed:
            break
        last = found
    return None


def _exponentials(small: np.ndarray, times: np.ndarray, squarings: int) -> np.ndarray:
    """With A = I - H^-1: the first column of exp(tA), and its integral, for each time.

    H is all but singular, so each factor of the approximant is multiplied through by it. One
    more row and column carry the integral.
    """
    size, identity = len(small), np.eye(len(small) + 1)
    wider = identity.copy()
    wider[:size] = np.column_stack([small, small[:, 0]])
    moved = times[:, None, None] / 2**squarings * (wider - identity)
    result = _NUMERATOR[0] / _DENOMINATOR[0] * wider
    zeros, poles = np.roots(_NUMERATOR), np.roots(_DENOMINATOR)
    for number, pole in enumerate(poles):
        result = np.linalg.solve(moved - pole * wider, np.broadcast_to(result, moved.shape))
        result = (moved - zeros[number] * wider) @ result if number < len(zeros) else result
    result = result.real / result.real[:, -1:, -1:]
    for _ in range(squarings):
        result = result @ result
    return np.stack([result[:, :size, 0], result[:, :size, size]], 1)
