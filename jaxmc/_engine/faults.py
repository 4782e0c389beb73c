"""Says what is wrong with a model at a state, without compiling to find out."""

import jax
import jax.numpy as jnp
import numpy as np

from .._core import events, states
from .._core.chain import CTMC, Chain, EventChain, event_table
from .._core.status import Status
from .._core.types import State
from .compile import eagerly


def describe_own_fault(model: Chain, state: State, status: Status) -> str | None:
    """The model's own words, if it is what reported `status`."""
    is_own = status == int(eagerly(lambda: model._fault(state)))
    return model._describe_fault(state) if is_own else None


def describe_invalid_weights(model: EventChain, state: State) -> str:
    if cause := model._why_invalid(state):
        return cause
    weights = np.asarray(eagerly(lambda: event_table(model, jax.tree.map(jnp.asarray, state))[1]))
    if isinstance(model, CTMC):
        kind, rule = "rates", "Rates must be finite and not negative."
    else:
        kind, rule = "probabilities", "Probabilities must not be negative, and must sum to 1."
    if not np.all(np.isfinite(weights)):
        fault = f"NaN or infinite {kind} (is the state, a parameter or a rate out of range?)"
    elif np.any(weights < 0):
        fault = f"negative {kind}"
    else:
        fault = f"{kind} that sum to {weights.sum():.6g}"
        rule += events.half_precision(weights.sum())
    where = states.describe(state)
    return f"{type(model).__name__}.transitions gives {fault} at state {where}: {weights}. {rule}"
