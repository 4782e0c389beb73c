"""Finds a set of states that is enough: all, or so many that the lost mass does not matter.

The lost mass bounds the error of every probability (Munsky and Khammash, 2006).
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.status import SimulationError, Status, warn
from ..steady_state.case import Unsuitable
from .listing import Listed, Lister, Tables, of_matrix, tabulate
from .question import Question
from .solving import SOON, Solution, solve

# A set of this many states is not grown for more digits than the goal asks for.
_AMPLE = 20_000
_MODEST, _WIDE = 1_500, 5_000
# Of the mass that the last set lost, and of the chance that it gave.
_STALLED, _SETTLED = 0.95, 1e-6
# The error of a mean time is taken as this many times its last change, as a tail may be long.
_CHANGES = 4
_NOTHING_LOST, _LITTLE_LOST, _MUCH_LOST = 1e-100, 1e-4, 0.01
_ROUNDING = float(np.finfo(float).eps)
_OVERFLOWS = (
    "The reward overflows in states that still matter to the discounted total. A simulation may "
    "never visit them, and then its interval is too low. Lower factor, or set jax_enable_x64."
)


class Limits(NamedTuple):
    """On states, and on the reckoned seconds of one solution: if whole, and on a growing set."""

    states: int
    seconds: float
    growing_states: int
    growing_seconds: float
    is_forced: bool

    @staticmethod
    def forced(states: int) -> "Limits":
        return Limits(states, 3600, states, 600, is_forced=True)


class Solved(NamedTuple):
    listed: Listed
    tables: Tables
    solution: Solution
    cut_error: np.ndarray  # What the states left out may change of each total.
    has_escaped: bool = False  # Whether the lost mass was taken never to return.

    @property
    def num_states(self) -> int:
        return int(np.sum(~self.listed.is_open))


# Judges a set that loses mass: by rounding, or at a pinch by the goal.
Judge = Callable[[Solved, bool], bool]


def solved(question: Question, limits: Limits, is_enough: Judge) -> Solved:
    if (matrix := question.model._matrix()) is not None:  # pyright: ignore[reportAttributeAccessIssue]
        return _on(question, of_matrix(question, matrix), limits.seconds)
    lister = Lister(question)
    if (whole := lister.whole(limits.states, limits.is_forced)) is None:
        return _grown(question, lister, limits, is_enough)
    if not question.is_law:
        with contextlib.suppress(Unsuitable):
            return _on(question, whole, SOON)
        # The part that matters may be much smaller, or much slower.
        part = limits._replace(growing_states=whole.edges.size // 3)
        with contextlib.suppress(Unsuitable):
            return _grown(question, lister, part, lambda found, _: is_enough(found, False))
    try:
        return _on(question, whole, limits.seconds)
    except Unsuitable:
        return _grown(question, lister, limits, is_enough)


def _on(question: Question, listed: Listed, most_seconds: float) -> Solved:
    tables = tabulate(question, listed)
    solution = solve(question, listed, tables, most_seconds)
    return Solved(listed, tables, solution, solution.at_stake)


def _grown(question: Question, lister: Lister, limits: Limits, is_enough: Judge) -> Solved:
    listed, last, failure = lister.first(limits.growing_states), None, ""
    while True:
        try:
            now = _beside(question, _on(question, listed, limits.growing_seconds), last)
        except Unsuitable as why:
            if last is None:
                raise
            failure = f"; {why}"
            break
        except SimulationError as error:
            is_overflow = error.status == Status.NOT_FINITE and question.rate is not None
            if is_overflow and last is not None and not limits.is_forced:
                warn(_OVERFLOWS)
            raise
        size, lost = now.num_states, now.solution.lost.max()
        if now.solution.trap is not None or not listed.is_open.any():
            return now
        if _is_settled(now) or is_enough(now, size >= _AMPLE):
            return now
        if size >= _AMPLE and (escaped := _escaped(question, now, last)):
            return escaped
        if size > (_WIDE * 2 if limits.is_forced else _MODEST) and _explodes(question, now, last):
            raise Unsuitable(
                f"it seems to explode, since a share {lost:.2g} of its paths leaves ever larger "
                "sets of states at ever higher rates"
            )
        # Where much of a set lies at its edge, the chain has too many dimensions.
        is_wide = size > _WIDE and listed.is_open.sum() > size / 4 and lost > _MUCH_LOST
        last, room = now, min(2 * size, limits.growing_states - size)
        if room < size / 8 or (is_wide and not limits.is_forced):
            break
        listed = lister.grown(listed, now.solution.leaks, room)
    if is_enough(last, True):
        return last
    size, lost = last.num_states, last.solution.lost.max()
    if question.rate is not None and lost < _MUCH_LOST and np.isinf(last.cut_error).any():
        failure += "; the reward grows as fast as that share falls, so the total may diverge"
    raise Unsuitable(
        f"a share {lost:.2g} of its paths leaves a set that grew to {size:,} states{failure}"
    )


def _is_settled(now: Solved) -> bool:
    """Next to no mass is lost, and no reward is so large as to make up for that."""
    solution = now.solution
    is_slight = solution.at_stake <= _NOTHING_LOST**0.5 + _ROUNDING * solution.sizes
    is_bounded = is_slight & (now.cut_error <= _NOTHING_LOST**0.5 + _SETTLED * solution.sizes)
    return bool(solution.lost.max() <= _NOTHING_LOST and is_bounded.all())


def _outgrows(now: Solution, last: Solution) -> bool:
    """Whether a reward rises as fast as the lost mass falls, so that its total may diverge."""
    is_stalled = now.at_stake > np.maximum(_STALLED * last.at_stake, _ROUNDING * now.sizes)
    return bool(np.any(is_stalled & (now.stakes > last.stakes)))


def _beside(question: Question, now: Solved, last: Solved | None) -> Solved:
    """Nothing bounds the rest of a passage from outside the set, so its total must settle too."""
    if question.rate is not None and last is not None and _outgrows(now.solution, last.solution):
        return now._replace(cut_error=now.cut_error + math.inf)
    if not (question.is_passage and question.cumulative and now.listed.is_open.any()):
        return now
    # Beyond a small set, which is cheap to grow, the little that is lost may fall into a well.
    most = _LITTLE_LOST if now.num_states > _MODEST else _NOTHING_LOST
    if last is None or now.solution.lost.max() > min(most, _STALLED * last.solution.lost.max()):
        return now._replace(cut_error=now.cut_error + math.inf)
    change = np.abs(now.solution.totals - last.solution.totals)
    return now._replace(cut_error=now.cut_error + _CHANGES * change)


def _escaped(question: Question, now: Solved, last: Solved | None) -> Solved | None:
    """A chance of hitting that has settled, although as much mass as ever drifts away."""
    if not question.is_passage or question.cumulative or last is None:
        return None
    chance, lost = now.solution.totals, now.solution.lost
    change = np.abs(chance - last.solution.totals)
    if lost < _STALLED * last.solution.lost or not np.all(change < _SETTLED * chance):
        return None
    return now._replace(cut_error=_CHANGES * change, has_escaped=True)


def _explodes(question: Question, now: Solved, last: Solved | None) -> bool:
    """Rates that grow no faster than the set cannot explode."""
    if question.times is None or last is None:
        return False
    faster = now.tables.weights.max() / last.tables.weights.max()
    lost, before = now.solution.lost.max(), last.solution.lost.max()
    is_stalled = lost > max(_STALLED * before, _MUCH_LOST)
    return bool(is_stalled and faster > (now.num_states / last.num_states) ** 1.25)
