"""Argument checks whose messages name the cause and the remedy."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PRNGKeyArray, PyTree

# The largest count that an int32 holds with a block of steps to spare.
INT32_ROOM = 2**31 - 2**16


def namespace(*arrays: Any) -> Any:
    """NumPy values stay in NumPy, where float64 survives JAX's float32 mode."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def is_traced(tree: PyTree) -> bool:
    """Whether some leaf has no value yet, as inside `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: PyTree) -> bool:
    """Whether this process can fetch every leaf: none is traced, or spread over other processes."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return not is_traced(tree) and all(
        x.is_fully_addressable or x.is_fully_replicated for x in arrays
    )


def is_transformed() -> bool:
    """Whether the caller is inside any transformation, `grad` and `vmap` included."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def check_count(name: str, value: Any, minimum: int = 1, maximum: int = 2**62) -> int:
    """Return `value` as an int. Whole floats such as `1e6` are welcome."""
    if is_traced(value):
        raise TypeError(
            f"{name} sizes the computation and cannot be traced. Pass a Python int, "
            "and mark it static if it is an argument of jax.jit."
        )
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    count = int(value)  # pyright: ignore[reportArgumentType]
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum:,}, not {count:,}.")
    if count > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {count:,}.")
    return count


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")


def check_key(key: Any) -> PRNGKeyArray:
    """Return a single typed key, given a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not is_key(key):
        raise TypeError(
            "The first argument must be a random key such as jax.random.key(0), "
            f"not {type(key).__name__}."
        )
    if key.shape != ():
        raise ValueError(
            f"key must be a single key, not an array of shape {key.shape}. "
            "Use jax.vmap to run once for each key."
        )
    return key


def is_key(array: Any) -> bool:
    return not isinstance(array.dtype, np.dtype) and jnp.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
