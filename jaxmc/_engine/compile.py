"""Compiles a method's core so that new parameter values reuse the program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec

from .._core.checks import is_traced
from .devices import Placement

T = TypeVar("T")

_CPU_OPTIONS = {
    # XLA stops at 256 bits by default; the hash runs half as fast again with AVX-512.
    "xla_cpu_prefer_vector_width": 512,
}


def call_compiled(core: Callable[..., T], placement: Placement, *arguments: Any) -> T:
    """`core(placement, *arguments)` under `jit`.

    Arrays and Python floats are traced. All other leaves, Python ints among them, may
    set shapes, and are static.
    """
    leaves, structure = jax.tree.flatten((placement, *arguments))
    is_dynamic = [eqx.is_array(x) or isinstance(x, float | complex) for x in leaves]
    dynamic = [x if d else None for x, d in zip(leaves, is_dynamic, strict=True)]
    static = tuple(None if d else (type(x), x) for x, d in zip(leaves, is_dynamic, strict=True))
    outermost = not (is_traced(dynamic) or is_staging())
    if outermost and placement.mesh is not None:
        # An earlier result may sit on other devices.
        everywhere = NamedSharding(placement.mesh, PartitionSpec())
        dynamic = [jax.device_put(x, everywhere) if _is_pinned(x) else x for x in dynamic]
    # JAX takes compiler options from the outermost `jit` only, and a static leaf may close
    # over what `grad` is tracing.
    tuned = outermost and placement.on_cpu and not _is_transformed()
    return _jitted(core, tuned)(structure, static, dynamic)


def is_staging() -> bool:
    """Whether the caller is being traced by `jit` or the like."""
    return is_traced(jax.lax.neg(np.float32(0)))


def _is_transformed() -> bool:
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def _is_pinned(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed


@functools.cache
def _jitted(core: Callable[..., Any], tuned: bool) -> Callable[..., Any]:
    def run(structure: Any, static: tuple[Any, ...], dynamic: list[Any]) -> Any:
        leaves = [d if s is None else s[1] for s, d in zip(static, dynamic, strict=True)]
        return core(*jax.tree.unflatten(structure, leaves))

    run.__name__ = f"jaxmc{core.__name__}"
    options = _known_options() if tuned else None
    return jax.jit(run, static_argnums=(0, 1), compiler_options=options)


@functools.cache
def _known_options() -> dict[str, Any]:
    """The options that this version of XLA accepts."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
