"""Which of a function's results depend on its arguments at all."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var


def results_that_vary(function: Callable[..., Any], *examples: Any) -> list[bool]:
    """For each leaf of the result, whether any operation leads to it from an argument."""
    jaxpr = jax.make_jaxpr(function)(*examples).jaxpr
    varying = set(jaxpr.invars)

    def varies(atom: Any) -> bool:
        return isinstance(atom, Var) and atom in varying

    for equation in jaxpr.eqns:
        if any(map(varies, equation.invars)):
            varying.update(equation.outvars)
    return list(map(varies, jaxpr.outvars))
