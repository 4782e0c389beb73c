"""The states that a question's paths can reach, and the numbers that go with them."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._core import chain, states
from ..._core.chain import CTMC, StartLaw
from ..._core.status import SimulationError, Status
from ..._core.types import State
from ..._engine.compile import on_host
from ..._engine.functions import TracedFunction
from ..._linalg.arrays import at_each, widened
from ..._linalg.edges import Edges, distances, earliest_arrivals
from ..._linalg.explore import Explorer
from ..exact.distribution import Listing, looks_infinite
from ..shared.times import slack
from .question import DIVERGES, Question

_NEAR, _FIRST_SET = 1024, 256
# A chain that may be finite is listed whole, up to this many numbers and calls for each state
# that is allowed.
_CELLS_A_STATE, _BATCHES_A_STATE = 128, 1 / 200
# The set grows past those states at its edge that take this share of what the likeliest does.
_URGENT = 1e-16


class Listed(NamedTuple):
    """A finite chain. No edge leaves a state that stops a path, or that lies at the open edge."""

    states: State
    edges: Edges
    events: Int[np.ndarray, " edges"]  # Each one's place in `transitions`, or in the matrix.
    weights: Float[np.ndarray, " edges"]
    starts: Int[np.ndarray, " starts"]  # Where they stand, or 0 for one of no chance.
    is_stop: Bool[np.ndarray, " states"]
    is_open: Bool[np.ndarray, " states"]
    numbers: Int[np.ndarray, " states"]  # The explorer's, or the matrix's.


class Tables(NamedTuple):
    """All that an exact answer depends on smoothly."""

    weights: Float[Any, " edges"]
    chances: Float[Any, " starts"]
    rate: Any
    stays: Float[Any, " states"]  # 1 for a `CTMC`.
    of_states: Float[Any, "states columns"]
    of_edges: Float[Any, "edges columns"] | None


def rewards(question: Question, listed: Listed) -> Tables:
    """In JAX, and with the weights as they were listed."""
    model, zero, one = question.model, jnp.zeros(()), jnp.ones(())
    stays, of_edges = jnp.ones(len(listed.is_stop)), None
    if not isinstance(model, CTMC):
        stays = jax.vmap(lambda x: chain.checked_holding_time(model, x))(listed.states)
    of_states = jax.vmap(lambda x: question.amounts(x, x, one, zero))(listed.states)
    if question.sees_transitions:
        ends = (jax.tree.map(lambda x, at=at: x[at], listed.states) for at in listed.edges[1:3])
        of_edges = jax.vmap(lambda x, y: question.amounts(x, y, zero, one))(*ends)
    if question.cumulative:
        of_states = jnp.where(listed.is_stop[:, None], 0, of_states)
    stays = jnp.where(listed.is_stop, 1, stays)
    return Tables(None, None, None, stays, of_states, of_edges)


def traced_tables(question: Question, listed: Listed) -> Tables:
    """In JAX, to be differentiated."""
    model: Any = question.model
    if (matrix := model._matrix()) is not None:
        weights = jnp.asarray(matrix[3])[listed.events]
    else:
        weights = jax.vmap(lambda x: chain.event_table(model, x)[1])(listed.states)
        weights = weights[listed.edges.sources, listed.events]
    chances = jnp.asarray(question.starts.probabilities, float)
    return rewards(question, listed)._replace(weights=weights, chances=chances, rate=question.rate)


def tabulate(question: Question, listed: Listed) -> Tables:
    """In NumPy's float64."""
    tables = widened(on_host(rewards, question, bare(listed, question.sees_transitions)))
    for place in np.flatnonzero(~np.isfinite(tables.stays))[:1]:
        raise SimulationError(
            f"{type(question.model).__name__}.holding_time is negative, infinite or NaN at state "
            f"{describe(listed, place)}. It must be finite and at least 0.",
            Status.INVALID_HOLDING_TIME,
        )
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(tables)):
        tables = without_late_faults(question, listed, tables.stays, tables)
        _check_rewards(question, listed, tables)
    chances = np.asarray(question.starts.probabilities, float)
    rate = None if question.rate is None else np.asarray(question.rate, float)
    return tables._replace(weights=listed.weights, chances=chances, rate=rate)


def without_late_faults(question: Question, listed: Listed, stays: Any, tables: Tables) -> Tables:
    """With 0 for each reward, or slope of one, that is not finite but lies beyond the horizon."""
    if question.times is None:
        return tables
    edges, last = listed.edges, question.times.ascending[-1]
    if isinstance(question.model, CTMC):
        last = np.inf if last else 0  # Any time above 0 allows any number of transitions.
    starts = listed.starts[np.asarray(question.starts.probabilities) > 0]
    arrivals = earliest_arrivals(edges, starts, stays)
    early, late = last * (1 - slack(question.model)), last * (1 + slack(question.model))
    is_read = arrivals < early if question.cumulative else arrivals <= late

    def cleared(table: Any, counts: np.ndarray) -> Any:
        return None if table is None else np.where(np.isfinite(table.T) | counts, table.T, 0).T

    return tables._replace(
        of_states=cleared(tables.of_states, is_read),
        of_edges=cleared(tables.of_edges, (arrivals + stays <= late)[edges.sources]),
    )


