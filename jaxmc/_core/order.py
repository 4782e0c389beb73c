"""The bounds and the order of a monotone model."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from . import chain, states
from .chain import Chain
from .checks import is_traced
from .types import State

# In epsilons. A state that can pass through 0 has there the rounding of the terms that cancel.
_ROUNDING = 16


def checked_bounds(model: Chain, method: str, remedy: str = "") -> tuple[State, State]:
    name = type(model).__name__
    if not chain.defines(model, "bounds"):
        raise TypeError(
            f"{method} needs a monotone model, and {name} has no bounds(). Add one that returns "
            f"the least and the greatest state{remedy}."
        )
    bounds = model.bounds()
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"{name}.bounds must return a pair (bottom, top).")
    like = chain.start_state(model, None)
    bottom, top = (states.given_state(f"{name}.bounds()", bound, like) for bound in bounds)
    return bottom, top


def in_order(model: Chain, *sequence: State) -> Bool[Any, ""]:
    """Whether each state precedes the next. In a run, floats may be out of order by rounding."""
    if not is_traced(sequence) and not chain.defines(model, "precedes"):
        pairs = itertools.pairwise(jax.device_get(sequence))
        beyond = jax.tree.leaves([jax.tree.map(np.greater, *pair) for pair in pairs])
        return ~np.any([x.any() for x in beyond])
    ordered = jnp.asarray(True)
    for left, right in itertools.pairwise(sequence):
        result = jnp.asarray(model.precedes(_snapped(model, left, right), right))
        if result.shape != () or result.dtype != bool:
            raise TypeError(f"{type(model).__name__}.precedes must return one boolean.")
        ordered &= result
    return ordered


def _snapped(model: Chain, left: State, right: State) -> State:
    """`left`, with the floats of `right` where the two differ only by rounding."""

    def snapped(x: Any, y: Any, bottom: Any, top: Any) -> Any:
        if not is_real(x):
            return x
        size = jnp.maximum(abs(y), jnp.minimum(-bottom, top).clip(max=1))
        return jnp.where(abs(x - y) < _ROUNDING * jnp.finfo(x.dtype).eps * size, y, x)

    def is_real(x: Any) -> bool:
        return jnp.issubdtype(x.dtype, jnp.floating)

    if not (chain.defines(model, "bounds") and any(map(is_real, jax.tree.leaves(left)))):
        return left
    return jax.tree.map(snapped, left, right, *checked_bounds(model, "An order"))
