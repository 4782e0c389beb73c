"""Lists the states that a model can reach, many at a time."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import chain, states
from .._core.chain import CTMC, EventChain
from .._core.originals import in_full
from .._core.states import one_like
from .._core.status import SimulationError, Status
from .._core.types import State
from .._engine import deadline
from .._engine.compile import on_host
from .._engine.faults import describe_invalid_weights, describe_own_fault
from .._engine.functions import TracedFunction
from .._engine.jaxprs import at_any_depth
from .arrays import at_each
from .coding import check_integer, decode, encode, encode_stacked
from .edges import Edges
from .listable import concrete
from .numbering import Column, Numbering

_BATCH, _MAX_BATCH_CELLS = 1024, 2**20
# A search with this many batches waiting takes them at once.
_AMPLE = 8
_UNSEEN = -1


class TooManyStates(ValueError):
    """A search passed its cap."""


class Graph(NamedTuple):
    """Inner states in sorted order, then the exits that they lead to; and the enabled events."""

    numbers: np.ndarray  # The explorer's number for each state.
    rows: np.ndarray  # (states, width)
    edges: Edges
    events: np.ndarray  # Each edge's row in the model's `transitions`.
    weights: np.ndarray  # Of each edge.
    paces: np.ndarray  # For each inner state, what turns its weights into rates.

    @property
    def rates(self) -> np.ndarray:
        return self.weights * self.paces[self.edges.sources]


class _Events(NamedTuple):
    """Of each of some states."""

    rows: Any  # Its next states.
    admitted: Any  # Whether each of those is.
    weights: Any
    pace: Any  # NaN if the weights are invalid.


@final
class Explorer:
    """Numbers states as it meets them, and remembers their events.

    Args:
        starts: Stacked states.
        admits: A predicate on states. Those that fail it are met but never left.
        in_float64: Whether to use the parameters as the user gave them, whatever JAX's mode.

    Attributes:
        starts: Their numbers.
        num_events: The rows of the model's `transitions`.
    """

    def __init__(
        self,
        model: EventChain,
        starts: State,
        admits: Callable[[State], Any] | None = None,
        in_float64: bool = False,
    ):
        check_integer(starts)
        self._model, self._admits = model, admits
        self.like = like = one_like(starts)
        self.num_events = jax.eval_shape(lambda x: chain.event_table(model, x)[1], like).size
        self.width = sum(x.size for x in jax.tree.leaves(like))
        self._batch = min(_BATCH, max(_MAX_BATCH_CELLS // (self.num_events * self.width), 1))
        self._is_x64 = jnp.result_type(float) == jnp.float64
        self._dtype = np.result_type(np.int32, *(x.dtype for x in jax.tree.leaves(like)))
        self._events = self._trace(model, in_float64 and self._is_x64)
        if in_float64 and not self._is_x64:
            # Code that fixes its own dtypes may not run in float64.
            with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
                self._events, self._is_x64 = self._trace(in_full(model), True), True

        self._numbering = Numbering(self._dtype, self.width)
        self._parents, self._admitted = Column(np.int32), Column(bool)
        self._firsts, self._counts, self._paces = Column(int), Column(np.int32), Column(float)
        self._targets, self._kinds = Column(np.int32), Column(np.int32)
        self._weights = Column(float)
        self.starts, self._next, self._num_expanded = self.number(starts), 0, 0

    def number(self, states: State) -> np.ndarray:
        """Of stacked states, which need not have been met."""
        rows = encode_stacked(states).astype(self._dtype)
        admitted = np.ones(len(rows), bool)
        if self._admits is not None:
            admitted = on_host(at_each, self._admits, states)
        return self._meet(rows, admitted, np.full(len(rows), _UNSEEN))

    def states(self, numbers: Any) -> State:
        return decode(self._numbering.rows[numbers], self.like)

    @property
    def expanded(self) -> np.ndarray:
        """The states whose events are known."""
        return np.flatnonzero(self._firsts.values != _UNSEEN)

    def exhaust(self, cap: int, most_batches: float = math.inf) -> bool:
        """Find the events of all admitted states, unless they are over `cap`. Says if it did."""
        while self._next < len(self._firsts.values) and self._num_expanded <= cap:
            if (most_batches := most_batches - 1) < 0:
                return False
            is_ample = len(self._firsts.values) - self._num_expanded >= _AMPLE * self._batch
            size = self._batch * (_AMPLE if is_ample and self._num_expanded > 4 * _BATCH else 1)
            window = slice(self._next, self._next + 4 * size)
            is_waiting = (self._firsts.values[window] == _UNSEEN) & self._admitted.values[window]
            waiting = np.flatnonzero(is_waiting) + self._next
            self._next = waiting[size] if len(waiting) > size else self._next + len(is_waiting)
            if len(waiting):
                self._check(self._expand(waiting[:size], size))
        return self._num_expanded <= cap

    def search(self, sources: Any, limit: int, avoided: Any = ()) -> list[int]:
        """Up to `limit` admitted states within reach of `sources`, nearest first."""
        found = list(dict.fromkeys(np.asarray(sources).tolist()))
        seen = {*found, *np.asarray(avoided).tolist()}
        for place, number in enumerate(found):
            if place == limit:
                break
            if self._firsts.values[number] == _UNSEEN:
                waiting = np.array(found[place : min(place + self._batch, limit)])
                self._expand(waiting[self._firsts.values[waiting] == _UNSEEN], self._batch)
            first, count = self._firsts.values[number], self._counts.values[number]
            for target in self._targets.values[first : first + count].tolist():
                if target not in seen and self._admitted.values[target]:
                    seen.add(target)
                    found.append(target)
        self._check(np.array(found[:limit], int))
        return found[:limit]

    def whole_graph(self, cap: int, too_many: str) -> Graph:
        """The graph on all admitted states within reach. More than `cap` is that error."""
        if not self.exhaust(cap):
            raise TooManyStates(too_many)
        return self.graph(self.expanded)

    def graph(self, numbers: Any) -> Graph:
        """The graph on some of the states whose events are known."""
        inner = self._sorted(np.asarray(numbers, int))
        counts = self._counts.values[inner]
        sources = np.repeat(np.arange(len(inner), dtype=np.int32), counts)
        places = np.arange(len(sources))
        stored = places + (self._firsts.values[inner] - (np.cumsum(counts) - counts))[sources]
        targets, is_exit = self._targets.values[stored], np.zeros(len(self._firsts.values), bool)
        is_exit[targets], is_exit[inner] = True, False
        order = np.concatenate([inner, self._sorted(np.flatnonzero(is_exit))])
        renumbered = np.empty(len(is_exit), np.int32)
        renumbered[order] = np.arange(len(order))
        return Graph(
            order,
            self._numbering.rows[order],
            Edges(len(inner), sources, renumbered[targets], places),
            self._kinds.values[stored],
            self._weights.values[stored],
            self._paces.values[inner],
        )

    def _trace(self, model: EventChain, in_float64: bool) -> TracedFunction:
        """Tracing it here finds the parameters that the model closes over."""
        row = jax.ShapeDtypeStruct((self.width,), jax.dtypes.canonicalize_dtype(self._dtype))
        events = functools.partial(_events, model, self.like, self._admits)
        traced = TracedFunction(events, row, sources=[type(model)])
        if in_float64 and _has_float32(traced._code.jaxpr):
            events = functools.partial(events, is_refined=True)
            traced = TracedFunction(events, row, sources=[type(model)])
        return concrete(traced, "A search")

    def _sorted(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[np.lexsort(self._numbering.rows[numbers].T[::-1])]

    def _check(self, numbers: np.ndarray) -> None:
        for number in numbers[np.isnan(self._paces.values[numbers])]:
            model, state, status = self._model, self.states(number), Status.INVALID_TRANSITIONS
            message = describe_own_fault(model, state, status)
            raise SimulationError(message or describe_invalid_weights(model, state), status)

    def _expand(self, numbers: np.ndarray, size: int) -> np.ndarray:
        """Find the events of these states, and of some further along the same lines: all those.

        Without the lines, a one-dimensional chain would cost a call for each state.
        """
        deadline.check()
        rows, count = self._numbering.rows[numbers], len(numbers)
        headings = rows - self._numbering.rows[self._parents.values[numbers]]
        turns, origins = np.divmod(np.arange(size, dtype=self._dtype), count)
        batch = rows[origins] + turns[:, None] * headings[origins]
        with jax.enable_x64(self._is_x64):
            events = on_host(at_each, self._events, batch)

        length = min(size // count, max(self._num_expanded // count, 2))
        before = slice((length - 1) * count)
        leads_on = (events.rows[before] == batch[count : length * count, None]).all(-1)
        leads_on &= (events.weights[before] > 0) & events.admitted[before]
        along = np.flatnonzero(np.cumprod(leads_on.any(1).reshape(-1, count), 0))
        further = self._meet(batch[along + count], np.ones(len(along), bool), along * 0 + _UNSEEN)
        places = np.append(np.arange(count), along + count)
        numbers, distinct = np.unique(np.append(numbers, further), return_index=True)
        is_new = self._firsts.values[numbers] == _UNSEEN
        numbers, places = numbers[is_new], places[distinct[is_new]]

        sources, kinds = np.nonzero(events.weights[places] > 0)
        edges, counts = (places[sources], kinds), np.bincount(sources, minlength=len(numbers))
        self._firsts.values[numbers] = len(self._targets.values) + np.cumsum(counts) - counts
        self._counts.values[numbers], self._paces.values[numbers] = counts, events.pace[places]
        targets = self._meet(events.rows[edges], events.admitted[edges], numbers[sources])
        self._targets.extend(targets)
        self._kinds.extend(kinds)
        self._weights.extend(events.weights[edges])
        self._num_expanded += len(numbers)
        return numbers

    def _meet(self, rows: np.ndarray, admitted: np.ndarray, parents: np.ndarray) -> np.ndarray:
        numbers, new = self._numbering.add(rows)
        self._parents.extend(np.where(parents == _UNSEEN, numbers, parents)[new])
        self._admitted.extend(admitted[new])
        for column in (self._firsts, self._counts, self._paces):
            column.extend(np.full(len(new), _UNSEEN))
        return numbers


def _events(
    model: EventChain, like: State, admits: Any, row: Array, is_refined: bool = False
) -> _Events:
    state = decode(row, like)
    next_states, weights = model.transitions(state)
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(structure.flatten_up_to(states.stacked(next_states, like)), leaves, strict=True)
    next_states = structure.unflatten(jnp.asarray(x).astype(y.dtype) for x, y in pairs)
    weights = jnp.asarray(weights, float)
    pace = _pace(model, state, weights)
    if is_refined:
        weights = refined(weights, lambda model, x: model.transitions(x)[1], model, state)
        pace = refined(pace, lambda model, x: _pace(model, x, weights), model, state)
    admitted = jnp.ones(len(weights), bool) if admits is None else jax.vmap(admits)(next_states)
    # A holding time that is negative shows as one of 0 does.
    pace = jnp.nan_to_num(pace, nan=jnp.inf, posinf=jnp.inf)
    pace = jnp.where(chain.valid_weights(model, weights), pace, jnp.nan)
    return _Events(jax.vmap(encode)(next_states).astype(row.dtype), admitted, weights, pace)


def _has_float32(jaxpr: Any) -> bool:
    results = (x for equation in at_any_depth(jaxpr.eqns) for x in equation.outvars)
    return any(getattr(x.aval, "dtype", None) == np.float32 for x in results)


def refined(values: Array, function: Callable[..., Any], *arguments: Any) -> Array:
    """`values`, which `function` gave, found again from 64-bit integers.

    Even in 64-bit mode, JAX divides a narrower integer, or takes its root, in float32.
    """

    def widen(x: Any) -> Any:
        return x.astype(np.int64) if eqx.is_array(x) and jnp.issubdtype(x.dtype, np.integer) else x

    # Code that fixes its own dtypes may warn of wider ones, or not run with them.
    with contextlib.suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
        wide = jnp.asarray(function(*jax.tree.map(widen, arguments)), float)
        # Only rounding may change: not which events are enabled, nor an integer's wrapping.
        is_close = (values > 0) & (wide > 0) & (abs(wide - values) <= 0.01 * values.sum())
        return jnp.where(is_close, wide, values)
    return values


def _pace(model: EventChain, state: State, weights: Array) -> Array:
    """A discrete-time chain has the long-run law of a continuous one with these rates a weight."""
    if isinstance(model, CTMC):
        return jnp.ones(())
    return 1 / (jnp.sum(weights) * chain.checked_holding_time(model, state))


def event_rates(model: EventChain, state: State) -> tuple[State, Array]:
    """The next states and their rates, which are NaN if the weights are invalid."""
    next_states, weights = chain.event_table(model, state)
    rates = jnp.where(chain.valid_weights(model, weights), weights, jnp.nan)
    return next_states, rates * _pace(model, state, weights)
