"""A PRISM model's commands as a table of events, with as few rows as their guards allow."""

import functools
import math
from collections import defaultdict
from typing import NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _expressions as ex
from .._constants import Constants
from .._expressions import Expression, Variable, apply, number
from .._vectors import is_large, scalar, vectors
from .program import Action, Command, Program

MAX_EVENTS = 2**16
# PRISM's own, for the probabilities of a command.
SUM_TOLERANCE = 1e-5
# An action with more rows than this has commands that exclude each other share them.
_FEW_ROWS, _MOST_COMPARED = 32, 1000
_WIDEST_NARROWED, _STILL = 2**16, number(0)
# The least and the greatest that a comparison lets through, less the number compared with.
_ENDS = {
    "equal": (0, 0),
    "less": (-(2**33), -1),
    "less_equal": (-(2**33), 0),
    "greater": (1, 2**33),
    "greater_equal": (0, 2**33),
}

Changes = tuple[tuple[Variable, Expression], ...]  # What is added to each variable.
Box = dict[Variable, tuple[int, int]]


class _Outcome(NamedTuple):
    weight: Expression
    changes: Changes


def conjuncts(guard: Expression) -> list[Expression]:
    parts = ex.in_order([guard], lambda x: x.operation != "logical_and")
    return [x for x in parts if x.operation != "logical_and"]


@functools.lru_cache(maxsize=4096)
def box(guard: Expression) -> Box:
    """Ranges that the guard confines variables to."""
    found: Box = {}
    for test in (x for x in conjuncts(guard) if len(x.reads) == len(x.variables) == 1):
        (v,) = test.variables
        is_plain = test.operation in _ENDS and test.operands[0] is ex.variable(v)
        if is_plain and test.operands[1].is_number and test.operands[1].kind is not float:
            passing = [int(test.operands[1].value) + x for x in _ENDS[test.operation]]
        elif v.high - v.low < _WIDEST_NARROWED:
            empty = [v.high + 1, v.low - 1]
            passing = (np.flatnonzero(ex.tabulate(test)) + v.low).tolist() or empty
        else:
            continue
        low, high = found.get(v, (v.low, v.high))
        found[v] = max(low, passing[0]), min(high, passing[-1])
    return found


def _change(v: Variable, value: Expression, ranges: Box) -> tuple[Expression, Expression]:
    """What an update adds, as a number if that can be seen; and whether it leaves the range."""
    old, (low, high) = ex.variable(v), ranges.get(v, (v.low, v.high))
    if v.kind is bool:
        old, value = (apply("where", x, number(1), _STILL) for x in (old, value))
    change = (
        _STILL if value is old else apply("subtract", value, number(low) if low == high else old)
    )
    if value.operation in ("add", "subtract") and value.operands[0] is old:
        change = value.operands[1]
        change = change if value.operation == "add" else apply("negative", change)
    below, above = apply("less", value, number(v.low)), apply("greater", value, number(v.high))
    if v.low == ex.INT_MIN:
        return change, apply("equal", value, number(v.low))
    if change.is_number:
        below = below if low + change.value < v.low else ex.FALSE
        above = above if high + change.value > v.high else ex.FALSE
    return change, ex.FALSE if v.kind is bool else ex.some([below, above])


def _outcomes(command: Command, is_continuous: bool) -> tuple[list[_Outcome], Expression]:
    """And whether the command is enabled but invalid."""
    outcomes, faults = [], []
    for weight, updates in command.branches:
        changes = {v: _change(v, value, box(command.guard)) for v, value in updates}
        leaves = ex.some(fault for _, fault in changes.values())
        faults.append(ex.every([apply("greater", weight, ex.ZERO), leaves]))
        faults.append(apply("less", weight, ex.ZERO))
        kept = ((v, changes[v][0]) for v in sorted(changes) if changes[v][0] is not _STILL)
        outcomes.append(_Outcome(ex.when(command.guard, weight), tuple(kept)))
    if not is_continuous:
        excess = apply("subtract", ex.total(x.weight for x in command.branches), ex.ONE)
        faults.append(apply("greater", apply("abs", excess), number(SUM_TOLERANCE)))
    return outcomes, ex.every([command.guard, ex.some(faults)])


def _excludes(first: Expression, second: Expression) -> bool:
    ours, theirs = box(first), box(second)
    if any(
        max(ours[v][0], theirs[v][0]) > min(ours[v][1], theirs[v][1]) for v in ours.keys() & theirs
    ):
        return True
    pairs = ((first, second), (second, first))
    return any(set(map(ex.negated, conjuncts(x))) & set(conjuncts(y)) for x, y in pairs)


def _shared(commands: tuple[Command, ...], outcomes: list[list[_Outcome]]) -> list[_Outcome]:
    """Commands of which at most one is enabled take turns in the same rows."""
    groups: list[list[tuple[Expression, list[_Outcome]]]] = []
    for command, own in zip(commands, outcomes, strict=True):
        fitting = (x for x in groups if all(_excludes(command.guard, guard) for guard, _ in x))
        if (group := next(fitting, None)) is None:
            groups.append(group := [])
        group.append((command.guard, own))
    rows = []
    for group in groups:
        for place in range(max(len(own) for _, own in group)):
            members = [(guard, own[place]) for guard, own in group if place < len(own)]
            changes: dict[Variable, Expression] = {}
            for guard, outcome in members:
                for v, change in outcome.changes:
                    changes[v] = apply("where", guard, change, changes.get(v, _STILL))
            rows.append(_Outcome(ex.total(x.weight for _, x in members), tuple(changes.items())))
    return rows


