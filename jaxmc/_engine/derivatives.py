"""Stops a derivative that would be silently wrong."""

from typing import Any

import jax
from jaxtyping import PyTree


@jax.custom_jvp
def refuse_derivatives(tree: PyTree) -> PyTree:
    """The identity, unless something tries to differentiate it."""
    return tree


@refuse_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This simulation cannot be differentiated: a sampled path of discrete states has "
        "derivative 0, whatever the long-run mean does. Take finite differences with "
        "the same key, or wrap the parameters in jax.lax.stop_gradient."
    )
