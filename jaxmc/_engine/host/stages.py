"""Equations in a row, run in NumPy if that is quick, and compiled as one piece if not."""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from ..._core.checks import is_key
from .. import jaxprs
from ..deadline import waited_for
from ..jaxprs import CALLS, by_dependence, needed, scan_parts
from .rules import IGNORED, RULES, has_rule, to_device, to_host
from .xla import compile_now

# NumPy's seconds, roughly. They decide from shapes alone, so a call always gives the same bits.
_PER_OPERATION, _PER_ELEMENT = 3e-6, 1e-9
SMALL = 4096  # Elements.
_SECONDS: weakref.WeakKeyDictionary[Any, float] = weakref.WeakKeyDictionary()

Values = dict[Any, Any]
Operation = Callable[[Values], None]
# From a closed jaxpr to a function of NumPy arrays.
Prepare = Callable[[Any], Callable[..., list[np.ndarray]]]


@final
class Stage:
    """It adds to some values those that are `wanted`. NumPy may take `budget` seconds."""

    def __init__(self, equations: list[JaxprEqn], wanted: set[Var], budget: float):
        self._results = [v for equation in equations for v in equation.outvars if v in wanted]
        self._equations = needed(equations, self._results)
        is_quick = seconds(self._equations) <= budget
        self._operations = _operations(self._equations, self._results) if is_quick else None

    def __call__(self, values: Values) -> None:
        if self._operations is not None:
            try:
                for run in self._operations:
                    run(values)
                return
            except (NotImplementedError, TypeError):
                # A form of an operation, or a parameter of a later JAX, that its rule lacks.
                self._operations = None
        inputs, program = self._compiled
        arguments = [as_argument(values[v], v.aval) for v in inputs]
        is_x64 = jnp.result_type(float) == jnp.float64

        def run_compiled() -> Any:
            with jax.enable_x64(is_x64):
                return jax.block_until_ready(program(arguments))

        results = waited_for(run_compiled)
        values.update((v, to_host(x, v.aval)) for v, x in zip(self._results, results, strict=True))

    @functools.cached_property
    def _compiled(self) -> tuple[list[Var], Any]:
        own = made(self._equations)
        inputs = [v for v in used(self._equations) if v not in own]

        def jaxmc_stage(arguments: list[Any]) -> list[Any]:
            values = jaxprs.replay(self._equations, dict(zip(inputs, arguments, strict=True)))
            return jaxprs.read(values, self._results)

        return inputs, compile_now(jaxmc_stage, [v.aval for v in inputs])


def as_function(closed: Any, operations: list[Operation]) -> Callable[..., list[np.ndarray]]:
    known, inputs = constants(closed), closed.jaxpr.invars
    outputs = list(map(name_of, closed.jaxpr.outvars))

    def function(*arguments: np.ndarray) -> list[np.ndarray]:
        values = known | dict(zip(inputs, arguments, strict=True))
        for run in operations:
            run(values)
        return [values[name] for name in outputs]

    return function


def in_numpy(closed: Any) -> Callable[..., list[np.ndarray]]:
    return as_function(closed, _operations(closed.eqns, closed.jaxpr.outvars))


def _operations(equations: Sequence[JaxprEqn], results: Sequence[Any]) -> list[Operation]:
    """With the release of each large array after its last use."""
    large = {v for v in made(equations) if size(v) > SMALL} - {*jaxprs.variables(results)}
    operations: list[Operation] = []
    for equation in reversed(needed(equations, results)):
        for v in large.intersection(used([equation])):
            operations.append(operator.methodcaller("pop", v))
            large.remove(v)
        operations.append(operation(equation))
    return operations[::-1]


def operation(equation: JaxprEqn, prepare: Prepare = in_numpy) -> Operation:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return applying(prepare(params[CALLS[name]]), equation)
    if name == jaxprs.COMPOSITE:
        return applying(prepare(jaxprs.expanded(equation)), equation)
    if name in CONTROL:
        return applying(CONTROL[name](equation, prepare), equation)
    options = {k: params[k] for k in params.keys() - IGNORED}
    return applying(functools.partial(RULES[name], **options), equation)


def applying(rule: Callable[..., Any], equation: JaxprEqn) -> Operation:
    inputs, outputs = list(map(name_of, equation.invars)), equation.outvars
    dtypes = [None if is_key(v.aval) else v.aval.dtype for v in outputs]  # pyright: ignore[reportAttributeAccessIssue]

    def one(values: Values) -> None:
        values[outputs[0]] = np.asarray(rule(*map(values.__getitem__, inputs)), dtypes[0])

    def many(values: Values) -> None:
        results = map(np.asarray, rule(*map(values.__getitem__, inputs)), dtypes)
        values.update(zip(outputs, results, strict=True))

    return many if equation.primitive.multiple_results else one


