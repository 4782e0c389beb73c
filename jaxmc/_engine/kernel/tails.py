"""Gives JAX's float32 uniforms and normals, and the draws made from them, their full tails.

A hash has 64 bits, of which JAX's own code would use 23.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from ..._core import uniforms
from .. import jaxprs, streams
from . import graph
from .graph import Node, Op, apply
from .keys import Key

_FLOAT = np.dtype(np.float32)
_CENTRED = Op(
    "pointwise",
    "bits",
    lambda a, b, c, d: uniforms.from_words(*streams.threefry((a, b), (c, d))),
    "centred",
)
_UNIFORM = Op("pointwise", "uniform", uniforms.to_uniform)
_NORMAL = Op("pointwise", "erf_inv", uniforms.to_normal, "centred")
_NEIGHBOURS = {
    "_uniform": jax.random.uniform,
    "_normal_real": jax.random.normal,
    "centred": uniforms.open_uniform,
}


def fine_draw(equation: JaxprEqn, operands: list[Any], counter: Sequence[Node]) -> Node | None:
    """The result of a call, if it is one of those draws."""
    name = equation.params.get("name")
    if name not in _NEIGHBOURS or not operands or not isinstance(operands[0], Key):
        return None
    if not jaxprs.is_beside(called := equation.params["jaxpr"], _NEIGHBOURS[name]):
        return None
    (key, *bounds), result = operands, equation.outvars[0].aval
    axes, shape = key.first.shape, result.shape  # pyright: ignore[reportAttributeAccessIssue]
    is_plain = len(axes) <= 1 and shape[: len(axes)] == axes and not any(x.shape for x in bounds)
    if not is_plain or result.dtype != _FLOAT or 0 in shape:  # pyright: ignore[reportAttributeAccessIssue]
        return None
    centred = graph.pointwise(_CENTRED, [*key.ciphers(shape[len(axes) :]), *counter], _FLOAT)
    if name != "_uniform":
        return centred if name == "centred" else graph.pointwise(_NORMAL, [centred], _FLOAT)
    # Arguments given by name come in another order.
    names = called.jaxpr.debug_info.arg_names or ()
    named: dict[str, Any] = dict(zip(names, operands, strict=False))
    if named.keys() != {"key", "minval", "maxval"}:
        return None
    low, high = (graph.convert(named[x], _FLOAT) for x in ("minval", "maxval"))
    if (graph.holds(low, 0) or graph.holds(low, np.finfo(_FLOAT).tiny)) and graph.holds(high, 1):
        return _uniform(centred)
    scaled = apply("mul", _uniform(centred), apply("sub", high, low))
    return apply("max", low, apply("add", scaled, low))


def joins_uniforms(equation: JaxprEqn) -> bool:
    """Whether it is a draw with `mode="high"`, which fills the gaps of one uniform with another."""
    if equation.params["name"] not in ("_bernoulli", "_gumbel"):
        return False
    inner = (x for x in equation.params["jaxpr"].eqns if x.params.get("name") == "_uniform")
    return any(x.outvars[0].aval.ndim > equation.outvars[0].aval.ndim for x in inner)  # pyright: ignore[reportAttributeAccessIssue]


def near_one(name: str, operands: Sequence[Node]) -> Node | None:
    """`1 - u`, `log(u)` or `log1p(-u)` for such a uniform, with all the digits at both ends."""
    first, last = operands[0], operands[-1]
    is_complement = name == "sub" and graph.holds(first, 1) and first.size <= last.size
    if name == "log1p" and last.op.name == "neg":
        last = last.operands[0]
    elif name != "log" and not is_complement:
        return None
    if last.op != _UNIFORM:
        return None
    centred = last.operands[0] if name == "log" else apply("neg", last.operands[0])
    uniform = _uniform(centred)
    if name == "sub":
        return uniform
    return graph.where(apply("gt", uniform, uniforms.NEAR_ONE), centred, apply("log", uniform))


def _uniform(centred: Node) -> Node:
    return graph.pointwise(_UNIFORM, [centred], _FLOAT)
