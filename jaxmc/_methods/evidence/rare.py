"""Searches for events that matter, but that a run is too short to have fired."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from .probe import Probe, Row, Rows, Table

# An event has been seen if a run would fire it this often, or if its chance is this much.
_ENOUGH, _COMMON = 30, 1e-4
# A slow event matters little if another, this many times faster, undoes it.
_SOON = 1000
# Below this chance, too few firings are blamed on the event and not on a short run.
_RARE = 1e-2
_WALK, _AHEAD = 64, (4, 16, 64)

Mask = Bool[np.ndarray, "states events"]
# Of some events in these states, those that the run can only know by firing them.
Sampled = Callable[[Rows, Mask], Mask]


def unfired(probe: Probe, here: Row, steps: float, sampled: Sampled) -> str:
    """A slow event that the fast ones cannot undo, in a state that is soon reached from this."""
    least, table = min(_ENOUGH / steps, _COMMON), probe.table(here[None])
    # Against this state's rates: where nothing else can happen, the slowest event is next.
    slowest = least * table.totals[0, 0]
    moves = table.moves[0, table.weights[0] >= slowest]

    def slow(table: Table) -> Mask:
        return (table.weights > 0) & (table.weights < least * table.totals)

    def lasting(rows: Rows, length: int) -> str:
        """Among these states' events, by walks of this length from where they lead."""
        table = probe.table(rows)
        if not (is_slow := slow(table)).any():
            return ""
        from scipy import optimize

        sources, events = np.nonzero(sampled(rows, is_slow))
        moves, weights = table.moves[sources, events], table.weights[sources, events]
        ends = np.vstack([rows[sources] + moves, here])[-probe.batch :]
        fast = _fast_moves(probe, ends, max(slowest, _SOON * weights.max(initial=0)), length)
        for at in np.unique(moves, axis=0, return_index=True)[1][: probe.batch]:
            if optimize.nnls(fast.T, -moves[at])[1] > 1e-6 * np.abs(moves[at]).max():
                return (
                    f"event {events[at]} is enabled at state {probe.describe(rows[sources[at]])}, "
                    f"but fires only once in {table.totals[sources[at], 0] / weights[at]:.1e} "
                    "steps, and no faster event undoes it. Run for many times that long, or slow "
                    "down or average out the fast events"
                )
        return ""

    near = np.vstack([here, here + moves])[: probe.batch]
    ahead = np.vstack([here + stride * moves for stride in _AHEAD])[: 2 * probe.batch]
    # Walks take too long for every call, so they wait for a sign along straight lines.
    if not lasting(np.vstack([ahead, near]), 2):
        return ""
    walk = probe.walk(np.tile(here, (probe.batch, 1)), lambda weights: weights)
    met = np.vstack([x[slow(own).any(1)] for x, own in itertools.islice(walk, 2 * _WALK)])
    met = met[np.sort(np.unique(met, axis=0, return_index=True)[1])]
    return lasting(np.vstack([near, met])[: 4 * probe.batch], _WALK)


def unfelt(probe: Probe, here: Row, steps: float) -> str:
    """A rare event that carries a parameter's score. Being soon undone does not excuse it."""
    rows, shares = _visited(probe, here)
    table = probe.table(rows)
    with np.errstate(all="ignore"):
        chances = table.weights / table.totals
        if not (is_rare := (chances > 0) & (chances < _RARE)).any():
            return ""
        flows = (shares[:, None] * chances)[..., None]
        scores = np.where(flows > 0, np.abs(probe.slopes(rows)) / table.weights[..., None], 0)
        squares = flows * scores**2
        # The effective number of firings that each parameter's score rests on.
        counts = steps * (flows * scores).sum((0, 1)) ** 2 / squares.sum((0, 1))
    for parameter in np.flatnonzero(counts < _ENOUGH):
        at = np.unravel_index(squares[..., parameter].argmax(), chances.shape)
        if is_rare[at]:
            return (
                f"a parameter sets the rate of event {at[1]} at state "
                f"{probe.describe(rows[at[0]])}, which fires only once in about "
                f"{steps / counts[parameter]:.0e} steps"
            )
    return ""


def _visited(probe: Probe, here: Row) -> tuple[Rows, Float[np.ndarray, " states"]]:
    """The commonest states on short paths from this one, and their shares of the steps."""
    walk = probe.walk(np.tile(here, (probe.batch, 1)), lambda weights: weights)
    paths = np.vstack([rows for rows, _ in itertools.islice(walk, _WALK // 4 + 1)])
    rows, counts = np.unique(paths, axis=0, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[: probe.batch]
    return rows[kept], counts[kept] / counts[kept].sum()


def _fast_moves(probe: Probe, walkers: Rows, slowest: float, length: int) -> Rows:
    """Those that short walks from these states have on offer."""
    found = np.zeros_like(walkers[:1])
    for _, table in itertools.islice(probe.walk(walkers, lambda x: x >= slowest), length):
        found = np.unique(np.vstack([found, table.moves[table.weights >= slowest]]), axis=0)
    return found
