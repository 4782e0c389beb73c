"""Makes leaves of the traced values that a model's methods close over."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core import chain
from ..._core.chain import CTMC, DTMC, Chain, EventChain
from ..._core.checks import is_traced
from ..._core.types import State
from ..._engine.functions import TracedFunction
from ..._engine.streams import example_key


def expose(model: Chain, like: State, is_direct: bool) -> Chain:
    """The model, or one that behaves alike and holds every traced value as a leaf.

    A derivative can be attached only for what is a leaf. In a direct call all else is concrete.
    """
    if is_direct:
        return model
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    examples = {"step": (example_key(), like), "holding_time": (like,), "log_prob": (like, like)}
    examples |= dict.fromkeys(("_fault", "_is_transition", "_stays_for_ever"), (like,))
    examples = {name: x for name, x in examples.items() if chain.defines(model, name)}
    if isinstance(model, EventChain):
        examples["transitions"] = (like,)
    arrays, rest = eqx.partition(model, eqx.is_array)

    def call_all(arrays: Any, examples: dict[str, tuple]) -> Any:
        model = eqx.combine(arrays, rest)
        # The inherited `log_prob` of an `EventChain` only calls `transitions`.
        return [
            getattr(model, name)(*x)
            for name, x in examples.items()
            if name != "log_prob" or not isinstance(model, EventChain)
        ]

    if not is_traced(jax.make_jaxpr(call_all)(arrays, examples).consts):
        return model

    def method(name: str) -> Any:
        return lambda self, *arguments: self.functions[name](*jax.tree.map(jnp.asarray, arguments))

    base = next(kind for kind in (CTMC, DTMC, Chain) if isinstance(model, kind))
    members: dict[str, Any] = {name: method(name) for name in (*examples, "initial_state")}
    members["_has_exponential_stays"] = model._has_exponential_stays
    metaclass: Any = type(base)
    members["__annotations__"] = {"functions": dict}
    exposed = metaclass(type(model).__name__, (base,), members)
    examples["initial_state"] = ()
    trace = functools.partial(TracedFunction, sources=[model])
    return exposed({name: trace(getattr(model, name), *x) for name, x in examples.items()})
