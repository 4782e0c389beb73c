"""Picks out JAX's Poisson, binomial and integer samplers, which are no primitives.

One that is not recognised still gives right draws, as code like any other.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal

from .. import jaxprs, streams
from . import samplers


class Draw(NamedTuple):
    """Stands for `equation`, whose one result in use is a draw plus `offset`.

    `invars` are the key and the sampler's parameters.
    """

    sampler: Any
    invars: list[Any]
    outvars: list[Any]
    equation: JaxprEqn
    offset: int = 0


def with_draws(equations: Sequence[JaxprEqn]) -> list[JaxprEqn | Draw]:
    found: list[Any] = [_whole_call(equation) or equation for equation in equations]
    loops = [at for at, equation in enumerate(equations) if _is_jaxs_loop(equation)]
    makers = {v: x for x in equations for v in x.outvars} if loops else {}
    for first, second in itertools.pairwise(loops):
        if draws := _binomial(equations[first], equations[second], makers):
            found[first], found[second] = draws
    return found


def _whole_call(equation: Any) -> Draw | None:
    """It must be what JAX makes from one key, or from one key for each row."""
    name = equation.params["name"] if equation.primitive.name == "jit" else ""
    if name not in ("_poisson", "_randint"):
        return None
    own, (key, *parameters) = equation.params["jaxpr"], (v.aval for v in equation.invars)
    result = equation.outvars[0].aval

    def draw(key: Any, *parameters: Any) -> Any:
        shape = result.shape[equation.invars[0].aval.ndim :]
        if name == "_poisson":
            return jax.random.poisson(key, *parameters, shape=shape, dtype=result.dtype)
        return jax.random.randint(key, shape, *parameters, dtype=result.dtype)

    axes = (0, *(0 if x.ndim == result.ndim else None for x in parameters))
    try:
        keys = jax.ShapeDtypeStruct(key.shape, streams.example_key().dtype)
        trace = jax.make_jaxpr(jax.vmap(draw, axes) if key.ndim else draw)(keys, *parameters)
    except (TypeError, ValueError):
        return None
    reference = trace.eqns[-1].params.get("jaxpr")
    if reference is not own and str(reference) != str(own):
        return None
    sampler = functools.partial(getattr(samplers, name[1:]), dtype=result.dtype)
    return Draw(sampler, equation.invars, equation.outvars, equation)


def _is_jaxs_loop(equation: JaxprEqn) -> bool:
    is_loop = equation.primitive.name == "while" and len(equation.outvars) == 4
    return is_loop and jaxprs.is_beside(equation.params["body_jaxpr"], jax.random.binomial)


def _binomial(few: Any, many: Any, makers: dict[Any, JaxprEqn]) -> tuple[Draw, Draw] | None:
    """JAX runs two loops, and keeps the result of one. Both are given the same draw.

    The first counts geometric waits, from log(1 - q), until they pass its trials, so it ends
    one above the draw. Each gets its trials from a select, on one test, of n and a stand-in.
    """

    def made_by(name: str, atom: Any) -> list[Any]:
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        if maker is not None and maker.primitive.name == "convert_element_type":
            return made_by(name, maker.invars[0])
        return list(maker.invars) if maker is not None and maker.primitive.name == name else []

    trials = made_by("select_n", few.invars[0])
    chances = [q for x in few.invars for y in made_by("log1p", x) for q in made_by("neg", y)]
    if len(trials) != 3 or len(chances) != 1:
        return None
    shape, invars = few.outvars[1].aval.shape, [few.invars[-1], trials[2], chances[0]]
    is_paired = any(x[0] is trials[0] for v in many.invars if (x := made_by("select_n", v)))
    is_aligned = all(v.aval.shape == shape[len(shape) - v.aval.ndim :] for v in invars[1:])
    if not (is_paired and is_aligned and many.outvars[1].aval.shape == shape):
        return None
    sampler = functools.partial(samplers.binomial)
    one_above = Draw(sampler, invars, few.outvars[1:2], few, offset=1)
    return one_above, Draw(sampler, invars, many.outvars[1:2], many)
