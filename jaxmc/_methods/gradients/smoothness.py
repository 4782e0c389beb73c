"""Reads a traced function to see how it depends on some floats: smoothly, or by jumps."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import PyTree

_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})
_STEPS = frozenset({"ceil", "floor", "rem", "round", "sign"})
_SMOOTH, _SWITCH, _JUMP = 1, 2, 4


def jumps(function: Callable[..., PyTree], moving: PyTree, *others: PyTree) -> bool:
    """Whether `function(moving, *others)` may jump as the floats in `moving` change.

    Any comparison, rounding or choice that they steer counts. `maximum` and `abs` do not.
    """
    return bool(_effects(function, moving, others) & _JUMP)


def varies(function: Callable[..., PyTree], moving: PyTree, *others: PyTree) -> bool:
    """Whether a float in `function(moving, *others)` changes smoothly with those in `moving`."""
    return bool(_effects(function, moving, others) & _SMOOTH)


def _effects(function: Callable[..., PyTree], moving: PyTree, others: tuple) -> int:
    jaxpr = jax.make_jaxpr(function)(moving, *others).jaxpr
    kinds = [_SMOOTH * is_float(x) for x in jax.tree.leaves(moving)]
    kinds += [0] * (len(jaxpr.invars) - len(kinds))
    return functools.reduce(operator.or_, _follow(jaxpr, kinds), 0)


def _follow(jaxpr: Any, kinds: list[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, kinds, strict=True))

    def read(atoms: Any) -> list[int]:
        return [0 if isinstance(atom, Literal) else known.get(atom, 0) for atom in atoms]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, read(equation.invars)
        if name == "jit":
            results = _follow(equation.params["jaxpr"].jaxpr, given)
        else:
            results = [_result(name, given, is_float(v.aval)) for v in equation.outvars]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _result(name: str, given: list[int], gives_float: bool) -> int:
    smooth, switch, jump = (any(x & kind for x in given) for kind in (_SMOOTH, _SWITCH, _JUMP))
    if not gives_float or name in _COMPARISONS:
        return _SWITCH * any(given)
    return _SMOOTH * smooth | _JUMP * (jump or switch or (smooth and name in _STEPS))


def has_floats(tree: PyTree) -> bool:
    return any(map(is_float, jax.tree.leaves(tree)))


def is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
