"""A trace as a series of stages, with chunks of lanes between them."""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any, final

import numpy as np
from jax.extend.core import JaxprEqn, Var, jaxprs_in_params

from .. import jaxprs
from ..jaxprs import by_dependence, needed
from . import stages, threads
from .rules import to_device, to_host
from .stages import Stage, as_argument, name_of, used
from .xla import compile_now

# XLA's pass that shares one operation among the cores, which here have chunks of their own.
_SPLITTING = "cpu-parallel-task-assigner"


def prepare(closed: Any, budget: float) -> Callable[..., list[np.ndarray]]:
    """A closed jaxpr as a function of NumPy arrays. `budget` is as in `Stage`."""
    operations: list[stages.Operation] = []
    later = set(jaxprs.variables(closed.jaxpr.outvars))
    for are_lanes, group in itertools.groupby(needed(closed.eqns, later)[::-1], _has_lanes):
        group = list(group)[::-1]
        if are_lanes:
            operations[:0] = [_with_lanes(equation, budget) for equation in group]
        else:
            operations[:0] = _stages(group, later, closed.jaxpr.constvars, budget)
        later.update(used(group))
    return stages.as_function(closed, operations)


def _stages(equations: list[JaxprEqn], wanted: set[Var], given: Any, budget: float) -> list[Stage]:
    """One stage; or two, if it must be compiled and starts with small work on its inputs."""
    if stages.seconds(equations) <= budget:
        return [Stage(equations, wanted, budget)]

    def is_small(equation: JaxprEqn) -> bool:
        size = sum(map(stages.size, equation.outvars))
        return size <= stages.SMALL and stages.seconds([equation]) <= budget / 20

    large = stages.made(x for x in equations if not is_small(x))
    early = list(filter(is_small, by_dependence(equations, large)[0]))
    if stages.seconds(early) > budget:
        early = []
    folded = stages.foldable(equations, set(used(equations)) - stages.made(equations) - {*given})
    done = set(map(id, early)) - set(map(id, folded))
    late = [x for x in equations if id(x) not in done]
    return [Stage(early, {*wanted, *used(late)}, budget), Stage(late, wanted, budget)]


def _has_lanes(equation: JaxprEqn, loops: int = 0) -> bool:
    """Whether it holds chunks that are worth a visit to the host.

    One chunk in a loop is not, nor are any in a loop within a loop.
    """
    name = equation.primitive.name
    if threads.find_loop(equation):
        return loops == 0 or (loops == 1 and equation.params["length"] > 1)
    if name not in jaxprs.CALLS and name not in stages.CONTROL:
        return False
    inner = (x for jaxpr in jaxprs_in_params(equation.params) for x in jaxpr.eqns)
    return any(_has_lanes(x, loops + (name in ("scan", "while"))) for x in inner)


def _with_lanes(equation: JaxprEqn, budget: float) -> stages.Operation:
    if (loop := threads.find_loop(equation)) is None:
        return stages.operation(equation, functools.partial(prepare, budget=budget))
    body, (shared, _) = equation.params["jaxpr"].jaxpr, jaxprs.scan_parts(equation)
    (call,), known = body.eqns, stages.constants(equation.params["jaxpr"])
    if (closed := call.params["jaxpr"]) not in _LANES:
        own = [name_of(x) in body.invars[shared:] for x in call.invars]
        _LANES[closed] = _Lanes(closed, loop, own, budget)

    def chunks(*operands: np.ndarray) -> list[np.ndarray]:
        scopes = [
            known | dict(zip(body.invars, (*operands[:shared], *rows), strict=True))
            for rows in zip(*operands[shared:], strict=True)
        ]
        results = _LANES[closed]([[x[name_of(atom)] for atom in call.invars] for x in scopes])
        for values, own in zip(scopes, results, strict=True):
            values.update(zip(call.outvars, own, strict=True))
        rows = [[values[name_of(v)] for v in body.outvars] for values in scopes]
        return stages.stack(rows, equation.outvars)

    return stages.applying(chunks, equation)


@final
class _Lanes:
    """A chunk's jaxpr. Only its loop is compiled, and what all chunks share is done once.

    `own` marks the arguments that differ from chunk to chunk.
    """

    def __init__(self, closed: Any, loop: JaxprEqn, own: list[bool], budget: float):
        jaxpr, self._known, self._loop = closed.jaxpr, stages.constants(closed), loop
        self._inputs, self._outputs = jaxpr.invars, list(map(name_of, jaxpr.outvars))
        place = next(i for i, equation in enumerate(jaxpr.eqns) if equation is loop)
        before, after = jaxpr.eqns[:place], jaxpr.eqns[place + 1 :]
        shared, start, self._own = by_dependence(before, itertools.compress(jaxpr.invars, own))
        self._folded = stages.foldable(before, jaxpr.invars)
        constant = {*jaxpr.constvars, *stages.made(self._folded)}
        self._given = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        read, self._carry = loop.invars[: -len(loop.outvars)], loop.invars[-len(loop.outvars) :]
        self._fixed = [v for v in dict.fromkeys(jaxprs.variables(read)) if v not in constant]

        wanted = {*jaxprs.variables((*jaxpr.outvars, *self._carry)), *self._fixed, *used(after)}
        self._shared = Stage(shared, {*wanted, *used(needed(start, wanted))}, budget)
        self._start, self._finish = (Stage(x, wanted, budget / 4) for x in (start, after))

    def __call__(self, arguments: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
        """Each chunk's results. After a failure, all have those of the chunk that failed."""
        common = self._known | dict(zip(self._inputs, arguments[0], strict=True))
        self._shared(common)
        # What many chunks share is put on the device once.
        convert = to_device if len(arguments) > 2 else as_argument
        inputs, count = [*self._fixed, *self._carry[1:]], len(self._fixed)
        ready = [
            None if name_of(x) in self._own else convert(common[name_of(x)], x.aval) for x in inputs
        ]
        scopes, chunks, results = [], [], []
        for number, own in enumerate(arguments):
            scopes.append(values := common | dict(zip(self._inputs, own, strict=True)))
            self._start(values)
            pairs = zip(inputs, ready, strict=True)
            given = [as_argument(values[v], v.aval) if x is None else x for v, x in pairs]
            chunks.append(threads.Chunk(number, given[:count], given[count:]))
        for chunk in self._turns.run(chunks):
            values = scopes[chunk.number]
            for v, x in zip(self._loop.outvars[1:], chunk.carry, strict=True):
                values[v] = to_host(x, v.aval)
            self._finish(values)
            results.append([values[name] for name in self._outputs])
        return results * (len(arguments) // len(results))

    @functools.cached_property
    def _turns(self) -> threads.Turns:
        read = self._loop.invars[: -len(self._carry)]

        def jaxmc_lanes(fixed: list[Any], carry: list[Any]) -> list[Any]:
            values = jaxprs.replay(needed(self._folded, read), dict(self._given))
            values.update(zip(self._fixed, fixed, strict=True))
            return jaxprs.bind(self._loop, [*jaxprs.read(values, read), *carry])

        avals = ([x.aval for x in atoms] for atoms in (self._fixed, self._carry))
        program = compile_now(jaxmc_lanes, *avals, xla_disable_hlo_passes=_SPLITTING)
        matrices: list[Any] = [x.invars[0].aval for x in jaxprs.lapack_calls([self._loop])]
        return threads.Turns(program, alone=any(x.ndim > 2 for x in matrices))


# By a chunk's jaxpr, which runs of different sizes share.
_LANES: weakref.WeakKeyDictionary[Any, _Lanes] = weakref.WeakKeyDictionary()