def _check_rewards(question: Question, listed: Listed, tables: Tables) -> None:
    is_faulty = ~np.isfinite(tables.of_states).all(1)
    if tables.of_edges is not None:
        is_faulty[listed.edges.sources[~np.isfinite(tables.of_edges).all(1)]] = True
    for place in np.flatnonzero(is_faulty)[:1]:
        where = "on leaving" if np.isfinite(tables.of_states[place]).all() else "at"
        advice = "Look for a division by zero, or the logarithm of zero."
        if question.rate is not None:
            advice = DIVERGES
        elif question.times is not None and isinstance(question.model, CTMC):
            advice += " In continuous time, even a distant state has a chance at any time above 0."
        raise SimulationError(
            f"The reward is NaN or infinite {where} state {describe(listed, place)}, which the "
            f"chain can reach. {advice}",
            Status.NOT_FINITE,
        )


def bare(listed: Listed, with_edges: bool = True) -> Listed:
    """What code in JAX reads of it."""
    edges, events = (listed.edges, listed.events) if with_edges else (None, None)
    return listed._replace(edges=edges, events=events, weights=None, starts=None, numbers=None)


def describe(listed: Listed, place: Any) -> str:
    return states.describe(jax.tree.map(lambda x: x[place], listed.states))


def of_matrix(question: Question, matrix: Any) -> Listed:
    """Rows out of reach are kept only for a law, which has an entry for each."""
    first = StartLaw(*jax.device_get(question.starts))
    rows, edges, rates, start = Listing.of_matrix(question.model, matrix, first)  # pyright: ignore[reportArgumentType]
    is_stop, kept = _are_stops(question, rows), rows
    edges = edges.where(~is_stop[edges.sources])
    if not question.is_law:
        kept = np.flatnonzero(distances(edges, np.flatnonzero(start)) >= 0)
        edges = edges.among(kept)
    return Listed(
        states=rows[kept],
        edges=edges._replace(events=np.arange(len(edges.events))),
        events=edges.events,
        weights=rates[edges.events],
        starts=np.searchsorted(kept, first.states) * (first.probabilities > 0),
        is_stop=is_stop[kept],
        is_open=np.zeros(len(kept), bool),
        numbers=kept,
    )


@final
class Lister:
    """Lists a model by its `transitions`: whole, or on a set that grows where mass leaks out."""

    def __init__(self, question: Question):
        model: Any = question.model
        self._question, self._model = question, model._for_listing()
        self._is_start = np.asarray(question.starts.probabilities) > 0
        starts = jax.tree.map(lambda x: np.asarray(x)[self._is_start], question.starts.states)
        admits = None if question.stops is None else jax.tree_util.Partial(_goes_on, question.stops)
        self._explorer = Explorer(self._model, starts, admits, in_float64=True)
        self._sources = np.unique(self._explorer.starts[~_are_stops(question, starts)])

    def whole(self, max_states: int, is_forced: bool) -> Listed | None:
        explorer = self._explorer
        if explorer.exhaust(min(_NEAR, max_states)):
            return self._on(explorer.expanded)
        cells = 1 if is_forced else max(explorer.num_events * explorer.width / _CELLS_A_STATE, 1)
        cap, batches = int(max_states / cells), max(max_states * _BATCHES_A_STATE, 100)
        if looks_infinite(self._model, explorer) or not explorer.exhaust(cap, batches):
            return None
        return self._on(explorer.expanded)

    def first(self, max_states: int) -> Listed:
        size = max(min(len(self._sources) + _FIRST_SET, max_states), len(self._sources))
        return self._on(self._explorer.search(self._sources, size))

    def grown(self, listed: Listed, leaks: Float[np.ndarray, " states"], room: int) -> Listed:
        """With up to about `room` more states."""
        members = listed.numbers[~(listed.is_open | listed.is_stop)]
        exits, leaks = listed.numbers[listed.is_open], leaks[listed.is_open]
        order = np.argsort(-leaks, kind="stable")
        urgent = exits[order[leaks[order] >= _URGENT * leaks.max()]]
        added = self._explorer.search(urgent, room * 7 // 8 + 1, members)
        # A rare target may lie in any direction.
        others = self._explorer.search(exits[order[len(urgent) :]], room // 8, members)
        return self._on(np.unique(np.concatenate([members, added, others]).astype(int)))

    def _on(self, members: Any) -> Listed:
        explorer = self._explorer
        graph = explorer.graph(members)
        numbers = np.append(graph.numbers, np.setdiff1d(explorer.starts, graph.numbers))
        places = np.zeros(numbers.max() + 1, int)
        places[numbers] = np.arange(len(numbers))
        starts = np.zeros(len(self._is_start), int)
        starts[self._is_start] = places[explorer.starts]
        listed = explorer.states(numbers)
        is_stop = _are_stops(self._question, listed)
        return Listed(
            states=listed,
            edges=graph.edges._replace(size=len(numbers)),
            events=graph.events,
            weights=graph.weights,
            starts=starts,
            is_stop=is_stop,
            is_open=(np.arange(len(numbers)) >= graph.edges.size) & ~is_stop,
            numbers=numbers,
        )


def _goes_on(stops: TracedFunction, state: State) -> Any:
    return ~stops(state)


def _are_stops(question: Question, stacked: State) -> np.ndarray:
    if question.stops is None:
        return np.zeros(len(jax.tree.leaves(stacked)[0]), bool)
    return on_host(at_each, question.stops, stacked)
