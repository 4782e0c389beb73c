"""What a model's `transitions` show of the parts of its chain that a run has not seen."""

import contextlib
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._core import chain, states
from ..._core.chain import Chain, EventChain
from ..._core.checks import is_key, is_traced, is_transformed
from ..._core.status import SimulationError, warn
from ..._core.types import State
from ..._engine.arguments import Call
from ..._engine.compile import on_host
from ..._engine.kernel.control import is_harmless
from ..._linalg.coding import decode, encode_stacked
from ..._linalg.edges import closed_classes
from ..._linalg.explore import Explorer
from ..._linalg.listable import known_start
from .averaging import first_state

_BATCH, _BATCH_CELLS, _MOST_PARAMETERS = 128, 2**17, 2**16
# An event has been seen if a run would fire it this often, or if its chance is this much.
_ENOUGH, _COMMON = 30, 1e-4
# A slow event matters little if another, this many times faster, undoes it.
_SOON = 1000
# Below this chance, too few firings are blamed on the event and not on a short run.
_RARE = 1e-2
_WALK, _MOST_DESCENTS = 64, 64
# The states listed in search of a second trap: at first, and if the chain seems finite.
_NEAR, _FAR = 10_000, 500_000
_STRIDES = 4 ** np.arange(11)
# What is known of a kind of model, whatever the size of its parameters.
_EVENTS: dict[Hashable, int] = {}
_WITHOUT_TRAP: set[Hashable] = set()
_MOST_KINDS = 256
_FAR_OFF = "The interval may be far off: {}. steady_state may be able to solve it."


class _Table(NamedTuple):
    moves: np.ndarray  # (states, events, width)
    weights: np.ndarray  # (states, events). 0 for staying put, and NaN if they are invalid.
    totals: np.ndarray  # (states, 1), with staying put.


