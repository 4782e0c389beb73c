"""An exact answer as an `Estimate`, and its derivative."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.checks import is_traced
from ..._core.estimate import Estimate
from ..._core.status import SimulationError, Status, warn
from ..._engine.compile import on_host
from ..._engine.derivatives import Varied, with_jacobian
from ..._linalg.arrays import widened
from ..exact.mean import exact_estimate
from ..steady_state.case import Unsuitable, unsuitable_if_faulty
from ..stopping.goal import Goal
from ..stopping.pool import epsilon
from .growing import Limits, Solved, solved
from .listing import Listed, Tables, bare, describe, traced_tables, without_late_faults
from .question import Question
from .scores import check_differentiable
from .solving import Solution, solve

_AUTO = Limits(500_000, 20, growing_states=200_000, growing_seconds=4, is_forced=False)
_FORCED = Limits.forced(2_000_000)
_ROUNDINGS, _FEW_PARAMETERS = 32, 32
# A solver's error, as a share of all that is at stake.
_NEGLIGIBLE, _BEYOND_SIMULATION = 1e-30, 1e-6
# The most that a rate is changed by, as a share of it. It balances rounding and curvature.
_NUDGE = 2.0**-18
# A slope is sought again if rounding may be this share of it; by steps that grow by this factor.
_BLURRED, _LONGER = 1e-5, 64


def exactly(question: Question, goal: Goal, is_forced: bool) -> tuple[Estimate, str, Solved]:
    """For a question whose numbers are known. The text says how it was solved."""

    def meets_goal(solution: Solution, of_totals: np.ndarray) -> bool:
        value, error = _figures(question, solution, of_totals, is_rounded=False)
        floor = _figures(question, solution, 0 * solution.error)[1]
        return goal.is_met(_estimate(question, value, floor), question.shaped(error))

    def is_enough(found: Solved, at_a_pinch: bool) -> bool:
        _, floor = _figures(question, found.solution, found.solution.error)
        value, error = _figures(question, found.solution, found.cut_error, is_rounded=False)
        if not np.isfinite(value).all():
            return False
        if np.all(error <= floor):
            return True
        return at_a_pinch and meets_goal(found.solution, found.cut_error)

    with unsuitable_if_faulty(question.model, is_forced):
        found = solved(question, _FORCED if is_forced else _AUTO, is_enough)
    solution, size = found.solution, found.num_states
    if solution.trap is not None:
        value = np.full((1, len(question.components.is_ratio)), np.inf)
        where = describe(found.listed, solution.trap)
        why = f"the mean is infinite, since the chain can reach state {where} and never the target"
        return jax.device_put(_estimate(question, value, np.zeros_like(value))), why, found

    value, stderr = _figures(question, solution, solution.error + found.cut_error)
    _check(question, solution, value)
    doubts = solution.error / np.where(solution.stakes > 0, solution.stakes, 1)
    if not meets_goal(solution, np.where(doubts > _NEGLIGIBLE, solution.error, 0)):
        if doubts.max() > _BEYOND_SIMULATION and not is_forced:
            raise Unsuitable("its solution by iteration is not precise enough")
        warn(
            f"This chain was solved by iteration, to within {solution.error.max():.1g}, which is "
            "short of the goal for the smallest values. Pass an atol of that size to accept it."
        )
    why = f"the states that matter could be listed, {size:,} in all, so it was solved"
    if found.listed.is_open.any():
        why = (
            f"it was solved on a set that grew to {size:,} states, which a share "
            f"{solution.lost.max():.1g} of the paths leaves"
        )
        if not question.components.is_indicator.all():
            why += "; that bounds the error only if the reward is no larger outside"
    if found.has_escaped:
        warn(
            f"A share {solution.lost.max():.3g} of the paths drifts out of the {size:,} states "
            "that were listed, and is taken never to reach the target. If it could come back "
            "from further out, the chance is larger. To say where a path has escaped, pass avoid=."
        )
    tiny = float(jnp.finfo(jnp.result_type(float)).tiny)
    if np.any((value != 0) & (np.abs(value) < tiny)) and np.abs(value).max() < tiny:
        warn(f"The answer, {value.max():.6g}, is too small for float32. Set jax_enable_x64.")
    stderr = np.where(stderr > 0, np.maximum(stderr, tiny), 0)
    estimate = jax.device_put(_estimate(question, value, stderr))
    figures = {"num_states": size, "lost": float(solution.lost.max()), "history": (estimate,)}
    return dataclasses.replace(estimate, diagnostics=figures | question.figures), why, found


def _figures(
    question: Question, solution: Solution, error: np.ndarray, is_rounded: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their errors given those of the totals."""
    above, below = question.fraction(solution.totals, 1.0)
    rounding = _ROUNDINGS * epsilon() * solution.sizes if is_rounded else 0
    of_above, of_below = question.fraction(error + rounding, 0.0)
    with np.errstate(all="ignore"):
        value = above / below
        return value, (of_above + np.abs(value) * of_below) / below