def _alike_joined(outcomes: list[list[_Outcome]]) -> list[_Outcome]:
    weights = defaultdict(list)
    for weight, changes in (x for own in outcomes for x in own):
        weights[changes].append(weight)
    return [_Outcome(ex.total(terms), changes) for changes, terms in weights.items()]


def _modules(action: Action, is_continuous: bool) -> tuple[list[list[_Outcome]], Expression]:
    """What each module may do in an action, and whether any of it is invalid."""
    found = [[_outcomes(x, is_continuous) for x in commands] for commands in action.modules]
    fault = ex.some(fault for module in found for _, fault in module)
    outcomes = [[own for own, _ in module] for module in found]
    modules = list(map(_alike_joined, outcomes))
    if math.prod(map(len, modules)) > _FEW_ROWS and max(map(len, outcomes)) <= _MOST_COMPARED:
        shared = map(_shared, action.modules, outcomes)
        modules = [min(pair, key=len) for pair in zip(modules, shared, strict=True)]
    return modules, ex.every([action.enabled(), fault])


@final
class Table:
    """An event is an action, with one outcome for each of its modules."""

    def __init__(self, program: Program):
        self._program = program
        found = [_modules(action, program.is_continuous) for action in program.actions]
        self._actions = [modules for modules, _ in found]
        self._fault = ex.some(fault for _, fault in found)
        sizes = [math.prod(map(len, modules)) for modules in self._actions]
        if sum(sizes) > MAX_EVENTS:
            largest = program.actions[sizes.index(max(sizes))]
            raise largest.modules[0][0].place.error(
                f"synchronisation gives a state up to {sum(sizes):,} next states, and the limit "
                f"for simulating is {MAX_EVENTS:,}. Make the model smaller."
            )
        # A last event stays put, for a deadlock in discrete time.
        count = sum(sizes) + (not program.is_continuous or not sizes)
        self._shifts = np.zeros((count, len(program.variables)), np.int32)
        self._others: dict[tuple[int, Expression], np.ndarray] = {}
        for first, size, modules in zip(np.cumsum([0, *sizes]), sizes, self._actions, strict=False):
            stride = size
            for outcomes in modules:
                stride //= len(outcomes)
                picks = np.arange(size) // stride % len(outcomes)
                for pick, outcome in enumerate(outcomes):
                    self._enter(first + np.flatnonzero(picks == pick), outcome.changes)

    def _enter(self, events: np.ndarray, changes: Changes) -> None:
        for v, change in changes:
            if change.is_number:
                self._shifts[events, v.position] = change.value
            else:
                unmarked = np.zeros(len(self._shifts), bool)
                self._others.setdefault((v.position, change), unmarked)[events] = True

    def is_invalid(self, state: Array, constants: Constants) -> Bool[Array, ""]:
        return scalar(self._fault, state, constants)

    def transitions(
        self, state: Array, constants: Constants
    ) -> tuple[Int[Array, "events variables"], Float[Array, " events"]]:
        program = self._program
        tests = [*(action.enabled() for action in program.actions), self._fault]
        changes = [_STILL, *(change for _, change in self._others)]
        lists = [tests, changes, [ex.ONE if program.is_continuous else program.choices]]
        lists += [[x.weight for x in own] for modules in self._actions for own in modules]
        passed, added, (choices,), *factors = vectors(lists, state, constants)

        pieces, remaining = [], iter(factors)
        for at, modules in enumerate(self._actions):
            own = [next(remaining) for _ in modules]
            piece = functools.reduce(lambda x, y: (x[:, None] * y).ravel(), own)
            # A module's weight may be NaN where another blocks the action.
            pieces.append(jnp.where(passed[at], piece, 0) if own[1:] else piece)
        if program.is_continuous:
            weights = jnp.concatenate(pieces or [jnp.zeros(1)])
        else:
            weights = jnp.concatenate([*pieces, jnp.array([choices == 0], float)])
            weights = weights / jnp.maximum(choices, 1)
        if self._fault is not ex.FALSE:
            weights = weights + jnp.where(passed[-1], jnp.nan, 0)

        rows = state + self._shifts
        if self._others and is_large([x for own in lists for x in own]):
            index = np.zeros_like(self._shifts)
            for at, ((position, _), events) in enumerate(self._others.items(), 1):
                index[events, position] = at
            rows = rows + added[index]
        elif self._others:
            columns = [jnp.zeros(len(rows), state.dtype)] * len(state)
            for at, ((position, _), events) in enumerate(self._others.items(), 1):
                columns[position] = jnp.where(events, added[at], columns[position])
            rows = rows + jnp.stack(columns, 1)
        return rows, weights


table_of = functools.lru_cache(maxsize=16)(Table)
