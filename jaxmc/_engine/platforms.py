"""Lets a program traced on a CPU host be an accelerator's own where it is exported for one.

The accelerator's program is traced only when it is lowered, so that no other call waits for it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .._core.checks import is_key
from .._core.settings import standard_settings

_later = Primitive("jaxmc_later")
_later.multiple_results = True
_later.def_abstract_eval(lambda *_, function, results: results)


def by_platform(
    on_cpu: Callable[..., PyTree], elsewhere: Callable[..., PyTree], *arguments: PyTree
) -> PyTree:
    """Both give results of one form, and `elsewhere` closes over no array."""
    leaves, structure = jax.tree.flatten(arguments)
    program, form = jax.make_jaxpr(on_cpu, return_shape=True)(*arguments)
    own, is_x64 = jaxpr_as_fun(program), jnp.result_type(float) == jnp.float64

    def function(*leaves: Any) -> list[Any]:
        with jax.enable_x64(is_x64), standard_settings():
            return jax.tree.leaves(elsewhere(*structure.unflatten(leaves)))

    def other(*leaves: Any) -> list[Any]:
        # JAX's check for reuse takes any operation that it does not know to spend its keys.
        leaves = tuple(jax.random.clone(x) if is_key(x) else x for x in leaves)
        return _later.bind(*leaves, function=function, results=tuple(program.out_avals))

    results = (
        own(*leaves) if program.effects else lax.platform_dependent(*leaves, cpu=own, default=other)
    )
    return jax.tree.unflatten(jax.tree.structure(form), results)


def _lowered(context: Any, *operands: Any, function: Any, results: Any) -> Any:
    return mlir.lower_fun(function)(context, *operands)


def _batched(axis: Any, operands: Any, axes: Any, *, function: Any, results: Any) -> Any:
    if all(x is None for x in axes):
        return _later.bind(*operands, function=function, results=results), [None] * len(results)
    results = tuple(x.update(shape=(axis.size, *x.shape)) for x in results)
    mapped = jax.vmap(function, tuple(axes), axis_size=axis.size)
    return _later.bind(*operands, function=mapped, results=results), [0] * len(results)


def _unmoved(primals: Any, _: Any, **params: Any) -> Any:
    """The CPU's program has already refused any derivative that matters."""
    results = _later.bind(*primals, **params)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


mlir.register_lowering(_later, _lowered)
batching.fancy_primitive_batchers[_later] = _batched
ad.primitive_jvps[_later] = _unmoved
