"""Searches for where a chain can be absorbed, or can run off."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..._core import states
from ..._core.status import SimulationError
from ..._core.types import State
from ..._linalg.coding import encode_stacked
from ..._linalg.edges import closed_classes
from ..._linalg.explore import Explorer
from ..._linalg.listable import known_start
from ..shared.averaging import first_state
from .probe import Probe, Row, Rows, Table

_MOST_DESCENTS = 64
# The states listed in search of a second trap: at first, and if the chain seems finite.
_NEAR, _FAR = 10_000, 500_000
_STRIDES = 4 ** np.arange(11)


class _Rays(NamedTuple):
    """Events, how many times in a row each seems able to fire, and where that leads."""

    events: Int[np.ndarray, " rays"]
    strides: Int[np.ndarray, " rays"]
    ends: Rows


def absorbing_state(probe: Probe, reached: State) -> State | None:
    """Sought by going where the chain is slower: from the initial state, if it can leave that."""
    if (last := probe.fruitless.get("descent")) and np.array_equal(
        _enabled(probe, last[0]), last[1]
    ):
        return None
    here, path = probe.row(first_state(probe.model, None)), []
    if is_stuck := not _enabled(probe, here).any():
        here = probe.row(reached)
    for _ in range(_MOST_DESCENTS):
        total = (table := probe.table(here[None])).weights.sum()
        if total == 0 and path and all(_is_open(probe, *leg) for leg in path):
            return probe.state(here)
        events, strides, ends = _rays(probe, here, table)
        totals = np.nan_to_num(probe.table(ends).weights.sum(1), nan=np.inf)
        if not len(ends) or not totals.min() < total:
            break
        best = totals.argmin()
        path.append((here, table.moves[0, events[best]], events[best], strides[best]))
        here = ends[best]
    if not is_stuck:
        # Other parameters may disable an event where this search ended.
        probe.fruitless["descent"] = here, _enabled(probe, here)
    return None


def _enabled(probe: Probe, here: Row) -> Bool[np.ndarray, " events"]:
    return probe.table(here[None]).weights[0] != 0


def other_end(probe: Probe, here: Row, starts: State | None) -> str:
    """If a run has been absorbed here, another closed class that it could have ended in."""
    if probe.table(here[None]).weights.any():
        return ""
    # Some states cannot be listed, and a fault that the run did not meet need not stop it.
    with contextlib.suppress(TypeError, ValueError, SimulationError):
        model, first = known_start(probe.model._for_listing(), None, "A search")
        starts = first.states if starts is None else jax.device_get(starts)
        explorer = Explorer(model, starts)
        search = here.tobytes(), encode_stacked(starts).tobytes()
        for cap in (_NEAR, _FAR):
            is_whole, graph = explorer.exhaust(cap), explorer.graph(explorer.expanded)
            for members in closed_classes(graph.edges):
                if (graph.rows[members[0]] != here).any():
                    other = states.describe(explorer.states(graph.numbers[members[0]]))
                    return (
                        f"a chain was absorbed at state {probe.describe(here)}, but "
                        f"one can also be trapped at state {other}, so where it ends is chance"
                    )
            last = explorer.states(explorer.expanded[-1])
            if cap == _NEAR and (is_whole or search in probe.fruitless or runs_off(probe, last)):
                return ""
        probe.fruitless[search] = None
    return ""


def runs_off(probe: Probe, state: State) -> bool:
    """Whether some event can fire a million times in a row."""
    here = probe.row(state)
    return _STRIDES[-1] in _rays(probe, here, probe.table(here[None])).strides


def _rays(probe: Probe, here: Row, table: Table) -> _Rays:
    enabled = np.flatnonzero(table.weights[0] > 0)[: max(4 * probe.batch // len(_STRIDES), 1)]
    events, strides = np.repeat(enabled, len(_STRIDES)), np.tile(_STRIDES, len(enabled))
    moves = table.moves[0, events]
    fires = _fires(probe, here + (strides[:, None] - 1) * moves, events, moves)
    kept = np.cumprod(fires.reshape(-1, len(_STRIDES)), 1).ravel() > 0
    return _Rays(events[kept], strides[kept], (here + strides[:, None] * moves)[kept])


def _is_open(probe: Probe, start: Row, move: Row, event: int, length: int) -> bool:
    strides = np.unique(np.linspace(0, length - 1, min(length, 32 * probe.batch)).round())
    return bool(_fires(probe, start + strides[:, None] * move, event, move).all())


def _fires(probe: Probe, rows: Rows, events: Any, moves: np.ndarray) -> Bool[np.ndarray, " states"]:
    table, at = probe.table(rows), (np.arange(len(rows)), events)
    return (table.weights[at] > 0) & (table.moves[at] == moves).all(1)