@final
class Evidence:
    """It finds nothing in a model without `transitions`, or in one too large to look into.

    Attributes:
        state: One that the run has reached lately.
    """

    def __init__(self, model: Chain, state: State):
        self.state, self._model, self._batch, self._all_fire = state, model, 0, False
        if not isinstance(model, EventChain) or is_transformed():
            return
        self._like = like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)
        call, leaves = Call.of(_tables, model)
        is_small = sum(map(np.size, leaves)) <= _MOST_PARAMETERS
        if not is_small or any(
            is_key(x) for x in jax.tree.leaves((like, leaves)) if hasattr(x, "dtype")
        ):
            return
        signs = (np.sign(x) if x.dtype.kind == "f" else x for x in map(np.asarray, leaves))
        self._kind = call, *((x.shape, x.tobytes()) for x in signs)
        if self._kind not in _EVENTS:
            if len(_EVENTS) > _MOST_KINDS:
                _EVENTS.clear(), _WITHOUT_TRAP.clear()  # pyright: ignore[reportUnusedExpression]
            _EVENTS[self._kind] = _count_events(model, like)
        if events := _EVENTS[self._kind]:
            width = sum(x.size for x in jax.tree.leaves(like))
            self._batch = min(_BATCH, _BATCH_CELLS // (events * width))

    def objection(self, steps: float) -> str:
        """Why a run of so many steps has not shown the long run, if it has not."""
        if not self._batch or is_traced(self.state):
            return ""
        here = self._row(self.state)
        table = self._table(here[None])
        if not table.weights.any():
            return ""
        if self.trap is not None:
            return (
                f"the chain can be absorbed at state {states.describe(self.trap)}, which the run "
                "has not reached. The estimate is at best the quasi-stationary mean, given no "
                "absorption; to have that, give the state a way out"
            )
        found = "" if self._all_fire else self._unfired(here, table, min(_ENOUGH / steps, _COMMON))
        self._all_fire = not found
        return found

    def warn(self, steps: Any, of_slopes: bool = False) -> None:
        """`of_slopes` is for derivatives in the model's parameters."""
        if not self._batch or is_traced(self.state):
            return
        if why := self.objection(steps := max(float(steps), 1)):
            warn(_FAR_OFF.format(why))
        elif of_slopes and (why := self._unfelt(steps)):
            warn(
                f"The interval of a derivative may be far off: {why}. Run for many times that "
                "long, or pass truncation and num_paths in place of num_cycles."
            )

    def warn_if_absorbed(self, stderr: Any, batches: int, starts: State | None) -> None:
        """For chains of so many batches each, from stacked starts or else the model's own."""
        if not self._batch or is_traced((self.state, stderr)):
            return
        # If each chain is one batch and they differ, the error bar counts where they end.
        is_counted = batches == 1 and any(map(np.any, jax.device_get(jax.tree.leaves(stderr))))
        if not is_counted and (why := self._other_end(starts)):
            warn(_FAR_OFF.format(why))

    def _other_end(self, starts: State | None) -> str:
        """If the run has been absorbed, another closed class that it could have ended in."""
        if self._table(self._row(self.state)[None]).weights.any():
            return ""
        # Some states cannot be listed, and a fault that the run did not meet need not stop it.
        with contextlib.suppress(TypeError, ValueError, SimulationError):
            model, first = known_start(self._model._for_listing(), None, "A search")  # pyright: ignore[reportAttributeAccessIssue]
            starts = first.states if starts is None else jax.device_get(starts)
            explorer, here = Explorer(model, starts), self._row(self.state)
            asked = self._kind, here.tobytes(), encode_stacked(starts).tobytes()
            for cap in (_NEAR, _FAR):
                is_whole, graph = explorer.exhaust(cap), explorer.graph(explorer.expanded)
                for members in closed_classes(graph.edges):
                    if (graph.rows[members[0]] != here).any():
                        other = states.describe(explorer.states(graph.numbers[members[0]]))
                        return (
                            f"a chain was absorbed at state {states.describe(self.state)}, but "
                            f"one can also be trapped at state {other}, so where it ends is chance"
                        )
                last = explorer.states(explorer.expanded[-1])
                if cap == _NEAR and (is_whole or asked in _WITHOUT_TRAP or self.is_unbounded(last)):
                    return ""
            _WITHOUT_TRAP.add(asked)
        return ""

    @functools.cached_property
    def trap(self) -> State | None:
        """An absorbing state, sought from the initial one by going where the chain is slower."""
        if not self._batch or self._kind in _WITHOUT_TRAP:
            return None
        here, path = self._row(first_state(self._model, None)), []
        for _ in range(_MOST_DESCENTS):
            total = (table := self._table(here[None])).weights.sum()
            if total == 0 and path and all(self._is_open(*leg) for leg in path):
                return decode(here, self._like)
            events, strides, ends = self._rays(here, table)
            totals = np.nan_to_num(self._table(ends).weights.sum(1), nan=np.inf)
            if not len(ends) or not totals.min() < total:
                break
            best = totals.argmin()
            path.append((here, table.moves[0, events[best]], events[best], strides[best]))
            here = ends[best]
        _WITHOUT_TRAP.add(self._kind)
        return None

    def is_unbounded(self, state: State) -> bool:
        """Whether some event can fire a million times in a row."""
        if not self._batch:
            return False
        here = self._row(state)
        return _STRIDES[-1] in self._rays(here, self._table(here[None]))[1]

    def _rays(self, here: np.ndarray, table: _Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Events, how many times in a row each seems able to fire, and where that leads."""
        enabled = np.flatnonzero(table.weights[0] > 0)[: max(4 * self._batch // len(_STRIDES), 1)]
        events, strides = np.repeat(enabled, len(_STRIDES)), np.tile(_STRIDES, len(enabled))
        moves = table.moves[0, events]
        fires = self._fires(here + (strides[:, None] - 1) * moves, events, moves)
        kept = np.cumprod(fires.reshape(-1, len(_STRIDES)), 1).ravel() > 0
        return events[kept], strides[kept], (here + strides[:, None] * moves)[kept]

    def _is_open(self, start: np.ndarray, move: np.ndarray, event: int, length: int) -> bool:
        strides = np.unique(np.linspace(0, length - 1, min(length, 32 * self._batch)).round())
        return bool(self._fires(start + strides[:, None] * move, event, move).all())

    def _fires(self, rows: np.ndarray, events: Any, moves: np.ndarray) -> np.ndarray:
        table, at = self._table(rows), (np.arange(len(rows)), events)
        return (table.weights[at] > 0) & (table.moves[at] == moves).all(1)

    def _unfired(self, here: np.ndarray, table: _Table, least: float) -> str:
        """A slow event near this state whose move the fast ones cannot undo."""
        is_fast = table.weights[0] >= least * table.totals[0]
        rows = np.vstack([here, here + table.moves[0, is_fast]])[: self._batch]
        table = self._table(rows)
        sources, events = np.nonzero((table.weights > 0) & (table.weights < least * table.totals))
        if not len(events):
            return ""
        from scipy import optimize

        moves = table.moves[sources, events]
        # Against this state's rates: where nothing else can happen, the slowest event is next.
        slowest = max(least * table.totals[0, 0], _SOON * table.weights[sources, events].max())
        fast = self._fast_moves(np.vstack([rows[sources] + moves, here])[-self._batch :], slowest)
        for at in np.unique(moves, axis=0, return_index=True)[1][: self._batch]:
            if optimize.nnls(fast.T, -moves[at])[1] > 1e-6 * np.abs(moves[at]).max():
                chance = table.weights[sources[at], events[at]] / table.totals[sources[at], 0]
                where = states.describe(decode(rows[sources[at]], self._like))
                return (
                    f"event {events[at]} is enabled at state {where}, but fires only once in "
                    f"{1 / chance:.1e} steps, and no faster event undoes it. Run for many times "
                    "that long, or slow down or average out the fast events"
                )
        return ""

    def _unfelt(self, steps: float) -> str:
        """A rare event that carries a parameter's score. Being soon undone does not excuse it."""
        rows, shares = self._visited()
        table = self._table(rows)
        with np.errstate(all="ignore"):
            chances = table.weights / table.totals
            if not (is_rare := (chances > 0) & (chances < _RARE)).any():
                return ""
            batch = decode(np.resize(rows, (self._batch, rows.shape[1])), self._like)
            slopes = on_host(_weight_slopes, self._model, batch)[: len(rows)]
            flows = (shares[:, None] * chances)[..., None]
            scores = np.where(flows > 0, np.abs(slopes) / table.weights[..., None], 0)
            squares = flows * scores**2
            # The effective number of firings that each parameter's score rests on.
            counts = steps * (flows * scores).sum((0, 1)) ** 2 / squares.sum((0, 1))
        for parameter in np.flatnonzero(counts < _ENOUGH):
            at = np.unravel_index(squares[..., parameter].argmax(), chances.shape)
            if is_rare[at]:
                where = states.describe(decode(rows[at[0]], self._like))
                return (
                    f"a parameter sets the rate of event {at[1]} at state {where}, which fires "
                    f"only once in about {steps / counts[parameter]:.0e} steps"
                )
        return ""

    def _visited(self) -> tuple[np.ndarray, np.ndarray]:
        """The commonest states on short paths from this one, and their shares of the steps."""
        paths, generator = (
            [np.tile(self._row(self.state), (self._batch, 1))],
            np.random.default_rng(0),
        )
        for _ in range(_WALK // 4):
            table = self._table(paths[-1])
            bids = table.weights / generator.exponential(size=table.weights.shape)
            moves = table.moves[np.arange(self._batch), bids.argmax(1)]
            paths.append(paths[-1] + np.where((bids > 0).any(1, keepdims=True), moves, 0))
        rows, counts = np.unique(np.vstack(paths), axis=0, return_counts=True)
        kept = np.argsort(-counts, kind="stable")[: self._batch]
        return rows[kept], counts[kept] / counts[kept].sum()

    def _fast_moves(self, walkers: np.ndarray, slowest: float) -> np.ndarray:
        """Those that short walks from these states have on offer."""
        found, generator = np.zeros_like(walkers[:1]), np.random.default_rng(0)
        for _ in range(_WALK):
            table = self._table(walkers)
            is_fast = table.weights >= slowest
            found = np.unique(np.vstack([found, table.moves[is_fast]]), axis=0)
            taken = np.argmax(is_fast * generator.random(is_fast.shape), 1)
            walkers = (
                walkers
                + np.any(is_fast, 1, keepdims=True) * table.moves[np.arange(len(taken)), taken]
            )
        return found

    def _row(self, state: State) -> np.ndarray:
        return encode_stacked(jax.tree.map(lambda x: np.asarray(x, float)[None], state))[0]

    def _table(self, rows: np.ndarray) -> _Table:
        count, parts = math.ceil(max(len(rows), 1) / self._batch), []
        with np.errstate(all="ignore"):
            for batch in np.resize(rows, (count, self._batch, rows.shape[1])):
                following, weights, valid = on_host(_tables, self._model, decode(batch, self._like))
                leaves = [x.reshape(*weights.shape, -1) for x in jax.tree.leaves(following)]
                moves = np.concatenate(leaves, 2, dtype=float) - batch[:, None]
                weights = np.where(valid[:, None], weights.astype(float), np.nan)
                parts.append((moves, weights * moves.any(2), weights.sum(1, keepdims=True)))
        return _Table(*(np.concatenate(x)[: len(rows)] for x in zip(*parts, strict=True)))


def _tables(model: EventChain, stacked: State) -> tuple[State, Array, Array]:
    following, weights = jax.vmap(functools.partial(chain.event_table, model))(stacked)
    return following, weights, jax.vmap(functools.partial(chain.valid_weights, model))(weights)


def _weight_slopes(model: EventChain, stacked: State) -> Float[Array, "states events parameters"]:
    parameters, rest = eqx.partition(model, eqx.is_inexact_array)
    flat, unflatten = ravel_pytree(parameters)
    return jax.jacfwd(lambda x: _tables(eqx.combine(unflatten(x), rest), stacked)[1])(flat)


def _count_events(model: EventChain, like: State) -> int:
    """0 if `transitions` could hang or raise in a state that the chain never reaches."""
    program = jax.make_jaxpr(lambda x: chain.event_table(model._for_listing(), x))(like)
    return program.out_avals[-1].size if is_harmless(program.eqns) else 0  # pyright: ignore[reportAttributeAccessIssue]
