"""The exact answer on one finite set of states. What leaves the set is lost."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.chain import CTMC
from ..._core.status import SimulationError
from ..._linalg.absorption import absorb
from ..._linalg.edges import Edges
from ..._linalg.resolvent import by_resolvent, seconds_by_resolvent
from ..._linalg.uniformisation import Course, Uniformised, by_powers
from ..shared.times import slack
from ..steady_state.case import Unsuitable
from .listing import Listed, Tables
from .phases import in_phases
from .question import Discount, Question

# In seconds, as the solvers reckon them. A stiff chain gets longer, being as hard to simulate.
SOON, _STIFF = 3, 20


class Solution(NamedTuple):
    """The first four have axes (readings, columns).

    Attributes:
        totals: The means of the question's `amounts`, or the law.
        sizes: The same of their magnitudes, by which rounding goes.
        error: The solver's own.
        stakes: How much each could change for each unit of mass that is lost.
        lost: By each reading.
        leaks: The mass that is lost at each state, by the last.
        likeliest: The state that weighs most in the last.
        relative: The rounding of each probability, as a share of it, if it is known.
        trap: A state from which a total that must end never does.
    """

    totals: np.ndarray
    sizes: Any
    error: np.ndarray
    stakes: np.ndarray
    lost: Float[np.ndarray, " readings"]
    leaks: Float[np.ndarray, " states"]
    likeliest: int
    relative: float = 0
    trap: int | None = None

    @property
    def at_stake(self) -> np.ndarray:
        """What the lost mass may change of each total, if the reward is no larger outside."""
        return self.lost[:, None] * np.where(self.lost[:, None] != 0, self.stakes, 0)


def solve(question: Question, listed: Listed, tables: Tables, most_seconds: float) -> Solution:
    """It raises `Unsuitable` rather than begin work that would take longer."""
    edges = listed.edges
    if not isinstance(question.model, CTMC):
        totals = np.bincount(edges.sources, tables.weights, edges.size)
        tables = tables._replace(weights=tables.weights / totals[edges.sources])
    start = np.bincount(listed.starts, tables.chances / tables.chances.sum(), edges.size)
    if question.times is None:
        return _to_the_end(question, listed, tables, start)
    return _at_times(question, listed, tables, start, most_seconds)


def _earnings(edges: Edges, tables: Tables, time: Any, count: Any) -> tuple[np.ndarray, ...]:
    """In each state, for a unit of time of a `CTMC` or else for a visit; and their magnitudes."""

    def earned(of_states: np.ndarray, of_edges: Any) -> np.ndarray:
        total = of_states * np.reshape(time, (-1, 1))
        if of_edges is not None:
            weights = tables.weights * np.broadcast_to(count, edges.size)[edges.sources]
            total += np.stack(
                [np.bincount(edges.sources, weights * x, edges.size) for x in of_edges.T], 1
            )
        return total

    magnitudes = None if tables.of_edges is None else np.abs(tables.of_edges)
    return earned(tables.of_states, tables.of_edges), earned(np.abs(tables.of_states), magnitudes)


def _largest(question: Question, magnitudes: np.ndarray) -> np.ndarray:
    """Of each column. One that is 0 on all listed states may be an indicator of others."""
    largest, can_vary = magnitudes.max(0), np.ones(magnitudes.shape[1])
    can_vary[: len(question.components.can_vary)] = question.components.can_vary
    return np.where(largest > 0, largest, can_vary)


def _to_the_end(question: Question, listed: Listed, tables: Tables, start: np.ndarray) -> Solution:
    edges, weights, size = listed.edges, tables.weights, listed.edges.size
    is_sink, time, count, span = listed.is_stop | listed.is_open, tables.stays, 1.0, None
    if tables.rate is not None:
        # Discounting is a way out of every state, into one more.
        drops, span = np.full(size, tables.rate), 1 / tables.rate
        if not isinstance(question.model, CTMC):
            drops, time, count = Discount.of(question.model, tables.rate, tables.stays)
            weights = weights * np.exp(-tables.rate * tables.stays)[edges.sources]
            span = 1 / drops[drops > 0].min(initial=1)
        inner = np.flatnonzero(~is_sink & (drops > 0))
        edges = edges.plus(inner, np.full(len(inner), size), 0)
        edges = edges._replace(size=size + 1, events=np.arange(len(edges.events)))
        weights, start = np.append(weights, drops[inner]), np.append(start, 0)
        is_sink = np.append(is_sink, True)
    end = absorb(edges.where(weights > 0), weights, start, is_sink)
    leaks = end.final[:size] * listed.is_open
    if question.cumulative:
        values, magnitudes = _earnings(listed.edges, tables, time, count)
        shares, error = end.time[:size], end.of_time
        stakes = _largest(question, magnitudes) * (shares.sum() if span is None else span)
    else:
        values = magnitudes = tables.of_states
        shares, error, stakes = end.final / end.final.sum(), end.of_final, np.ones(1)
    traps = np.flatnonzero(end.is_trap & question.cumulative)
    is_certain = not question.cumulative and np.all(values[shares != 0] == 1)
    with np.errstate(invalid="ignore", over="ignore"):
        return Solution(
            totals=np.ones((1, 1)) if is_certain else shares[None] @ values,
            sizes=shares[None] @ magnitudes,
            error=error * magnitudes.max(0, keepdims=True),
            stakes=stakes[None],
            lost=leaks.sum(keepdims=True),
            leaks=leaks,
            likeliest=int(shares.argmax()),
            trap=int(traps[0]) if len(traps) else None,
        )


def _at_times(
    question: Question, listed: Listed, tables: Tables, start: np.ndarray, most_seconds: float
) -> Solution:
    assert question.times is not None
    times = steps = np.asarray(question.times.ascending, float)
    is_discrete, size = not isinstance(question.model, CTMC), len(start)
    edges, owners, unit = listed.edges, np.arange(size), 1.0
    if is_discrete:
        edges, tables, owners, unit = in_phases(edges, tables, late := slack(question.model))
        steps = np.minimum(np.floor(times / unit * (1 + late)), np.ceil(times / unit))
    columns = [listed.is_open[owners, None], tables.of_states, np.abs(tables.of_states)]
    if question.cumulative:
        columns += _earnings(edges, tables, unit, 1.0)
    course = _course(
        edges,
        tables.weights,
        start=np.pad(start, (0, edges.size - size)),
        times=steps,
        columns=None if question.is_law else np.hstack(columns),
        is_discrete=is_discrete,
        most_seconds=most_seconds,
    )
    if question.is_law:
        totals = course.at
        if edges.size > size:
            totals = np.stack([np.bincount(owners, law) for law in totals])
        sizes, stakes, lost = 0, np.ones((1, 1)), totals[:, listed.is_open].sum(1)
    else:
        totals, sizes, *_ = np.split(course.at[:, 1:], len(columns) - 1, 1)
        stakes, lost = _largest(question, columns[-1])[None], course.at[:, 0]
    if question.cumulative:
        # In discrete time, part of the last stay counts too.
        rest = np.maximum(times - steps * unit, 0)[:, None]
        _, _, earned, in_size = np.split(course.until[:, 1:], 4, 1)
        totals, sizes = earned + rest * totals, in_size + rest * sizes
        stakes = stakes * times[:, None] / unit
    error = (course.absolute * (steps > 0))[:, None] * stakes + course.relative * sizes
    leaks, likeliest = course.last[:size] * listed.is_open, int(owners[course.last.argmax()])
    return Solution(totals, sizes, error, stakes, lost, leaks, likeliest, course.relative)


def _course(
    edges: Edges,
    weights: np.ndarray,
    *,
    start: np.ndarray,
    times: np.ndarray,
    columns: np.ndarray | None,
    is_discrete: bool,
    most_seconds: float,
) -> Course:
    """By the quickest method; but one that keeps tiny probabilities, if it is quick enough."""
    chain = Uniformised.of(edges, weights, is_discrete)
    seconds, steps = chain.seconds(times[-1]), (chain.rate or 1) * times[-1]
    allowed = min(seconds / 4, max(most_seconds, _STIFF))
    if seconds > SOON and not is_discrete and seconds_by_resolvent(edges, steps) <= allowed:
        with contextlib.suppress(*[SimulationError] if seconds <= most_seconds else []):
            course = by_resolvent(edges, weights, start, times, columns)
            return _with_early_times(course, chain, start, times, columns)
    if seconds > most_seconds:
        raise Unsuitable(f"solving it on {edges.size:,} states would take {steps:.0e} steps")
    return chain.course(start, times, columns)


def _with_early_times(
    course: Course, chain: Uniformised, start: np.ndarray, times: np.ndarray, columns: Any
) -> Course:
    """By powers where they are cheap: early probabilities are the likeliest to be tiny."""
    count = sum(chain.seconds_by_powers(time) < SOON / 10 for time in times)
    if not count:
        return course
    early = by_powers(chain, start, times[:count], columns)
    course.at[:count] = early.at
    if columns is not None:
        course.until[:count] = early.until
    absolute = np.where(np.arange(len(times)) < count, early.absolute, course.absolute)
    return course._replace(relative=early.relative, absolute=absolute)
