"""Exact answers on a listed chain: forwards from one start, or backwards for all states at once.

Each comes with a bound on its error.
"""

import contextlib
import math
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float

from ..._core.status import SimulationError, Status
from ..._engine import deadline
from ..._linalg import sparse
from ..._linalg.absorption import absorb
from ..._linalg.edges import Edges, closed_classes, distances_to
from ..._linalg.explore import TooManyStates
from ..._linalg.long_run import long_run
from ..._linalg.resolvent import by_resolvent, seconds_by_resolvent
from ..._linalg.uniformisation import Course, Uniformised, by_powers
from .. import _expressions as ex
from . import chebyshev
from .listing import StateSpace
from .queries import Query

Vector = Float[np.ndarray, " states"]
Mask = Bool[np.ndarray, " states"]

_FEW_STARTS = 4
# A run of over `_SLOW` seconds is first tried by methods for stiff chains. Their errors are not
# relative, so a rare event's may be over `_ENOUGH` of its chance.
_SLOW, _ENOUGH, _DAY = 0.5, 1e-7, 86_400
# Stands for a chance that is above 0, but has underflowed.
_TINY = np.finfo(float).tiny


class Answer(NamedTuple):
    value: Any
    error: Any


def _is_enough(answer: Answer) -> bool:
    return answer.error <= _ENOUGH * abs(answer.value)


def _merged(edges: Edges, law: Vector, values: Vector) -> tuple[Edges, Vector, Vector]:
    """The same chain, with one state for all that are never left and have the same value."""
    moves = np.bincount(edges.sources, minlength=edges.size) > 0
    finals, kinds = np.unique(values[~moves], return_inverse=True)
    if len(finals) == len(kinds):
        return edges, law, values
    numbers = (np.cumsum(moves) - 1).astype(edges.targets.dtype)
    numbers[~moves] = moves.sum() + kinds
    values = np.append(values[moves], finals)
    edges = Edges(len(values), numbers[edges.sources], numbers[edges.targets], edges.events)
    return edges, np.bincount(numbers, law, len(values)), values


def _stepped_back(edges: Edges, ends: Mask, steps: Any) -> Mask:
    """The states that can be at one of the ends after exactly so many steps."""
    stays, seen = np.bincount(edges.sources, minlength=edges.size) == 0, {}
    while steps:
        deadline.check()
        moves_there = np.bincount(edges.sources, ends[edges.targets], edges.size) > 0
        ends, steps = np.where(stays, ends, moves_there), steps - 1
        # The sets come round again, and whole periods change nothing.
        if period := seen.setdefault(hash(ends.tobytes()), steps) - steps:
            steps %= period
    return ends


