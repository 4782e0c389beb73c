"""Finds the shared values that should be computed once.

XLA's CPU backend compiles each array of the carry as its own loop over the lanes, and
copies into each loop all the cheap operations behind it. The choice of an event, hundreds
of cheap operations, would be made again for every component of the state.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var

from ..._core.checks import is_key
from ..jaxprs import variables

# Storing a value costs about as much as this many repeated operations.
_WORTH_STORING = 48
_SLOW = frozenset({"div", "erf_inv", "exp", "log", "log1p", "pow"})


def consumers(equations: Sequence[JaxprEqn], results: Sequence[Var]) -> dict[Var, set[Var]]:
    """For each variable, the results that depend on it."""
    feeds: dict[Var, set[Var]] = defaultdict(set, {v: {v} for v in results})
    for equation in reversed(equations):
        for v in variables(equation.invars):
            feeds[v].update(*(feeds[output] for output in equation.outvars))
    return feeds


def worth_storing(equations: Sequence[JaxprEqn], results: Sequence[Var]) -> set[Var]:
    """The costly values at which the paths to different results part."""
    feeds = consumers(equations, results)
    forks = {
        v
        for equation in equations
        for v in variables(equation.invars)
        if all(feeds[v] != feeds[output] for output in equation.outvars)
    }
    # A much used value is the place to cut, even if the paths part a little later.
    uses = Counter(v for equation in equations for v in variables(equation.invars))
    forks.update(v for v, count in uses.items() if count > (2 if _is_float(v) else 1))
    stored: set[Var] = set()
    behind: dict[Var, int] = defaultdict(int)  # Sets of equations, one bit each.
    for index, equation in enumerate(equations):
        work = 1 << index
        for v in variables(equation.invars):
            work |= behind[v]
        for v in equation.outvars:
            repeated = work.bit_count() * (len(feeds[v]) - 1)
            costly = work.bit_count() > 8 and repeated > _WORTH_STORING
            if v in forks and costly and not is_key(v.aval):
                stored.add(v)
            else:
                behind[v] = work
    return stored


def hashes_worth_storing(drawing: Sequence[JaxprEqn], counter: Sequence[Var]) -> set[Var]:
    """The hashes, if slow arithmetic follows.

    One loop for both is a chain of dependent operations too long for the processor to
    overlap with the next.
    """
    if not any(equation.primitive.name in _SLOW for equation in drawing):
        return set()
    hashes = (e for e in drawing if not set(counter).isdisjoint(variables(e.invars)))
    return {v for equation in hashes for v in equation.outvars if not is_key(v.aval)}


def _is_float(v: Any) -> bool:
    return jnp.issubdtype(v.aval.dtype, jnp.floating)