def stack(rows: Sequence[Sequence[np.ndarray]], variables: Sequence[Any]) -> list[np.ndarray]:
    if not rows:
        return [np.zeros(v.aval.shape, v.aval.dtype) for v in variables]
    return [np.stack(column) for column in zip(*rows, strict=True)]


def _scan(equation: JaxprEqn, prepare: Prepare) -> Callable[..., Any]:
    body, (begin, end) = prepare(equation.params["jaxpr"]), scan_parts(equation)
    order = -1 if equation.params["reverse"] else 1

    def scan(*operands: np.ndarray) -> list[np.ndarray]:
        carry, rows = operands[begin:end], []
        for index in range(equation.params["length"])[::order]:
            results = body(*operands[:begin], *carry, *(x[index, ...] for x in operands[end:]))
            carry = results[: end - begin]
            rows.append(results[end - begin :])
        return [*carry, *stack(rows[::order], equation.outvars[end - begin :])]

    return scan


def _while(equation: JaxprEqn, prepare: Prepare) -> Callable[..., Any]:
    test, body = (prepare(equation.params[f"{part}_jaxpr"]) for part in ("cond", "body"))
    middle, first = equation.params["cond_nconsts"], len(equation.invars) - len(equation.outvars)

    def loop(*operands: np.ndarray) -> Sequence[np.ndarray]:
        carry = operands[first:]
        while test(*operands[:middle], *carry)[0]:
            carry = body(*operands[middle:first], *carry)
        return carry

    return loop


def _cond(equation: JaxprEqn, prepare: Prepare) -> Callable[..., Any]:
    branches = list(map(prepare, equation.params["branches"]))
    return lambda index, *operands: branches[int(index)](*operands)


CONTROL = {"scan": _scan, "while": _while, "cond": _cond}


def seconds(equations: Sequence[JaxprEqn]) -> float:
    total = 0.0
    for equation in equations:
        name, avals = equation.primitive.name, [x.aval for x in equation.outvars]
        if name in CALLS or name in ("scan", "cond"):
            inner = sum(map(_seconds_inside, jaxprs_in_params(equation.params)))
            total += (inner + _PER_OPERATION) * max(equation.params.get("length", 1), 1)
        elif name == jaxprs.COMPOSITE:
            total += seconds(jaxprs.expanded(equation).eqns)
        elif has_rule(equation):
            if name not in ("gather", "slice", "dynamic_slice"):
                avals += [x.aval for x in equation.invars]
            weight = 20 if name.startswith(("gather", "scatter", "random_", "sort")) else 1
            total += weight * (_PER_OPERATION + _PER_ELEMENT * max(x.size for x in avals))  # pyright: ignore[reportAttributeAccessIssue]
        else:
            return math.inf
    return total


def _seconds_inside(jaxpr: Any) -> float:
    if jaxpr not in _SECONDS:
        _SECONDS[jaxpr] = seconds(jaxpr.eqns)
    return _SECONDS[jaxpr]


def name_of(atom: Any) -> Any:
    """A literal has no hash."""
    return id(atom) if isinstance(atom, Literal) else atom


def foldable(equations: list[JaxprEqn], inputs: Iterable[Var]) -> list[JaxprEqn]:
    """Those whose results XLA should see as constants. A loop or a barrier is there to hide one."""
    hiding = ("scan", "while", "optimization_barrier")
    hidden = made(x for x in equations if x.primitive.name in hiding)
    free = by_dependence(equations, [*inputs, *hidden])[0]
    return [x for x in free if x.primitive.name not in hiding]


def size(atom: Any) -> int:
    return getattr(atom.aval, "size", 0)


def made(equations: Iterable[JaxprEqn]) -> set[Var]:
    return {v for equation in equations for v in equation.outvars}


def used(equations: Iterable[JaxprEqn]) -> list[Var]:
    return list(dict.fromkeys(v for x in equations for v in jaxprs.variables(x.invars)))


def constants(closed: Any) -> Values:
    jaxpr = closed.jaxpr
    atoms = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    literals = {name_of(x): jaxprs.literal_value(x) for x in atoms if isinstance(x, Literal)}
    given = zip(jaxpr.constvars, closed.consts, strict=True)
    return literals | {v: to_host(x, v.aval) for v, x in given}


def as_argument(value: np.ndarray, aval: Any) -> Any:
    """A compiled program takes small NumPy arrays faster than they can be put on the device."""
    return to_device(value, aval) if value.dtype.kind == "V" or value.size > SMALL else value