@final
class Solver:
    """It raises `TooManyStates` rather than begin a run of over about `most_seconds`."""

    def __init__(self, space: StateSpace, query: Query, most_seconds: float):
        self._edges, self._rates, self._query = space.edges, space.rates, query
        self._is_discrete, self._most_seconds = not space.is_continuous, most_seconds
        is_undefined = ex.some(map(ex.is_undefined, (query.reward, query.target, query.hold)))
        if space.at_each(is_undefined).any():
            raise query.place.error(
                "mod, pow or a rounding gives no integer of 32 bits in a state within reach. "
                "Guard it, as in x>0 ? mod(y,x) : 0, or write 2.0 in place of 2 for a real."
            )
        self._reward = space.at_each(query.reward).astype(float)
        if not np.isfinite(self._reward).all():
            raise query.place.error("the reward is NaN or infinite in a state within reach.")
        self._target, self._hold = space.at_each(query.target), space.at_each(query.hold)
        self._goes_on = self._hold & ~self._target
        self._counted = (self._target != query.is_negated) * 1.0

    def from_each(self, starts: np.ndarray) -> Answer:
        query = self._query
        if query.kind == "state":
            return Answer(self._reward[starts], np.zeros(len(starts)))
        if query.is_qualitative:
            return Answer(self._is_possible()[starts] * 1.0, np.zeros(len(starts)))
        if len(starts) > _FEW_STARTS:
            value, error = (np.broadcast_to(x, self._edges.size)[starts] for x in self._backwards())
        else:
            value, error = np.transpose([self.from_any(np.array([x])) for x in starts])
        if query.asks_if_possible:
            value = np.where(self._is_possible()[starts], np.maximum(value, _TINY), 0)
        if np.isnan(value).any():
            raise SimulationError(
                f"{query.place}: the solution overflowed, since some states take longer to leave "
                "than a float can hold. Give the property a time bound.",
                Status.NOT_FINITE,
            )
        return Answer(value, error)

    def from_any(self, starts: np.ndarray) -> Answer:
        """From one of these states, each as likely."""
        query, reward = self._query, self._reward
        law = np.bincount(starts, minlength=self._edges.size) / len(starts)
        if query.kind == "state":
            return Answer(law @ reward, 0)
        if query.kind == "long run":
            found = long_run(self._edges, self._rates, closed_classes(self._edges), law)  # pyright: ignore[reportArgumentType]
            return Answer(found.law @ reward, found.error * np.abs(reward).max())
        if query.kind == "until":
            return self._until(law)
        if query.kind == "passage":
            end = absorb(self._leaving(self._goes_on), self._rates, law, self._target)
            if end.is_trap.any():
                return Answer(math.inf, 0)
            return Answer(end.time @ reward, end.of_time * np.abs(reward).max())
        return self._mean_at(self._edges, law, reward, query.latest)

    def _until(self, law: Vector) -> Answer:
        query, failed, error = self._query, 0.0, 0.0
        if query.earliest == query.latest and self._hold.all():
            return self._mean_at(self._edges, law, self._counted, query.latest)
        if query.earliest:
            chain = Uniformised.of(self._leaving(self._hold), self._rates, self._is_discrete)
            course = self._course(chain, law, query.earliest - self._is_discrete, None)
            law, failed = course.last * self._hold, course.last @ ~self._hold
            law = self._course(chain, law, 1, None).last if self._is_discrete else law
            error = course.absolute
        edges = self._leaving(self._goes_on)
        if query.latest < math.inf:
            found = self._mean_at(edges, law, self._counted, query.latest - query.earliest)
        elif law.any():
            end = absorb(edges, self._rates, law, self._target)
            found = Answer(end.final @ self._counted, end.of_final)
        else:
            found = Answer(0, 0)
        return Answer(min(found.value + failed * query.is_negated, 1), found.error + error)

    def _mean_at(self, edges: Edges, law: Vector, values: Vector, time: float) -> Answer:
        """Of the values at that time, or of their total up to it."""
        is_total = self._query.kind == "cumulative"
        edges, law, values = _merged(edges, law, values)
        chain = Uniformised.of(edges, self._rates, self._is_discrete)
        columns = np.stack([values, np.abs(values)], 1)

        def read(course: Course) -> Answer:
            ((value, magnitude),) = course.until if is_total else course.at
            stake = np.abs(values).max() * (time if is_total else 1)
            return Answer(value, course.relative * magnitude + course.absolute * stake)

        plain = chain.seconds(time)
        if chain.rate is not None and plain > _SLOW:
            series = chebyshev.seconds_by_series(chain, time)
            krylov = seconds_by_resolvent(edges, chain.rate * time)
            found = Answer(math.nan, math.inf)
            if series < min(plain, krylov, self._most_seconds):
                found = Answer(*chebyshev.mean_at(chain, law, values, time, is_total))
            if not _is_enough(found) and krylov < min(plain, self._most_seconds):
                with contextlib.suppress(SimulationError):
                    found = read(by_resolvent(edges, self._rates, law, np.array([time]), columns))
            # With nothing better to be had, any finite error will do.
            if _is_enough(found) or (
                found.error < math.inf and plain > min(self._most_seconds, _DAY)
            ):
                return found
        return read(self._course(chain, law, time, columns))

    def _course(self, chain: Uniformised, law: Vector, time: float, columns: Any) -> Course:
        self._afford(chain.seconds(time))
        return chain.course(law, np.array([time]), columns)

    def _backwards(self) -> Answer:
        query, reward = self._query, self._reward
        if query.kind == "long run":
            classes = closed_classes(self._edges)
            law, means = np.zeros(len(reward)), np.full(len(reward), np.nan)
            law[[states[0] for states in classes]] = 1 / len(classes)
            found = long_run(self._edges, self._rates, classes, law)  # pyright: ignore[reportArgumentType]
            for states in classes:
                means[states] = np.average(reward[states], weights=found.law[states])
            value, error = self._earned(np.isnan(means), np.nan_to_num(means), 0 * reward)
            return Answer(value, error + found.error * len(classes) * np.abs(reward).max())
        if query.kind == "passage":
            is_endless = self._reaching(~self._reaching(self._target))
            value, error = self._earned(self._goes_on & ~is_endless, 0 * reward, reward)
            return Answer(np.where(is_endless, np.inf, value), error)
        if query.kind != "until":
            gains, losses = (
                self._carried(self._edges, np.maximum(x, 0), query.latest)
                for x in (reward, -reward)
            )
            return Answer(gains.value - losses.value, gains.error + losses.error)
        if (span := query.latest - query.earliest) < math.inf:
            found = self._carried(self._leaving(self._goes_on), self._counted, span)
        else:
            is_undecided = self._goes_on & self._reaching(self._target)
            found = self._earned(is_undecided, self._counted, 0 * reward)
        if not query.earliest:
            return found
        edges, value = self._leaving(self._hold), found.value
        value = self._carried(edges, value, 1).value if self._is_discrete else value
        value = np.where(self._hold, value, query.is_negated)
        value, error = self._carried(edges, value, query.earliest - self._is_discrete)
        return Answer(value, error + found.error.max())

    def _carried(self, edges: Edges, values: Vector, time: float) -> Answer:
        """From each state, the mean of values that are not negative, or of their total."""
        from scipy.sparse import block_array

        if not values.any():
            return Answer(values, values)
        chain = Uniformised.of(edges, self._rates, self._is_discrete)
        self._afford(chain.seconds_by_powers(time))
        matrix, first = chain.transposed.T.tocsr(), values
        if self._query.kind == "cumulative":
            # One more entry stays at 1, and feeds the others at each step.
            feed = values[:, None] / (chain.rate or 1)
            matrix = block_array([[matrix, feed], [None, np.ones((1, 1))]], format="csr")
            first = np.append(0 * values, 1)
        course = by_powers(chain._replace(transposed=matrix), first, np.array([time]), None)
        found = course.last[: len(values)]
        return Answer(
            found, course.relative * found + course.absolute * values.max() * max(time, 1)
        )

    def _earned(self, is_inner: Mask, final: Vector, gains: Vector) -> Answer:
        """From each state, what is gained in the inner ones, plus the `final` value on leaving."""
        value, error = final.copy(), np.zeros(len(final))
        if len(inner := np.flatnonzero(is_inner)):
            edges = self._edges.among(inner)
            _, sources, targets, events = edges.exits()
            flows = np.bincount(sources, self._rates[events] * final[targets], edges.size)
            value[inner], error[inner] = sparse.earnings(edges, self._rates, gains[inner] + flows)
        return Answer(value, error)

    def _is_possible(self) -> Mask:
        """Where the chance is above 0, which the graph alone tells however small it is."""
        query, target = self._query, self._target
        if query.kind == "long run":
            is_recurrent = np.zeros(self._edges.size, bool)
            is_recurrent[np.concatenate(closed_classes(self._edges))] = True
            return distances_to(self._edges, is_recurrent & (self._reward > 0)) >= 0
        edges, span = self._leaving(self._goes_on), query.latest - query.earliest
        if not query.is_negated:
            steps = distances_to(edges, target)
            found = (steps >= 0) & (steps <= (span if self._is_discrete or not span else math.inf))
        elif span == math.inf:
            found = self._reaching(~self._reaching(target))
        else:
            # In continuous time, any state can be held throughout.
            found = _stepped_back(edges, ~target, span) if self._is_discrete else ~target
        if not query.earliest:
            return found
        edges = self._leaving(self._hold)
        found = _stepped_back(edges, found, 1) if self._is_discrete else found
        found = np.where(self._hold, found, query.is_negated)
        if self._is_discrete:
            return _stepped_back(edges, found, query.earliest - 1)
        return distances_to(edges, found) >= 0

    def _leaving(self, is_source: Mask) -> Edges:
        return self._edges.where(is_source[self._edges.sources])

    def _reaching(self, ends: Mask) -> Mask:
        """The states from which a path that goes on can reach one of the ends."""
        return distances_to(self._leaving(self._goes_on), ends) >= 0

    def _afford(self, seconds: float) -> None:
        if seconds > self._most_seconds:
            raise TooManyStates(f"solving it would take some {seconds:,.0f} seconds")
