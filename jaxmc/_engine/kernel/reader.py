"""Reads a traced step into a graph."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, final

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..._core.checks import is_key, is_traced
from .. import jaxprs
from . import (
    algebra,
    categories,
    graph,
    indexing,
    keys,
    permutations,
    products,
    rules,
    samplers,
    special,
    tails,
)
from .control import Control, is_harmless, one_of
from .draws import Draw, with_draws
from .graph import PARAMETER, STATE, Node, Op, apply, constant
from .keys import Key, Value, as_nodes
from .spans import Span

_CALLS = jaxprs.CALLS | {"remat2": "jaxpr"}
_LARGEST_CONSTANT = 2**20


@final
class Reader:
    """An interpreter of jaxprs, whose values are nodes.

    Attributes:
        parameters: The value of each input that is the same in all lanes and steps.
        counter: The inputs for the two words of the lane's counter.
        each_step: An input that is true. What depends on it is not moved out of the loop.
        control: Reads loops and branches, and keeps the effects.
    """

    def __init__(self, splits: Callable[[Any], bool], on_cpu: bool, keeps_gumbels: bool):
        self.parameters: dict[Node, Any] = {}
        self.counter = [graph.unknown((), np.dtype(np.uint32), graph.KEY) for _ in range(2)]
        self.each_step = graph.unknown((), np.dtype(bool), STATE)
        self.control, self._on_cpu = Control(self.read, splits), on_cpu
        self._given: dict[int, tuple[Any, Node]] = {}
        self._keeps_gumbels, self._gumbel_keys = keeps_gumbels, set[Node]()
        self._is_monotone, self._refines = False, True

    def parameter(self, value: Any) -> Node:
        if id(value) not in self._given:
            is_known = not is_traced(value) and getattr(value, "is_fully_addressable", True)
            if is_known and not is_key(value) and value.size <= _LARGEST_CONSTANT:
                node = constant(value, jax.typeof(value).dtype)
            else:
                node = graph.unknown(value.shape, jax.typeof(value).dtype, PARAMETER)
                self.parameters[node] = value
            self._given[id(value)] = value, node
        return self._given[id(value)][1]

    def read(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(program, "jaxpr", program)
        given = [*map(self.parameter, getattr(program, "consts", ())), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        used = {*jaxprs.variables([*jaxpr.outvars, *(v for x in jaxpr.eqns for v in x.invars)])}

        def value(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return constant(jaxprs.literal_value(atom))
            return values[atom]

        races = {} if self._keeps_gumbels else categories.races(jaxpr)
        for equation in with_draws(jaxpr.eqns):
            operands: list[Any] = list(map(value, equation.invars))
            if isinstance(equation, Draw) and not keys.can_sample(
                equation.sampler, operands[0], operands[1:]
            ):
                equation = equation.equation
                operands = list(map(value, equation.invars))
            if isinstance(equation, Draw):
                (key, *parameters), like = operands, equation.outvars[0].aval
                draw = keys.sample(equation.sampler, key, self.counter, parameters, like)
                results = [apply("add", draw, equation.offset) if equation.offset else draw]
            elif permutations.is_shuffle(equation, operands):
                results = permutations.shuffled(self.read, jaxpr, equation, operands)
            else:
                results = self._apply(equation, operands, [v in used for v in equation.outvars])
            if equation.outvars and (race := races.get(equation.outvars[0])):
                key, logits = values[race.key], values[race.logits]
                if draw := categories.winner(self.read, key, logits, race.axis, operands[0]):
                    results = [graph.convert(draw, race.dtype)]
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(value, jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, operands: list[Any], used: list[bool]) -> Sequence[Value]:
        name = equation.primitive.name
        if name == "jit" and not self._keeps_gumbels:
            self._watch_gumbels(equation, operands)
        if name == "jit" and self._refines:
            if draw := tails.fine_draw(equation, operands, self.counter):
                return [draw]
            if tails.joins_uniforms(equation):
                self._refines = False
                results = self.read(equation.params["jaxpr"], operands)
                self._refines = True
                return results
        if name in _CALLS:
            return self.read(equation.params[_CALLS[name]], operands)
        if name == jaxprs.COMPOSITE:
            return self.read(jaxprs.expanded(equation), operands)
        if name == "custom_linear_solve":
            matvec, vecmat, solve, _ = lengths = equation.params["const_lengths"]
            own = [*operands[matvec + vecmat :][:solve], *operands[sum(lengths) :]]
            return self.read(equation.params["jaxprs"].solve, own)
        params = {k: v for k, v in equation.params.items() if k not in rules.HINTS}
        arrays: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
        has_own_key, results = any(isinstance(x, Key) for x in operands), None
        if keys.has_jax_key(operands) if has_own_key else any(map(is_key, arrays)):
            return self._opaque(equation, operands)
        if name == "concatenate" and arrays[-1].size:
            arrays = [x for x in arrays if x.size]
        if name in ("cond", "scan", "while"):
            results = getattr(self.control, f"read_{name}")(equation, operands, used, **params)
        elif has_own_key:
            results = self._on_keys(equation, operands, params)
        elif all(x.size and x.dtype.kind != "V" for x in arrays):
            results = self._on_arrays(equation, operands, params)
        if results is None:
            return self._opaque(equation, operands)
        return results if isinstance(results, list) else [results]

    def _watch_gumbels(self, equation: JaxprEqn, operands: list[Any]) -> None:
        if equation.params["name"] == "for_another_path":
            self._gumbel_keys.clear()
        elif equation.params["name"] == "for_a_monotone_step":
            self._is_monotone = True
        elif categories.is_gumbel(equation) and isinstance(operands[0], Key):
            word = operands[0].first
            if self._is_monotone or word in self._gumbel_keys or self.control.repeats(word):
                raise categories.SharedGumbels
            self._gumbel_keys.add(word)

    def _on_arrays(self, equation: JaxprEqn, operands: list[Node], params: dict[str, Any]) -> Any:
        name, result = equation.primitive.name, equation.outvars[0].aval
        is_conversion = self._on_cpu and name == "convert_element_type"
        if is_conversion and (inline := _inline_conversion(operands[0], params["new_dtype"])):
            return inline
        if name in rules.RULES:
            return rules.RULES[name](*operands, **params)
        if any(x.varies for x in operands) and (program := algebra.restated(equation, params)):
            return self.read(program, operands)
        if name == "dot_general":
            return products.dot(self._on_cpu, *operands, **params)
        if name not in rules.POINTWISE or params.get("out_dtype") is not None:
            return None
        if unknown := params.keys() - rules.POINTWISE_PARAMETERS:
            raise TypeError(f"{name} has the unknown parameter {min(unknown)}")
        if name == "bitcast_convert_type" and operands[0].shape != result.shape:  # pyright: ignore[reportAttributeAccessIssue]
            return None
        if name == "add_any":  # Unlike the others, it takes no scalar beside an array.
            name, equation = "add", equation.replace(primitive=jax.lax.add_p)
        if precise := tails.near_one(name, operands):
            return precise
        settings = tuple((k, v) for k, v in params.items() if v is not None)
        op = Op("pointwise", name, lambda *xs: jaxprs.bind(equation, xs)[0], settings)
        dtype = result.dtype  # pyright: ignore[reportAttributeAccessIssue]
        if self._on_cpu and dtype == np.float64 and name in special.FUNCTIONS:
            op = Op("pointwise", name, getattr(special, name), "inline")
        if self._on_cpu and dtype == np.int64 and name == "rem" and _is_small_divisor(operands[1]):
            op = Op("pointwise", name, special.remainder, "inline")
        return indexing.pointwise(op, operands, dtype)

    def _on_keys(self, equation: JaxprEqn, operands: list[Any], params: dict[str, Any]) -> Any:
        name, key, result = equation.primitive.name, operands[0], equation.outvars[0].aval
        if name == "random_bits" and params.pop("num_streams", 1) == 1:
            return keys.bits(key, self.counter, **params)
        if name == "random_split":
            return key.split(**params)
        if name == "random_fold_in":
            return key.fold_in(operands[1], **params)
        if name == "random_gamma":
            sampler = functools.partial(samplers.gamma, **params)
            return keys.sample(sampler, key, self.counter, operands[1:], result)
        if name == "select_n":
            return one_of(operands[1:], operands[0])
        if name not in rules.MOVES:
            return None
        if "fill_value" in params:
            params["fill_value"] = 0
        first, second = (
            rules.MOVES[name](*(x[at] if isinstance(x, Key) else x for x in operands), **params)
            for at in range(2)
        )
        if isinstance(first, list):
            return list(map(Key, first, second))  # pyright: ignore[reportArgumentType]
        return first and Key(first, second)  # pyright: ignore[reportArgumentType]

    def _opaque(self, equation: JaxprEqn, operands: list[Value]) -> list[Node]:
        """Leave it to JAX."""
        nodes = as_nodes(operands)
        identity = equation.primitive, tuple(equation.params.items())
        if equation.effects or not _is_hashable(identity):
            identity = object()
        count = len(nodes)
        op = Op(
            "lapack" if self._on_cpu and any(jaxprs.lapack_calls([equation])) else "opaque",
            equation.primitive.name,
            lambda *xs: jaxprs.bind(equation, xs[:count]),
            identity,
        )
        if not is_harmless([equation]):
            nodes.append(self.control.active)
        if equation.effects:
            nodes.append(self.each_step)
            self.control.effects.append(graph.make(op, nodes, (), None))
        return graph.results(op, nodes, [v.aval for v in equation.outvars])


def _inline_conversion(x: Node, dtype: Any) -> Node | None:
    """Between int64 and float64, for which only AVX-512 has vector instructions."""
    to_float = (x.dtype, dtype) == (np.int64, np.float64) and not graph.fits_int32(x.span)
    if not x.varies or not (to_float or (x.dtype, dtype) == (np.float64, np.int64)):
        return None
    function = special.to_float if to_float else special.to_integer
    return graph.pointwise(Op("pointwise", "convert", function, "inline"), [x], np.dtype(dtype))


def _is_small_divisor(node: Node) -> bool:
    return node.span is not None and node.span.within(Span(2, special.LARGEST_DIVISOR))


def _is_hashable(thing: Hashable) -> bool:
    try:
        hash(thing)
    except TypeError:
        return False
    return True
