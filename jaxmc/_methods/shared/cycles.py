"""Where cycles end, and how they are shared among the lanes."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from ..._core import chain, states
from ..._core.chain import Chain
from ..._core.checks import INT32_ROOM, check_count
from ..._core.counts import even_parts
from ..._core.types import State
from ..._engine import streams
from ..._engine.compile import eagerly
from ..._engine.devices import Placement
from .averaging import first_state
from .rewards import trace_predicate


def starts_at_random(ends_cycle: Any) -> bool:
    """Whether cycles end by a test, and so need not all start in one state."""
    return not isinstance(ends_cycle, _ReturnsTo)


def share_out(
    num_cycles: int, num_lanes: int | None, placement: Placement, usual: Callable[[Placement], int]
) -> tuple[Placement, np.ndarray]:
    """Where to run, and each lane's number of cycles. Without `num_lanes`, there are `usual`."""
    if num_lanes is None:
        num_lanes = usual(placement)
        if placement.may_be_exported:
            placement = placement.replace(exported_lanes=usual(placement.replace(on_cpu=False)))
    lanes = min(check_count("num_lanes", num_lanes, 2, streams.MAX_LANES), num_cycles)
    quotas = even_parts(check_count("num_cycles", num_cycles, 2, lanes * INT32_ROOM), lanes)
    return placement.for_lanes(lanes), quotas


@final
class _ReturnsTo(eqx.Module):
    state: State

    def __call__(self, _: State, next_state: State) -> Bool[Array, ""]:
        return states.equal(next_state, self.state)


def _test_at(model: Chain, state: Any) -> Any:
    """The model's own test, if it has one. It is made when it is traced, which compiles nothing."""
    if chain.defines(model, "_regeneration_at"):
        return lambda *both: model._regeneration_at(state)(*both)  # pyright: ignore[reportOptionalCall]
    return None


def find_cycles(model: Chain, start: Any, regeneration: Any) -> tuple[State, Any, bool]:
    """The first state, the test that ends a cycle, and whether the start is delayed."""
    first = first_state(model, start)
    if regeneration is None and chain.defines(model, "regenerates"):
        regeneration = model.regenerates
    if regeneration is None:
        return first, _ReturnsTo(first), False
    if not callable(regeneration):
        regeneration = _test_at(model, regeneration) or regeneration
    if not callable(regeneration):
        state = eagerly(lambda: states.given_state("regeneration", regeneration, first))
        return state if start is None else first, _ReturnsTo(state), start is not None

    hint = " To regenerate at one state, pass that state."
    test = trace_predicate("regeneration", regeneration, hint, state=first, next_state=first)
    return first, test, True
