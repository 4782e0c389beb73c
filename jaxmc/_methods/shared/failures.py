"""Calls a method's core, and on a direct call turns a failing status into an exception."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from ..._core import chain, states
from ..._core.checks import is_traced
from ..._core.estimate import Estimate
from ..._core.status import Outcome, SimulationError, Status
from ..._core.types import State
from ..._engine.compile import call_compiled
from ..._engine.devices import Placement
from ..._engine.faults import describe_invalid_weights, describe_own_fault
from .averaging import Averaging

T = TypeVar("T", bound=Outcome)


class Problem(NamedTuple):
    """A checked call to a method that can be differentiated.

    `core(placement, walk=, with_influences=, **arguments)` returns the estimate; if asked,
    independent terms whose sum is its error, to first order, and else any lanes' totals; and
    a failing lane's state.
    """

    placement: Placement
    core: Callable[..., tuple[Estimate, Any, State]]
    walk: Averaging
    arguments: dict[str, Any]
    messages: Mapping[Status, str]

    def solve(self) -> tuple[Estimate, Any, State]:
        estimate, totals, state = call_compiled(
            self.core, self.placement, walk=self.walk, with_influences=False, **self.arguments
        )
        return checked(estimate, self.walk.model, state, self.messages), totals, state


def checked(
    result: T, model: chain.Chain, state: State, messages: Mapping[Status, str] | None = None
) -> T:
    """Return `result`, or raise if it is known to have failed.

    `state` is where the failing lane stopped. `messages` has the method's own wording,
    in which `{state}` stands for it.
    """
    if not is_traced((result.status, state)):
        raise_unless_ok(result.status, state, model, messages, result)
    return result


def raise_unless_ok(
    code: Any,
    state: State,
    model: chain.Chain,
    messages: Mapping[Status, str] | None = None,
    result: Any = None,
) -> None:
    if (status := Status(int(code))) == Status.OK:
        return
    message = describe_own_fault(model, state, status)
    if not message and messages and status in messages:
        message = messages[status].replace("{state}", states.describe(state))
    error = SimulationError(message or _explain(status, model, state), status, result)
    error._state = state
    raise error


def _explain(status: Status, model: Any, state: State) -> str:
    name, where = type(model).__name__, states.describe(state)
    if status == Status.INVALID_TRANSITIONS:
        return describe_invalid_weights(model, state)
    if status == Status.INVALID_HOLDING_TIME:
        return (
            f"{name}.holding_time returned a negative, infinite or NaN time. It must be "
            "finite and at least 0 in every state that is visited."
        )
    if status == Status.TOO_FEW_OBSERVATIONS:
        return (
            "The denominator was 0 in all of the run, or in all but one part of it, so "
            "the ratio has no error estimate. Check the denominator, or run for longer."
        )
    if states.has_nan(state):
        return f"{name}.step produced NaN, in state {where}. Check the model's parameters."
    return (
        "The reward, the denominator or the transform is NaN or infinite, or its total "
        "overflowed. Look for a division by zero or the logarithm of zero in some state; "
        "if the state grows without bound, the chain is unstable."
    )
