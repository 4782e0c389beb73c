"""Lists a PRISM model's states in NumPy, running each command only where it is enabled."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from ..._core.status import SimulationError, Status
from ..._engine import deadline
from ..._linalg.edges import Edges
from ..._linalg.explore import TooManyStates
from ..._linalg.numbering import Column, Numbering
from .. import _expressions as ex
from .._expressions import Expression, Formulas, Variable
from .._text import Place
from .program import Command, Program
from .table import SUM_TOLERANCE, box, conjuncts

MAX_EDGES = 75_000_000
_MOST_CELLS, _BATCH, _BATCH_EDGES, _BATCH_CELLS = 2**26, 2**15, 2**20, 2**25
# Past this many states, random walks look for a sign that the rest are too many.
_PROBE_AT, _WALKERS, _WALK = 1_000_000, 8192, 100
_NARROW, _FEW_BATCHES = 200, 1000

Keys = Int[np.ndarray, "states words"]


class TooDeep(TooManyStates):
    """A search found too few states at a time. `Explorer` looks ahead, and may do better."""


@functools.lru_cache(maxsize=4)
def initial_states(
    program: Program, is_one_enough: bool = False
) -> Int[np.ndarray, "variables states"]:
    """In order. Each part of the condition is tested as soon as its variables have values."""
    tests, ranges = conjuncts(program.initial), box(program.initial)
    due = [max((v.position for v in x.variables), default=0) for x in tests]
    found, place = np.zeros((0, 1), np.int64), Place(program.file, program.initial_line)
    for v in program.variables:
        low, high = ranges.get(v, (v.low, v.high))
        room = _MOST_CELLS // (max(high - low + 1, 1) * (len(found) + 1))
        if is_one_enough and room:
            found = found[:, : min(room // 64 + 1, _BATCH)]
        elif found.shape[1] > room:
            raise place.error(
                "init ... endinit leaves too many states to search. Fix or bound more variables "
                "there, each by a test of its own, as in x=0 & y<3."
            )
        values = np.arange(low, high + 1)
        found = np.vstack([np.repeat(found, len(values), 1), np.tile(values, found.shape[1])])
        test = ex.every(x for x, at in zip(tests, due, strict=True) if at == v.position)
        found = found[:, np.broadcast_to(Formulas([test])(found, {})[0], found.shape[1:])]
    if not found.size:
        raise place.error("found no state that satisfies init ... endinit.")
    return found


@final
class Packing:
    """States as a few 64-bit words."""

    def __init__(self, variables: tuple[Variable, ...]):
        self._variables, self.places, self.words, used = variables, [], 1, 0
        for v in variables:
            if used + (bits := (v.high - v.low).bit_length()) > 63:
                self.words, used = self.words + 1, 0
            self.places.append((self.words - 1, used, 2**bits - 1))
            used += bits

    def pack(self, columns: np.ndarray) -> Keys:
        keys = np.zeros((columns.shape[1], self.words), np.int64)
        for v, (word, shift, _), x in zip(self._variables, self.places, columns, strict=True):
            keys[:, word] += (x - v.low) << shift
        return keys

    def column(self, keys: Keys, position: int) -> np.ndarray:
        word, shift, mask = self.places[position]
        return ((keys[:, word] >> shift) & mask) + self._variables[position].low


@final
class _Columns(dict):
    """The values of each variable in some states, unpacked when first read."""

    def __init__(self, packing: Packing, keys: Keys):
        self.packing, self.keys_ = packing, keys

    def __missing__(self, position: int) -> np.ndarray:
        self[position] = column = self.packing.column(self.keys_, position)
        return column


class _Moves(NamedTuple):
    sources: np.ndarray
    weights: np.ndarray
    changes: Keys


@final
class Successors:
    """Finds the transitions out of many states at once."""

    def __init__(self, program: Program, constants: Mapping[str, float]):
        self._program, self._constants = program, constants
        self.packing = Packing(program.variables)
        guards = [x.guard for a in program.actions for commands in a.modules for x in commands]
        self._guards = Formulas(guards)
        self._branches: dict[int, Formulas] = {}
        self.batch = max(min(_BATCH, 8 * _BATCH_CELLS // (len(self._guards) + 1)), 64)

    def __call__(self, keys: Keys) -> tuple[np.ndarray, np.ndarray, Keys]:
        """For each transition: the place of its source, its weight, and its target."""
        count = len(keys)
        guards = iter(self._guards(_Columns(self.packing, keys), self._constants))
        found = []
        for action in self._program.actions:
            masks = [[next(guards) for _ in commands] for commands in action.modules]
            is_open = np.ones(count, bool)
            for own in masks if len(masks) > 1 else ():
                is_open &= functools.reduce(np.logical_or, own)
            if not is_open.any():
                continue
            moves = None
            for commands, own in zip(action.modules, masks, strict=True):
                places = [(is_open & mask).nonzero()[0] for mask in own]
                pairs = zip(commands, places, strict=True)
                new = [x for command, at in pairs if len(at) for x in self._run(command, keys, at)]
                moves = new if moves is None else new and moves and [_paired(moves, new, count)]
            found += moves or []
        none = _Moves(np.zeros(0, int), np.zeros(0), keys[:0])
        sources, weights, changes = _joined(found or [none])
        if not self._program.is_continuous:
            # Each choice of commands has a total of 1, and they are equally likely.
            weights = weights / np.bincount(sources, weights)[sources]
        return sources, weights, keys.take(sources, 0) + changes

    def _run(self, command: Command, keys: Keys, places: np.ndarray) -> list[_Moves]:
        if id(command) not in self._branches:
            roots = [x for b in command.branches for x in (b.weight, *(y for _, y in b.updates))]
            self._branches[id(command)] = Formulas(roots)
        state = _Columns(self.packing, keys.take(places, 0))
        values = iter(self._branches[id(command)](state, self._constants))

        def check(is_valid: Any, what: str, value: Any) -> None:
            if not is_valid.all():
                at = np.argmin(is_valid)
                shown = (f"{v.name}={state[v.position][at]}" for v in self._program.variables)
                what = what.format(np.broadcast_to(value, places.shape)[at].item())
                message = f"{command.place}: {what}, in the state ({', '.join(shown)})."
                raise SimulationError(message, Status.INVALID_TRANSITIONS)

        moves, total = [], 0.0
        for branch in command.branches:
            weights = np.full(len(places), next(values))
            is_taken = weights > 0
            is_sure = weights.min() > 0 and weights.max() < np.inf
            if not is_sure:
                check((weights >= 0) & (weights < np.inf), "a probability or rate is {:g}", weights)
            changes, total = np.zeros_like(state.keys_), total + weights
            for v, _ in branch.updates:
                new, (word, shift, _) = np.asarray(next(values)), self.packing.places[v.position]
                low = max(v.low, ex.INT_MIN + 1)
                if v.kind is int and (new.min() < low or new.max() > v.high):
                    what = f"an update takes {v.name} to {{}}, outside [{v.low}..{v.high}]"
                    check(~is_taken | ((new >= low) & (new <= v.high)), what, new)
                changes[:, word] += (new - state[v.position]) << shift
            move = _Moves(places, weights, changes)
            moves.append(move if is_sure else _Moves(*(x[is_taken] for x in move)))
        if not self._program.is_continuous:
            check(abs(total - 1) <= SUM_TOLERANCE, "the probabilities sum to {:g}, not 1", total)
        return moves


def _joined(moves: list[_Moves]) -> _Moves:
    return moves[0] if len(moves) == 1 else _Moves(*map(np.concatenate, zip(*moves, strict=True)))


def _paired(firsts: list[_Moves], seconds: list[_Moves], count: int) -> _Moves:
    """Each of the first moves with each of the second that has the same source."""
    first, second = _joined(firsts), _joined(seconds)
    sizes = np.bincount(second.sources, minlength=count)
    order = np.argsort(second.sources, kind="stable")
    repeats = sizes[first.sources]
    if repeats.sum() > MAX_EDGES // 4:
        raise TooManyStates("its states have too many transitions")
    left = np.repeat(np.arange(len(repeats)), repeats)
    offsets = (np.cumsum(sizes) - sizes)[first.sources] - (np.cumsum(repeats) - repeats)
    right = order[np.arange(len(left)) + offsets[left]]
    return _Moves(
        first.sources[left],
        first.weights[left] * second.weights[right],
        first.changes.take(left, 0) + second.changes.take(right, 0),
    )


@final
class StateSpace:
    """All states within reach, from the initial ones outwards, and the transitions among them.

    Attributes:
        edges: In order of their sources. A deadlock has none.
        rates: Of each edge: in discrete time, its probability.
        num_starts: The first so many states are the initial ones.
    """

    def __init__(
        self,
        program: Program,
        constants: Mapping[str, float],
        cap: int,
        show: Callable[[int], Any] = int,
    ):
        """`show` is told how many more states are done."""
        successors, self.is_continuous = Successors(program, constants), program.is_continuous
        self._packing, self._constants = successors.packing, constants
        numbering = Numbering(np.int64, self._packing.words)
        numbering.add(self._packing.pack(initial_states(program)))
        sources, targets, rates = Column(np.int32), Column(np.int32), Column(float)
        done, size, self.num_starts = 0, 16, len(numbering.rows)
        batches = itertools.count()
        while done < len(numbering.rows):
            if next(batches) > cap // _NARROW + _FEW_BATCHES:
                raise TooDeep("its states lie along lines too long to list one by one")
            deadline.check()
            keys = numbering.rows[done : done + size]
            places, weights, reached = successors(keys)
            order = np.argsort(places.astype(np.uint16), kind="stable")
            sources.extend(places[order] + done)
            rates.extend(weights[order])
            targets.extend(numbering.add(reached.take(order, 0))[0])
            probes = done < _PROBE_AT <= done + len(keys)
            done += len(keys)
            show(len(keys))
            if len(numbering.rows) > cap or (
                probes and _outnumber(successors, numbering.rows[done - 1 :], cap)
            ):
                raise TooManyStates(f"it has over {cap:,} states")
            if len(rates.values) > MAX_EDGES:
                raise TooManyStates(f"it has over {MAX_EDGES:,} transitions")
            size = min(
                successors.batch, 4 * size, _BATCH_EDGES * len(keys) // (len(places) + 1) + 1
            )
        self._keys, self.rates = numbering.rows, rates.values
        events = np.arange(len(self.rates), dtype=np.int32)
        self.edges = Edges(done, sources.values, targets.values, events)

    def __len__(self) -> int:
        return len(self._keys)

    def at_each(self, x: Expression) -> Float[np.ndarray, " states"]:
        formulas, values = Formulas([x]), np.empty(len(self), x.kind)
        size = max(min(_BATCH, _BATCH_CELLS // len(formulas)), 64)
        for first in range(0, len(self), size):
            state = _Columns(self._packing, self._keys[first : first + size])
            values[first : first + size] = formulas(state, self._constants)[0]
        return values


def _outnumber(successors: Successors, starts: Keys, cap: int) -> bool:
    """Whether random walks show that there are over `cap` states.

    Two independent walks, each seen at a random step, show the same state with a chance of at
    least 1 in the number of states.
    """
    generator = np.random.default_rng(0)
    keys, visited = starts[generator.integers(len(starts), size=_WALKERS)], []
    for _ in range(_WALK):
        deadline.check()
        sources, _, targets = successors(keys)
        order = generator.permutation(len(sources))
        keys[sources[order]] = targets[order]
        visited.append(keys.copy())
    late, meetings = np.stack(visited[_WALK // 2 :]), []
    for steps in generator.integers(len(late), size=(20, _WALKERS)):
        counts = np.unique(late[steps, np.arange(_WALKERS)], axis=0, return_counts=True)[1]
        meetings.append(counts @ (counts - 1))
    return bool(2 * np.mean(meetings) * cap < _WALKERS**2)
