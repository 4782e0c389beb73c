"""Replays a traced step with small arrays as scalars, and counters in place of keys."""

import functools
import math
from collections.abc import Sequence
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from ..._core.checks import is_key, is_traced
from .. import jaxprs
from . import special
from .indexing import INDEXING
from .rules import ELEMENTWISE, MOVES, REDUCTIONS, Parts, Shape, elementwise, gather_parts

_MAX_AXIS = 32
_MAX_SIZE = 256
# Beyond this many scalar results, compiling costs more than unrolling saves.
_BUDGET = 4000

_RULES = MOVES | REDUCTIONS | INDEXING
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class TooLarge(Exception):
    """The step must keep its arrays whole."""


class NeedsJaxKey(Exception):
    """The step hands its key to something that a `CounterKey` cannot serve."""


def is_small(shape: Shape) -> bool:
    return 0 < math.prod(shape) <= _MAX_SIZE and max(shape, default=1) <= _MAX_AXIS


@final
class Value:
    """An array, held whole or in parts, and converted when the other form is wanted.

    `varies` is false for what depends on parameters alone. That is never unrolled,
    since it runs outside the loop.
    """

    def __init__(self, content: Any, varies: bool = True):
        self.varies = varies
        self.is_split = isinstance(content, np.ndarray) and content.dtype == object
        if self.is_split:
            self.parts = content
        else:
            self.whole = content

    @functools.cached_property
    def parts(self) -> Parts:
        array = self.whole
        if not is_traced(array):
            return gather_parts(np.asarray(array).flat, array.shape)
        scalars = jnp.unstack(jnp.ravel(array)) if array.ndim else [array]  # pyright: ignore[reportArgumentType]
        return gather_parts(scalars, array.shape)

    @functools.cached_property
    def whole(self) -> Any:
        scalars, shape = list(self.parts.flat), self.parts.shape
        if all(scalar is scalars[0] for scalar in scalars):
            return lax.broadcast(scalars[0], shape) if shape else scalars[0]
        return jnp.stack(scalars).reshape(shape)


@final
class Unroller:
    """An interpreter of jaxprs. With `split_arrays` off, it only replaces the keys."""

    def __init__(self, split_arrays: bool, on_cpu: bool):
        self._on_cpu = on_cpu
        self._split_arrays = split_arrays
        self._budget = _BUDGET

    def splits(self, array: Any) -> bool:
        if is_key(array):
            return False
        return is_small(array.shape) if self._split_arrays else array.shape == ()

    def run(self, program: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = program.jaxpr
        constants = [Value(constant, varies=False) for constant in program.consts]
        values = dict(zip(jaxpr.constvars, constants, strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return Value(jaxprs.literal_value(atom), varies=False)
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        varies = any(operand.varies for operand in operands)
        if varies and name in _CALLS:
            return self.run(equation.params[_CALLS[name]], operands)
        if varies and self._on_cpu and (faster := special.replacement(equation)) is not None:
            return self.run(faster, operands)
        if varies and _is_plain_branch(equation):
            return self._select_branch(equation, operands)
        pairs = zip(equation.invars, operands, strict=True)
        if any(is_key(atom.aval) and operand.is_split for atom, operand in pairs):
            return self._apply_to_keys(equation, operands)
        if varies and (parts := self._apply_to_parts(equation, operands)) is not None:
            return list(map(Value, parts))
        results = jaxprs.bind(equation, [operand.whole for operand in operands])
        return [Value(result, varies) for result in results]

    def _apply_to_parts(self, equation: JaxprEqn, operands: list[Value]) -> list[Parts] | None:
        name = equation.primitive.name
        arrays: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        if not (name in ELEMENTWISE or name in _RULES) or not all(map(self.splits, arrays)):
            return None
        if name in INDEXING and not operands[0].varies and arrays[0].size > _MAX_AXIS:
            return None  # Looking up a table beats comparing with each of its rows.
        if name == "bitcast_convert_type" and arrays[0].shape != arrays[1].shape:
            return None
        self._spend(_cost(name, arrays))
        return _apply_rule(equation, [operand.parts for operand in operands])

    def _apply_to_keys(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Key operations never depend on `split_arrays`, so neither do the draws."""
        name, params = equation.primitive.name, equation.params
        keys = operands[0].parts
        shape: Shape = equation.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
        if name == "random_bits" and params.get("num_streams", 1) == 1:
            return [self._draw(keys, params["bit_width"], params["shape"], equation)]
        if not is_small(shape):
            raise NeedsJaxKey
        if name == "random_split":
            indices = range(math.prod(params["shape"]))
            return [Value(gather_parts((k.split(i) for k in keys.flat for i in indices), shape))]
        if name == "random_fold_in":
            data = operands[1].parts
            return [Value(elementwise(lambda k, x: k.fold_in(x), [keys, data], shape))]
        if name in MOVES and all(operand.is_split for operand in operands):
            moved = _apply_rule(equation, [operand.parts for operand in operands])
            if moved is not None:
                return list(map(Value, moved))
        raise NeedsJaxKey

    def _draw(self, keys: Parts, width: int, each: Shape, equation: JaxprEqn) -> Value:
        result: Any = equation.outvars[0].aval
        count = math.prod(each)
        if self.splits(result):
            self._spend(40 * result.size if result.size > 1 else 0)
            positions = np.arange(count, dtype=np.uint32)
            words = (key.bits(width, at) for key in keys.flat for at in positions)
            return Value(gather_parts(words, result.shape))
        rows = [key.bits(width, lax.iota(np.uint32, count)) for key in keys.flat]
        return Value(jnp.stack(rows).reshape(result.shape))

    def _select_branch(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Run every branch and select, as `vmap` would."""
        index, *arguments = operands
        outcomes = [self.run(branch, arguments) for branch in equation.params["branches"]]
        results = []
        for atom, *cases in zip(equation.outvars, *outcomes, strict=True):
            array: Any = atom.aval
            if is_key(array) and any(case.is_split for case in cases):
                raise NeedsJaxKey
            if self.splits(array):
                self._spend(array.size * len(cases))
                parts = [value.parts for value in (index, *cases)]
                results.append(Value(elementwise(lax.select_n, parts, array.shape)))
            else:
                results.append(Value(lax.select_n(index.whole, *(c.whole for c in cases))))
        return results

    def _spend(self, cost: int) -> None:
        self._budget -= cost
        if self._split_arrays and self._budget < 0:
            raise TooLarge


def _is_plain_branch(equation: JaxprEqn) -> bool:
    by_platform = equation.params.get("branches_platforms") is not None
    return equation.primitive.name == "cond" and not (equation.effects or by_platform)


def _apply_rule(equation: JaxprEqn, operands: list[Parts]) -> list[Parts] | None:
    shape: Shape = equation.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    name = equation.primitive.name
    if name in ELEMENTWISE:
        return [elementwise(lambda *xs: jaxprs.bind(equation, xs)[0], operands, shape)]
    result = _RULES[name](*operands, **{**equation.params, "shape": shape})
    return [result] if isinstance(result, np.ndarray) else result


def _cost(name: str, arrays: list[Any]) -> int:
    """Roughly how many scalar operations a rule emits."""
    if name in MOVES:
        return 0
    if name in ("gather", "dot_general") or name.startswith("scatter"):
        return arrays[0].size * max(arrays[1].size // max(arrays[1].shape[-1:], default=1), 1)
    return max(array.size for array in arrays)
