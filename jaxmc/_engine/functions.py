"""A user's function as a pytree: its code static, the numbers it closes over traced.

`jit` knows a function by identity, so a `lambda` written inside a loop would compile on
every pass, and one whose globals changed would not. Here the function is traced on each
call, which is cheap, and known by the operations it performs.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .._core.settings import standard_settings
from .._core.surroundings import Same
from . import jaxprs

# A gradient differentiates the linear part of a transform.
_MAX_ORDER = 2


@dataclasses.dataclass(frozen=True)
class _Code:
    identity: Hashable
    structure: Any
    results: tuple[jax.ShapeDtypeStruct, ...]
    jaxpr: Any = dataclasses.field(compare=False)


@final
class TracedFunction(eqx.Module):
    """`function`, for arguments shaped like `examples`.

    `sources` are the user's own functions that it calls.
    """

    _constants: list[Array]
    _numbers: list[Any]
    _code: _Code = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree, sources: Sequence[Any]):
        # The fresh lambda defeats JAX's own cache of traces.
        trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        with standard_settings():
            program, results = trace(*examples)
        jaxpr = program.jaxpr
        self._constants = list(program.consts)
        self._numbers = [
            jaxprs.literal_value(atom)
            for equation in jaxpr.eqns
            for atom in equation.invars
            if _is_parameter(atom, equation)
        ]
        identity = _describe(jaxpr, tuple(map(Same, sources)), outermost=True)
        leaves, structure = jax.tree.flatten(results)
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        self._code = _Code(identity, structure, shapes, jaxpr)

    @property
    def results(self) -> PyTree[jax.ShapeDtypeStruct]:
        return jax.tree.unflatten(self._code.structure, self._code.results)

    def __call__(self, *arguments: PyTree) -> PyTree:
        jaxpr = self._code.jaxpr
        values = dict(zip(jaxpr.constvars, self._constants, strict=True))
        values.update(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        numbers = iter(self._numbers)
        for equation in jaxpr.eqns:
            pairs = zip(equation.invars, jaxprs.read(values, equation.invars), strict=True)
            operands = [next(numbers) if _is_parameter(atom, equation) else x for atom, x in pairs]
            values.update(zip(equation.outvars, jaxprs.bind(equation, operands), strict=True))
        results = map(jnp.asarray, jaxprs.read(values, jaxpr.outvars))
        return jax.tree.unflatten(self._code.structure, results)


def _is_parameter(atom: Any, equation: JaxprEqn) -> bool:
    """Floats may change without compiling. XLA needs to see an exponent to simplify it."""
    is_float = isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)  # pyright: ignore[reportAttributeAccessIssue]
    return is_float and equation.primitive.name != "pow"


def _describe(jaxpr: Any, owner: Hashable, order: int = 0, outermost: bool = False) -> Hashable:
    """A value that is equal for two jaxprs only if they compute the same thing.

    `order` is that of the derivative which the jaxpr is part of.
    """
    names: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, jaxprs.literal_value(x).tobytes()
        return x.aval, names.setdefault(x, len(names))

    def operation(equation: JaxprEqn) -> Hashable:
        operands = tuple(
            x.aval if outermost and _is_parameter(x, equation) else atom(x) for x in equation.invars
        )
        params = _describe_rule(equation, owner, order) or tuple(
            (k, _describe_param(v, owner, order)) for k, v in equation.params.items()
        )
        return equation.primitive, operands, params, tuple(map(atom, equation.outvars))

    inputs = tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))
    return inputs, tuple(map(operation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _describe_rule(equation: JaxprEqn, owner: Hashable, order: int) -> Hashable:
    """A function with its own derivative, such as `relu`, by what that derivative computes."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    parts = [equation.params["call_jaxpr"]]
    if order < _MAX_ORDER:
        jvp = functools.partial(jax.jvp, lambda *x: jaxprs.bind(equation, x))
        avals = [x.aval for x in equation.invars]
        try:
            with standard_settings():
                parts.append(jax.make_jaxpr(lambda *x: jvp(*x))(avals, avals))
        except Exception:  # It has no derivative here, which matters only if one is asked for.
            return None
    return _describe_param(parts, owner, order + 1)


def _describe_param(value: Any, owner: Hashable, order: int) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        constants = tuple(map(Same, getattr(value, "consts", ())))
        return constants, _describe(getattr(value, "jaxpr", value), owner, order)
    if isinstance(value, tuple | list):
        return tuple(_describe_param(item, owner, order) for item in value)
    # Other rules and callbacks are opaque: go by the functions they came from.
    is_opaque = inspect.isroutine(value) or hasattr(value, "call_wrapped")
    return owner if is_opaque or not isinstance(value, Hashable) else value