def _estimate(question: Question, value: np.ndarray, stderr: np.ndarray) -> Estimate:
    return exact_estimate(question.shaped(value), question.shaped(stderr))


def _check(question: Question, solution: Solution, value: np.ndarray) -> None:
    if not question.fraction(solution.totals, 1.0)[1].all():
        raise SimulationError(
            "A reward with given= has nothing to average: no transition that passes its test can "
            "happen in time. Check the test, or ask at later times.",
            Status.TOO_FEW_OBSERVATIONS,
        )
    if not np.all(np.abs(value) <= float(jnp.finfo(jnp.result_type(float)).max)):
        size = f", {np.abs(value).max():.6g}," * bool(np.isfinite(value).all())
        raise SimulationError(
            f"The answer{size} is too large for a float. In float32, set jax_enable_x64; otherwise "
            "measure time or the reward in larger units.",
            Status.NOT_FINITE,
        )


def with_derivative(
    values: PyTree, question: Question, found: Solved, read: Callable[[np.ndarray], PyTree]
) -> PyTree:
    """`values` as a function of the traced question. `read` gives their slopes from the totals'.

    JAX differentiates the rates and rewards, and a central difference in float64 carries that
    through the solver. The equations for the derivative itself would subtract flows that
    nearly cancel, and lose all digits on the chains that need this solver.
    """

    def sloped(varied: Varied, known: Question) -> tuple[PyTree, list[PyTree], None]:
        if is_traced(known):
            raise TypeError("An exact answer over a horizon can be differentiated only once.")
        with jax.core.eval_context():
            known = jax.device_get(known)
            directions = widened(on_host(_directions, varied, known, bare(found.listed)))
            joined = jax.tree.map(lambda *x: np.concatenate(x, -1), *directions)
            slopes = _slopes(known, found, joined, read)
            ends = np.cumsum([0, *(x.chances.shape[-1] for x in directions)])
            parts = [_columns(slopes, slice(*x)) for x in itertools.pairwise(ends)]
            return values, jax.device_put(parts), None

    return with_jacobian(lambda _: (values, None), sloped, question)[0]


def _directions(varied: Varied, question: Question, listed: Listed) -> list[Tables]:
    check_differentiable(question, varied, question.starts.at(0))
    return varied.slopes(lambda x: traced_tables(x, listed), question)


def _slopes(question: Question, found: Solved, directions: Tables, read: Callable) -> PyTree:
    tables = found.tables
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(directions)):
        directions = without_late_faults(question, found.listed, tables.stays, directions)

    def slope(index: int) -> PyTree:
        direction = _columns(directions, index)
        # A start of no chance was never listed.
        direction = direction._replace(chances=direction.chances * (tables.chances > 0))
        return read(_slope(question, found, direction))

    chosen, mixing = _basis(directions)
    slopes = jax.tree.map(lambda *x: np.stack(x, -1), *map(slope, chosen))
    return slopes if mixing is None else jax.tree.map(lambda x: x @ mixing, slopes)


def _columns(tree: PyTree, index: int | slice) -> PyTree:
    return jax.tree.map(lambda x: x[..., index], tree)


def _basis(directions: Tables) -> tuple[Iterable[int], np.ndarray | None]:
    """Some parameters, and how their directions mix into those of all.

    A neural policy has far more weights than a small chain has rates to move.
    """
    if (count := directions.chances.shape[-1]) <= _FEW_PARAMETERS:
        return range(count), None
    rows = np.vstack([np.reshape(x, (-1, count)) for x in jax.tree.leaves(directions)])
    rows = rows[rows.any(1)]
    if not 0 < len(rows) < count or not np.isfinite(rows).all():
        return range(count), None
    from scipy import linalg

    rows = rows / np.abs(rows).max(1, keepdims=True)
    sizes = np.maximum(np.abs(rows).max(0), np.finfo(float).tiny)
    factors: Any = linalg.qr(rows / sizes, mode="r", pivoting=True)
    triangle, order = factors
    rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > epsilon() * abs(triangle[0, 0]))
    mixing = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, np.argsort(order)])
    return order[:rank], mixing * sizes / sizes[order[:rank], None]


