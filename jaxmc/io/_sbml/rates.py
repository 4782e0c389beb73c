"""Guards kinetic laws against missing reactants, and against rounding."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._core.checks import is_traced
from ..._core.status import warn
from .. import _expressions as ex
from .._expressions import Expression, Formulas, apply, number
from .network import Network, Reaction

# Up to this share of the rate with enough reactants, a rate without them is rounding.
_RESIDUE = 1e-5


def checked_rate(reaction: Reaction) -> Expression:
    """NaN where the reaction could fire without its reactants."""
    rate, needs = reaction.rate, {v: -n for v, n in reaction.changes if n < 0}
    lacks = ex.some(apply("less", ex.variable(v), number(n)) for v, n in needs.items())
    fires = apply("not_equal", rate, ex.ZERO)
    if max(needs.values(), default=0) > 1 and any(map(_may_cancel, ex.in_order([rate]))):
        enough = {v: apply("maximum", ex.variable(v), number(n)) for v, n in needs.items()}
        residue = apply("multiply", number(_RESIDUE), apply("abs", ex.replaced(rate, enough)))
        fires = apply("greater", apply("abs", rate), residue)
        rate = apply("where", lacks, ex.ZERO, rate)
    return apply("where", ex.every([lacks, fires]), number(math.nan), rate)


def _may_cancel(x: Expression) -> bool:
    """As `(n / V) * V - 1` may not quite do at n = 1, though `n - 1` does."""
    is_rounded = (y.variables and y.operation != "real" for y in x.operands)
    return x.operation in ("add", "subtract") and any(is_rounded)


def warn_beyond_float32(network: Network, reals: Mapping[str, Any]) -> None:
    """If a part of a law, such as a power of Avogadro's number, is out of range at the start."""
    if jnp.result_type(float) != np.float32:
        return
    known = {name: math.nan if is_traced(x) else np.float64(x) for name, x in reals.items()}
    firsts = Formulas(network.initial)((), known)
    state = [max(x, v.kind is int) for v, x in zip(network.variables, firsts, strict=True)]
    state += [0.0, 0.0]  # The slack and the time.
    least, most = (float(x) for x in (np.finfo(np.float32).tiny, np.finfo(np.float32).max))
    for place, name, rate, _ in network.reactions:
        # An exponential that overflows mostly stands for a switch, which then still works.
        plain: dict[Expression, None] = {}
        for x in ex.in_order([rate]):
            if x.operation != "exp" and all(y in plain for y in x.operands):
                plain[x] = None
        parts = [x for x in plain if x.kind is float]
        for x, size in zip(parts, np.abs(Formulas(parts)(state, known)), strict=True):
            if most < size < math.inf or (0 < size < least and not x.variables):
                return warn(
                    f"{place}: a part of the rate of {name} is {size:.1e}, which float32 cannot "
                    "hold, so a simulation may be wrong. Enable jax_enable_x64, or rescale it."
                )