def _slope(question: Question, found: Solved, direction: Tables) -> np.ndarray:
    """Of the totals. One that rounding blurs is replaced by sharper ones that agree with it."""
    tables, solution = found.tables, found.solution
    pace = max(map(_pace, direction, tables, [False] * 4 + [True] * 2))
    if solution.trap is not None or not math.isfinite(pace):
        return np.full_like(solution.totals, np.nan)
    if not any(map(np.any, jax.tree.leaves(direction))):
        return np.zeros_like(solution.totals)

    def difference(tables: Tables, step: float, is_central: bool = True) -> tuple[Any, Any]:
        """With a bound on its rounding. If not central, it lowers no rate, so can be long."""

        def moved(by: float) -> Solution:
            def shift(x: Any, slope: Any) -> Any:
                return x + (by * slope / 2 if is_central else np.maximum(by * slope, 0))

            return solve(question, found.listed, jax.tree.map(shift, tables, direction), math.inf)

        up, down = moved(step), moved(-step)
        share = _ROUNDINGS * np.finfo(float).eps + up.relative
        noise = sum(x.error + share * np.maximum(x.sizes, np.abs(x.totals)) for x in (up, down))
        return (up.totals - down.totals) / step, noise / step

    def sharpen(other: np.ndarray, its_noise: np.ndarray) -> np.ndarray:
        """Where it is taken."""
        is_taken = is_blurred() & (its_noise < noise) & (np.abs(other - slope) <= noise)
        slope[is_taken], noise[is_taken] = other[is_taken], its_noise[is_taken]
        return is_taken

    def is_blurred() -> np.ndarray:
        return noise > _BLURRED * np.abs(slope)

    def lengthen(tables: Tables) -> None:
        is_sought, longer = is_blurred(), step
        while is_sought.any() and (longer := longer * _LONGER) <= longest:
            other, its_noise = difference(tables, longer, is_central=False)
            is_sought &= (sharpen(other, its_noise) | (its_noise >= noise)) & is_blurred()

    step, longest = 2 * _NUDGE / (pace or 1), _longest_step(question, tables, direction)
    slope, noise = difference(tables, step)
    lengthen(tables)
    centre = tables.of_states[solution.likeliest]
    if question.is_law:
        # Chances sum to 1, so the others may tell more of a large one.
        is_top = np.arange(slope.shape[1]) == solution.totals.argmax(1)[:, None]
        of_others = (np.where(is_top, 0, x).sum(1, keepdims=True) for x in (-slope, noise))
        sharpen(*(np.where(is_top, x, np.inf) for x in of_others))
    elif (is_blurred() & (centre != 0)).any() and _ignores_constants(question, direction):
        centred = tables._replace(of_states=tables.of_states - centre)
        sharpen(*difference(centred, step))
        lengthen(centred)
    return slope


def _ignores_constants(question: Question, direction: Tables) -> bool:
    """Whether a constant added to the reward leaves the slope as it is."""
    if not question.cumulative:
        return True
    return question.stops is None and not direction.rate and not direction.stays.any()


def _longest_step(question: Question, tables: Tables, direction: Tables) -> float:
    """A rate far below the others, or too slow to act in time, can move by more than itself."""
    horizon = math.inf if question.times is None else question.times.ascending[-1] or math.inf
    fastest = max(tables.weights.max(initial=0), 1 / horizon, tables.rate or 0)
    scales = tables._replace(weights=np.array([fastest]))
    return _NUDGE / (max(map(_pace, direction, scales, [True] * 6)) or math.inf)


def _pace(slopes: Any, table: Any, by_largest: bool) -> float:
    """The fastest relative change. A reward may pass through 0, so it goes by its largest entry."""
    if table is None or not table.size:
        return 0
    sizes = np.abs(np.atleast_1d(table)).max(0) if by_largest else table
    ratios = np.abs(slopes) / np.where(sizes > 0, sizes, np.inf)
    return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(initial=0))
